"""What moves and where it may go: leaves, masks, bounds and integers."""
