"""What the searches have found between them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jfddfd._methods.status import Status
from jfddfd._methods.values import Sighting, tolerance
from jfddfd._methods.view import View
from jfddfd._space import blocks
from jfddfd._space.blocks import Blocks

# The best point is confirmed when this many searches from other starts have come back to it, and the second number
# more for each one that ended elsewhere.
_CONFIRMATIONS, _PER_RIVAL = 5, 3
# Where none has, and they have taken this many steps, the second number is enough.
_DEAR_STEPS, _DEAR_CONFIRMATIONS = 90, 3
# A smooth problem is hard once this many have not confirmed it.
_EASY_TRIES = 10
# A search that `tol` ends is a few times that far from its minimum, so points this many times `tol` apart are the same.
_TOL_REACH = 10.0


class Findings(NamedTuple):
    """The run's, as of the last turn.

    Attributes:
        record: The best point.
        unfinished: Whether it awaits a local search that gains nothing.
        abandoned: Whether the search that found it left it for a local search to take at once.
        interrupted: Whether that search had not converged.
        converged: Whether a search has converged in its basin, and nothing has been found elsewhere since.
        ending: How that search converged, as a `Status`.
        stale: The number of steps since the best point moved to another basin. Rows that are free do not count.
        returns: The number of searches since then that looked for another, and came back.
        rivals: The number of such searches that have ever ended elsewhere.
        rugged: Whether some search has seen ripples, noise, kinks or a plateau.
        has_lead: Whether a point is waiting for a local search to start there.
        from_best: Whether the latest local search started at the best point, and not at a lead.
    """

    record: Sighting
    unfinished: Array
    abandoned: Array
    interrupted: Array
    converged: Array
    ending: Array
    stale: Array
    returns: Array
    rivals: Array
    rugged: Array
    has_lead: Array
    from_best: Array

    @classmethod
    def none(cls, like: Blocks, rugged: bool) -> "Findings":
        dtype = jax.tree.leaves(like)[0].dtype
        no, zero, worst = jnp.zeros((), bool), jnp.zeros((), dtype), jnp.full((), jnp.inf, dtype)
        return cls(
            record=Sighting(value=worst, violation=worst, x=blocks.zeros(like)),
            unfinished=no,
            abandoned=no,
            interrupted=no,
            converged=no,
            ending=jnp.full((), int(Status.CONVERGED), jnp.int32),
            stale=zero,
            returns=zero,
            rivals=zero,
            rugged=jnp.asarray(rugged, bool),
            has_lead=no,
            from_best=~no,
        )

    @property
    def is_confirmed(self) -> Array:
        is_dear = (self.rivals == 0) & (self.stale >= _DEAR_STEPS)
        return self.returns >= jnp.where(is_dear, _DEAR_CONFIRMATIONS, _CONFIRMATIONS + _PER_RIVAL * self.rivals)

    @property
    def has_tried_enough(self) -> Array:
        return self.returns + self.rivals >= _EASY_TRIES


class Change(NamedTuple):
    """How the best point stands against the record.

    Attributes:
        gained: Whether it beats the record by more than rounding.
        matters: Whether it is also further from it than the user's `tol` would notice.
        moved: Whether it is even in another basin.
    """

    gained: Array
    matters: Array
    moved: Array


def change(record: Sighting, best: Sighting, view: View, value_dtype: Any) -> Change:
    less_violated = best.violation + tolerance(best.violation) < record.violation
    lower = best.value + tolerance(best.value, value_dtype) < record.value
    gained = less_violated | ((best.violation <= record.violation) & lower)
    is_first = record.value == jnp.inf
    shift = blocks.subtract(best.x, record.x)
    return Change(
        gained=gained,
        matters=gained & (is_first | ~is_negligible(blocks.scale(1 / _TOL_REACH, shift), best.x, view)),
        moved=gained & (is_first | (square_distance(best.x, record.x, view) > square_nearness(view))),
    )


def is_negligible(shift: Blocks, x: Blocks, view: View) -> Array:
    """Whether each coordinate's shift is below its resolution, or below the user's `tol`."""
    dtype, unit = view.space.layout.dtype, view.goal.unit_at(x)
    tol, precision = (jnp.asarray(each).astype(dtype) for each in (view.goal.tol, view.goal.precision))
    info = jnp.finfo(dtype)

    def counts(shift: Array, x: Array, sigma: Array) -> Array:
        allowed = jnp.minimum(tol * sigma, precision * jnp.maximum(jnp.abs(x), unit))
        return jnp.abs(shift) > jnp.maximum(allowed, 2 * float(info.eps) * jnp.abs(x) + float(info.tiny))

    return ~blocks.maxima(jax.tree.map(counts, shift, x, view.sigma))[0]


def square_distance(point: Blocks, other: Blocks, view: View) -> Array:
    """The mean over the coordinates, in units of `sigma`."""
    squares = jax.tree.map(lambda a, b, sigma: ((a - b) / sigma) ** 2, point, other, view.sigma)
    return blocks.sums(squares)[0] / blocks.size(point)


def square_nearness(view: View) -> Array:
    """Near a value of 0 only the place can tell that two searches found the same minimum."""
    dtype = view.space.layout.dtype
    slack = _TOL_REACH * jnp.asarray(view.goal.tol).astype(dtype)
    return jnp.maximum(float(jnp.finfo(dtype).eps) ** (2 / 3), slack**2)


def comparable(seen: Sighting, dtype: Any) -> Sighting:
    """In the memory's dtype, and with a violation even if there are no constraints."""
    violation = jnp.where(seen.value == jnp.inf, jnp.inf, 0) if seen.violation is None else seen.violation
    return Sighting(seen.value.astype(dtype), violation.astype(dtype), seen.x)
