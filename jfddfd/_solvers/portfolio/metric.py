"""The metric: a linear map from directions to offsets, learned so that every direction curves alike.

It is a d x d matrix that multiplies rows from the right, or blocks of d scales. Its entries have a mean
square of 1 for each coordinate; the size of the samples is the radius's business.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jfddfd._space import blocks
from jfddfd._space.blocks import Blocks


def identity(like: Blocks, full: bool) -> Blocks:
    if full:
        return jnp.eye(like.size, dtype=like.dtype)
    return jax.tree.map(lambda block: jnp.ones(block.shape, block.dtype), like)


def from_scales(scales: Array, full: bool) -> tuple[Array, Array]:
    """The metric that stretches each axis by its scale, and the factor that it hands over to the radius."""
    size = blocks.root_mean_square(scales)
    return (jnp.diag(scales / size) if full else scales / size), size


def axis_scales(metric: Array) -> Array:
    """The standard deviation of each coordinate, for a single vector."""
    return jnp.abs(metric) if metric.ndim == 1 else jnp.linalg.norm(metric, axis=0)
