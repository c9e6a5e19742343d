"""When an equality counts as met. No float meets one exactly, and no fixed tolerance suits all units.

It is met if a change in the last digits of the continuous coordinates would meet it. A few evaluations beside the
point measure how much that is, so the tolerance follows from the sizes of the equality's own terms.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jfddfd import _checks
from jfddfd._space.layout import Layout
from jfddfd._space.space import Space

# The last digits are those below this power of the dtype's epsilon.
_DIGITS = 2 / 3
# A coordinate within this many roundings of `sigma` from 0 is 0, as far as a search can tell.
_ROUNDINGS = 16
# Integers have no last digits. Their terms may be off by a rounding, up to this share of a whole step's effect.
_MOST_OF_A_STEP = 0.01
# Within this share of each coordinate, the terms are as large as they were.
_NEAR = 0.25


class Coordinates(NamedTuple):
    """The moving leaves as one vector, with each entry's limits, its scale, and whether it is an integer."""

    layout: Layout
    lower: Any
    upper: Any
    sigma: Any
    is_integer: np.ndarray

    @classmethod
    def of(cls, layout: Layout, space: Space, sigma: list[Any]) -> "Coordinates":
        """`layout` is that of the user's whole tree, and `sigma` has an entry for each of its slots."""
        space = space.within(space.layout.joined())
        lower, upper = (space.lower, space.upper) if space.is_bounded else (-np.inf, np.inf)
        return cls(layout.joined(), lower, upper, space.layout.spread(sigma), space.is_integer)

    def clip(self, x: Any, xp: Any) -> Any:
        return xp.clip(x, xp.asarray(self.lower, x.dtype), xp.asarray(self.upper, x.dtype))


def tolerance(residual: Callable[[Any], Any], x: Any, at_x: Any, coordinates: Coordinates, xp: Any) -> Any:
    """For each entry of `residual`, a function of the vector `x` whose value there is `at_x`."""
    eps = float(np.finfo(x.dtype).eps)
    if xp is np and _checks.is_traced((coordinates.lower, coordinates.upper, coordinates.sigma)):
        # The host cannot see what a caller's program traces.
        coordinates = coordinates._replace(lower=-np.inf, upper=np.inf, sigma=np.max(np.abs(x)))
    is_integer = coordinates.is_integer

    def effect(point: Any, at_point: Any, shift: Any) -> Any:
        beside = residual(coordinates.clip(point + shift, xp))
        with np.errstate(invalid="ignore"):
            change = xp.abs(beside - at_point)
        return xp.where(xp.isfinite(change), change, 0)

    # Terms may cancel under one pattern of shifts, but hardly under two.
    patterns = _patterns(len(x), x.dtype)
    allowed = xp.zeros_like(at_x)
    if not is_integer.all():
        last_digits = xp.where(is_integer, 0, eps**_DIGITS * x)
        allowed += sum(effect(x, at_x, pattern * last_digits) for pattern in patterns) / 2
    if is_integer.any():
        inward = xp.where(x - 1 < coordinates.lower, 1, -1).astype(x.dtype)
        steps = (xp.where(is_integer & chosen, inward, 0) for chosen in (True, np.cumsum(is_integer) % 2 == 1))
        share = xp.minimum(2 * eps * xp.max(xp.where(is_integer, xp.abs(x), 0)), _MOST_OF_A_STEP)
        allowed += share * sum(effect(x, at_x, step) for step in steps)

    # Zero has no last digits either. So an equality that holds at 0, such as x[0] = 0, also holds next to it.
    beside_zero = _ROUNDINGS * eps * xp.asarray(coordinates.sigma, x.dtype)
    is_small = ~is_integer & (eps**_DIGITS * xp.abs(x) < beside_zero)
    if xp is np and not is_small.any():
        return allowed
    zeroed = coordinates.clip(xp.where(is_small, 0, x), xp)
    at_zeroed = residual(zeroed)
    reach = effect(zeroed, at_zeroed, xp.where(is_small, -patterns[0] * beside_zero, 0))
    return allowed + xp.where(xp.abs(at_zeroed) <= allowed, reach, 0)


class Remembered:
    """`tolerance` on the host, where each evaluation may be a simulation. It is measured only where it could matter.

    That is at a point which nearly meets an equality, and is not near the last one measured.
    """

    def __init__(self) -> None:
        self._largest: Any = 0.0
        self._point: Any = None
        self._allowed: Any = None

    def __call__(self, residual: Callable[[Any], Any], x: Any, at_x: Any, coordinates: Coordinates) -> Any:
        nearly = float(np.finfo(x.dtype).eps) ** (_DIGITS / 2)
        size = np.abs(at_x)
        self._largest = np.where(np.isfinite(size), np.maximum(self._largest, size), self._largest)
        if self._point is not None:
            sigma = 0 if _checks.is_traced(coordinates.sigma) else coordinates.sigma
            if np.all(np.abs(x - self._point) <= _NEAR * np.abs(self._point) + nearly**2 * sigma):
                return self._allowed
            if not np.any((size > 0) & (size <= np.maximum(nearly * self._largest, self._allowed / nearly**0.5))):
                return np.zeros_like(at_x)
        self._point, self._allowed = x, tolerance(residual, x, at_x, coordinates, np)
        return self._allowed


def _patterns(dim: int, dtype: Any) -> tuple[np.ndarray, np.ndarray]:
    """Factors of uneven sizes near 1: all negative, and of alternating signs."""
    index = np.arange(dim)
    first, second = (1 - index * irrational % 1 / 2 for irrational in (5**0.5 / 2, 2**0.5))
    return -first.astype(dtype), ((-1) ** index * second).astype(dtype)
