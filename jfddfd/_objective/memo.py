"""A host objective without noise is never called twice at one point."""

import hashlib
from collections.abc import Callable
from typing import Any

import numpy as np

# The bytes that are remembered. When they are used up, the older half of the points is forgotten.
_MOST_BYTES = 2**27
# What a point takes at most besides its row.
_BYTES_PER_POINT = 400
# A point of more bytes than this is known by its hash.
_LONGEST_KEY = 256


class Memo:
    """The rows of the points that one call of `minimize` has evaluated."""

    def __init__(self, evaluate: Callable[[list[np.ndarray]], np.ndarray]) -> None:
        self._evaluate = evaluate
        self._rows: dict[bytes, bytes] = {}

    def __call__(self, points: list[np.ndarray]) -> np.ndarray:
        """The points' rows, with one more column that is 1 where the objective was called."""
        row_bytes = len(next(iter(self._rows.values()), b""))
        if len(self._rows) * (_BYTES_PER_POINT + row_bytes) > _MOST_BYTES:
            self._rows = dict(list(self._rows.items())[len(self._rows) // 2 :])
        keys = _keys(points)
        first_rows: dict[bytes, int] = {}
        for index, key in enumerate(keys):
            if key not in self._rows:
                first_rows.setdefault(key, index)
        called = np.zeros((len(keys), 1))
        if first_rows:
            indices = list(first_rows.values())
            rows = np.asarray(self._evaluate([leaf[indices] for leaf in points]), np.float64)
            self._rows.update(zip(first_rows, _row_bytes(rows), strict=True))
            called[indices] = 1
        rows = np.frombuffer(b"".join([self._rows[key] for key in keys])).reshape(len(keys), -1)
        return np.hstack([rows, called])


def _keys(points: list[np.ndarray]) -> list[bytes]:
    joined = np.hstack([np.ascontiguousarray(leaf).reshape(len(leaf), -1).view(np.uint8) for leaf in points])
    keys = _row_bytes(joined)
    return keys if len(keys[0]) <= _LONGEST_KEY else [hashlib.blake2b(key, digest_size=16).digest() for key in keys]


def _row_bytes(rows: np.ndarray) -> Any:
    """A list of `bytes`."""
    whole_row = np.dtype((np.void, rows.shape[1] * rows.itemsize))
    return np.ascontiguousarray(rows).view(whole_row).ravel().tolist()
