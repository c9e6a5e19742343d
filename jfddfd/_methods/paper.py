"""The paper's methods, whose radius shrinks by a fixed factor.

Each estimator is a weighted sum of the samples' z_i, with weights from the heights y_i above the baseline.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jfddfd._directions.samplers import Directions, Stencil
from jfddfd._methods.method import Context, Method, Move, Observation
from jfddfd._methods.view import View
from jfddfd._space import blocks
from jfddfd._space.blocks import Blocks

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


def fd_dfd_method(stencil: Stencil, learning_rate: Any, decay: Any, normalize: bool, context: Context) -> Method:
    """A `learning_rate` of None leaves the step size to the rest of a chain."""

    def displacement(seen: Observation, view: View, length: Array, radius: Array) -> Blocks:
        heights = _heights(stencil, seen.values.relative)
        if normalize:
            return blocks.scale(-length * radius, normalized_slope(heights, seen.directions))
        slope = blocks.scale(-length * seen.values.spread, raw_slope(heights, seen.directions))
        # The second division turns a real length into units of sigma.
        return jax.tree.map(lambda block, sigma: _divide(_divide(block, radius * sigma), sigma), slope, view.sigma)

    return _method(stencil, displacement, learning_rate, decay, context.layout.size)


def rad_method(stencil: Stencil, decay: Any, context: Context) -> Method:
    def displacement(seen: Observation, view: View, length: Array, radius: Array) -> Blocks:
        shift = rad_shift(_heights(stencil, seen.values.relative), seen.directions)
        return blocks.scale(jnp.where(seen.values.flat, 0, length * radius), shift)

    return _method(stencil, displacement, None, decay, context.layout.size)


def _divide(numerator: Array, length: Array) -> Array:
    """A radius that has underflowed moves nothing."""
    return numerator / jnp.where(length > 0, length, jnp.inf)


def _method(
    stencil: Stencil,
    displacement: Callable[[Observation, View, Array, Array], Blocks],
    learning_rate: Any,
    decay: Any,
    dim: int,
) -> Method:
    def step(memory: Shrinking, seen: Observation, view: View) -> Move:
        radius = memory.shrinkage
        rate = learning_rate(view.stream.step) if callable(learning_rate) else learning_rate
        length = jnp.asarray(1 if rate is None else rate).astype(radius.dtype)
        pace = jnp.asarray(PAPER_LEARNING_RATE if rate is None else rate).astype(radius.dtype)
        factor = default_decay(dim, stencil.num_evals - stencil.center, pace) if decay is None else decay
        shrunk = radius * jnp.asarray(factor).astype(radius.dtype)
        widened = jnp.minimum(radius * _SEARCH_REACH ** (1 / _SEARCH_STEPS), _SEARCH_REACH)
        any_finite = seen.values.any_finite
        settled = jnp.where(any_finite, seen.idle >= _PATIENCE, seen.idle >= _SEARCH_STEPS)
        return Move(
            displacement(seen, view, length, radius), Shrinking(jnp.where(any_finite, shrunk, widened)), settled
        )

    return Method(stencil, lambda layout: Shrinking(jnp.ones((), layout.dtype)), lambda memory: memory.shrinkage, step)
