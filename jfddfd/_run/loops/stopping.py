"""When a restart stops, and what it keeps track of for that."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jfddfd._run.call.program import Inputs, Limit, Program
from jfddfd._run.check.probing import usual_evals
from jfddfd._solvers.protocol import Info
from jfddfd._solvers.status import Status
from jfddfd._solvers.values import Evaluated, tolerance
from jfddfd._space import blocks
from jfddfd._space.blocks import Blocks
from jfddfd.states import RunState

# A noisy target is met when the values' sum lies below it by this many times their root sum of squares. Values that
# scatter evenly about the target do that in about one of 10,000 stretches.
_CERTAINTY = 4.0
# `on_slope` forgets this share a step.
_FORGETTING = 0.2
# Above this it shows that a run has stalled.
_STALLED = 0.9


class Excess(NamedTuple):
    """The iterate's values less `target`, since they last summed to more than 0: their count, sum and norm."""

    target: Array
    count: Array  # type: ignore[assignment]
    total: Array
    norm: Array


class Statistics(NamedTuple):
    """One restart's.

    Attributes:
        scale: The size of the first value. Far below its rounding, two values are the same.
        unit: See `Context`.
        on_slope: The share of recent steps that saw a bare slope, of those that could tell. It stands in for the
            final check under noise, and where a target was missed.
        holds_minimum: See `Info`.
        checked: The best value when the incumbent was last shown to be a minimum, or inf.
        excess: For a noisy objective.
        rechecks: Whether this search is the one that follows an inherited one; see `resume`.
        njev: The gradients that have been taken.
        agreements: See `Info`, or -1 if there is only one search.
        jac_is_wrong: See `Info`.
    """

    scale: Array
    unit: Array
    on_slope: Array
    holds_minimum: Array
    checked: Array
    excess: Excess | None
    rechecks: Array
    njev: Array
    agreements: Array
    jac_is_wrong: Array


def begin(x: Blocks, value: Array, can_move: Any, noisy: bool) -> Statistics:
    zero, no = jnp.zeros_like(value), jnp.zeros((), bool)
    return Statistics(
        scale=jnp.where(jnp.isfinite(value), jnp.abs(value), 0),
        unit=_least_size(x),
        on_slope=zero + jnp.asarray(can_move, zero.dtype),
        holds_minimum=no,
        checked=jnp.where(can_move, jnp.inf, value),
        excess=Excess(zero, zero, zero, zero) if noisy else None,
        rechecks=no,
        njev=jnp.zeros((), jnp.int32),
        agreements=jnp.int32(-1),
        jac_is_wrong=no,
    )


def with_step(old: Statistics, info: Info, best: Evaluated, target: Any) -> Statistics:
    """A fixed decay shrinks the radius wherever the iterate is. If that is on a slope, it has stalled."""
    on_slope = jnp.zeros_like(old.on_slope)
    if info.on_slope is not None:
        is_bare = (info.on_slope > 0).astype(on_slope.dtype)
        on_slope = old.on_slope + jnp.where(info.on_slope == 0, 0, _FORGETTING * (is_bare - old.on_slope))
    checked = old.checked if info.is_exhausted is False else jnp.where(info.is_exhausted, best.value, old.checked)
    new = old._replace(on_slope=on_slope, holds_minimum=jnp.asarray(info.holds_minimum), checked=checked)
    if info.agreements is not None:
        new = new._replace(agreements=info.agreements.astype(jnp.int32), jac_is_wrong=info.jac_is_wrong)
    if old.excess is None or info.at_iterate is None:
        return new
    value = jnp.where(is_feasible(info.at_iterate.violation), info.at_iterate.value, jnp.inf)
    return new._replace(excess=_with_value(old.excess, value, jnp.asarray(target)))


def best_of(run: RunState) -> Evaluated:
    return Evaluated(run.best_value, run.violation, run.best_x)


def is_feasible(violation: Any) -> Array:
    return jnp.asarray(violation is None or violation <= 0)


def is_checked(run: RunState, value: Array) -> Array:
    """Whether this value is the one that was checked, as far as rounding at its size or at the start's can tell."""
    checked, eps = run.statistics.checked, float(jnp.finfo(value.dtype).eps)
    return checked <= value + tolerance(value) + eps * run.statistics.scale


def is_running(program: Program, inputs: Inputs, run: RunState, limit: Limit) -> Array:
    """Once a search has converged, the run pauses in time for the final check to fit in its budget."""
    needed: Any = 1 if program.skips or program.has_jac else program.evals_per_step
    if program.setups[-1].solver.num_searches and not program.noisy:
        awaits_check = run.statistics.holds_minimum & ~is_checked(run, run.best_value) & jnp.isnan(inputs.target)
        needed = jnp.where(awaits_check, program.evals_per_step + usual_evals(program.layout.size), needed)
    is_within_budget = (run.nit < limit.step) & (limit.evals - run.nfev >= needed)
    return (run.status == int(Status.RUNNING)) & ~reached_target(inputs, run) & is_within_budget


def reached_target(inputs: Inputs, run: RunState) -> Array:
    excess = run.statistics.excess
    if excess is None:
        return meets_target(inputs, best_of(run))
    is_of_this_target = excess.target == jnp.asarray(inputs.target).astype(excess.target.dtype)
    return is_of_this_target & (excess.total < -_CERTAINTY * excess.norm)


def meets_target(inputs: Inputs, point: Evaluated) -> Array:
    return (point.value <= jnp.asarray(inputs.target).astype(point.value.dtype)) & is_feasible(point.violation)


def _least_size(x: Blocks) -> Array:
    (minus_least,) = blocks.maxima(jax.tree.map(lambda block: jnp.where(block == 0, -jnp.inf, -jnp.abs(block)), x))
    return jnp.where(jnp.isfinite(minus_least), -minus_least, 0)


def _with_value(old: Excess, value: Array, target: Array) -> Excess:
    """Starting again whenever the sum is positive forgets the way down, and lets a small margin take a long average."""
    target = jnp.nan_to_num(target.astype(value.dtype), nan=-float(jnp.finfo(value.dtype).max))
    # A value that equals the target meets it.
    excess = jnp.where(value == target, -(float(jnp.finfo(value.dtype).tiny) ** 0.5), value - target)
    count, total, norm = (jnp.where(old.target == target, each, 0) for each in old[1:])
    new = count + 1, total + excess, jnp.hypot(norm, excess)
    return Excess(target, *(jnp.where(new[1] < 0, each, 0) for each in new))


def average(excess: Excess) -> Array:
    return excess.target + excess.total / jnp.maximum(excess.count, 1)


def stderr(excess: Excess) -> Array:
    """That of `average`."""
    count = jnp.maximum(excess.count, 2)
    return jnp.sqrt(jnp.maximum(excess.norm**2 - excess.total**2 / count, 0) / (count * (count - 1)))


def has_stalled(statistics: Statistics) -> Array:
    return statistics.on_slope > _STALLED
