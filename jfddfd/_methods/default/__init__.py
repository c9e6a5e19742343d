"""The self-tuning optimizer: a local search, and a plan that decides where the next search starts."""
