"""For least squares: judge what the best fit leaves unexplained, and find a candidate in that."""
