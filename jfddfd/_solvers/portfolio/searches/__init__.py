"""The searches of the portfolio. None knows of another."""
