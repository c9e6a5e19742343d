"""Descent: a quasi-Newton method with finite differences. Lengths here are in units of `sigma`."""
