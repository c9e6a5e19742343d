"""One call of `minimize`: its arguments, parted into a static `Program` and traced `Inputs`."""
