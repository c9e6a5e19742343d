"""How annealing learns the metric: directions that curve more than the rest shorten, and the path's lengthens."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jfddfd._directions.samplers import Directions
from jfddfd._solvers.quadratic import dot
from jfddfd._space import blocks
from jfddfd._space.blocks import Blocks

# The change of log length along a direction whose excess curvature is 1, times sqrt(d).
_FULL_RATE = 0.35
# The same for the axes. They have d parameters instead of d^2 / 2, so they learn sooner in many dimensions.
_AXIS_RATE = 0.025


class Estimate(NamedTuple):
    """What one step's samples suggest, in the coordinates that the metric maps from.

    Attributes:
        step: The iterate's move.
        excess: How much more each direction curves than the rest.
        path: The direction of the recent steps.
        path_gain: By how much a full metric lengthens along it, for each unit of its squared length.
    """

    step: Blocks
    excess: Array
    path: Blocks
    path_gain: Array


def offsets(metric: Blocks, full: bool, directions: Directions, indices: Any) -> Blocks:
    """The images of the directions with these indices."""
    if full:
        return directions.through(metric, indices)
    return jax.vmap(lambda row: blocks.times(row, metric))(directions.rows(indices))


def image(metric: Blocks, full: bool, vector: Blocks) -> Blocks:
    return dot(vector, metric) if full else blocks.times(vector, metric)


def adapted(metric: Blocks, full: bool, directions: Directions, estimate: Estimate) -> tuple[Blocks, Array]:
    """The new metric, and the factor that it hands over to the radius."""
    dim = blocks.size(estimate.step)
    # More rows than dimensions measure each direction several times over.
    excess = estimate.excess / max(1, directions.count / dim)
    rate = -_AXIS_RATE / (math.sqrt(dim) + 10 / math.sqrt(dim))
    axes = jax.tree.map(jnp.exp, directions.combine(rate * excess, squared=True))
    # The old size, not the new, so that the new matrix is written only once.
    size = jnp.sqrt(blocks.sums(blocks.times(metric, metric))[0] / dim)
    if not full:
        return jax.tree.map(lambda axis, old: _off_zero(axis * old / size), axes, metric), size
    along_path = jnp.outer(estimate.path_gain * estimate.path, dot(estimate.path, metric))
    return (axes / size)[:, None] * (metric + _along_rows(metric, directions, excess) + along_path), size


def reflected(metric: Blocks, full: bool, is_reversed: Blocks) -> Blocks:
    """A bound that reflects the iterate reverses that coordinate of every direction."""
    if full:
        return jnp.where(is_reversed[None], -metric, metric)
    return jax.tree.map(lambda flag, scales: jnp.where(flag, -scales, scales), is_reversed, metric)


def _off_zero(scales: Array) -> Array:
    """A scale that reached 0 could never grow again."""
    least = float(jnp.finfo(scales.dtype).eps) ** 2
    return jnp.where(jnp.abs(scales) < least, least, scales)


def _along_rows(metric: Array, directions: Directions, excess: Array) -> Array:
    """The rows are orthogonal, so stretching along each is a matrix exponential that needs no eigenvectors."""
    dim = len(metric)
    stretch = jnp.expm1(-_FULL_RATE / math.sqrt(dim) * excess) / dim
    return directions.outer(stretch[:, None] * directions.through(metric, directions.every))
