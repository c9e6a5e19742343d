"""The residuals of a fit on the host. At the user's start an error is the user's; elsewhere it is a failed point."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jfddfd import _checks
from jfddfd._objective import calling
from jfddfd._objective.host import Failure, HostObjective
from jfddfd._objective.loss import Loss, as_residuals, padded_count
from jfddfd._space.leaves import Skeleton

# After this many failures in a row the start is tried again, since the function may now fail everywhere.
_STREAK = 20


class HostResiduals:
    """Those of one call. `at_start` is what the function has returned at the first point, if that is known."""

    def __init__(self, fun: HostObjective, args: tuple[Any, ...], loss: Loss, at_start: Any) -> None:
        self._fun, self._args, self._loss, self._at_start = fun, args, loss, at_start
        self.count = 0
        self._is_count_sure = False
        self._start: list[np.ndarray] = []
        self._failures, self._streak, self._first_failure = 0, 0, ""

    def each(self, skeleton: Skeleton, points: list[np.ndarray], forgives: bool) -> Iterator[np.ndarray]:
        """A vector for each row of `points`."""
        if not self.count:
            self._start = points
            returned = self._fun.each(skeleton, points, self._args) if self._at_start is None else [self._at_start]
            return (self._first(each) for each in returned)
        if forgives:
            return self._forgiving(skeleton, points)
        return (self._checked(each) for each in self._fun.each(skeleton, points, self._args))

    def rows(self, residuals: np.ndarray) -> np.ndarray:
        """Each point's cost, its residuals, and the zeros that pad them."""
        rows = np.zeros((len(residuals), 1 + padded_count(self._loss, self.count)))
        rows[:, 1 : 1 + self.count] = residuals
        with np.errstate(all="ignore"):
            rows[:, 0] = self._loss.cost(residuals, np)
        return rows

    def warn_of_failures(self) -> None:
        if self._failures:
            _checks.warn(
                f"The function failed at {self._failures} of the points that the search tried, which count as bad "
                f"fits. Give `bounds` to keep it away from them. The first failure was {self._first_failure}"
            )

    def _forgiving(self, skeleton: Skeleton, points: list[np.ndarray]) -> Iterator[np.ndarray]:
        """A second try of the start takes the place of the last point, so that it needs no budget of its own."""
        count = len(points[0]) - (self._streak >= _STREAK)
        if count:
            returned = self._fun.forgiving().each(skeleton, [leaf[:count] for leaf in points], self._args)
            yield from map(self._forgiven, returned)
        if count < len(points[0]):
            list(self._fun.each(skeleton, self._start, self._args))
            self._streak = 0
            yield np.full(self.count, np.nan)

    def _first(self, returned: Any) -> np.ndarray:
        residuals = as_residuals(returned, np)
        self.count, self._is_count_sure = len(residuals), not calling.is_failure(residuals)
        return residuals

    def _checked(self, returned: Any) -> np.ndarray:
        residuals = as_residuals(returned, np)
        if calling.is_failure(residuals):
            return np.full(self.count, np.nan)
        if len(residuals) != self.count:
            raise ValueError(
                f"`fun` must return the same number of residuals at every point. It gave {self.count} at `x0`, and "
                f"now {len(residuals)}"
            )
        return residuals

    def _forgiven(self, returned: Any) -> np.ndarray:
        if not isinstance(returned, Failure):
            try:
                residuals, self._streak = self._checked(returned), 0
                return residuals
            except (TypeError, ValueError) as error:
                if not self._is_count_sure:
                    raise
                returned = Failure(f"{type(error).__name__}: {error}")
        self._failures, self._streak = self._failures + 1, self._streak + 1
        self._first_failure = self._first_failure or returned.text
        return np.full(self.count, np.nan)
