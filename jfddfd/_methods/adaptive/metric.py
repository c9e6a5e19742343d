"""The metric: a linear map from directions to offsets, learned so that every direction curves alike.

It is a d x d matrix that multiplies rows from the right, or blocks of d scales. Its entries have a mean
square of 1 for each coordinate; the size of the samples is the radius's business.
"""

import math
from typing import Any, NamedTuple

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


class Lesson(NamedTuple):
    """What a search makes of one step's samples, in the coordinates that the metric maps from.

    Attributes:
        step: The iterate's move.
        excess: How much more each direction curves than the rest. The metric shortens it accordingly.
        along: A full metric also gains a term of rank one: the image of `along`,
        weights: times these weights for its rows.
    """

    step: Blocks
    excess: Array
    along: Blocks
    weights: Blocks


def identity(like: Blocks, full: bool) -> Blocks:
    if full:
        return jnp.eye(like.size, dtype=like.dtype)
    return jax.tree.map(lambda block: jnp.ones(block.shape, block.dtype), like)


def is_full(metric: Blocks, vector: Blocks) -> bool:
    return jax.tree.leaves(metric)[0].ndim > jax.tree.leaves(vector)[0].ndim


def offsets(metric: Blocks, full: bool, directions: Directions, indices: Any) -> Blocks:
    """The images of the directions with these indices."""
    if full:
        return directions.through(metric, indices)
    return jax.vmap(lambda row: blocks.times(row, metric))(directions.rows(indices))


def from_scales(scales: Array, full: bool) -> tuple[Array, Array]:
    """The metric that stretches each axis by its scale, and the factor that it hands over to the radius."""
    largest = jnp.max(scales)
    size = largest * jnp.sqrt(jnp.mean((scales / largest) ** 2))
    return identity(scales, full) * (scales / size)[(None,) * full], size


def learn(metric: Blocks, directions: Directions, lesson: Lesson) -> tuple[Blocks, Blocks, Array]:
    """The image of the lesson's step, the new metric, and the factor that it hands over to the radius."""
    dim = blocks.size(lesson.step)
    # More rows than dimensions measure each direction several times over.
    excess = lesson.excess / max(1, directions.count / dim)
    rate = -_AXIS_RATE / (math.sqrt(dim) + 10 / math.sqrt(dim))
    axes = jax.tree.map(jnp.exp, directions.combine(rate * excess, squared=True))
    # The old size, not the new, so that the new matrix is written only once.
    growth = jnp.sqrt(blocks.sums(blocks.times(metric, metric))[0] / dim)
    if not is_full(metric, lesson.step):
        # A scale that reached 0 could never grow again.
        least = float(jnp.finfo(growth.dtype).eps) ** 2
        new = jax.tree.map(lambda axis, old: jnp.maximum(axis * old * (1 / growth), least), axes, metric)
        return blocks.times(lesson.step, metric), new, growth
    step, along = jnp.matmul(jnp.stack([lesson.step, lesson.along]), metric, precision="highest")
    rank_one = lesson.weights[:, None] * along[None]
    return step, (axes / growth)[:, None] * (metric + _along_rows(metric, directions, excess) + rank_one), growth


def _along_rows(metric: Array, directions: Directions, excess: Array) -> Array:
    """The rows are orthogonal, so stretching along each is a matrix exponential that needs no eigenvectors."""
    dim = len(metric)
    # Stored, or XLA would compute it again for every entry of the matrix.
    stretch = jax.lax.optimization_barrier(jnp.expm1(-_FULL_RATE / math.sqrt(dim) * excess) / dim)
    return directions.outer(stretch[:, None] * directions.through(metric, directions.every))
