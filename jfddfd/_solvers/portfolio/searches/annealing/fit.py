"""What one step's mirrored pairs say about the smoothed objective.

Half the difference of a pair, its odd part, is the slope along its direction. The pair's mean, its even
part, grows with the pair's radius as the curvature does. Whatever else is in the even parts comes from
ripples, or from directions that curve more than others.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfddfd._space.blocks import sums

# Values become log(value - least + this share of their typical height), so that no outlier decides a step.
_LOG_OFFSET = 0.4
# Odd parts whose squares are below this share of the residuals' are ties, as for a network whose weights are all 0.
_TIED = 1e-8
# The logarithms are of order 1, so less than this is rounding.
ROUNDING = 1e-6


class Moments(NamedTuple):
    """The even parts' growth with the log squared radius, the odd parts' mean square, and the residuals' variance."""

    rise: Array
    slope: Array
    roughness: Array


class Fit(NamedTuple):
    """The pairs' parts, in standard deviations of the step's values.

    Attributes:
        odd: Each pair's odd part.
        residual: Each pair's even part, less what its radius explains.
        moments: Their summary.
        height: The typical height of a value above the least, as a share of their range.
    """

    odd: Array
    residual: Array
    moments: Moments
    height: Array


def _radius_range(dim: int) -> float:
    """How far the pairs' log radii reach either way. Like a Gaussian's, they vary most in few dimensions."""
    return 0.13 + 0.35 / math.sqrt(dim)


def radius_factors(indices: Any, pairs: int, dim: int, dtype: Any) -> Array:
    """The pairs' radii, evenly spaced in their logarithm."""
    xp = np if isinstance(indices, np.ndarray) else jnp
    return xp.exp(_radius_range(dim) * ((2 * indices.astype(dtype) + 1) / pairs - 1))


def leverage(pairs: int, dim: int) -> float:
    """The residuals' variance over the variance of one step's rise."""
    return (4 * _radius_range(dim) / pairs) ** 2 * pairs * (pairs**2 - 1) / 12


def fit_pairs(relative: Array, dim: int) -> Fit:
    """`relative` holds the values at +z_i, at -z_i and at the center, less the least."""
    pairs, above = len(relative) // 2, relative > 0
    log_sum, count = sums(jnp.log(jnp.where(above, relative, 1)), above.astype(relative.dtype))
    height = jnp.exp(log_sum / jnp.maximum(count, 1))
    odd, even = _parts(relative[:pairs], relative[pairs:-1], height)

    # Against the center the curvature would be that of one ripple; between radii it is the smoothed one.
    log_squares = (4 * _radius_range(dim) / pairs * (np.arange(pairs) - (pairs - 1) / 2)).astype(relative.dtype)
    mean, rise, square, slope = sums(even * (1 / pairs), even * (log_squares / leverage(pairs, dim)), even**2, odd**2)
    residual = even - mean - rise * log_squares
    # A subtraction of squares leaves its rounding unknown, and the residuals must never count for more than this.
    rounding = float(jnp.finfo(relative.dtype).eps) * square
    roughness = jnp.maximum(square - pairs * mean**2 - leverage(pairs, dim) * rise**2, rounding)
    # A saddle of an even function has no slope, so the residuals stand in for one, and push the iterate off it.
    tied = slope < _TIED * roughness
    odd, slope = jnp.where(tied, residual, odd), jnp.where(tied, roughness, slope)
    scale = jax.lax.rsqrt((slope + roughness + rise**2 * leverage(pairs, dim)) / pairs + ROUNDING**2)
    moments = Moments(rise * scale, slope / pairs * scale**2, roughness / (pairs - 2) * scale**2)
    return Fit(odd * scale, residual * scale, moments, height)


def _parts(forward: Array, backward: Array, height: Array) -> tuple[Array, Array]:
    """The odd and even parts, on a log scale."""
    mean, offset = (forward + backward) / 2, _LOG_OFFSET * height + float(jnp.finfo(height.dtype).tiny) * 4
    # The mean comes before the logarithm, whose own bend would otherwise pass for curvature.
    odd, even = jnp.log((forward + offset) / (backward + offset)) / 2, jnp.log1p(mean / offset)
    # Less that of the typical height, so that its variance survives a subtraction of squares.
    return odd, even - math.log1p(1 / _LOG_OFFSET)
