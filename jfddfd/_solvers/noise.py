"""The default optimizer for networks, policies and other large noisy problems. docs/noise.md explains it.

Each step ranks independent samples and moves towards the best. The iterate's own rank among them steers the radius,
and the steps fade as the budget runs out, which averages the noise away.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfddfd._directions.samplers import Directions, Stencil
from jfddfd._solvers import perturbations, smoothing
from jfddfd._solvers.perturbations import Perturbations
from jfddfd._solvers.protocol import Context, Info, Traits
from jfddfd._solvers.scales import leaf_radii
from jfddfd._solvers.values import Summary, Values
from jfddfd._space import blocks
from jfddfd._space.blocks import Blocks
from jfddfd._space.layout import MOST_JOINED, Layout

_SAMPLES = 24
# With that many samples, the first steps move each coordinate by this many radii.
_STRIDE = 0.45
# The steps also fade as 1 / sqrt(1 + step / n), so that a long run does not wander ever further. With no budget
# nothing else fades them, and n is `_OPEN_FADING_STEPS`.
_FADING_STEPS, _OPEN_FADING_STEPS = 1000, 30
# The samples' spread fades with the steps, but only to this share: the values must still differ by more than noise.
_LAST_SPREAD = 0.3
# The share of samples that should beat the iterate, and the change of log radius for each unit of excess.
_SUCCESS, _RADIUS_RATE = 0.2, 0.1
# Where values are all chance, half the samples succeed at any radius. So each e-fold above the anchor asks this more.
_TETHER = 0.2
# The rate at which each coordinate's log scale learns, times sqrt(d), and the share of it that a step forgets.
_SCALE_RATE, _SCALE_FORGETTING = 0.3, 0.003
# The survey's factors: on a slope, in a well, and on a plateau. In a well it gives up at `_NARROWEST`.
_ON_SLOPE, _IN_WELL, _ON_PLATEAU, _NARROWEST = 3.0, 0.5, 1.15, 1e-4
# On a slope, this share of the samples lies on each side of the iterate,
_EACH_SIDE = 0.25
# and their range over the radius stays above this share of its greatest.
_STEEPNESS = 1 / 3
# Flat steps in a row that end the run. A plateau has by then been searched to a million times `sigma`.
_PATIENCE = 100
# Samples that fold back at the bounds tell nothing, so the radius stays below this share of the greatest width.
_ROOM = 0.25


class Noisy(NamedTuple):
    """The solver's state.

    Attributes:
        radius: The radius before fading.
        anchor: The radius that the survey found.
        fade: The share of the first step size that is left.
        surveying: Whether the anchor is still being sought. The iterate waits until it is found.
        steepest: The greatest ratio of the values' range to the radius that the survey has met.
        log_scales: Each coordinate's log share of the radius, or one 0 if they are not learned.
        units: Blocks, each perhaps one number, that multiply `sigma`.
        measuring: Whether the next step is to take `units` from the leaves' values.
    """

    radius: Array
    anchor: Array
    fade: Array
    surveying: Array
    steepest: Array
    log_scales: Array
    units: Blocks
    measuring: Array


@dataclasses.dataclass(frozen=True)
class Noise(smoothing.Sampling):
    """With `measure`, `sigma` is 1 for want of a better guess, and each leaf's radius comes from its values."""

    measure: bool

    compiles_slowly = True

    @property
    def low_rank(self) -> Stencil | None:
        return self.stencil if self.stencil.sampler == "low_rank" else None

    def takes_differences(self, layout: Layout, noisy: bool) -> bool:
        return False

    def init(self, layout: Layout) -> Noisy:
        one = jnp.ones((), layout.dtype)
        # Among more coordinates the scales would learn too slowly to matter, and a low-rank matrix can have only one.
        learned = layout.size <= MOST_JOINED and not layout.apart
        log_scales = jnp.zeros(layout.size if learned else (), layout.dtype)
        units = layout.spread([jnp.ones((), layout.dtype) if self.measure else one for _ in layout.slots])
        return Noisy(one, one, one, jnp.asarray(True), 0 * one, log_scales, units, jnp.asarray(self.measure))

    def with_radius(self, state: Noisy, radius: Array, layout: Layout) -> Noisy:
        radius /= _reported(state._replace(radius=jnp.ones_like(radius)))
        no = jnp.asarray(False)
        log_scales = jnp.zeros_like(state.log_scales)
        return state._replace(radius=radius, anchor=radius, surveying=no, log_scales=log_scales, measuring=no)

    def ask(self, state: Noisy, context: Context) -> Perturbations:
        spread = _spread(state)
        return perturbations.along_axes(self.stencil, context, spread, blocks.scale(spread, _shape(state)))

    def tell(self, state: Noisy, context: Context, points: Perturbations, values: Values) -> tuple[Blocks, Noisy, Info]:
        values = smoothing.with_merits(values, points, context)
        displacement, stepped = _step(state, context, points.directions, values)
        new = stepped
        if self.measure:
            new = jax.lax.cond(state.measuring, lambda: _measured(state, context), lambda: stepped)
        update, status = smoothing.moved(points, values, displacement, _spread(new), values.idle >= _PATIENCE)
        return update, new, self.info(_reported(new), status, values)


def noise_solver(num_samples: int | None, sampler: str, rank: int, measure: bool, traits: Traits) -> Noise:
    stencil = Stencil(sampler, num_samples or _SAMPLES, mirrored=False, center=True, rank=rank)
    return Noise(stencil._replace(visits=traits.restricted), measure)


def _shape(state: Noisy) -> Blocks:
    return blocks.scale(jnp.exp(state.log_scales), state.units)


def _measured(state: Noisy, context: Context) -> Noisy:
    layout = context.space.layout
    units = layout.spread(leaf_radii(layout.tree(context.x), layout))
    return state._replace(units=units, measuring=jnp.asarray(False))


def _spread(state: Noisy) -> Array:
    return state.radius * (_LAST_SPREAD + (1 - _LAST_SPREAD) * state.fade)


def _reported(state: Noisy) -> Array:
    """The radius of the leaf that has the widest."""
    return _spread(state) * blocks.maxima(state.units)[0]


def _step(old: Noisy, context: Context, directions: Directions, values: Values) -> tuple[Blocks, Noisy]:
    """The displacement, and the next state."""
    below, above = _standings(values)
    weights = _weights(below[:-1], above[:-1])
    success = (below[-1] + 1 - above[-1]) / 2

    new = _survey(old, values.summary, below[-1], above[-1])
    moving = ~old.measuring & ~new.surveying & (new.radius == old.radius) & ~values.summary.flat
    weights = jnp.where(moving, weights, 0)
    wanted = _SUCCESS + _TETHER * jnp.maximum(jnp.log(old.radius / old.anchor), 0)
    # With no finite value in sight, only a wider radius can find the way back.
    factor = jnp.where(values.summary.any_finite, jnp.exp(_RADIUS_RATE * (success - wanted)), _ON_PLATEAU)
    radius = jnp.minimum(jnp.where(old.surveying, new.radius, factor * old.radius), _ROOM * _width(old, context))
    new = new._replace(radius=radius, fade=_fade(context, radius.dtype))

    displacement = directions.combine(_STRIDE * new.fade * old.radius / math.sqrt(_SAMPLES) * weights)
    if old.log_scales.ndim:
        rate = _SCALE_RATE / math.sqrt(old.log_scales.size * _SAMPLES)
        change = directions.combine(rate * weights, squared=True)
        new = new._replace(log_scales=(1 - _SCALE_FORGETTING) * old.log_scales + change)
    return blocks.times(_shape(old), displacement), new


def _standings(values: Values) -> tuple[Array, Array]:
    """For each sample and then the iterate, the shares of the samples whose values are below and above its own."""
    merits = relative = values.summary.relative
    if not values.constrained:  # One huge penalty would round all other relative values to 0.
        merits = values.merits[: len(relative)]
        merits = jnp.where(jnp.isfinite(merits), merits, jnp.inf)
    samples, own = merits[None, :-1], merits[:, None]
    return jnp.mean(samples < own, 1, relative.dtype), jnp.mean(samples > own, 1, relative.dtype)


def _weights(below: Array, above: Array) -> Array:
    """By rank: the better half counts, and its best most. Without ties they have mean 0 and variance 1."""
    count = len(below)

    def utility(place: Any, xp: Any) -> Any:
        return xp.maximum(-xp.log(place / (count / 2 + 1)), 0)

    utilities = utility((count * (below + 1 - above) + 1) / 2, jnp)
    return (utilities - jnp.mean(utilities)) / float(np.std(utility(np.arange(count) + 1, np)))


def _fade(context: Context, dtype: Any) -> Array:
    step, horizon = context.stream.step.astype(dtype), jnp.asarray(context.horizon, dtype)
    steps = jnp.where(jnp.isinf(horizon), _OPEN_FADING_STEPS, _FADING_STEPS).astype(dtype)
    return jnp.maximum(1 - step / horizon, 0) * jax.lax.rsqrt(1 + step / steps)


def _survey(old: Noisy, values: Summary, below: Array, above: Array) -> Noisy:
    """Correct a `sigma` that is far off, before any step can do harm. `below` and `above` are the iterate's."""
    radius = old.radius
    slope = values.spread / radius
    # A saturated network also lies amid its samples, at any radius, but their range stops growing.
    on_slope = (jnp.minimum(below, above) >= _EACH_SIDE) & (slope >= _STEEPNESS * old.steepest)
    on_slope, on_plateau = on_slope & (radius >= 1), values.flat & (radius >= 1)
    in_well = (above == 1) & (radius <= 1) & (radius > _NARROWEST)
    surveying = on_plateau | on_slope | in_well
    radius *= jnp.where(on_plateau, _ON_PLATEAU, jnp.where(in_well, _IN_WELL, _ON_SLOPE)).astype(radius.dtype)
    # A slope ends only well beyond the best radius, so the anchor stays two widenings behind.
    anchor = jnp.where(on_plateau | in_well, radius, jnp.maximum(old.anchor, radius / _ON_SLOPE**2))
    going = old._replace(radius=radius, anchor=anchor, steepest=jnp.maximum(slope, old.steepest))
    ended = old._replace(radius=old.anchor, surveying=jnp.zeros((), bool))
    return blocks.where(old.surveying, blocks.where(surveying, going, ended), old)


def _width(state: Noisy, context: Context) -> Any:
    space = context.space
    if not space.is_bounded:
        return jnp.inf
    units = blocks.times(context.sigma, state.units)
    widths = jax.tree.map(lambda low, high, unit: (high - low) / unit, space.lower, space.upper, units)
    return blocks.maxima(widths)[0]
