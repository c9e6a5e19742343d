"""Annealing, the paper's idea: descend the smoothed objective while the radius shrinks."""
