"""A few points that Python has evaluated. Evaluated again, they show noise, or that a problem has changed."""

import collections
from typing import Any, NamedTuple

import jax
import numpy as np

from jfddfd._space.blocks import Blocks
from jfddfd._space.layout import Layout

# So many are evaluated again at most, and about one for each `EVALS_PER_REPEAT` of a short run.
NUM_WITNESSES, EVALS_PER_REPEAT = 6, 20
# Values within this share are the same. A float32 model on an accelerator may round differently at every call.
_SAME = 1e-6


class Testimony(NamedTuple):
    """Points as vectors, and their rows."""

    points: np.ndarray
    rows: np.ndarray

    def agrees(self, rows: np.ndarray, scale: Any) -> np.ndarray:
        """For each entry of the rows. Far below the rounding of `scale`, two values are the same."""
        return np.isclose(rows, self.rows, rtol=_SAME, atol=np.finfo(rows.dtype).eps * scale, equal_nan=True)


class Witnesses:
    """It keeps the latest few steps, the first, and a few from ever further apart in between."""

    def __init__(self) -> None:
        self._count = 0
        self._first: list[Any] = []
        self._spaced: collections.deque[Any] = collections.deque(maxlen=NUM_WITNESSES)
        self._latest: collections.deque[Any] = collections.deque(maxlen=NUM_WITNESSES // 2)

    def saw(self, x: Blocks, counts: Any, rows: np.ndarray) -> None:
        """The points and rows of a `Query`, and how many of each restart's count."""
        self._count += 1
        is_spaced = self._count.bit_count() == 1
        (self._first if self._count == 1 else self._spaced if is_spaced else self._latest).append((x, counts, rows))

    def chosen(self, layout: Layout, least: float = np.nan) -> Testimony | None:
        """The steps take turns, and the latest go first. A value that ties with the `least` is the last to flip."""
        ranked = []
        for age, (x, counts, rows) in enumerate([*reversed(self._latest), *self._first, *reversed(self._spaced)]):
            is_known = (np.arange(rows.shape[1])[None] < np.asarray(counts)[:, None]) & np.isfinite(rows[..., 0])
            points, rows = layout.joined().convert(jax.tree.map(np.asarray, x), layout)[is_known], rows[is_known]
            for place, index in enumerate(np.argsort(rows[:, 0] == least, kind="stable")[:NUM_WITNESSES]):
                ranked.append(((rows[index, 0] == least, place, age), points[index], rows[index]))
        # Several steps may share a point, as those of a descent that is stuck do.
        distinct = {each[1].tobytes(): each for each in sorted(ranked, key=lambda each: each[0])}
        first = list(distinct.values())[:NUM_WITNESSES]
        return Testimony(*(np.stack([each[field] for each in first]) for field in (1, 2))) if first else None
