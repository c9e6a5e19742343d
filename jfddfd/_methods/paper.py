"""The paper's methods, whose radius shrinks by a fixed factor.

Each estimator gives the weight of every sample's z_i in the step, from the heights y_i above the baseline.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jfddfd._directions.samplers import Stencil
from jfddfd._methods.method import Context, Evidence, Method, Move
from jfddfd._space.blocks import Blocks

PAPER_LEARNING_RATE = 0.4

# The default radius shrinks this many times as fast as the iterate closes in; see `default_decay`.
_ANNEALING = 0.3
# Steps in a row without a slope after which a run has settled.
_PATIENCE = 20
# While no sample is finite the radius grows instead, for this many steps, to a million times `sigma`.
_SEARCH_STEPS, _SEARCH_REACH = 100, 1e6


def raw_weights(heights: Array) -> Array:
    """g = mean(y_i z_i) / sigma."""
    return heights / heights.size


def normalized_weights(heights: Array) -> Array:
    """g-hat = sigma * mean(y_i z_i) / sqrt(mean(y_i^2))."""
    return raw_weights(heights) * _inverse_scale(heights)


def rad_weights(heights: Array) -> Array:
    """RAD moves to the samples' mean under the weights exp(-y_i / sqrt(mean(y_i^2)))."""
    return jax.nn.softmax(-heights * _inverse_scale(heights))


def _inverse_scale(heights: Array) -> Array:
    """1 over the paper's m-hat. Where every height is 0, any factor gives the right step of 0."""
    mean_square = jnp.mean(heights**2)
    return jax.lax.rsqrt(jnp.where(mean_square > 0, mean_square, 1))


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

    def displacement(evidence: Evidence, length: Array, radius: Array) -> Blocks:
        relative = evidence.values.relative
        heights = relative[:-1] - relative[-1] if stencil.center else relative
        if normalize:
            return _combine(stencil, evidence, -length * radius * normalized_weights(heights))
        slope = _combine(stencil, evidence, -length * evidence.values.spread * raw_weights(heights))
        # The second division turns a real length into units of sigma.
        return jax.tree.map(lambda block, sigma: _divide(_divide(block, radius * sigma), sigma), slope, evidence.sigma)

    return _method(stencil, displacement, learning_rate, decay, context.layout.size)


def rad_method(stencil: Stencil, decay: Any, context: Context) -> Method:
    def displacement(evidence: Evidence, length: Array, radius: Array) -> Blocks:
        values = evidence.values
        return _combine(stencil, evidence, jnp.where(values.flat, 0, length * radius * rad_weights(values.relative)))

    return _method(stencil, displacement, None, decay, context.layout.size)


def _combine(stencil: Stencil, evidence: Evidence, weights: Array) -> Blocks:
    """The sum of weight times direction over the samples."""
    if stencil.mirrored:
        forward, backward = jnp.split(weights, 2)
        weights = forward - backward
    return evidence.directions.combine(weights)


def _divide(numerator: Array, length: Array) -> Array:
    """A radius that has underflowed moves nothing."""
    return numerator / jnp.where(length > 0, length, jnp.inf)


def _method(
    stencil: Stencil, displacement: Callable[[Evidence, Array, Array], Blocks], learning_rate: Any, decay: Any, dim: int
) -> Method:
    def step(memory: Shrinking, evidence: Evidence) -> Move:
        radius, any_finite = memory.shrinkage, evidence.values.any_finite
        rate = learning_rate(evidence.step) if callable(learning_rate) else learning_rate
        length, pace = (
            jnp.asarray(usual if rate is None else rate).astype(radius.dtype) for usual in (1, PAPER_LEARNING_RATE)
        )
        factor = default_decay(dim, stencil.num_evals - stencil.center, pace) if decay is None else decay
        shrunk = radius * jnp.asarray(factor).astype(radius.dtype)
        widened = jnp.minimum(radius * _SEARCH_REACH ** (1 / _SEARCH_STEPS), _SEARCH_REACH)
        settled = jnp.where(any_finite, evidence.idle >= _PATIENCE, evidence.idle >= _SEARCH_STEPS)
        return Move(displacement(evidence, length, radius), Shrinking(jnp.where(any_finite, shrunk, widened)), settled)

    return Method(stencil, lambda layout: Shrinking(jnp.ones((), layout.dtype)), lambda memory: memory.shrinkage, step)
