"""Where a step looks: random streams, samplers, and their division into chunks."""
