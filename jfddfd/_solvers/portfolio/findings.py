"""What the searches have found between them."""

import enum
import functools
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jfddfd._solvers.protocol import Context
from jfddfd._solvers.status import Status, first_true
from jfddfd._solvers.values import Evaluated, tolerance
from jfddfd._space import blocks
from jfddfd._space.blocks import Blocks

# The incumbent is confirmed when this many searches from other starts have come back to it,
_CONFIRMATIONS = 5
# and this many more for each one that ended elsewhere.
_PER_OTHER_MINIMUM = 3
# Where none has, and they have taken `_DEAR_STEPS`, fewer are enough.
_DEAR_STEPS, _DEAR_CONFIRMATIONS = 90, 3
# A smooth problem is hard once this many have not confirmed it.
_EASY_TRIES = 10
# A search that `tol` ends is a few times that far from its minimum, so points this many times `tol` apart are the same.
_TOL_REACH = 10.0


class Phase(enum.IntEnum):
    """What the incumbent awaits. Stored states hold these numbers, so they never change."""

    # A descent from it has converged, and gained nothing that matters.
    CONFIRMED = 0
    # A descent from it has gained nothing, but has not converged.
    STUCK = 1
    # The search that found it has converged. A fresh descent must check that, in its turn or at once.
    NEEDS_CONFIRMATION = 2
    NEEDS_CONFIRMATION_NOW = 3
    # That search has not converged. A descent must go on from there, in its turn or at once.
    NEEDS_DESCENT = 4
    NEEDS_DESCENT_NOW = 5


class Jac(enum.IntEnum):
    """What is known of the user's gradient. Stored states hold these numbers."""

    UNTESTED = 0
    RIGHT = 1
    WRONG = 2


class Errand(NamedTuple):
    """A rough descent that another search has ordered. It goes next, and that search pays for it.

    Attributes:
        is_open: Whether it is yet to end.
        x: Its start, or None if the parameters are not one vector.
        price: What that search pays, over the usual cost.
        slack: A difference of values that is small enough to ignore.
        height: How far above the incumbent it has ended.
    """

    is_open: Array
    x: Any
    price: Array
    slack: Array
    height: Array


class Findings(NamedTuple):
    """The run's, as of the last turn.

    Attributes:
        incumbent: The best point, against which a turn's gains are measured.
        phase: Its `Phase`.
        convergence: The `Status` with which a search has converged in its basin, or RUNNING if none has.
        stale: The number of steps since it moved to another basin. Errands, and rows that are free, do not count.
        returns: The number of searches since then that looked for another, and came back.
        other_minima: The number of such searches that have ever ended elsewhere.
        rugged: Whether some search has seen ripples, noise, kinks or a plateau.
        has_candidate: Whether a point is waiting for a local search to start there.
        from_best: Whether the latest local search started at the incumbent, and not at a candidate.
        agreements: The number of annealings from other starts that have ended at the incumbent.
        awaits_agreement: Whether an annealing has found it, and none from another start has ended since.
        errand: The latest.
        jac: See `Jac`.
    """

    incumbent: Evaluated
    phase: Array
    convergence: Array
    stale: Array
    returns: Array
    other_minima: Array
    rugged: Array
    has_candidate: Array
    from_best: Array
    agreements: Array
    awaits_agreement: Array
    errand: Errand
    jac: Array

    @classmethod
    def none(cls, like: Blocks, has_region: bool) -> "Findings":
        dtype = jax.tree.leaves(like)[0].dtype
        zero, worst = jnp.zeros((), dtype), jnp.full((), jnp.inf, dtype)
        return cls(
            incumbent=Evaluated(value=worst, violation=worst, x=blocks.zeros(like)),
            phase=jnp.int32(Phase.CONFIRMED),
            convergence=jnp.int32(Status.RUNNING),
            stale=zero,
            returns=zero,
            other_minima=zero,
            rugged=jnp.asarray(not has_region),
            has_candidate=jnp.asarray(False),
            from_best=jnp.asarray(True),
            agreements=zero,
            awaits_agreement=jnp.asarray(False),
            errand=Errand(
                is_open=jnp.asarray(False),
                x=blocks.zeros(like) if has_region else None,
                price=zero,
                slack=zero,
                height=zero,
            ),
            jac=jnp.int32(Jac.UNTESTED),
        )

    @property
    def is_unfinished(self) -> Array:
        """Whether the incumbent awaits a descent."""
        return ~self._is_in(Phase.CONFIRMED, Phase.STUCK)

    @property
    def is_urgent(self) -> Array:
        return self._is_in(Phase.NEEDS_CONFIRMATION_NOW, Phase.NEEDS_DESCENT_NOW)

    @property
    def was_interrupted(self) -> Array:
        """Whether the last search at the incumbent ended without converging."""
        return self._is_in(Phase.STUCK, Phase.NEEDS_DESCENT, Phase.NEEDS_DESCENT_NOW)

    @property
    def needs_confirmation(self) -> Array:
        return self._is_in(Phase.NEEDS_CONFIRMATION, Phase.NEEDS_CONFIRMATION_NOW)

    @property
    def has_converged(self) -> Array:
        return self.convergence != int(Status.RUNNING)

    @property
    def ending(self) -> Array:
        """The status of a run that ends now."""
        return first_true((self.has_converged, self.convergence), otherwise=Status.CONVERGED)

    @property
    def is_confirmed(self) -> Array:
        """Whether enough searches from other starts have come back to the incumbent."""
        is_dear = (self.other_minima == 0) & (self.stale >= _DEAR_STEPS)
        usual = _CONFIRMATIONS + _PER_OTHER_MINIMUM * self.other_minima
        return self.returns >= jnp.where(is_dear, _DEAR_CONFIRMATIONS, usual)

    @property
    def has_tried_enough(self) -> Array:
        return self.returns + self.other_minima >= _EASY_TRIES

    def after_step(self, share: Any, change: "Change") -> "Findings":
        """Within a turn. The step has used this share of its rows."""
        convergence = first_true((change.moved, Status.RUNNING), otherwise=self.convergence)
        return self._replace(convergence=convergence, stale=self.stale + share)

    def reopened(self) -> "Findings":
        """For a problem that may have changed: a descent must visit the incumbent again."""
        phase = first_true(
            (self.has_converged & self._is_in(Phase.CONFIRMED), Phase.NEEDS_CONFIRMATION),
            (self.has_converged & self._is_in(Phase.STUCK), Phase.NEEDS_DESCENT),
            otherwise=self.phase,
        )
        return self._replace(phase=phase, convergence=jnp.full_like(phase, int(Status.RUNNING)))

    def _is_in(self, *phases: Phase) -> Array:
        return functools.reduce(operator.or_, [self.phase == int(phase) for phase in phases])


class Change(NamedTuple):
    """How the best point so far stands against the incumbent of the last turn.

    Attributes:
        gained: Whether it beats that by more than rounding.
        matters: Whether it is also further from it than the user's `tol` would notice.
        moved: Whether it is even in another basin.
    """

    gained: Array
    matters: Array
    moved: Array


def change(incumbent: Evaluated, best: Evaluated, context: Context, value_dtype: Any) -> Change:
    less_violated = best.violation + tolerance(best.violation) < incumbent.violation
    lower = best.value + tolerance(best.value, value_dtype) < incumbent.value
    gained = less_violated | ((best.violation <= incumbent.violation) & lower)
    is_first = incumbent.value == jnp.inf
    shift = blocks.subtract(best.x, incumbent.x)
    return Change(
        gained=gained,
        matters=gained & (is_first | ~is_negligible(blocks.scale(1 / _TOL_REACH, shift), best.x, context)),
        moved=gained & (is_first | (square_distance(best.x, incumbent.x, context) > square_nearness(context))),
    )


def is_negligible(shift: Blocks, x: Blocks, context: Context) -> Array:
    """Whether each coordinate's shift is below its resolution, or below the user's `tol`."""
    dtype, unit = context.space.layout.dtype, context.unit_at(x)
    tol, precision = (jnp.asarray(each).astype(dtype) for each in (context.tol, context.precision))
    info = jnp.finfo(dtype)

    def counts(shift: Array, x: Array, sigma: Array) -> Array:
        allowed = jnp.minimum(tol * sigma, precision * jnp.maximum(jnp.abs(x), unit))
        return jnp.abs(shift) > jnp.maximum(allowed, 2 * float(info.eps) * jnp.abs(x) + float(info.tiny))

    return ~blocks.maxima(jax.tree.map(counts, shift, x, context.sigma))[0]


def square_distance(point: Blocks, other: Blocks, context: Context) -> Array:
    """The mean over the coordinates, in units of `sigma`."""
    squares = jax.tree.map(lambda a, b, sigma: ((a - b) / sigma) ** 2, point, other, context.sigma)
    return blocks.sums(squares)[0] / blocks.size(point)


def square_nearness(context: Context) -> Array:
    """Near a value of 0 only the place can tell that two searches found the same minimum."""
    dtype = context.space.layout.dtype
    slack = _TOL_REACH * jnp.asarray(context.tol).astype(dtype)
    return jnp.maximum(float(jnp.finfo(dtype).eps) ** (2 / 3), slack**2)


def comparable(seen: Evaluated, dtype: Any) -> Evaluated:
    """In the state's dtype, and with a violation even if there are no constraints."""
    violation = jnp.where(seen.value == jnp.inf, jnp.inf, 0) if seen.violation is None else seen.violation
    return Evaluated(seen.value.astype(dtype), violation.astype(dtype), seen.x)
