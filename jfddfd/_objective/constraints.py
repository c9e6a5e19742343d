"""Reading `constraints`: ours, and SciPy's objects and dicts, as one function whose entries should all be <= 0."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from jfddfd import _checks
from jfddfd._objective import equalities
from jfddfd._objective.calling import as_numbers, is_failure
from jfddfd._objective.equalities import Coordinates
from jfddfd._objective.host import HostObjective, widen
from jfddfd._space.layout import Layout


@dataclasses.dataclass(frozen=True)
class _Part:
    """`lower <= function(x, *args) <= upper`, or without limits `function(x, *args) <= 0`.

    Attributes:
        is_users: Whether the function is the user's own, which may be costly.
    """

    function: Callable[..., Any]
    args: tuple[Any, ...] = ()
    lower: Any = None
    upper: Any = None
    is_users: bool = True
    tolerances: equalities.Remembered = dataclasses.field(default_factory=equalities.Remembered)


@dataclasses.dataclass(frozen=True)
class Constraints:
    """All of one call's."""

    parts: list[_Part]
    coordinates: Coordinates

    @property
    def users_calls(self) -> list[tuple[Callable[..., Any], tuple[Any, ...]]]:
        """Each function of the user's, with its further arguments."""
        return [(part.function, part.args) for part in self.parts if part.is_users]

    def with_args(self, args: tuple[Any, ...]) -> "Constraints":
        """A plain function gets the objective's `args`."""
        parts = [dataclasses.replace(part, args=args) if part.lower is None else part for part in self.parts]
        return Constraints(parts, self.coordinates)

    def __call__(self, x: Any, xp: Any, returned: list[Any] | None = None) -> Any:
        """A vector, in NumPy or jax.numpy, or one NaN if a function on the host has failed.

        `returned` has the results of `users_calls`, if they are already made.
        """
        known = iter(returned or [])
        sides = []
        for part in self.parts:
            is_known = part.is_users and returned is not None
            value = _vector(next(known), xp) if is_known else self._value(part, xp, x)
            if xp is np and is_failure(value):
                return value
            sides.append(value if part.lower is None else self._sides(part, x, value, xp))
        return xp.concatenate(sides)

    def count(self, x: Any) -> int | None:
        """The length of that vector, from one call of each function on the host, unless one fails there."""
        total = 0
        for part in self.parts:
            value = self._value(part, np, x)
            if is_failure(value):
                return None
            total += len(value) if part.lower is None else sum(np.isfinite(side).sum() for side in _limits(part, value))
        return int(total)

    def _value(self, part: _Part, xp: Any, x: Any) -> Any:
        return _vector(part.function(_own(x, self.coordinates.layout, xp), *part.args), xp)

    def _sides(self, part: _Part, x: Any, value: Any, xp: Any) -> Any:
        layout = self.coordinates.layout
        low, high = _limits(part, value)
        slack = 0.0
        if np.any(low == high):
            target = np.where(low == high, low, 0)

            def residual(vector: Any) -> Any:
                return xp.where(low == high, self._value(part, xp, layout.tree(vector, x)) - target, 0)

            tolerance = part.tolerances if xp is np else functools.partial(equalities.tolerance, xp=xp)
            at_x = xp.where(low == high, value - target, 0)
            slack = tolerance(residual, layout.blocks(x), at_x, self.coordinates)
        below = (low - value - slack)[np.flatnonzero(np.isfinite(low))]
        above = (value - high - slack)[np.flatnonzero(np.isfinite(high))]
        return xp.concatenate([below, above])


def listed(constraints: Any) -> list[Any]:
    if constraints is None:
        return []
    return list(constraints) if isinstance(constraints, list | tuple) else [constraints]


def read(constraints: list[Any], coordinates: Coordinates) -> Constraints:
    return Constraints([_part(each, coordinates.layout) for each in constraints], coordinates)


def _part(constraint: Any, layout: Layout) -> _Part:
    if callable(constraint):
        return _Part(constraint.__wrapped__ if isinstance(constraint, HostObjective) else constraint)
    if _is_scipys_dict(constraint):
        upper = 0.0 if constraint["type"].lower() == "eq" else np.inf
        return _Part(constraint["fun"], tuple(constraint.get("args", ())), lower=0.0, upper=upper)
    if not hasattr(constraint, "lb"):
        raise TypeError(
            "`constraints` must be a function that is <= 0 where x is feasible, one of SciPy's constraint objects "
            f"or dicts, or a list of these, got {constraint!r}."
        )
    if np.any(getattr(constraint, "keep_feasible", False)):
        _checks.warn("`constraints` cannot keep_feasible: samples fall on both sides. Only `bounds` are never crossed.")
    if np.any(np.equal(constraint.lb, np.inf)) or np.any(np.equal(constraint.ub, -np.inf)):
        raise ValueError("`constraints` has a lower limit of inf or an upper one of -inf. Swap their signs.")
    if hasattr(constraint, "fun"):
        return _Part(constraint.fun, lower=constraint.lb, upper=constraint.ub)
    function = _linear(constraint.A, layout) if hasattr(constraint, "A") else layout.blocks
    return _Part(function, lower=constraint.lb, upper=constraint.ub, is_users=False)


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


def _limits(part: _Part, value: Any) -> list[np.ndarray]:
    lower, upper = part.lower, part.upper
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
