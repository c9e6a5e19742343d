"""The self-tuning solver: several searches, and a scheduler that gives each its turns."""
