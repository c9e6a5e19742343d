"""Following a minimum that moves, as in model-predictive control. docs/tracking.md explains it.

A step tries many radii and many colours of noise at once, and moves to the best few of its points. It compares only
values of the same step, and remembers only its radius.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfddfd._directions import samplers
from jfddfd._directions.samplers import Directions, Stencil
from jfddfd._solvers import smoothing
from jfddfd._solvers.perturbations import Perturbations
from jfddfd._solvers.protocol import Context, Info, Points, Solver, Traits
from jfddfd._solvers.quadratic import or_one
from jfddfd._solvers.scales import NO_BOUND, needs_training
from jfddfd._solvers.status import Status
from jfddfd._solvers.values import Values
from jfddfd._space import blocks
from jfddfd._space.blocks import Blocks
from jfddfd._space.layout import Layout

_SAMPLES = 62
# Without `sigma`, the usual radius is this share of the box's width.
_USUAL_WIDTH = 0.15
# The radius stays between these multiples of the usual one, and below this share of the width.
_NARROWEST, _WIDEST, _ROOM = 1e-3, 50.0, 0.5
# The pairs' radii reach this factor either way.
_SPREAD = 1.5
# This share of the pairs looks further, from this many radii up to twice as many, or up to the usual radius.
_SCOUTS, _SCOUTS_REACH = 0.2, 3.0
# The share of samples that should beat the iterate, and how many more of them.
_SUCCESS, _MORE_SUCCESSES = 0.055, 0.3
# The change of log radius for each unit of excess success.
_RADIUS_RATE = 0.7
# A sample's weight falls by e over this many ranks, times the square root of their number.
_ELITE = 0.25
# The smoothest noise has most of its power in this many half waves along a leaf's first axis. The roughest is white.
_FEWEST_WAVES = 1.5
# A longer axis gets white noise only, since colouring costs the square of its length.
_LONGEST_COLOURED = 512


class Following(NamedTuple):
    """The radius, or 0 for the usual one."""

    radius: Array


class _Lengths(NamedTuple):
    """In units of `sigma`: each coordinate's share of the radius, the radius, the usual one, and the widest."""

    shares: Blocks
    radius: Array
    usual: Array
    widest: Array


@dataclasses.dataclass(frozen=True)
class _Clipped:
    """`Points`. A good plan often lies on its bounds, which a fold would seldom reach."""

    free: Perturbations
    lengths: _Lengths

    @property
    def used(self) -> int:
        return self.free.used

    def at(self, indices: Any) -> Blocks:
        return jax.vmap(self.free.context.space.clip)(self.free.at(indices))


@dataclasses.dataclass(frozen=True)
class Tracking(smoothing.Sampling):
    """With `measure`, `sigma` is 1 for want of a better guess, and the bounds give the scales where they can."""

    measure: bool

    def takes_differences(self, layout: Layout, noisy: bool) -> bool:
        return not needs_training(layout, noisy)

    def init(self, layout: Layout) -> Following:
        return Following(jnp.zeros((), layout.dtype))

    def with_radius(self, state: Following, radius: Array, layout: Layout) -> Following:
        return Following(radius)

    def ask(self, state: Following, context: Context) -> Points:
        layout, lengths = context.space.layout, _lengths(state, context, self.measure)
        directions = samplers.draw(self.stencil, context.stream, layout, context.chunks)
        radii = samplers.stored(_radii(lengths, directions.count))

        def offsets(indices: Any) -> Blocks:
            return jax.vmap(blocks.scale)(radii(indices), _coloured(directions, indices, layout))

        is_whole = context.chunks.is_whole(self.stencil.num_evals)
        rows = samplers.stored(offsets(directions.every)) if is_whole else offsets
        scale = blocks.times(context.sigma, lengths.shares)
        return _Clipped(Perturbations(self.stencil, context, None, context.x, directions, rows, scale), lengths)

    def tell(
        self, state: Following, context: Context, points: _Clipped, values: Values
    ) -> tuple[Blocks, Following, Info]:
        values, count = smoothing.with_merits(values, points.free, context), self.stencil.num_evals - 1
        merits = jnp.where(jnp.isfinite(values.merits), values.merits, jnp.inf)
        update = _towards_elite(merits, values, context.x)

        lengths = points.lengths
        success = jnp.mean(merits[:count] < merits[count], dtype=lengths.radius.dtype)
        excess = success - (_SUCCESS + _MORE_SUCCESSES / count)
        # Where the values tell nothing, only a wider radius can find the way.
        radius = lengths.radius * jnp.exp(_RADIUS_RATE * jnp.where(values.summary.flat, 0.5, excess))
        radius = jnp.clip(radius, _NARROWEST * lengths.usual, lengths.widest)
        return update, Following(radius), Info(radius, jnp.int32(Status.RUNNING), at_iterate=self.at_iterate(values))


def tracking_solver(num_samples: int | None, sampler: str, measure: bool, traits: Traits) -> Solver:
    pairs = math.ceil((num_samples or _SAMPLES) / 2)
    return Tracking(Stencil(sampler, pairs, mirrored=True, center=True), measure)


def _lengths(state: Following, context: Context, measure: bool) -> _Lengths:
    space, one = context.space, jnp.ones_like(state.radius)
    shares, usual, widest = jax.tree.map(lambda _: one, context.x), one, _WIDEST * one
    if space.is_bounded:
        widths = jax.tree.map(lambda low, high, sigma: (high - low) / sigma, space.lower, space.upper, context.sigma)
        if measure:
            scales = jax.tree.map(lambda width: jnp.where(width < NO_BOUND, _USUAL_WIDTH * width, 1), widths)
            usual = or_one(blocks.maxima(scales)[0])
            shares = blocks.scale(1 / usual, scales)
        room = jax.tree.map(lambda width, share: _ROOM * width / or_one(share), widths, shares)
        widest = jnp.minimum(_WIDEST * usual, or_one(blocks.maxima(room)[0]))
    usual = jnp.minimum(usual, widest)
    return _Lengths(shares, jnp.where(state.radius > 0, state.radius, usual), usual, widest)


def _radii(lengths: _Lengths, pairs: int) -> Array:
    """The scouts notice at once if the minimum has jumped, however narrow the radius has become."""
    radius, scouts = lengths.radius, round(_SCOUTS * pairs)
    places = [((np.arange(count) + 0.5) / count).astype(radius.dtype) for count in (pairs - scouts, scouts)]
    reach = jnp.maximum(lengths.usual / (_SCOUTS_REACH * radius), 2)
    return radius * jnp.concatenate([_SPREAD ** (2 * places[0] - 1), _SCOUTS_REACH * reach ** places[1]])


def _coloured(directions: Directions, indices: Any, layout: Layout) -> Blocks:
    """The rows, each correlated along every leaf's first axis to a degree of its own. In a plan that axis is time."""

    def filtered(white: Array) -> Array:
        length = white.shape[1] if white.ndim > 1 else 1
        if not _FEWEST_WAVES < length <= _LONGEST_COLOURED:
            return white
        gains = samplers.stored(_spectra(directions.count, length).astype(white.dtype))(indices)
        weighted = jnp.expand_dims(gains, range(2, white.ndim)) * white
        return jnp.moveaxis(jnp.tensordot(weighted, _cosines(length).astype(white.dtype), (1, 0)), -1, 1)

    return layout.blocks(jax.tree.map(filtered, layout.tree(directions.rows(indices))))


def _spectra(pairs: int, length: int) -> np.ndarray:
    """For each pair, the amplitudes of a first-order low-pass filter. The golden ratio parts them from the radii."""
    shares = (1 + np.arange(pairs)) * (math.sqrt(5) - 1) / 2 % 1
    corners = _FEWEST_WAVES * (length / _FEWEST_WAVES) ** shares
    power = 1 / (1 + (np.arange(length)[None] / corners[:, None]) ** 2)
    return np.sqrt(power / power.sum(axis=1, keepdims=True))


def _cosines(length: int) -> np.ndarray:
    """The discrete cosine basis, as rows whose entries have a mean square of 1."""
    waves = np.arange(length)[:, None]
    return np.where(waves == 0, 1, math.sqrt(2)) * np.cos(np.pi * waves * (np.arange(length)[None] + 0.5) / length)


def _towards_elite(merits: Array, values: Values, x: Blocks) -> Blocks:
    """The update to a weighted mean of the best points. Those above the iterate count too: they show the slope."""
    ranks = _ELITE * math.sqrt(len(merits))
    _, elite = jax.lax.top_k(-merits, min(math.ceil(4 * ranks), len(merits)))
    by_rank = np.exp(-np.arange(len(elite)) / ranks).astype(values.summary.spread.dtype)
    weights = jnp.where((merits[elite] < jnp.inf) & ~values.summary.flat, by_rank, 0)
    weights /= or_one(jnp.sum(weights))

    def shift(points: Array, x: Array) -> Array:
        return jnp.tensordot(weights, points - x[None], 1, precision="highest")

    return jax.tree.map(shift, values.at(elite), x)
