"""The metric: a linear map from directions to offsets, learned so that every direction curves alike.

It is a d x d matrix that multiplies rows from the right, or a vector of d scales. Its entries have a mean
square of 1 for each coordinate; the size of the samples is the radius's business.
"""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from jfddfd._directions import Directions

# The change of log length along a direction whose excess curvature is 1, times sqrt(d).
_FULL_RATE = 0.35
# The same for the axes. They have d parameters instead of d^2 / 2, so they learn sooner in many dimensions.
_AXIS_RATE = 0.025
# How much a path of steps that all agree lengthens its own direction, in one lifetime of the path.
_PATH_RATE = 0.12


def identity(dim: int, dtype: Any, full: bool) -> Array:
    return jnp.eye(dim, dtype=dtype) if full else jnp.ones(dim, dtype)


def apply(metric: Array, rows: Array) -> Array:
    if metric.ndim == 2:
        return jnp.matmul(rows, metric, precision="highest")
    return rows * jnp.broadcast_to(metric, rows.shape)


def offsets(metric: Array, directions: Directions, indices: Any) -> Array:
    """`apply` to the directions with these indices."""
    return directions.through(metric, indices) if metric.ndim == 2 else apply(metric, directions.rows(indices))


def learn(metric: Array, directions: Directions, excess: Array, path: Array, pull: Array) -> tuple[Array, Array]:
    """Shorten the directions whose curvature has an `excess` over the rest, and lengthen the path's.

    Returns the new metric, and the factor that it hands over to the radius.
    """
    dim = len(metric)
    # More rows than dimensions measure each direction several times over.
    excess = excess / max(1, directions.count / dim)
    axes = jnp.exp(-_AXIS_RATE / (math.sqrt(dim) + 10 / math.sqrt(dim)) * directions.combine(excess, squared=True))
    # The old size, not the new, so that the new matrix is written only once.
    growth = jnp.sqrt(jnp.sum(metric**2) / dim)
    if metric.ndim == 1:
        # A scale that reached 0 could never grow again.
        return jnp.maximum(axes * metric * (1 / growth), float(jnp.finfo(metric.dtype).eps) ** 2), growth
    along_path = _PATH_RATE * pull * path[:, None] * apply(metric, path)[None]
    return (axes / growth)[:, None] * (metric + _along_rows(metric, directions, excess) + along_path), growth


def _along_rows(metric: Array, directions: Directions, excess: Array) -> Array:
    """The rows are orthogonal, so stretching along each is a matrix exponential that needs no eigenvectors."""
    dim = len(metric)
    stretch = jnp.expm1(-_FULL_RATE / math.sqrt(dim) * excess) / dim
    return directions.outer(stretch[:, None] * offsets(metric, directions, directions.every))
