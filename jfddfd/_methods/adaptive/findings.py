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
# A smooth problem is hard once this many have not confirmed it.
_EASY_TRIES = 10
# Points this many times `tol` apart are the same.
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
        stale: The number of steps since the best point moved to another basin.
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
        return self.returns >= _CONFIRMATIONS + _PER_RIVAL * self.rivals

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
    shift = jnp.where(record.value == jnp.inf, jnp.inf, square_distance(best.x, record.x, view))
    return Change(
        gained=gained,
        matters=gained & (shift >= _square_slack(view)),
        moved=gained & (shift > square_nearness(view)),
    )


def square_distance(point: Blocks, other: Blocks, view: View) -> Array:
    """The mean over the coordinates, in units of `sigma`."""
    squares = jax.tree.map(lambda a, b, sigma: ((a - b) / sigma) ** 2, point, other, view.sigma)
    return blocks.sums(squares)[0] / blocks.size(point)


def square_nearness(view: View) -> Array:
    """Near a value of 0 only the place can tell that two searches found the same minimum."""
    return jnp.maximum(float(jnp.finfo(view.space.layout.dtype).eps) ** (2 / 3), _square_slack(view))


def _square_slack(view: View) -> Array:
    """A search that `tol` ends is a few times that far from its minimum. The default `tol` excuses nothing."""
    dtype = view.space.layout.dtype
    tol = jnp.asarray(view.goal.tol).astype(dtype)
    return jnp.where(tol > float(jnp.finfo(dtype).eps), (_TOL_REACH * tol) ** 2, 0)


def comparable(seen: Sighting, dtype: Any) -> Sighting:
    """In the memory's dtype, and with a violation even if there are no constraints."""
    violation = jnp.where(seen.value == jnp.inf, jnp.inf, 0) if seen.violation is None else seen.violation
    return Sighting(seen.value.astype(dtype), violation.astype(dtype), seen.x)
