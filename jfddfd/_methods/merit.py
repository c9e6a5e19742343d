"""Constraints, as one merit function for each step: an augmented Lagrangian with no weight to tune.

A step's samples give the slopes of the objective and of every constraint along the same directions. Those define a
small quadratic program, as in sequential quadratic programming, whose multipliers make the merit function slope
towards its solution. Nothing is remembered, and rescaling the objective or a constraint changes nothing.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jfddfd._directions.samplers import Stencil

# The curvature along the constraints counts as that of a bowl at most this many sample lengths away.
_REACH = 2.0
# The curvature across them is this many times as great, so the metric learns to sample along them.
_PENALTY = 4.0
# The merit's bowl stays this many roundings of the objective deep. Otherwise it would look flat while the objective
# itself, which falls in proportion to the radius and not to its square, still has digits to gain.
_ROUNDINGS = 1000
# Only the constraints nearest to being violated enter the program: this many, or two for each direction.
_MOST_CONSTRAINTS = 64


def merit(rows: Array, stencil: Stencil) -> Array:
    """One value for each row of a value and its constraints. Rows beyond the stencil's are judged but not fitted."""
    odd, even, center = _parts(rows, stencil)
    steepness = jnp.linalg.norm(odd[:, 1:] / _or_one(jnp.max(jnp.abs(odd[:, 1:]), axis=0))[None], axis=0)
    steepness *= jnp.max(jnp.abs(odd[:, 1:]), axis=0)
    # From here on each constraint is a distance, in sample lengths.
    unit = _or_one(steepness)
    distance = jnp.where(steepness > 0, center[1:] / unit, -jnp.inf)
    gaps, near = jax.lax.top_k(distance, min(len(distance), max(_MOST_CONSTRAINTS, 2 * len(odd))))
    normals, bends, changes = ((part[:, 1:] / unit[None])[:, near] for part in (odd, even, rows - center[None]))

    height = _or_one(jnp.max(jnp.abs(odd[:, 0]) + jnp.abs(even[:, 0])))
    slope, bend = odd[:, 0] / height, even[:, 0] / height
    gram, pull = _dot(normals.T, normals), _dot(normals.T, slope)
    # Far outside, the slopes do not hold all the way, so the program is asked for one sample length of it.
    way_back = jnp.linalg.norm(_dot(normals, _nonnegative(gram, gaps)))
    asked = jnp.where(gaps > 0, gaps / jnp.maximum(jnp.maximum(way_back, gaps[0]), 1), gaps)
    # A first solution tells which constraints are active, and so what slope and curvature lie along them.
    active = _nonnegative(gram, asked - pull) > 0
    along = _solve_on(active, gram, -pull)
    curvature = jnp.maximum(
        2 * jnp.mean(jnp.abs(bend + _dot(bends, along))), jnp.linalg.norm(slope + _dot(normals, along)) / _REACH
    )
    eps = float(jnp.finfo(rows.dtype).eps)
    curvature = _PENALTY * jnp.maximum(curvature, jnp.clip(_ROUNDINGS * eps * jnp.abs(center[0]) / height, eps**0.5, 1))
    multipliers = _nonnegative(gram, curvature * asked - pull)

    active = multipliers > 0
    excess = jnp.where(active[None], changes, jnp.maximum(changes + jnp.minimum(gaps, 0)[None], 0))
    lagrangian = _dot(jnp.where(active[None], changes + gaps[None], 0), multipliers)
    return rows[:, 0] + height * (lagrangian + curvature / 2 * jnp.sum(excess**2, axis=1))


def _dot(matrix: Array, other: Array) -> Array:
    return jnp.matmul(matrix, other, precision="highest")


def _or_one(scale: Array) -> Array:
    return jnp.where(scale > 0, scale, 1)


def _parts(rows: Array, stencil: Stencil) -> tuple[Array, Array, Array]:
    """Each direction's odd and even part, and the row at the iterate. Failed evaluations add nothing."""
    count, own = stencil.num_directions, rows[: stencil.num_evals]
    center = jnp.nan_to_num(jnp.nanmean(jnp.where(jnp.isfinite(own), own, jnp.nan), axis=0))
    if stencil.center:
        center = jnp.where(jnp.isfinite(own[-1]), own[-1], center)
    forward = own[:count] - center[None]
    backward = own[count : 2 * count] - center[None] if stencil.mirrored else -forward
    finite = jnp.isfinite(forward) & jnp.isfinite(backward)
    return jnp.where(finite, forward - backward, 0) / 2, jnp.where(finite, forward + backward, 0) / 2, center


def _solve_on(chosen: Array, gram: Array, target: Array) -> Array:
    """`gram @ x = target` in the chosen rows, with x = 0 elsewhere. A little damping serves parallel constraints."""
    damping = jnp.where(chosen, 16 * len(target) * float(jnp.finfo(gram.dtype).eps), 1).astype(gram.dtype)
    matrix = jnp.where(chosen[:, None] & chosen[None], gram, 0) + jnp.diag(damping)
    return jnp.linalg.solve(matrix, jnp.where(chosen, target, 0))


def _nonnegative(gram: Array, target: Array) -> Array:
    """The x >= 0 that minimizes x @ gram @ x / 2 - target @ x, by Lawson and Hanson's active sets."""

    def improve(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, free, left = carry
        goal = _solve_on(free, gram, target)
        shares = jnp.where(free & (goal <= 0), x / _or_one(x - goal), jnp.inf)
        blocked, share = jnp.any(free & (goal <= 0)), jnp.minimum(jnp.min(shares), 1)
        x = jnp.where(shares == share, 0, x + share * (goal - x))
        wish = jnp.where(free, 0, target - _dot(gram, x))
        freed = (wish > 0) & (jnp.arange(len(x), dtype=jnp.int32) == jax.lax.argmax(wish, 0, jnp.int32))
        return x, jnp.where(blocked, free & (x > 0), free | freed), jnp.where(blocked | jnp.any(freed), left - 1, 0)

    start = jnp.zeros_like(target), jnp.zeros_like(target, bool), jnp.int32(3 * len(target) + 1)
    return jax.lax.while_loop(lambda carry: carry[2] > 0, improve, start)[0]
