"""The doors for a loop of one's own: the optax transformation, ask and tell, and the gradient."""
