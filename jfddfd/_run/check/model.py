"""The quadratic through the final check's points. It finds a narrow valley, along which no axis leads down."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfddfd._run.check.sides import Sides
from jfddfd._solvers.quadratic import dot

# A model is trusted if no direction curves by less than this share of what the measured ones do.
_WELL_CONDITIONED = 0.01


class Model(NamedTuple):
    """In lengths along the measured directions.

    Attributes:
        newton: The step to its minimum, with every curvature taken as positive.
        directions: Conjugate ones as rows, or None if no pairs were measured.
        curvatures: The size of that along each.
        is_trusted: Whether measuring along those would add nothing.
    """

    newton: Array
    directions: Any
    curvatures: Array
    is_trusted: Array


def parabolas(sides: Sides, is_smooth: np.ndarray) -> tuple[Array, Array, Array]:
    """For each direction, in units of its forward step: the slope, the curvature, and whether those are known."""
    (ahead, behind), (rise_ahead, rise_behind) = jnp.split(sides.lengths, 2), jnp.split(sides.rises, 2)
    ratio = jnp.where(ahead > 0, behind, 1) / jnp.where(ahead > 0, ahead, 1)
    slopes = (rise_ahead * ratio - rise_behind / ratio) / (1 + ratio)
    curvatures = 2 * (rise_ahead + rise_behind / ratio) / (1 + ratio)
    is_open = ~jnp.any(sides.is_blocked.reshape(2, -1), axis=0)
    return slopes, curvatures, is_smooth & is_open & (curvatures > 0) & jnp.isfinite(slopes + curvatures)


def fitted(sides: Sides, pair_rises: Array, is_smooth: np.ndarray, eps: float) -> Model:
    """`pair_rises` are those at the sums of two forward steps, in the order of `np.triu_indices`."""
    slopes, curvatures, is_known = parabolas(sides, is_smooth)
    count = len(slopes)
    scales = jnp.where(is_known, jnp.where(is_known, curvatures, 1) ** -0.5, 0)
    gradient, lengths = jnp.where(is_known, slopes, 0) * scales, sides.lengths[:count] * scales
    if not len(pair_rises):
        return Model(-lengths * gradient, None, jnp.ones_like(slopes), is_trusted=jnp.asarray(True))

    first, second = np.triu_indices(count, 1)
    places = np.zeros((count, count), np.int32)
    places[first, second] = places[second, first] = np.arange(len(first))
    forward = sides.rises[:count]
    mixed = (pair_rises[places] - forward[:, None] - forward[None]) * scales[:, None] * scales[None]
    hessian = jnp.where(np.eye(count, dtype=bool), 1, jnp.where(jnp.isfinite(mixed), mixed, 0))
    directions, along = _conjugate(hessian, floor=eps**0.5)
    sizes = jnp.maximum(jnp.abs(along), eps**0.5)
    return Model(
        newton=-lengths * dot(dot(directions, gradient) / sizes, directions),
        directions=directions * lengths[None],
        curvatures=sizes,
        is_trusted=jnp.all(along >= _WELL_CONDITIONED * jnp.sum(directions**2, axis=1)),
    )


def _conjugate(hessian: Array, floor: float) -> tuple[Array, Array]:
    """By Gram and Schmidt: rows that are conjugate under the Hessian, and its curvature along each."""
    indices = np.arange(len(hessian), dtype=np.int32)

    def without(index: Array, directions: Array) -> Array:
        image = dot(hessian, directions[index])
        products = dot(directions, image)
        pivot = jnp.where(jnp.abs(products[index]) > floor, products[index], floor)
        return directions - jnp.outer(jnp.where(indices > index, products / pivot, 0), directions[index])

    identity = jnp.where(np.eye(len(hessian), dtype=bool), 1, jnp.zeros_like(hessian))
    directions = jax.lax.fori_loop(np.int32(0), np.int32(len(hessian) - 1), without, identity)
    return directions, jnp.sum(dot(directions, hessian) * directions, axis=1)
