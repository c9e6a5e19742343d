"""What the searches have found: whether one gained anything, and whether the run may end."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfddfd._methods.adaptive import monitor
from jfddfd._methods.adaptive.scales import Region
from jfddfd._methods.method import Evidence
from jfddfd._methods.values import Sighting, beats
from jfddfd._space import blocks
from jfddfd._space.blocks import Blocks

# The run has seen enough when this many polishes from other starts have found the best point again, and the second
# number more for each one that ended elsewhere.
_CONFIRMATIONS, _RIVAL = 5, 3
# It also has after this many steps without a new basin for each dimension, up to ten dimensions.
_PATIENCE = 400
# An audit looks this many times as far beyond the best point as that lies from the start.
_BEYOND = 10.0
# Points this many times `tol` apart are the same.
_TOL_REACH = 10.0


class Findings(NamedTuple):
    """The run's.

    Attributes:
        record: The best point when the turn began.
        unfinished: Whether that point still awaits a polish that gains nothing.
        interrupted: Whether the search that found it was cut short.
        stale: The number of steps since the best point moved to another basin.
        misses: The number of searches since then that looked for another.
        rivals: The number of such searches that have ever ended elsewhere.
    """

    record: Sighting
    unfinished: Array
    interrupted: Array
    stale: Array
    misses: Array
    rivals: Array


class Outcome(NamedTuple):
    """How a turn stands against the record.

    Attributes:
        best: The best point now.
        gained: Whether it beats the record by more than rounding.
        matters: Whether it is also further from it than the user's `tol` would notice.
        moved: Whether it is even in another basin.
        repeated: Whether the search has only come back to the record.
        lucky: Whether the search has left the best point behind, in a basin too narrow for its radius.
        square_distance: The mean square distance from the iterate to the record, in units of sigma.
    """

    best: Any
    gained: Array
    matters: Array
    moved: Array
    repeated: Array
    lucky: Array
    square_distance: Array


class Kind(NamedTuple):
    """Whether a turn polished the best point, looked for another basin, and leaves its gains for a polish."""

    finishes: Array
    explores: Array
    is_rough: Array


def begin(like: Blocks) -> Findings:
    origin, no = jax.tree.map(lambda block: jnp.zeros(block.shape, block.dtype), like), jnp.zeros((), bool)
    zero = jnp.zeros((), jax.tree.leaves(like)[0].dtype)
    return Findings(Sighting(zero + jnp.inf, zero + jnp.inf, origin), no, no, zero, zero, zero)


def comparable(seen: Any, dtype: Any) -> Sighting:
    """In the memory's dtype, and with a violation even if there are no constraints."""
    violation = jnp.where(seen.value == jnp.inf, jnp.inf, 0) if seen.violation is None else seen.violation
    return Sighting(seen.value.astype(dtype), violation.astype(dtype), seen.x)


def has_gained(findings: Findings, evidence: Evidence) -> Array:
    record, best = findings.record, comparable(evidence.best, findings.stale.dtype)
    value = best.value + monitor.tolerance(best.value, evidence.samples.value.dtype)
    less_violated = best.violation + monitor.tolerance(best.violation) < record.violation
    return less_violated | ((best.violation <= record.violation) & (value < record.value))


def outcome(findings: Findings, evidence: Evidence) -> Outcome:
    record, values = findings.record, evidence.values
    best = comparable(evidence.best, record.value.dtype)
    margin = monitor.tolerance(best.value, evidence.samples.value.dtype)
    gained = has_gained(findings, evidence)

    def square_offsets(point: Blocks) -> Blocks:
        return jax.tree.map(
            lambda at, old, unit: ((at - old) / unit) ** 2 / blocks.size(point), point, record.x, evidence.sigma
        )

    distance, shift = blocks.sums(square_offsets(evidence.x), square_offsets(best.x))
    eps, tol = float(jnp.finfo(distance.dtype).eps), jnp.asarray(evidence.goal.tol).astype(distance.dtype)
    # A search that `tol` ends is a few times that far from its minimum. The default `tol` excuses nothing.
    slack = jnp.where(tol > eps, (_TOL_REACH * tol) ** 2, 0)
    # Near a value of 0 only the place can tell that two searches found the same minimum.
    near, matters = jnp.maximum(eps ** (2 / 3), slack), gained & ((shift >= slack) | (record.value == jnp.inf))
    moved = gained & ((shift > near) | (record.value == jnp.inf))
    repeated = ~moved & ((distance <= near) | (jnp.abs(values.least - best.value) <= margin))
    return Outcome(best, gained, matters, moved, repeated, values.spread + margin < values.least - best.value, distance)


def booked(old: Findings, outcome: Outcome, kind: Kind, cut: Array, steps: Array) -> Findings:
    """After a turn of so many steps."""
    settles = outcome.matters | kind.finishes
    unfinished = (outcome.matters | (outcome.gained & cut)) & kind.is_rough
    return Findings(
        record=blocks.where(settles | outcome.gained, outcome.best, old.record),
        unfinished=jnp.where(settles, unfinished, old.unfinished),
        interrupted=jnp.where(settles, cut, old.interrupted),
        stale=jnp.where(outcome.moved, 0, old.stale + steps),
        misses=jnp.where(outcome.moved, 0, old.misses + kind.explores.astype(steps.dtype)),
        rivals=old.rivals + (kind.explores & ~outcome.repeated).astype(steps.dtype),
    )


def is_enough(findings: Findings, dim: int, evolves: bool) -> Array:
    """Without a population, two careful annealings that fail are enough. A run that is still descending never is."""
    confirmed = findings.misses - findings.rivals >= _CONFIRMATIONS + _RIVAL * findings.rivals
    exhausted = confirmed | (findings.stale >= _PATIENCE * min(dim, 10)) if evolves else findings.misses >= 2
    return exhausted & ~findings.unfinished


def audit_points(best: Array, region: Region, count: int) -> Array:
    """The best point with one coordinate moved far on, and then with one moved back to the start."""
    axes = np.eye(count // 2, len(best), dtype=bool)
    onward, back = (jnp.where(axes, each[None], best[None]) for each in (_onward(best, region), region.origin))
    return jnp.clip(jnp.concatenate([onward, back, best[None]]), region.lower[None], region.upper[None])


def has_slid(evidence: Evidence, region: Region, count: int) -> Array:
    """Whether some coordinate matters, yet could go on for ever without harm. A loss of 0 may be a hinge's minimum."""
    samples, best = (comparable(each, region.origin.dtype) for each in (evidence.samples, evidence.best))
    worse = beats(
        best._replace(value=best.value + monitor.tolerance(best.value, evidence.samples.value.dtype)), samples
    )
    pairs, onward = count // 2, _onward(best.x, region)
    free = ((region.lower < onward) & (onward < region.upper))[:pairs]
    return jnp.any(free & ~worse[: len(free)] & worse[pairs : pairs + len(free)]) & (best.value != 0)


def _onward(best: Array, region: Region) -> Array:
    return best + _BEYOND * (best - region.origin)
