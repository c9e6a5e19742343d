"""Reading `constraints`: ours, and SciPy's objects and dicts, as one function whose entries should all be <= 0."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from jfddfd import _checks
from jfddfd._objective import equalities
from jfddfd._objective.calling import as_numbers
from jfddfd._objective.equalities import Coordinates
from jfddfd._objective.host import HostObjective, widen
from jfddfd._space.layout import Layout

# From the point, the objective's `args` and NumPy or jax.numpy, a vector.
Constraints = Callable[[Any, tuple[Any, ...], Any], Any]


def listed(constraints: Any) -> list[Any]:
    if constraints is None:
        return []
    return list(constraints) if isinstance(constraints, list | tuple) else [constraints]


def read(constraints: list[Any], coordinates: Coordinates) -> Constraints:
    parts = [_one(each, coordinates) for each in constraints]
    return lambda x, args, xp: xp.concatenate([part(x, args, xp) for part in parts])


def _one(constraint: Any, coordinates: Coordinates) -> Constraints:
    if callable(constraint):
        function = constraint.__wrapped__ if isinstance(constraint, HostObjective) else constraint
        return lambda x, args, xp: _vector(function(_own(x, coordinates.layout, xp), *args), xp)
    if _is_scipys_dict(constraint):
        upper = 0.0 if constraint["type"].lower() == "eq" else np.inf
        return _between(lambda x: constraint["fun"](x, *constraint.get("args", ())), 0.0, upper, coordinates)
    if not hasattr(constraint, "lb"):
        raise TypeError(
            "`constraints` must be a function that is <= 0 where x is feasible, one of SciPy's constraint objects "
            f"or dicts, or a list of these, got {constraint!r}."
        )
    if np.any(getattr(constraint, "keep_feasible", False)):
        _checks.warn("`constraints` cannot keep_feasible: samples fall on both sides. Only `bounds` are never crossed.")
    if hasattr(constraint, "A"):
        function = _linear(constraint.A, coordinates.layout)
    else:
        function = getattr(constraint, "fun", coordinates.layout.blocks)
    return _between(function, constraint.lb, constraint.ub, coordinates)


def _is_scipys_dict(constraint: Any) -> bool:
    if not isinstance(constraint, Mapping):
        return False
    return "fun" in constraint and str(constraint.get("type")).lower() in ("eq", "ineq")


def _linear(matrix: Any, layout: Layout) -> Callable[[Any], Any]:
    """It acts on the moving leaves, flattened in their order."""
    matrix = np.atleast_2d(matrix.toarray() if hasattr(matrix, "toarray") else matrix).astype(layout.dtype)
    if matrix.shape[1] != layout.size:
        raise ValueError(
            f"`constraints` has a matrix of {matrix.shape[1]} columns. It needs one for each of the {layout.size} "
            f"coordinates, in this order: {', '.join(layout.describe())}."
        )

    def product(x: Any) -> Any:
        vector = layout.blocks(x)
        return jax.numpy.matmul(matrix, vector, precision="highest") if _checks.is_traced(vector) else matrix @ vector

    return product


def _between(function: Callable[[Any], Any], lower: Any, upper: Any, coordinates: Coordinates) -> Constraints:
    layout = coordinates.layout

    def evaluate(xp: Any, x: Any) -> Any:
        return _vector(function(_own(x, layout, xp)), xp)

    def sides(x: Any, args: tuple[Any, ...], xp: Any) -> Any:
        value = evaluate(xp, x)
        low, high = _limits(lower, upper, value)
        slack = 0.0
        if np.any(low == high):
            target = np.where(low == high, low, 0)
            residual = functools.partial(_residual, functools.partial(evaluate, xp), target, layout, x)
            allowed = equalities.tolerance(residual, layout.blocks(x), value - target, coordinates, xp)
            slack = xp.where(low == high, allowed, 0)
        below = (low - value - slack)[np.flatnonzero(low > -np.inf)]
        above = (value - high - slack)[np.flatnonzero(high < np.inf)]
        return xp.concatenate([below, above])

    return sides


def _residual(evaluate: Callable[[Any], Any], target: Any, layout: Layout, x: Any, vector: Any) -> Any:
    return evaluate(layout.tree(vector, x)) - target


def _limits(lower: Any, upper: Any, value: Any) -> list[np.ndarray]:
    try:
        return [np.broadcast_to(np.asarray(limit, value.dtype), value.shape) for limit in (lower, upper)]
    except ValueError:
        raise ValueError(
            f"`constraints` has limits of shapes {np.shape(lower)} and {np.shape(upper)} for {len(value)} values. "
            "Give one limit for all of them, or one for each."
        ) from None


def _own(x: Any, layout: Layout, xp: Any) -> Any:
    """On the host each function gets a float64 copy, which it may overwrite."""
    return layout.place([widen(np.array(leaf)) for leaf in layout.select(x)], x) if xp is np else x


def _vector(returned: Any, xp: Any) -> Any:
    leaves = [leaf if _checks.is_traced(leaf) else as_numbers(leaf) for leaf in jax.tree.leaves(returned)]
    if not leaves or any(leaf.dtype.kind in "bcOUS" for leaf in leaves):
        raise TypeError(
            f"`constraints` must return real numbers, which are <= 0 where x is feasible, got {returned!r}."
        )
    return xp.concatenate([xp.ravel(leaf).astype(float) for leaf in leaves])
