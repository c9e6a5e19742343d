"""The line search: backtracking by a parabola, which also refines a good step where a trial costs one evaluation."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

# A failed step shrinks to between these shares, and a good one grows at most by `_MOST_GROWTH`.
_LEAST_SHARE, _MOST_SHARE, _MOST_GROWTH = 0.1, 0.5, 8.0
# One that ends where the objective is undefined shrinks to this share.
_UNDEFINED_SHARE = 0.25
# A step is refined if the parabola promises this share of its gain again.
_WORTH = 0.1


class Line(NamedTuple):
    """A search along one direction from the anchor.

    Attributes:
        length: That of the present trial, as a multiple of the direction.
        slope: The merit's derivative along the direction, at the anchor.
        shortest: Below this length the step is within the spacing of the differences that gave it.
        best_length: That of the best trial so far, or 0.
        best_change: The merit's change there.
        accepted: Whether the search is over, at `length`.
    """

    length: Array
    slope: Array
    shortest: Array
    best_length: Any
    best_change: Any
    accepted: Any


def begin(length: Array, slope: Array, shortest: Array) -> Line:
    zero = np.zeros((), slope.dtype)
    return Line(length=length, slope=slope, shortest=shortest, best_length=zero, best_change=zero, accepted=np.False_)


def at_anchor(dtype: Any) -> Line:
    """A search that has accepted a step of length 0."""
    zero: Any = np.zeros((), dtype)
    return begin(zero, slope=zero, shortest=zero)._replace(accepted=np.True_)


def after_trial(line: Line, change: Array, refines: Any) -> Line:
    """`change` is the merit's, from the anchor to the trial. NaN is a failure."""
    is_better = change < line.best_change
    best_length = jnp.where(is_better, line.length, line.best_length)
    ratio = _parabolas_minimum(line, change)
    length = line.length * jnp.clip(ratio, _LEAST_SHARE, jnp.where(is_better, _MOST_GROWTH, _MOST_SHARE))
    accepted = best_length > 0
    if refines is not False:
        # The parabola's gain at its minimum is (ratio - 1)^2 / (2 ratio - 1) times that of the trial more.
        is_near_minimum = ((ratio - 1) ** 2 < _WORTH * (2 * ratio - 1)) | ((line.best_length > 0) & (ratio < 1))
        accepted &= ~is_better | is_near_minimum | ~refines
    return line._replace(
        length=jnp.where(accepted, best_length, length),
        best_length=best_length,
        best_change=jnp.where(is_better, change, line.best_change),
        accepted=accepted,
    )


def _parabolas_minimum(line: Line, change: Array) -> Array:
    """Over the trial's length."""
    expected = -line.slope * line.length
    bend = change + expected
    ratio = jnp.where(bend > 0, expected / (2 * bend), jnp.inf)
    return jnp.where(jnp.isfinite(change), ratio, _UNDEFINED_SHARE)
