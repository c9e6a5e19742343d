"""The metric: a linear map from directions to offsets, learned so that every direction curves alike.

It is a d x d matrix that multiplies rows from the right, or blocks of d scales. Its entries have a mean
square of 1 for each coordinate; the size of the samples is the radius's business.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jfddfd._directions.samplers import Directions
from jfddfd._space import blocks
from jfddfd._space.blocks import Blocks

# The change of log length along a direction whose excess curvature is 1, times sqrt(d).
_FULL_RATE = 0.35
# The same for the axes. They have d parameters instead of d^2 / 2, so they learn sooner in many dimensions.
_AXIS_RATE = 0.025
# How much a path of steps that all agree lengthens its own direction, in one lifetime of the path.
_PATH_RATE = 0.12


def identity(like: Blocks, full: bool) -> Blocks:
    if full:
        return jnp.eye(like.size, dtype=like.dtype)
    return jax.tree.map(lambda block: jnp.ones(block.shape, block.dtype), like)


def is_full(metric: Blocks, vector: Blocks) -> bool:
    return jax.tree.leaves(metric)[0].ndim > jax.tree.leaves(vector)[0].ndim


def apply(metric: Blocks, vector: Blocks) -> Blocks:
    return jnp.matmul(vector, metric, precision="highest") if is_full(metric, vector) else blocks.times(vector, metric)


def offsets(metric: Blocks, full: bool, directions: Directions, indices: Any) -> Blocks:
    """`apply` to the directions with these indices."""
    if full:
        return directions.through(metric, indices)
    return jax.vmap(lambda row: blocks.times(row, metric))(directions.rows(indices))


def learn(metric: Blocks, directions: Directions, excess: Array, path: Blocks, pull: Array) -> tuple[Blocks, Array]:
    """Shorten the directions whose curvature has an `excess` over the rest, and lengthen the path's.

    Returns the new metric, and the factor that it hands over to the radius.
    """
    dim = blocks.size(path)
    # More rows than dimensions measure each direction several times over.
    excess = excess / max(1, directions.count / dim)
    rate = -_AXIS_RATE / (math.sqrt(dim) + 10 / math.sqrt(dim))
    axes = jax.tree.map(jnp.exp, directions.combine(rate * excess, squared=True))
    # The old size, not the new, so that the new matrix is written only once.
    growth = jnp.sqrt(blocks.sums(blocks.times(metric, metric))[0] / dim)
    if not is_full(metric, path):
        # A scale that reached 0 could never grow again.
        least = float(jnp.finfo(growth.dtype).eps) ** 2
        return jax.tree.map(lambda axis, old: jnp.maximum(axis * old * (1 / growth), least), axes, metric), growth
    along_path = _PATH_RATE * pull * path[:, None] * apply(metric, path)[None]
    return (axes / growth)[:, None] * (metric + _along_rows(metric, directions, excess) + along_path), growth


def _along_rows(metric: Array, directions: Directions, excess: Array) -> Array:
    """The rows are orthogonal, so stretching along each is a matrix exponential that needs no eigenvectors."""
    dim = len(metric)
    stretch = jnp.expm1(-_FULL_RATE / math.sqrt(dim) * excess) / dim
    return directions.outer(stretch[:, None] * directions.through(metric, directions.every))
