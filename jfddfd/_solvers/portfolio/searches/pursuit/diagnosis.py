"""What the best fit leaves: noise, or structure. Zeros may follow the residuals, and `count` is without those."""

import enum
from typing import Any

import jax.numpy as jnp
from jax import Array

from jfddfd._solvers import differences
from jfddfd._solvers.portfolio.searches.pursuit.draws import NEAR
from jfddfd._solvers.quadratic import dot
from jfddfd._solvers.region import Region
from jfddfd._solvers.status import first_true
from jfddfd._space.space import Space

# Residuals are compared with this many of their neighbours.
_LAGS = 4
# Ljung and Box's statistic of noise is below the first 96 times in 100, and below the second 999 times in 1,000.
_WHITE, _COLOURED = 10.0, 18.0
# Fewer residuals than this cannot show that they are white,
_LEAST_WHITE = 50
# but so much likeness between neighbours suggests that they are not.
_ALIKE = 0.4
# Residuals below these shares of the fitted signal do not matter, if they are alike or even if they are coloured.
_SMALL, _TINY = 1e-2, 1e-4


class Diagnosis(enum.IntEnum):
    """Stored states hold these numbers."""

    DUE = 0
    # The fit explains the data, and leaves only noise.
    NOISE = 1
    # The residuals show nothing, but neither do they vouch for the fit.
    DOUBT = 2
    # They are not noise, or a parameter has no effect.
    STRUCTURE = 3


def is_white(residuals: Array, count: Any) -> Array:
    """A missed peak or frequency leaves neighbouring residuals alike, if the data is in order."""
    correlations = _correlations(residuals)
    return (count >= _LEAST_WHITE) & (count.astype(residuals.dtype) * dot(correlations, correlations) < _WHITE)


def probes(best: Array, region: Region, space: Space) -> Array:
    """A row for a slight change of each coordinate, and then one for a large change of each."""
    size, dim = jnp.abs(best) / region.sigma, len(best)
    spacings = space.layout.eps**0.6 * jnp.maximum(size, 1), (NEAR - 1) * size
    ends = [differences.ends(best, spacing, region, space)[:dim] for spacing in spacings]
    return jnp.vstack([jnp.where(jnp.eye(dim, dtype=bool), each[None], best[None]) for each in ends])


def diagnosed(residuals: Array, count: Any, is_free: Array) -> Array:
    """From the rows of the best point and of its `probes`."""
    dim, left = len(is_free), residuals[0]
    slight, large = jnp.split(residuals[1 : 1 + 2 * dim] - left[None], 2)
    is_blind = jnp.any(is_free & jnp.all(slight == 0, axis=1))
    # What at least half of the parameters shape. One that fits only noise, or only sets a level, changes little.
    signals = jnp.linalg.norm(centered(large, count), axis=1)
    signal = jnp.sort(jnp.where(jnp.isfinite(signals), signals, 0))[dim - (jnp.sum(is_free) + 1) // 2]

    points, correlations = count.astype(left.dtype), _correlations(left)
    is_coloured, is_alike = points * dot(correlations, correlations) > _COLOURED, correlations[0] > _ALIKE
    allowed = jnp.where(is_coloured, _TINY, jnp.where(is_alike, _SMALL, jnp.minimum(points / _LEAST_WHITE, 1)))
    is_noise = (jnp.linalg.norm(left) < allowed * signal) & (count > dim + 1)
    return first_true(
        (is_blind, Diagnosis.STRUCTURE),
        (is_noise, Diagnosis.NOISE),
        (is_coloured | is_alike, Diagnosis.STRUCTURE),
        otherwise=Diagnosis.DOUBT,
    )


def centered(rows: Array, count: Any) -> Array:
    means = jnp.sum(rows, axis=1, keepdims=True) / count.astype(rows.dtype)
    return jnp.where(jnp.arange(rows.shape[1], dtype=jnp.int32)[None] < count, rows - means, 0)


def _correlations(residuals: Array) -> Array:
    unit = residuals / jnp.linalg.norm(residuals)
    return jnp.stack([dot(unit[lag:], unit[:-lag]) for lag in range(1, 1 + _LAGS)])
