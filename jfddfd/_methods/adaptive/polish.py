"""Polishing: a quasi-Newton descent to the bottom of one basin, however badly scaled or curved it is.

The pairs lie so close to the iterate that they measure its gradient. The metric times `scale` is a factor of BFGS's
inverse Hessian, and vectors here are in the coordinates that this factor maps from, where the Hessian is the identity.
The iterate is always a trial step away from an anchor, the lowest iterate so far, and a step that fails is taken back.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfddfd._directions.samplers import Directions
from jfddfd._methods.adaptive import lagrangian, monitor
from jfddfd._methods.adaptive.fit import radius_factors
from jfddfd._methods.adaptive.lagrangian import Multipliers
from jfddfd._methods.adaptive.metric import Lesson
from jfddfd._methods.method import Evidence
from jfddfd._methods.quadratic import dot
from jfddfd._methods.values import Values, summarize
from jfddfd._space import blocks

# A step may aim at this many times the gain of one that succeeded, or that much less than one that failed.
_TRUST = 4.0
# Powell's damping: one step lowers the curvature along itself to no less than this share.
_DAMPING = 0.2
# Where a step meets less curvature than expected, all directions lengthen by this power of the shortfall.
_SELF_SCALING = 0.2


class Polish(NamedTuple):
    """One search's memory.

    Attributes:
        radius: The length of the trial step, in one coordinate. The pairs lie `closeness` times as far away.
        scale: See above.
        value: The anchor's, or inf before there is one.
        slope: The gradient there.
        trial: The step from there to the iterate.
        failures: The number of failed steps in a row.
        progress: A running mean of the anchor's fall in a step, over about d steps.
        multipliers: With constraints, `value` and `slope` are those of the Lagrangian that these define.
    """

    radius: Array
    scale: Array
    value: Array
    slope: Array
    trial: Array
    failures: Array
    progress: Array
    multipliers: Multipliers


def closeness(dtype: Any) -> float:
    """A central difference errs by the square of this. Float32 cannot afford to look as closely as float64."""
    return float(jnp.finfo(dtype).eps) ** (1 / 6)


def begin(radius: Array, like: Array) -> Polish:
    zero, origin = jnp.zeros_like(radius), jnp.zeros(like.shape, like.dtype)
    return Polish(radius, zero + 1, zero + jnp.inf, origin, origin, zero, zero, lagrangian.begin(like))


def step(old: Polish, evidence: Evidence) -> tuple[Lesson, Polish, Array]:
    """The lesson, the new memory, and whether the search is over."""
    dim, pairs, dtype, rows = len(old.slope), evidence.directions.count, old.radius.dtype, evidence.rows
    eps, constrained = max(float(jnp.finfo(each).eps) for each in (dtype, rows.dtype)), rows.shape[1] > 1
    values = summarize(rows[: 2 * pairs + 1, 0], dtype) if constrained else evidence.values
    objective, anchored = evidence.samples.value[2 * pairs].astype(dtype), old.value < jnp.inf
    weights, scale = _differencing(old, values, evidence.directions, anchored)
    gradient = evidence.directions.combine(weights * values.spread * _odd(values.relative, pairs))
    slope, center, legible = gradient, objective, values.all_finite & ~values.flat
    if constrained:
        levels = rows[2 * pairs, 1:].astype(dtype)
        slopes = evidence.directions.outer(weights[:, None] * _odd(rows[:, 1:], pairs).astype(dtype))
        slopes = jnp.where(levels[None] == -jnp.inf, 0, slopes)
        slope, excess = lagrangian.evaluate(old.multipliers, gradient, levels, slopes)
        center, legible = center + excess, values.all_finite & jnp.all(jnp.isfinite(slopes))

    expected, square, turn = blocks.sums(-old.trial * old.slope, old.trial**2, old.trial * (slope - old.slope))
    legible &= jnp.isfinite(turn) & jnp.isfinite(center)
    lower = legible & (center < old.value)
    # A step that rose by far more than it should have fallen has left the range of any quadratic model. With
    # constraints only a new anchor may change the metric, because the step depends on it through the multipliers.
    learns = anchored & (square > 0) & (lower if constrained else legible & (center - old.value < _TRUST**2 * expected))
    weights, curvature = _secant(old.trial, slope - old.slope, square, turn)
    weights = jnp.where(learns, weights, 0)
    stretch = jnp.where(learns & lower, jnp.minimum(curvature, 1) ** -_SELF_SCALING, 1)

    def in_new_metric(gradient: Array, along_trial: Array) -> Array:
        return stretch * (gradient + weights * along_trial)

    slope = in_new_metric(jnp.where(lower, slope, old.slope), jnp.where(lower, turn, 0) - expected)
    multipliers, worth = old.multipliers, jnp.zeros_like(expected)
    if constrained:
        both = jnp.column_stack([gradient, slopes])
        both = jax.vmap(in_new_metric, (1, 0), 1)(both, dot(old.trial, both))
        anchor = lagrangian.anchored(both[:, 0], levels, both[:, 1:])
        slope, multipliers = blocks.where(lower, (anchor.slope, anchor.multipliers), (slope, multipliers))
        center, worth = objective + anchor.excess, jnp.where(jnp.max(levels) > 0, jnp.inf, anchor.worth)
    value = jnp.where(lower, center, old.value)
    newton, overlap = blocks.sums(slope**2, slope * weights)
    limit = jnp.where(anchored, expected * jnp.where(lower, _TRUST, 1 / _TRUST), jnp.inf)
    share = jnp.where(newton > limit, limit / newton, 1)
    # The lesson's step passes through the old metric, so it includes the metric's change.
    move = -share * stretch * (slope + overlap * old.trial) - jnp.where(lower, 0, old.trial)

    # Closer pairs than these would differ by little more than the values' rounding.
    length = jnp.maximum(share * jnp.sqrt(newton / dim), eps ** (1 / 3) * jnp.sqrt(jnp.abs(value)) / closeness(dtype))
    fall = jnp.where(anchored, old.value - value, 0)
    new = Polish(
        radius=jnp.where(value < jnp.inf, stretch * scale * length, old.radius / _TRUST),
        scale=stretch * scale,
        value=value,
        slope=slope,
        trial=-share * slope,
        failures=jnp.where(lower, 0, old.failures + 1),
        progress=old.progress + (fall - old.progress) / pairs,
        multipliers=multipliers,
    )
    level = monitor.is_flat(values) & values.any_finite & (values.least <= old.value) & (not constrained)
    spent = (value < jnp.inf) & ~(share * (newton + worth) > eps * jnp.abs(value))
    # By then the step has shrunk by the square root of the precision.
    hopeless = new.failures > -math.log(eps, _TRUST) / 2
    move = jnp.where(jnp.isfinite(scale * move), scale * move, 0)
    return Lesson(move, jnp.zeros(pairs, dtype), old.trial, weights), new, level | spent | hopeless


def _odd(values: Array, pairs: int) -> Array:
    return (values[:pairs] - values[pairs : 2 * pairs]) / 2


def _differencing(old: Polish, values: Values, directions: Directions, anchored: Array) -> tuple[Array, Array]:
    """What turns each pair's odd part into its weight in a gradient, and `scale`, which the first step measures."""
    dim, pairs, dtype = len(old.slope), directions.count, old.radius.dtype
    forward, backward, center = values.relative[:pairs], values.relative[pairs:-1], values.relative[-1]
    radii, close = radius_factors(directions.every, pairs, dim, dtype), closeness(dtype)
    bend, steepness = blocks.sums(
        jnp.abs(forward + backward - 2 * center) / radii**2, (_odd(values.relative, pairs) / radii) ** 2
    )
    # On a plane, the first step is as long as the radius.
    height = jnp.maximum(bend / (pairs * dim), close * jnp.sqrt(steepness / (pairs * dim)))
    distance = jnp.where(anchored, close * old.radius / old.scale, jnp.sqrt(values.spread) * jnp.sqrt(height))
    distance = jnp.where(distance > 0, distance, 1)

    # Only whole bases measure every direction equally.
    bases = pairs // dim
    counted = ((np.arange(pairs) < bases * dim) / (bases * dim)).astype(dtype)
    row_square = jnp.ravel(jnp.asarray(directions.factors, dtype))[0] ** 2
    return counted / (radii * distance * row_square), close * old.radius / distance


def _secant(step: Array, change: Array, square: Array, turn: Array) -> tuple[Array, Array]:
    """BFGS in product form, and the curvature along the step.

    `change` is the gradient's, and `turn` its product with the step. With these weights w, the factor (I + w step')
    makes the new Hessian map the step to the change.
    """
    measured = turn / square
    curvature = jnp.maximum(measured, _DAMPING)
    share = jnp.where(measured < _DAMPING, (1 - _DAMPING) / (1 - measured), 1)
    damped = share * change + (1 - share) * step
    return (step / jnp.sqrt(curvature) - damped / curvature) / square, curvature
