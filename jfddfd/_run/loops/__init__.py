"""The restarts from their start to their end: one step, and the two loops that take it."""
