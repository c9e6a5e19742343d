"""`minimize` and `sweep`: the loop over steps and restarts, its results, and going on from them."""
