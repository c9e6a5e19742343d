"""Calling any JAX function on weights that are shifted by a low-rank matrix, without forming them.

Formed for each sample, W + left @ right.T costs a pass over W's memory each, and turns one large product into many
small ones. But x @ (W + left @ right.T) is x @ W + (x @ left) @ right.T: under vmap, x @ W is one product for all
samples, as in plain batched inference, and the rest is negligible.

The idea is EGGROLL's (Sarkar and others, "Evolution Strategies at the Hyperscale", arXiv 2511.16652). Here it is
applied to the function's jaxpr, so the model needs no change.
"""
