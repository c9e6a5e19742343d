"""Which problem a stored run belongs to."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jfddfd import _checks
from jfddfd._objective.identity import Identity, digest
from jfddfd._space.space import Space

# Each digest keeps 128 bits.
_WORDS = 4


class Fingerprint(NamedTuple):
    """Each field is a digest in words, all 0 if nothing is proved. A stored fingerprint has a row for each restart.

    Attributes:
        space: The bounds, the integers and `maximize`.
        objective: Its code and data, and those of the constraints.
        optimizer: The whole chain, and `noisy`.
        version: JAX's. Another version writes the same objective in other words.
    """

    space: Any
    objective: Any
    optimizer: Any
    version: Any

    @classmethod
    def of(cls, space: Space, maximize: bool, objective: bytes | None, chain: Identity, noisy: bool) -> "Fingerprint":
        """`objective` is the proof of its trace."""
        return cls(
            space=_words(digest(space.integers, bool(maximize), *jax.tree.leaves(space))),
            objective=_words(objective),
            optimizer=_words(digest(chain.proof, noisy)),
            version=_words(digest(jax.__version__)),
        )

    @classmethod
    def stored(cls, rows: Any, restarts: int) -> "Fingerprint":
        """A run that has none proves nothing."""
        shape = restarts, len(cls._fields) * _WORDS
        rows = rows if np.shape(rows) == shape else np.zeros(shape, np.uint32)
        xp = _checks.library(rows)
        return cls(*xp.split(xp.asarray(rows), len(cls._fields), axis=1))

    def rows(self, restarts: int, inherited: Any) -> Any:
        """As it is stored. A search that is `inherited` is not known to belong to this objective."""
        xp = _checks.library(inherited)
        tiled = Fingerprint(*(np.tile(words, (restarts, 1)) for words in self))
        objective = xp.where(xp.asarray(inherited).reshape(-1, 1), np.uint32(0), tiled.objective)
        return xp.concatenate(tiled._replace(objective=objective), axis=1)


def of_earlier_format(rows: Any) -> Any:
    """Only its space still tells anything, since another release traces the same objective in other words."""
    return rows * (np.arange(np.shape(rows)[-1]) < _WORDS).astype(np.uint32)[None]


def is_same(stored: Any, now: np.ndarray) -> Any:
    """For one field, and each restart: whether it is proved to be the same."""
    return now.any() & (stored == now[None]).all(axis=1)


def is_other(stored: Any, now: np.ndarray) -> Any:
    """Likewise, whether it is known to differ. A field may be neither."""
    return now.any() & stored.any(axis=1) & (stored != now[None]).any(axis=1)


def proves_same(stored: Fingerprint, now: Fingerprint) -> Any:
    same = Fingerprint(*map(is_same, stored, now))
    return same.space & same.objective & same.optimizer


def _words(proof: bytes | None) -> np.ndarray:
    return np.zeros(_WORDS, np.uint32) if proof is None else np.frombuffer(proof, "<u4", _WORDS).astype(np.uint32)
