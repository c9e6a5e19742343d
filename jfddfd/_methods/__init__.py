"""The equations: the paper's, and the self-tuning optimizer's."""
