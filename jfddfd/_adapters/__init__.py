"""Other ways in: SciPy and the command line."""
