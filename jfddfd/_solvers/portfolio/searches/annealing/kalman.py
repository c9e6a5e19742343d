"""The step size and the radius, from a running estimate of how far the iterate is from the smoothed minimum.

Each Newton step is a noisy measurement of that distance, so the iterate takes the share of it that a Kalman
filter would. The radius follows the distance down. Lengths here are in radii, and for one coordinate.
A sweep is d pairs: one look along every direction.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jfddfd._directions.samplers import Directions
from jfddfd._solvers.portfolio.searches.annealing.adaptation import Estimate
from jfddfd._solvers.portfolio.searches.annealing.fit import ROUNDING, Fit, Moments, leverage
from jfddfd._solvers.portfolio.searches.annealing.monitor import FORGETTING
from jfddfd._space import blocks
from jfddfd._space.blocks import Blocks

# The iterate's error, in radii, at which a quick and a careful search hold the radius.
_QUICK_JITTER, _CAREFUL_JITTER = 0.7, 0.3
# Beyond this dimension a careful search is more careful still: one stray coordinate is enough to fail it.
_CROWDED_DIM = 100
# The share of the filter's gain in precision that is believed. The smoothed minimum moves as the radius shrinks.
_ANNEALING = 0.2
# The rise counts as at least one residual deviation, so that a search that sees no bowl still ends. From this
# dimension on the floor grows as sqrt(d), which keeps the least gain the same in every dimension.
_FLOOR_DIM = 10
# Under noise the moments forget this much more slowly. Noise that once passed for a slope would undo all averaging.
_NOISY_FORGETTING = 0.1
# Uneven curvature makes a Newton step overshoot along steep directions.
_OVERSHOOT = 1.5
# Slopes count as smooth by how far their mean square exceeds this many residual variances.
_SMOOTH_RATIO = 2.5
# The path forgets at this share of the rate at which the iterate relaxes.
_PATH_MEMORY = 0.7
# A step that agrees with the path raises the log of the uncertainty, and one against it lowers it, by at most this.
_MOST_AGREEMENT = 2.0
# The most log radius that a sweep loses. In many dimensions a faster fall freezes the iterate in a ripple.
_FASTEST_SHRINKING = 1.5
# The most that it gains on a smooth slope.
_SLOPE_WIDENING = 1.5
# Elsewhere a sweep gains at most this much for each radius that the iterate moves.
_WIDENING = 0.2
# Under noise the radius goes as this power of the uncertainty: slowly enough to average, yet the bias fades.
_FADING = 0.2
# Residuals below this share of the mean curvature change the metric in proportion, larger ones by a fixed amount.
_EVEN_ENOUGH = 0.75
# How much a path of steps that all agree lengthens its own direction in the metric, in one lifetime of the path.
_PATH_RATE = 0.12


class Filter(NamedTuple):
    """One search's estimates.

    Attributes:
        radius: The root mean square of the samples' standard deviations.
        uncertainty: The iterate's squared distance from the smoothed minimum.
        moments: Running means of `Fit.moments`.
        weight: How many steps those means hold.
        path: A fading sum of the steps' directions. Its length is about 1 if they are unrelated.
    """

    radius: Array
    uncertainty: Array
    moments: Moments
    weight: Array
    path: Blocks


class Pace(NamedTuple):
    """How one step may go.

    Attributes:
        careful: Whether the search is a careful one.
        speed: 1 for quick searches, `first_speed` for the first careful one, and half as much for each after it.
        improving: Whether the iterate's value is falling.
        stalled: The number of steps since the values last set a record.
        noisy: Whether the values have proved to be noise.
        least_change: Under noise, the least change of the log radius that keeps the bowl visible.
    """

    careful: Array
    speed: Array
    improving: Array
    stalled: Array
    noisy: Array
    least_change: Array


class Bowl(NamedTuple):
    """What the running moments say of the smoothed objective.

    Attributes:
        flatness: 1 over its mean curvature.
        newton: The squared Newton step.
        unevenness: The variance of its curvatures over their squared mean. Ripples add to it.
        smoothness: From 0 to 1, how much of the odd parts is more than the residuals can explain.
    """

    flatness: Array
    newton: Array
    unevenness: Array
    smoothness: Array


def _crowding(dim: int) -> float:
    """The largest of d squared errors grows as log d."""
    return math.log(max(dim, _CROWDED_DIM), _CROWDED_DIM)


def first_speed(dim: int) -> float:
    return _crowding(dim) ** -3.5


def _steady_uncertainty(careful: Array, dim: int, dtype: Any) -> Array:
    return jnp.where(careful, jnp.asarray(_CAREFUL_JITTER**2 / _crowding(dim), dtype), _QUICK_JITTER**2)


def begin(radius: Array, careful: Array, like: Blocks) -> Filter:
    zero = jnp.zeros((), radius.dtype)
    return Filter(
        radius=radius,
        uncertainty=_steady_uncertainty(careful, blocks.size(like), radius.dtype),
        moments=Moments(zero, zero, zero),
        weight=zero,
        path=blocks.zeros(like),
    )


def filtered(old: Filter, fit: Fit, directions: Directions, pace: Pace) -> tuple[Estimate, Filter]:
    """The step, and the estimates after it."""
    dim, pairs, dtype = blocks.size(old.path), directions.count, old.radius.dtype
    sweeps = min(1, pairs / dim)
    floor = _rise_floor(pace.speed, dim)
    # The moments forget less if it takes more steps to tell the rise from its floor.
    forgetting = FORGETTING * jnp.minimum(floor * leverage(pairs, dim), 1)
    forgetting = jnp.where(pace.noisy, _NOISY_FORGETTING * forgetting, forgetting)
    weight = (1 - forgetting) * old.weight + 1
    moments = jax.tree.map(lambda mean, new: mean + (new - mean) * (1 / weight), old.moments, fit.moments)
    bowl = _bowl(moments, floor, dim)

    uncertainty = jnp.minimum(old.uncertainty, bowl.newton)
    trust = _trust(uncertainty, bowl)
    gain = jnp.minimum(trust, 1 / (1 + _OVERSHOOT * bowl.unevenness * sweeps))
    downhill = directions.combine(-fit.odd)
    step = blocks.scale(old.radius * gain * bowl.flatness / max(dim, pairs), downhill)

    # A minibatch's slope is smooth too, but sets no records, and its steps must be averaged for longer.
    relaxation = jnp.maximum(trust, bowl.smoothness / (1 + pace.stalled))
    path_rate = _PATH_MEMORY * sweeps * relaxation
    path, agreement, path_square = _extend(old.path, downhill, path_rate)
    uncertainty *= (1 - _ANNEALING * pace.speed * gain * sweeps) * jnp.exp(pace.speed * agreement)

    steady = _steady_uncertainty(pace.careful, dim, dtype)
    change = _radius_change(uncertainty / steady, gain, bowl, pace.improving, sweeps)
    under_noise = jnp.clip(change, pace.least_change, 0) + _FADING * jnp.log(uncertainty / old.uncertainty)
    factor = jnp.exp(jnp.where(pace.noisy, under_noise, change))
    # An iterate that was quite sure of its place would never leave a saddle. A radius that needs a whole sweep to
    # widen goes on doing so only if some excess is kept.
    uncertainty = jnp.clip(uncertainty / factor**2, ROUNDING, steady * min(1 / sweeps, math.exp(_MOST_AGREEMENT)))

    excess = bowl.flatness * math.sqrt(2 / dim) * fit.residual
    square = 2 / dim * bowl.flatness**2 * fit.moments.roughness
    excess *= trust * jax.lax.rsqrt(jnp.maximum(square, _EVEN_ENOUGH**2))
    # A path of unrelated steps has length 1; only a longer one counts.
    path_gain = _PATH_RATE * path_rate * (1 - 1 / jnp.maximum(path_square, 1))
    estimate = Estimate(step=step, excess=excess, path=path, path_gain=path_gain)
    new = Filter(radius=old.radius * factor, uncertainty=uncertainty, moments=moments, weight=weight, path=path)
    return estimate, new


def _rise_floor(speed: Array, dim: int) -> Array:
    """The least squared rise, in residual variances."""
    return speed * max(dim / _FLOOR_DIM, 1)


def _bowl(moments: Moments, floor: Array, dim: int) -> Bowl:
    rise, slope, roughness = moments
    square = jnp.maximum(jnp.maximum(rise, ROUNDING) ** 2, floor * roughness)
    flatness = dim / 2 * jax.lax.rsqrt(square)
    return Bowl(
        flatness=flatness,
        newton=slope * flatness**2 / dim + ROUNDING,
        unevenness=2 * roughness * flatness**2 / dim,
        smoothness=jnp.maximum(slope - _SMOOTH_RATIO * roughness, 0) / (slope + ROUNDING**2),
    )


def _trust(uncertainty: Array, bowl: Bowl) -> Array:
    """The Kalman gain: the share of the Newton step that is the iterate's error, and not noise."""
    inverse = jax.lax.rsqrt(bowl.newton)
    # On a smooth slope a sweep moves at least one radius, as the paper's normalized step does.
    return jnp.minimum(jnp.maximum(uncertainty * inverse, bowl.smoothness) * inverse, 1)


def _extend(path: Blocks, step: Blocks, rate: Array) -> tuple[Blocks, Array, Array]:
    """The path with one more step, how far they agree (0 on average if unrelated), and its squared length."""
    step_square, product, path_square = blocks.sums(*map(blocks.times, (step, step, path), (step, path, path)))
    fresh = rate * (2 - rate)
    share = jnp.sqrt(fresh / (step_square + ROUNDING**2 * blocks.size(path)))
    path_square = (1 - rate) ** 2 * path_square + 2 * (1 - rate) * share * product + fresh
    # A straight path in many dimensions could agree by hundreds.
    path = jax.tree.map(lambda old, new: (1 - rate) * old + share * new, path, step)
    return path, jnp.clip(share * product, -_MOST_AGREEMENT, _MOST_AGREEMENT), path_square


def _radius_change(excess: Array, gain: Array, bowl: Bowl, improving: Array, sweeps: float) -> Array:
    """The change of log radius that undoes the uncertainty's `excess` over its steady value, within limits."""
    widening = _WIDENING * gain * jnp.minimum(jnp.sqrt(bowl.newton), 1) + _SLOPE_WIDENING * bowl.smoothness**2
    # On a lopsided bowl a wider radius moves the smoothed minimum, and chasing that would widen it for ever.
    widest = jnp.where(improving, sweeps * widening, 0)
    return jnp.clip(jnp.log(excess) / 2, -_FASTEST_SHRINKING * sweeps, widest)
