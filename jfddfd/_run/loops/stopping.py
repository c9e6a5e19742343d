"""When a restart stops, and what `success` rests on beyond a radius that has shrunk or one lucky value."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jfddfd._run.call.program import Inputs, Limit
from jfddfd._solvers.protocol import Info
from jfddfd._solvers.status import Status
from jfddfd._solvers.values import Evaluated
from jfddfd._space import blocks
from jfddfd._space.blocks import Blocks
from jfddfd._space.space import Space
from jfddfd.states import RunState

# A noisy target is met when the values' sum lies below it by this many times their root sum of squares. Values that
# scatter evenly about the target do that in about one of 10,000 stretches.
_CERTAINTY = 4.0
# `on_slope` forgets this share a step.
_FORGETTING = 0.2
# Above this it shows that a run has stalled.
_STALLED = 0.9
# A coordinate that `sigma` could not move has still not moved if it is within this share of its start.
_UNMOVED = 0.01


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
        on_slope: The share of recent steps that saw a bare slope, of those that could tell.
        holds_minimum: See `Info`.
        excess: For a noisy objective.
        rechecks: Whether this search is the one that follows an inherited one; see `resume`.
    """

    scale: Array
    unit: Array
    on_slope: Array
    holds_minimum: Array
    excess: Excess | None
    rechecks: Array


def begin(x: Blocks, value: Array, can_move: Any, noisy: bool) -> Statistics:
    zero, no = jnp.zeros_like(value), jnp.zeros((), bool)
    return Statistics(
        scale=jnp.where(jnp.isfinite(value), jnp.abs(value), 0),
        unit=_least_size(x),
        on_slope=zero + jnp.asarray(can_move, zero.dtype),
        holds_minimum=no,
        excess=Excess(zero, zero, zero, zero) if noisy else None,
        rechecks=no,
    )


def with_step(old: Statistics, info: Info, target: Any) -> Statistics:
    """A fixed decay shrinks the radius wherever the iterate is. If that is on a slope, it has stalled."""
    on_slope = jnp.zeros_like(old.on_slope)
    if info.on_slope is not None:
        is_bare = (info.on_slope > 0).astype(on_slope.dtype)
        on_slope = old.on_slope + jnp.where(info.on_slope == 0, 0, _FORGETTING * (is_bare - old.on_slope))
    new = old._replace(on_slope=on_slope, holds_minimum=jnp.asarray(info.holds_minimum))
    if old.excess is None or info.at_iterate is None:
        return new
    value = jnp.where(is_feasible(info.at_iterate.violation), info.at_iterate.value, jnp.inf)
    return new._replace(excess=_with_value(old.excess, value, jnp.asarray(target)))


def best_of(run: RunState) -> Evaluated:
    return Evaluated(run.best_value, run.violation, run.best_x)


def is_feasible(violation: Any) -> Array:
    return jnp.asarray(violation is None or violation <= 0)


def is_running(inputs: Inputs, run: RunState, limit: Limit) -> Array:
    is_within_budget = (run.nit < limit.step) & (run.nfev < limit.evals)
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


def has_stalled(statistics: Statistics) -> Array:
    return statistics.on_slope > _STALLED


def is_frozen(space: Space, sigma: Blocks, start: Blocks, end: Blocks) -> Array:
    """Whether some coordinate's `sigma` is below the spacing of its dtype, and it has stayed."""
    eps = space.layout.eps
    free: Any = (
        jax.tree.map(jnp.less, space.lower, space.upper) if space.is_bounded else jax.tree.map(lambda _: True, end)
    )

    def frozen(start: Array, end: Array, sigma: Array, eps: Any, free: Any) -> Array:
        return free & (sigma < eps * jnp.abs(start)) & (jnp.abs(end - start) < _UNMOVED * jnp.abs(start))

    return blocks.maxima(jax.tree.map(frozen, start, end, sigma, eps, free))[0]
