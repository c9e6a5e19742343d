"""Reading `bounds` in the forms that people write them."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jfddfd import _checks
from jfddfd._space.layout import Layout, Slot
from jfddfd._space.leaves import is_array, is_foreign, with_arrays

Limits = dict[str, tuple[Any, Any]]


class Sides(NamedTuple):
    """`bounds` that are (lower, upper) whatever their shape, as in SciPy's `least_squares`."""

    lower: Any
    upper: Any

    @classmethod
    def of(cls, bounds: Any) -> Any:
        if bounds is None or hasattr(bounds, "lb"):
            return bounds
        if _length(bounds) != 2:
            raise ValueError(f"`bounds` of a fit must be (lower, upper) or a scipy.optimize.Bounds, got {bounds!r}.")
        return cls(*bounds)


def check(bounds: Any) -> None:
    """What can be said without the parameters."""
    sides = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else with_arrays(bounds)
    sides = tuple(sides) if isinstance(sides, Sides) else sides
    if not _length(sides):
        raise TypeError(
            "`bounds` must be (lower, upper) of numbers or pytrees like x, a list of (min, max) pairs, "
            f"or a scipy.optimize.Bounds, got {bounds!r}."
        )
    _checks.numbers("bounds", [_filled(sides, 0.0)], lambda limit: ~np.isnan(limit), "numbers other than NaN")


def are_pairs(bounds: Any, params: Any, layout: Layout, leaves: list[Any] | None = None) -> bool:
    """Whether `bounds` has one (min, max) row for each coordinate, rather than being (lower, upper).

    Two rows of two can be either. Then the reading that holds the start decides, and after that the form.
    """
    rows = with_arrays(bounds)
    is_sequence = _length(params) and getattr(params, "ndim", 1) == 1
    has_sides = hasattr(bounds, "lb") or isinstance(bounds, Sides)
    if has_sides or not is_sequence or any(_length(row) != 2 for row in rows):
        return False
    if len(rows) != 2 or _length(params) != 2 or any(np.ndim(entry) for row in rows for entry in row):
        return len(rows) != 2
    leaves = layout.select(params) if leaves is None else leaves
    readings: list[Limits | None] = []
    for paired in (False, True):
        try:
            with _checks.silent():
                readings.append(limits(rows, params, layout, paired))
        except ValueError:
            readings.append(None)
    holds = [each is not None and outside(leaves, each, layout) is None for each in readings]
    if holds[0] != holds[1]:
        return holds[1]
    is_table, tuples = is_array(rows), all(isinstance(row, tuple) for row in rows)
    if tuples and isinstance(rows, list):
        # Without a start to go by, [(-1, -1), (1, 1)] would pin both coordinates.
        return not (_checks.is_traced(leaves) and _checks.library(rows) is np and all(a == b for a, b in rows))
    if (tuples or is_table) and holds[0] and not _checks.is_traced(rows) and _differ_as_pairs(rows):
        _checks.warn(
            "`bounds` has two rows of two, and is read as (lower, upper). Write a tuple of lists to mean that, "
            "or a list of tuples to mean one (min, max) pair for each coordinate."
        )
    return False


def limits(bounds: Any, params: Any, layout: Layout, paired: bool) -> Limits:
    """Each moving leaf's lower and upper limit."""
    if hasattr(bounds, "lb"):
        sides = [np.squeeze(side) if np.size(side) == 1 else side for side in (bounds.lb, bounds.ub)]
        sides = [side if is_array(params) or not np.ndim(side) else type(params)(side) for side in sides]
    elif paired and len(bounds) in (1, _length(params)):
        rows = with_arrays(bounds)
        sides = [[row[side] for row in rows] for side in (0, 1)]
        sides = [side[0] if len(rows) == 1 else side for side in sides]
    elif len(bounds) == 2 and not paired:
        sides = list(with_arrays(bounds))
    elif len(bounds) == 1 and _length(bounds[0]) == 2:
        sides = list(bounds[0])
    else:
        raise ValueError(f"`bounds` must be (lower, upper) or one (min, max) pair for each coordinate, got {bounds!r}.")
    lowers, uppers = (
        layout.entries("bounds", _like(_filled(side, missing), params))
        for side, missing in zip(sides, (-np.inf, np.inf), strict=True)
    )
    return {slot.path: _rounded_inward(slot, *pair) for slot, *pair in zip(layout.slots, lowers, uppers, strict=True)}


def outside(leaves: list[Any], box: Limits, layout: Layout) -> str | None:
    """The path of the first leaf that is known to lie outside by more than a rounding."""
    for slot, leaf in zip(layout.slots, leaves, strict=True):
        if slot.path in box and not _checks.is_traced((leaf, box[slot.path])):
            part, (lower, upper) = slot.to_part(np.asarray(leaf).astype(slot.dtype)), box[slot.path]
            if np.any((part < _next(lower, -np.inf)) | (part > _next(upper, np.inf))):
                return slot.path
    return None


def check_inside(name: str, leaves: list[Any], box: Limits, layout: Layout) -> None:
    if (path := outside(leaves, box, layout)) is not None:
        raise ValueError(f"`{name}` is outside `bounds` at {path}. Move it inside, or widen the bounds.")


def _differ_as_pairs(rows: Any) -> bool:
    """Whether two rows would make another box as pairs, and one with room to move."""
    return bool(rows[0][1] != rows[1][0] and all(low != high for low, high in rows))


def _length(value: Any) -> int:
    """Of a list, a tuple or an array; otherwise 0."""
    return len(value) if type(value) in (list, tuple) or ((is_array(value) or is_foreign(value)) and value.ndim) else 0


def _filled(side: Any, missing: float) -> Any:
    """With a number for each None in a list."""
    if isinstance(side, np.ndarray) and side.dtype == object:
        side = side.tolist()
    return type(side)(_filled(item, missing) for item in side) if type(side) in (list, tuple) else _or(side, missing)


def _or(limit: Any, missing: float) -> Any:
    return missing if limit is None else limit


def _like(side: Any, params: Any) -> Any:
    """A sequence of limits in the container that the parameters have."""
    if _length(side) and type(params) in (list, tuple) and len(side) == len(params):
        return type(params)(side)
    return jnp.asarray(side) if is_array(params) and _length(side) and _checks.is_traced(side) else side


def _next(limit: np.ndarray, toward: float) -> np.ndarray:
    return np.nextafter(limit, np.array(toward, limit.dtype))


def _rounded_inward(slot: Slot, lower: Any, upper: Any) -> tuple[Any, Any]:
    """A leaf's limits in its own dtype, so that no rounded point lies outside."""
    lower, upper, dtype = _or(lower, -np.inf), _or(upper, np.inf), slot.real_dtype
    if _checks.is_traced((lower, upper)):
        return jnp.asarray(lower).astype(dtype), jnp.asarray(upper).astype(dtype)
    lower, upper = np.asarray(lower, np.float64), np.asarray(upper, np.float64)
    if np.any((lower > upper) | (lower == np.inf) | (upper == -np.inf)):
        raise ValueError(f"`bounds` for {slot.path} must have lower <= upper, got {lower} and {upper}.")
    with np.errstate(over="ignore"):
        low, high = lower.astype(dtype), upper.astype(dtype)
        inner_low = np.where(low.astype(np.float64) < lower, _next(low, np.inf), low)
        inner_high = np.where(high.astype(np.float64) > upper, _next(high, -np.inf), high)
    empty = inner_low > inner_high
    if np.any((lower < upper) & (inner_low >= inner_high)):
        _checks.warn(
            f"`bounds` for {slot.path} differ, but leave no room to move in {dtype}: {lower} and {upper}. "
            "Shift or rescale that parameter, or use float64 with jax_enable_x64."
        )
    return np.where(empty, low, inner_low), np.where(empty, low, inner_high)
