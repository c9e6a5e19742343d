"""Reading `constraints`: ours, and SciPy's objects and dicts, as one function whose entries should all be <= 0."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from jfddfd import _checks
from jfddfd._objective.calling import as_numbers

# From the point, the objective's `args` and NumPy or jax.numpy, a vector.
Constraints = Callable[[Any, tuple[Any, ...], Any], Any]


def read(constraints: Any, dtype: Any) -> Constraints | None:
    given = constraints if isinstance(constraints, list | tuple) else [] if constraints is None else [constraints]
    # No float meets an equality exactly. Half its digits are what a minimum's place is good for.
    parts = [_one(each, float(np.sqrt(np.finfo(dtype).eps))) for each in given]
    return (lambda x, args, xp: xp.concatenate([part(x, args, xp) for part in parts])) if parts else None


def _vector(returned: Any, xp: Any) -> Any:
    leaves = [as_numbers(leaf) if not _checks.is_traced(leaf) else leaf for leaf in jax.tree.leaves(returned)]
    if not leaves or any(leaf.dtype.kind in "bcOUS" for leaf in leaves):
        raise TypeError(
            f"`constraints` must return real numbers, which are <= 0 where x is feasible, got {returned!r}."
        )
    return xp.concatenate([xp.ravel(leaf).astype(float) for leaf in leaves])


def _one(constraint: Any, tolerance: float) -> Constraints:
    if callable(constraint):
        function = getattr(constraint, "__wrapped__", constraint) if hasattr(constraint, "traced") else constraint
        return lambda x, args, xp: _vector(function(x, *args), xp)
    if (
        isinstance(constraint, Mapping)
        and str(constraint.get("type")).lower() in ("eq", "ineq")
        and "fun" in constraint
    ):
        own, upper = constraint.get("args", ()), 0.0 if constraint["type"].lower() == "eq" else np.inf
        return _between(lambda x: constraint["fun"](x, *own), 0.0, upper, tolerance)
    if not hasattr(constraint, "lb"):
        raise TypeError(
            "`constraints` must be a function that is <= 0 where x is feasible, one of SciPy's constraint objects "
            f"or dicts, or a list of these, got {constraint!r}."
        )
    if hasattr(constraint, "A"):
        matrix = np.asarray(constraint.A.toarray() if hasattr(constraint.A, "toarray") else constraint.A)
        function = lambda x: x.ravel() @ matrix.T  # noqa: E731
    else:
        function = getattr(constraint, "fun", lambda x: x)
    if np.any(getattr(constraint, "keep_feasible", False)):
        _checks.warn("`constraints` cannot keep_feasible: samples fall on both sides. Only `bounds` are never crossed.")
    return _between(function, constraint.lb, constraint.ub, tolerance)


def _between(function: Callable[[Any], Any], lower: Any, upper: Any, tolerance: float) -> Constraints:
    def sides(x: Any, args: tuple[Any, ...], xp: Any) -> Any:
        value = _vector(function(x), xp)
        low, high = (np.broadcast_to(np.asarray(limit, float), value.shape) for limit in (lower, upper))
        slack = np.where(low == high, tolerance * np.maximum(np.abs(low), 1), 0)
        below, above = np.flatnonzero(low > -np.inf), np.flatnonzero(high < np.inf)
        return xp.concatenate([(low - slack)[below] - value[below], value[above] - (high + slack)[above]])

    return sides
