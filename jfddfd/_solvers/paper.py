"""The paper's methods, whose radius shrinks by a fixed factor.

Each estimator is a weighted sum of the samples' z_i, with weights from the heights y_i above the baseline.
"""

import abc
import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jfddfd._directions.samplers import Directions, Stencil
from jfddfd._solvers import perturbations, smoothing
from jfddfd._solvers.perturbations import Perturbations
from jfddfd._solvers.protocol import Context, Info, Traits
from jfddfd._solvers.scales import needs_training
from jfddfd._solvers.values import Values
from jfddfd._space import blocks
from jfddfd._space.blocks import Blocks
from jfddfd._space.layout import Layout

PAPER_LEARNING_RATE = 0.4

# A number for each sample at +z_i, and with mirrored pairs another array for those at -z_i.
Sides = list[Array]

# The default radius shrinks this many times as fast as the iterate closes in; see `default_decay`.
_ANNEALING = 0.3
# Steps in a row without a slope after which a run has settled.
_PATIENCE = 20
# While no sample is finite the radius grows instead, for this many steps, to a million times `sigma`.
_SEARCH_STEPS, _SEARCH_REACH = 100, 1e6


def raw_slope(heights: Sides, directions: Directions) -> Blocks:
    """g = mean(y_i z_i) / sigma."""
    return _weighted([side / (len(heights) * side.size) for side in heights], directions)


def normalized_slope(heights: Sides, directions: Directions) -> Blocks:
    """g-hat = sigma * mean(y_i z_i) / sqrt(mean(y_i^2))."""
    return blocks.scale(_inverse_scale(heights), raw_slope(heights, directions))


def rad_shift(heights: Sides, directions: Directions) -> Blocks:
    """RAD moves to the samples' mean under the weights exp(-y_i / sqrt(mean(y_i^2)))."""
    weights = jax.nn.softmax(-jnp.concatenate(heights) * _inverse_scale(heights))
    return _weighted(jnp.split(weights, len(heights)), directions)


def _inverse_scale(heights: Sides) -> Array:
    """1 over the paper's m-hat. Where every height is 0, any factor gives the right step of 0."""
    mean_square = jnp.mean(sum(side**2 for side in heights)) / len(heights)
    return jax.lax.rsqrt(jnp.where(mean_square > 0, mean_square, 1))


def _weighted(weights: Sides, directions: Directions) -> Blocks:
    return directions.combine(functools.reduce(jnp.subtract, weights))


def _heights(stencil: Stencil, relative: Array) -> Sides:
    """Above the center, or without one above the least value."""
    sides = jnp.split(relative[: len(relative) - stencil.center], 1 + stencil.mirrored)
    return [side - relative[-1] for side in sides] if stencil.center else sides


class Shrinking(NamedTuple):
    """The radius, relative to `sigma`."""

    shrinkage: Array


def default_decay(dim: int, num_samples: int, learning_rate: Array) -> Array:
    """A decay that the iterate can keep up with.

    On a quadratic, m-hat is about d times the rise along one coordinate, so a step removes the share
    2 alpha / d of the error. In few dimensions, or with few samples, noise sets the pace instead.
    """
    relaxation = 2 * jnp.minimum(learning_rate, 1) / (dim + 10.0) * min(1.0, math.sqrt(num_samples / 20))
    return jnp.exp(-_ANNEALING * relaxation)


@dataclasses.dataclass(frozen=True)
class _FixedDecay(smoothing.Sampling):
    """A `learning_rate` of None leaves the step size to the rest of a chain, and a `decay` of None is the default."""

    learning_rate: Any
    decay: Any

    @property
    def low_rank(self) -> Stencil | None:
        return self.stencil if self.stencil.sampler == "low_rank" else None

    def takes_differences(self, layout: Layout, noisy: bool) -> bool:
        return self.low_rank is None and not needs_training(layout, noisy)

    def init(self, layout: Layout) -> Shrinking:
        return Shrinking(jnp.ones((), layout.dtype))

    def with_radius(self, state: Shrinking, radius: Array, layout: Layout) -> Shrinking:
        return Shrinking(radius)

    def ask(self, state: Shrinking, context: Context) -> Perturbations:
        return perturbations.along_axes(self.stencil, context, state.shrinkage)

    def tell(
        self, state: Shrinking, context: Context, points: Perturbations, values: Values
    ) -> tuple[Blocks, Shrinking, Info]:
        values, radius = smoothing.with_merits(values, points, context), state.shrinkage
        rate = self.learning_rate(context.stream.step) if callable(self.learning_rate) else self.learning_rate
        length = jnp.asarray(1 if rate is None else rate).astype(radius.dtype)
        displacement = self.displacement(points, values, length, radius)

        any_finite = values.summary.any_finite
        shrunk = radius * self._decay(rate, context.space.layout)
        widened = jnp.minimum(radius * _SEARCH_REACH ** (1 / _SEARCH_STEPS), _SEARCH_REACH)
        radius = jnp.where(any_finite, shrunk, widened)
        settled = jnp.where(any_finite, values.idle >= _PATIENCE, values.idle >= _SEARCH_STEPS)
        update, status = smoothing.moved(points, values, displacement, radius, settled)
        return update, Shrinking(radius), self.info(radius, status, values)

    @abc.abstractmethod
    def displacement(self, points: Perturbations, values: Values, length: Array, radius: Array) -> Blocks:
        """In units of `sigma`."""

    def _decay(self, rate: Any, layout: Layout) -> Array:
        if self.decay is not None:
            return jnp.asarray(self.decay).astype(layout.dtype)
        pace = jnp.asarray(PAPER_LEARNING_RATE if rate is None else rate).astype(layout.dtype)
        return default_decay(layout.size, self.stencil.num_evals - self.stencil.center, pace)


@dataclasses.dataclass(frozen=True)
class FDDFD(_FixedDecay):
    """It steps against g-hat, or without `normalize` against g."""

    normalize: bool

    def displacement(self, points: Perturbations, values: Values, length: Array, radius: Array) -> Blocks:
        heights = _heights(self.stencil, values.summary.relative)
        if self.normalize:
            return blocks.scale(-length * radius, normalized_slope(heights, points.directions))
        slope = blocks.scale(-length * values.summary.spread, raw_slope(heights, points.directions))

        def in_units(block: Array, sigma: Array) -> Array:
            # The second division turns a real length into units of sigma.
            return _divide(_divide(block, radius * sigma), sigma)

        return jax.tree.map(in_units, slope, points.context.sigma)


class RAD(_FixedDecay):
    def displacement(self, points: Perturbations, values: Values, length: Array, radius: Array) -> Blocks:
        shift = rad_shift(_heights(self.stencil, values.summary.relative), points.directions)
        return blocks.scale(jnp.where(values.summary.flat, 0, length * radius), shift)


def fd_dfd_solver(stencil: Stencil, learning_rate: Any, decay: Any, normalize: bool, traits: Traits) -> FDDFD:
    return FDDFD(stencil._replace(visits=traits.restricted), learning_rate, decay, normalize)


def rad_solver(stencil: Stencil, decay: Any, traits: Traits) -> RAD:
    return RAD(stencil._replace(visits=traits.restricted), None, decay)


def _divide(numerator: Array, length: Array) -> Array:
    """A radius that has underflowed moves nothing."""
    return numerator / jnp.where(length > 0, length, jnp.inf)
