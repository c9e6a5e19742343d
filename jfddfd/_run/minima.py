"""The distinct answers among a run's restarts."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jfddfd import _checks
from jfddfd._solvers.status import Status
from jfddfd._space.leaves import is_array

# Answers of equal value are one minimum if they lie within this many `sigma` along every coordinate.
_NEAR = 0.02
# Any two are if they lie within this many times `tol`.
_TOL_REACH = 100.0


class Minima(NamedTuple):
    """What `Result.minima` returns. Each field has a leading axis of minima.

    Attributes:
        x: The best answer of each.
        fun: Its value.
        count: How many restarts ended there.
    """

    x: Any
    fun: np.ndarray
    count: np.ndarray  # type: ignore[assignment]


def distinct(restarts: Any, evidence: Any, by: str) -> Minima:
    """The best answer that is left gathers all that are like it."""
    _checks.choice("by", by, ("x", "fun"))
    if _checks.is_traced(restarts):
        raise TypeError("`minima` has no fixed length, so call it outside jax.jit and jax.vmap.")
    if np.ndim(restarts.fun) != 1:
        raise ValueError("`minima` is for one problem. Take one with jax.tree.map(lambda a: a[i], result).")
    if evidence is None:
        raise ValueError("This result is of an earlier release. Pass its `state` to `minimize`, and use the new one.")
    values, is_target = np.asarray(restarts.fun), np.asarray(restarts.status) == Status.TARGET
    left = np.flatnonzero(np.asarray(restarts.success))
    left = left[np.argsort(evidence["sign"] * values[left], kind="stable")]
    places, close = _places(restarts.x, evidence)

    firsts, counts = [], []
    while len(left):
        distances = np.max(np.abs(places[left] - places[left[0]]), axis=1, initial=0)
        is_level = _are_level(values[left], values[left[0]], float(evidence["scale"])) | is_target[left]
        is_same = (distances <= close) | (is_level & ((distances <= _NEAR) | (by == "fun")))
        firsts.append(left[0])
        counts.append(is_same.sum())
        left = left[~is_same]
    chosen = np.array(firsts, int)
    x = jax.tree.map(lambda leaf: leaf[chosen] if is_array(leaf) else leaf, restarts.x)
    return Minima(x, values[chosen], np.array(counts, int))


def _places(x: Any, evidence: Any) -> tuple[np.ndarray, float]:
    """A row for each restart in units of `sigma`, and the distance that a search cannot tell from none."""
    leaves = jax.tree.leaves(x)
    moving = [(np.asarray(leaves[int(index)]), np.asarray(sigma)) for index, sigma in evidence["sigma"].items()]
    places = np.hstack([(leaf / sigma.astype(np.float64)).reshape(len(leaf), -1) for leaf, sigma in moving])
    eps = max(float(jnp.finfo(leaf.dtype).eps) for leaf, _ in moving)
    return places, max(eps**0.5, _TOL_REACH * float(evidence["tol"]))


def _are_level(values: np.ndarray, least: Any, scale: float) -> np.ndarray:
    """A value far below the first one's rounding counts as 0."""
    eps = float(np.finfo(values.dtype).eps)
    is_zero = np.maximum(np.abs(values), abs(least)) <= 10 * eps * min(scale, eps**-0.5)
    return is_zero | (np.abs(values - least) <= max(eps ** (2 / 3), 1e-9) * abs(least))
