"""Constraints in a descent: sequential quadratic programming, with Han and Powell's exact penalty as the merit."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jfddfd._solvers.quadratic import dot, nearest, nonnegative, solve_on

# Only feasible points count, so a step aims inside each constraint by this share of its distance.
_INSIDE = 0.01
# A constraint's weight in the merit is at least this many times its multiplier.
_WEIGHT = 1.5


class Active(NamedTuple):
    """The constraints that count at the anchor. A state cannot depend on how many there are, so it has room for 2d + 2.

    Attributes:
        indices: Which they are.
        multipliers: Those of the Lagrangian.
        weights: Those of the merit.
        penalty: What they add to the merit at the anchor.
    """

    indices: Array
    multipliers: Array
    weights: Array
    penalty: Array

    @classmethod
    def none(cls, like: Array) -> "Active":
        zeros = jnp.zeros(2 * like.size + 2, like.dtype)
        return cls(zeros.astype(jnp.int32), multipliers=zeros, weights=zeros, penalty=jnp.zeros((), like.dtype))

    def penalty_at(self, levels: Array) -> Array:
        """From the values of all constraints."""
        return jnp.sum(jnp.where(self.weights > 0, self.weights * jnp.maximum(levels[self.indices], 0), 0))

    def lagrangian_gradient(self, gradient: Array, slopes: Array) -> Array:
        return gradient + dot(slopes[:, self.indices], self.multipliers)


class Linearization(NamedTuple):
    """At a point: the gradient, the constraints' values, a column of slopes for each, and their rounding."""

    gradient: Array
    levels: Array
    slopes: Array
    rounding: Array


def solve(old: Active, model: Linearization, factor: Array, room: tuple[Array, Array] | None) -> tuple[Array, Active]:
    """The pull, which is minus the step where the Hessian is the identity, and the new active set.

    `factor` maps a gradient to there. `room` is how far each coordinate may fall and rise.
    """
    count = len(model.levels)
    levels, slopes, rounding = model.levels, dot(factor, model.slopes), model.rounding
    if room is not None:
        levels = jnp.concatenate([levels, -room[0], -room[1]])
        slopes = jnp.hstack([slopes, -factor, factor])
        rounding = jnp.pad(rounding, (0, 2 * len(factor)))
    planes = nearest(levels, slopes)
    gram = dot(planes.normals.T, planes.normals)
    is_constraint = planes.indices < count
    is_opposite = (gram < float(jnp.finfo(gram.dtype).eps) ** 0.5 - 1) & jnp.isfinite(planes.gaps)[None]
    margins = _margins(planes.gaps, rounding[planes.indices] / planes.steepness, is_opposite)
    gaps = planes.gaps + jnp.where(is_constraint, margins, 0)

    free_pull = dot(factor, model.gradient)
    pushes = nonnegative(gram, gaps - dot(free_pull, planes.normals))
    pull = free_pull + dot(planes.normals, pushes)
    # One refinement takes out the rounding and the damping, which would leave the step just outside.
    pull += dot(planes.normals, solve_on(pushes > 0, gram, gaps - dot(pull, planes.normals)))

    # Both sides of an equality weigh alike.
    either_side = jnp.maximum(pushes, jnp.max(jnp.where(is_opposite, pushes[None], 0), axis=1))
    multipliers, needed = (
        _by_constraint(each / planes.steepness, planes.indices, count) for each in (pushes, either_side)
    )
    remembered = _by_constraint(old.weights, old.indices, count)
    weights = jnp.maximum(_WEIGHT * needed, (_WEIGHT * needed + remembered) / 2)
    return pull, _active(multipliers, weights, model.levels, len(old.indices))


def _margins(gaps: Array, rounding: Array, is_opposite: Array) -> Array:
    """Between the two opposite sides of an equality, the aim is the middle."""
    room = jnp.min(jnp.where(is_opposite, -(gaps[:, None] + gaps[None]) / 2, jnp.inf), axis=1)
    margins = jnp.minimum(_INSIDE * jnp.abs(gaps) + rounding, jnp.maximum(room, 0))
    return jnp.where(jnp.isfinite(gaps), margins, 0)


def _by_constraint(sizes: Array, indices: Array, count: int) -> Array:
    is_own = jnp.arange(count, dtype=jnp.int32)[:, None] == indices[None]
    return jnp.max(jnp.where(is_own, sizes[None], 0), axis=1)


def _active(multipliers: Array, weights: Array, levels: Array, room: int) -> Active:
    _, indices = jax.lax.top_k(jnp.where(multipliers > 0, jnp.inf, weights), min(room, len(levels)))
    padding = 0, room - len(indices)
    active = Active(
        indices=jnp.pad(indices, padding),
        multipliers=jnp.pad(multipliers[indices], padding),
        weights=jnp.pad(weights[indices], padding),
        penalty=jnp.zeros((), levels.dtype),
    )
    return active._replace(penalty=active.penalty_at(levels))
