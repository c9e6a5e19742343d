"""The values of one step, on a scale on which no solver can overflow, and the order of evaluated points."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfddfd._space import blocks
from jfddfd._space.blocks import Blocks

# Values that differ by no more than this many roundings carry no slope.
_ROUNDINGS = 4
# A gain of less than this share of the value, or this many of its roundings, is none.
_SAME, _SAME_ROUNDINGS = 1e-10, 32


class Summary(NamedTuple):
    """A finite value is `least + spread * relative`.

    Attributes:
        relative: In the order of `Stencil.num_evals`. In [0, 1] for finite values; NaN and infinities count
            as worse than all of them, at 2. All 0 if no value is finite.
        least: The least finite value, or 0 if there is none.
        spread: The greatest finite value minus the least.
        any_finite: Whether some value is finite.
        all_finite: Whether every value is.
        flat: Whether the values tell nothing: all equal up to rounding, or none finite.
        lowest: The least value in its own dtype, infinities included, with NaN as inf.
        place: Its index.
    """

    relative: Array
    least: Array
    spread: Array
    any_finite: Array
    all_finite: Array
    flat: Array
    lowest: Array
    place: Array


def summarize(values: Array, dtype: Any) -> Summary:
    """Differences are taken in the values' own dtype, which may be wider than `dtype`."""
    finite = jnp.isfinite(values)
    # Halves, so that the difference of two finite numbers is finite.
    halves = jnp.where(finite, values, 0) / 2
    lowest, index, any_finite, any_other, high, minus_low = _lowest_and_maxima(
        values, finite, ~finite, jnp.where(finite, halves, -jnp.inf), jnp.where(finite, -halves, -jnp.inf)
    )
    low = jnp.where(any_finite, -minus_low, 0)
    reach = jnp.where(any_finite, high, 0) - low
    relative = jnp.where(finite, (halves - low) / jnp.where(reach > 0, reach, 1), 2 * any_finite.astype(values.dtype))
    level = reach <= _ROUNDINGS * float(jnp.finfo(values.dtype).eps) * jnp.abs(low)
    largest = float(jnp.finfo(dtype).max)
    least, spread = (jnp.clip(2 * half, -largest, largest).astype(dtype) for half in (low, reach))
    flat = ~any_finite | (level & ~any_other)
    return Summary(relative.astype(dtype), least, spread, any_finite, ~any_other, flat, lowest, index)


def _lowest_and_maxima(values: Array, *others: Array) -> list[Array]:
    """The lowest value, its first index, and the greatest of each of `others`, in one kernel."""

    def join(one: Any, other: Any) -> list[Array]:
        first = (one[0] < other[0]) | ((one[0] == other[0]) & (one[1] < other[1]))
        lowest = (jax.lax.select(first, a, b) for a, b in zip(one[:2], other[:2], strict=True))
        return [*lowest, *map(jnp.maximum, one[2:], other[2:])]

    operands = [jnp.where(jnp.isnan(values), jnp.inf, values), jnp.arange(len(values), dtype=jnp.int32), *others]
    starts = [jnp.inf, len(values), *(False if each.dtype == np.bool_ else -jnp.inf for each in others)]
    return list(jax.lax.reduce(operands, list(map(jnp.asarray, starts, (each.dtype for each in operands))), join, (0,)))


class Evaluated(NamedTuple):
    """A value, how far the constraints were violated (None if there are none), and the point."""

    value: Array
    violation: Any
    x: Blocks


class Values(NamedTuple):
    """What a step has brought.

    Attributes:
        rows: For each point its value, and then its constraints.
        residuals: For least squares, a row of them for each point, which is NaN if that was not evaluated.
        at: From indices, the very points that were evaluated.
        merits: Each point's value, or that of a merit function once `smoothing.with_merits` has made one.
        summary: That of the merits.
        idle: The number of steps in a row whose merits were flat. `with_merits` adds this one.
        varied: Whether the objective has ever varied.
        solved: Whether it never has, and a point meets the constraints. Then every feasible point is a solution.
        gradient: The user's at the first point, if the step's `Demand` was for it.
    """

    rows: Array
    residuals: Any
    at: Callable[[Any], Blocks]
    merits: Array
    summary: Summary
    idle: Array
    varied: Array
    solved: Any
    gradient: Any = None

    @property
    def constrained(self) -> bool:
        return self.rows.shape[1] > 1


def evaluated(rows: Array, x: Blocks = None) -> Evaluated:
    """From rows of a value and its constraints. Whichever of them has failed is worse than any other."""
    value = jnp.where(jnp.isnan(rows[..., 0]), jnp.inf, rows[..., 0])
    if rows.shape[-1] == 1:
        return Evaluated(value, None, x)
    violation = jnp.max(rows[..., 1:], axis=-1, initial=0)
    return Evaluated(value, jnp.where(jnp.any(jnp.isnan(rows[..., 1:]), axis=-1), jnp.inf, violation), x)


def beats(first: Evaluated, second: Evaluated) -> Array:
    """The lesser violation wins, and then the lesser value."""
    if first.violation is None:
        return first.value < second.value
    return jnp.where(
        first.violation == second.violation, first.value < second.value, first.violation < second.violation
    )


def better(first: Evaluated, second: Evaluated) -> Evaluated:
    """`second` if they tie. The result has its dtypes, and has a violation if it has."""
    if first.violation is None and second.violation is not None:
        first = first._replace(violation=jnp.where(first.value == jnp.inf, jnp.inf, 0))
    first = jax.tree.map(lambda new, old: new.astype(old.dtype), first, second)
    return blocks.where(beats(first, second), first, second)


def index_of_best(each: Evaluated) -> Array:
    values = each.value
    if each.violation is not None:
        least_violating = each.violation == jnp.min(each.violation)
        values = jnp.where(least_violating, jnp.minimum(values, jnp.finfo(values.dtype).max), jnp.inf)
    return jax.lax.argmin(values, 0, jnp.int32)


def differs(now: Any, then: Any, scale: Any, xp: Any = jnp) -> Any:
    """Whether two values at one point differ by more than the rounding that a batch of another size may bring."""
    eps = float(jnp.finfo(now.dtype).eps)
    rounding = eps**0.5 * xp.minimum(xp.abs(now), xp.abs(then)) + eps * scale
    return (now != then) & ~(xp.abs(now - then) < rounding)


def tolerance(value: Array, *coarser: Any) -> Array:
    """Two searches that end this close to a value, or to its rounding in a `coarser` dtype, have done equally well."""
    eps = max(float(jnp.finfo(dtype).eps) for dtype in (value.dtype, *coarser))
    return max(_SAME_ROUNDINGS * eps, _SAME) * jnp.where(jnp.isfinite(value), jnp.abs(value), 0)
