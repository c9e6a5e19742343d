"""Constraints in a polish: sequential quadratic programming.

Where the Hessian is the identity, the step that keeps to the linearized constraints is minus the gradient of a
Lagrangian. So at each anchor the polish takes new multipliers, and descends their Lagrangian like any objective.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jfddfd._methods.quadratic import Walls, dot, nearest, nonnegative

# Only feasible points count, so a step aims inside each wall by this share of its distance, or of the worst violation.
_INSIDE = 0.1


class Multipliers(NamedTuple):
    """Which constraints have one, and their sizes. No more can be active than there are coordinates."""

    indices: Array
    sizes: Array


class Anchor(NamedTuple):
    """The Lagrangian at one point.

    Attributes:
        multipliers: Those that define it.
        slope: Its gradient.
        excess: What it adds to the objective's value.
        worth: How much the objective changes on the way to the active walls.
    """

    multipliers: Multipliers
    slope: Array
    excess: Array
    worth: Array


def begin(like: Array) -> Multipliers:
    return Multipliers(jnp.zeros(like.shape, jnp.int32), jnp.zeros(like.shape, like.dtype))


def evaluate(multipliers: Multipliers, slope: Array, levels: Array, slopes: Array) -> tuple[Array, Array]:
    """The gradient and the excess, from the objective's gradient and the constraints' values and gradients."""
    indices, sizes = multipliers
    excess = jnp.sum(jnp.where(sizes > 0, sizes * levels[indices], 0))
    return slope + dot(slopes[:, indices], sizes), excess + _penalty(nearest(levels, slopes))


def anchored(slope: Array, levels: Array, slopes: Array) -> Anchor:
    walls = nearest(levels, slopes)
    gram = dot(walls.normals.T, walls.normals)
    gaps = walls.gaps + _margins(walls.gaps, gram)
    pushes = nonnegative(gram, gaps - dot(walls.normals.T, slope))
    kept, places = jax.lax.top_k(pushes, min(len(pushes), len(slope)))
    multipliers = Multipliers(walls.indices[places], kept / walls.steepness[places])
    multipliers = jax.tree.map(lambda each: jnp.pad(each, (0, len(slope) - len(each))), multipliers)
    excess, worth = (jnp.sum(jnp.where(pushes > 0, pushes * each, 0)) for each in (walls.gaps, jnp.abs(gaps)))
    return Anchor(multipliers, slope + dot(walls.normals, pushes), excess + _penalty(walls), worth)


def _penalty(walls: Walls) -> Array:
    """It tells a step that it has crossed a wall which had no multiplier."""
    return jnp.sum(jnp.maximum(walls.gaps, 0) ** 2) / 2


def _margins(gaps: Array, gram: Array) -> Array:
    """Between the two opposite walls of an equality, the aim is the middle."""
    opposite = gram < float(jnp.finfo(gram.dtype).eps) ** 0.5 - 1
    room = jnp.min(jnp.where(opposite, -(gaps[:, None] + gaps[None]) / 2, jnp.inf), axis=1)
    margins = jnp.minimum(_INSIDE * jnp.maximum(gaps[0], -gaps), jnp.maximum(room, 0))
    return jnp.where(jnp.isfinite(gaps), margins, 0)
