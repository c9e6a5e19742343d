"""Constraints, as one merit function for each step: an augmented Lagrangian with no weight to tune.

A step's samples give the slopes of the objective and of every constraint along the same directions. Those define a
small quadratic program, as in sequential quadratic programming, whose multipliers make the merit function slope
towards its solution. Nothing is remembered, and rescaling the objective or a constraint changes nothing.
"""

import jax.numpy as jnp
from jax import Array

from jfddfd._directions.samplers import Stencil
from jfddfd._solvers.quadratic import dot, nearest, nonnegative, or_one, solve_on

# The curvature along the constraints counts as that of a bowl at most this many sample lengths away.
_REACH = 2.0
# The curvature across them is this many times as great, so the metric learns to sample along them.
_PENALTY = 4.0
# The merit's bowl stays this many roundings of the objective deep. Otherwise it would look flat while the objective
# itself, which falls in proportion to the radius and not to its square, still has digits to gain.
_ROUNDINGS = 1000


def merit(rows: Array, stencil: Stencil) -> Array:
    """One value for each row of a value and its constraints. Rows beyond the stencil's are judged but not fitted."""
    rows = rows.at[:, 0].set(_continued(rows, stencil))
    odd, even, center = _parts(rows, stencil)
    # From here on each constraint is a distance, in sample lengths.
    near, steepness, normals, gaps = nearest(center[1:], odd[:, 1:])
    bends, changes = (part[:, 1:][:, near] / steepness[None] for part in (even, rows - center[None]))

    height = jnp.max(jnp.abs(odd[:, 0]) + jnp.abs(even[:, 0]))
    height = jnp.where(height > 0, height, or_one(jnp.abs(center[0])))
    slope, bend = odd[:, 0] / height, even[:, 0] / height
    gram, pull = dot(normals.T, normals), dot(normals.T, slope)
    # Far outside, the slopes do not hold all the way, so the program is asked for one sample length of it.
    way_back = jnp.linalg.norm(dot(normals, nonnegative(gram, gaps)))
    asked = jnp.where(gaps > 0, gaps / jnp.maximum(jnp.maximum(way_back, gaps[0]), 1), gaps)
    # A first solution tells which constraints are active, and so what slope and curvature lie along them.
    active = nonnegative(gram, asked - pull) > 0
    along = solve_on(active, gram, -pull)
    curvature = jnp.maximum(
        2 * jnp.mean(jnp.abs(bend + dot(bends, along))), jnp.linalg.norm(slope + dot(normals, along)) / _REACH
    )
    eps = float(jnp.finfo(rows.dtype).eps)
    curvature = _PENALTY * jnp.maximum(curvature, jnp.clip(_ROUNDINGS * eps * jnp.abs(center[0]) / height, eps**0.5, 1))
    multipliers = nonnegative(gram, curvature * asked - pull)

    active = multipliers > 0
    excess = jnp.where(active[None], changes, jnp.maximum(changes + jnp.minimum(gaps, 0)[None], 0))
    lagrangian = dot(jnp.where(active[None], changes + gaps[None], 0), multipliers)
    return rows[:, 0] + height * (lagrangian + curvature / 2 * jnp.sum(excess**2, axis=1))


def _continued(rows: Array, stencil: Stencil) -> Array:
    """The objective, with a stand-in where it fails outside the constraints, so that they still show the way."""
    values, count = rows[:, 0], stencil.num_directions
    known = jnp.where(jnp.isfinite(values), values, jnp.nan)
    middle = jnp.nan_to_num(jnp.nanmean(known))
    if stencil.center:
        middle = jnp.where(jnp.isnan(known[stencil.num_evals - 1]), middle, known[stencil.num_evals - 1])
    guesses = jnp.full_like(values, middle)
    if stencil.mirrored:
        opposite = jnp.roll(known[: 2 * count], count)
        guesses = guesses.at[: 2 * count].add(jnp.nan_to_num(middle - opposite))
    failed = jnp.isnan(values) | (values == jnp.inf)
    return jnp.where(failed & (jnp.max(rows[:, 1:], axis=1) > 0), guesses, values)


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
