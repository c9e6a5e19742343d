"""A host objective without noise is never called twice at one point."""

import hashlib
from collections.abc import Callable

import numpy as np

# The points that are remembered, at about 200 bytes each. When they are used up, the older half is forgotten.
_MOST_POINTS = 2**18


class Memo:
    """The rows of the points that one call of `minimize` has evaluated."""

    def __init__(self, evaluate: Callable[[list[np.ndarray]], np.ndarray]) -> None:
        self._evaluate = evaluate
        self._rows: dict[bytes, bytes] = {}

    def __call__(self, points: list[np.ndarray]) -> np.ndarray:
        """The points' rows, with one more column that is 1 where the objective was called."""
        if len(self._rows) > _MOST_POINTS:
            self._rows = dict(list(self._rows.items())[_MOST_POINTS // 2 :])
        keys = _keys(points)
        new: dict[bytes, int] = {}
        for index, key in enumerate(keys):
            if key not in self._rows:
                new.setdefault(key, index)
        called = np.zeros((len(keys), 1))
        if new:
            indices = list(new.values())
            rows = np.asarray(self._evaluate([leaf[indices] for leaf in points]), np.float64)
            self._rows.update(zip(new, map(np.ndarray.tobytes, rows), strict=True))
            called[indices] = 1
        rows = np.frombuffer(b"".join([self._rows[key] for key in keys])).reshape(len(keys), -1)
        return np.hstack([rows, called])


def _keys(points: list[np.ndarray]) -> list[bytes]:
    parts = [np.ascontiguousarray(leaf).reshape(len(leaf), -1).view(np.uint8) for leaf in points]
    return [hashlib.blake2b(row, digest_size=16).digest() for row in np.hstack(parts)]
