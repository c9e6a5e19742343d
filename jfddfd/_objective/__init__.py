"""Calling the user's function: its arguments, its trace, its constraints, and the host."""
