"""Fitting models to data: `least_squares` and `curve_fit`."""
