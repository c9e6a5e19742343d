"""The quadratic through the final check's points. It finds a narrow valley, along which no axis leads down."""

from typing import Any, NamedTuple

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
        eigenvectors: As rows, or None if no pairs were measured.
        curvatures: The size of that along each.
        is_trusted: Whether measuring along the eigenvectors would add nothing.
    """

    newton: Array
    eigenvectors: Any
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
    mixed = (pair_rises - sides.rises[first] - sides.rises[second]) * scales[first] * scales[second]
    upper = jnp.zeros((count, count), mixed.dtype).at[first, second].set(jnp.where(jnp.isfinite(mixed), mixed, 0))
    # A direction that is not known gets an eigenvalue beyond all others, and so stays apart from them.
    diagonal = jnp.where(is_known, 1, 2 * count + np.arange(count)).astype(mixed.dtype)
    values, vectors = jnp.linalg.eigh(upper + upper.T + jnp.diag(diagonal))
    sizes = jnp.maximum(jnp.abs(values), eps**0.5)
    return Model(
        newton=-lengths * dot(vectors, dot(gradient, vectors) / sizes),
        eigenvectors=vectors.T * lengths[None],
        curvatures=sizes,
        is_trusted=values[0] >= _WELL_CONDITIONED,
    )
