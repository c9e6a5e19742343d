"""Watching a search's values: when to widen without moving, when they are noise, and when to stop."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jfddfd._solvers.values import Summary

# Values that differ by no more than this many roundings are flat.
ROUNDINGS = 16
# A radius below this is fine: whatever stops progress there is not worth fighting.
FINE_RADIUS = 1e-4

# Running means remember about three steps.
FORGETTING = 0.3
# Noise puts the typical value halfway up the range. Above this share the least one lies in a real well.
_WELL_HEIGHT = 0.8
# Values are noise if their height stays the same while the log radius falls as far as from 1 to fine.
_NOISE_FROM = -math.log(FINE_RADIUS)
# Where the radius is larger than it need be, a step removes this share of the surplus in its logarithm.
_DIVE_RATE = 0.1
# Sweeps without progress that end a search at a fine radius.
_PATIENCE = 75


class Monitor(NamedTuple):
    """One search's record.

    Attributes:
        level: A running mean of the iterate's value.
        log_height: A running mean of the log of the values' typical height above their least.
        marked_height: `log_height` when it had last changed.
        marked_radius: The radius then.
        record: The lowest typical value so far.
        stalled: The number of steps since then.
        noisy: Whether the values have proved to be noise. `marked_height` then stays the noise's.
    """

    level: Array
    log_height: Array
    marked_height: Array
    marked_radius: Array
    record: Array
    stalled: Array
    noisy: Array


def begin(dtype: Any) -> Monitor:
    zero, largest = jnp.zeros((), dtype), jnp.asarray(jnp.finfo(dtype).max, dtype)
    return Monitor(
        level=zero,
        log_height=zero,
        marked_height=largest,
        marked_radius=zero,
        record=largest,
        stalled=zero,
        noisy=jnp.zeros((), bool),
    )


def is_flat(values: Summary) -> Array:
    rounding = ROUNDINGS * float(jnp.finfo(values.least.dtype).eps) * jnp.abs(values.least)
    return values.flat | ((values.spread <= rounding) & values.all_finite)


def observe(
    old: Monitor, values: Summary, height: Array, radius: Array, first: Array, levels: bool, wells: bool
) -> tuple[Monitor, Array]:
    """The record with one more step, and whether the iterate's value is falling.

    A merit function has no `levels` that compare across many steps, so its record is that of the height alone.
    Where noise is declared there are no `wells`: one win among losses would look like one.
    """
    info = jnp.finfo(radius.dtype)
    forgetting = jnp.where(first, 1, jnp.asarray(FORGETTING, radius.dtype))
    center = jnp.minimum(values.least + values.spread * values.relative[-1], float(info.max))
    level = (1 - forgetting) * old.level + forgetting * center
    rise = values.spread * jnp.minimum(height, 1)
    log_height = (1 - forgetting) * old.log_height + forgetting * jnp.log(jnp.maximum(rise, float(info.tiny)))

    # A factor of e is several times the height's scatter.
    mark = ~old.noisy & ((jnp.abs(log_height - old.marked_height) > 1) | ((height > _WELL_HEIGHT) & wells))
    typical = values.least + rise if levels else jnp.exp(log_height)
    progress = typical < old.record
    new = Monitor(
        level=level,
        log_height=log_height,
        marked_height=jnp.where(mark, log_height, old.marked_height),
        marked_radius=jnp.where(mark, radius, old.marked_radius),
        record=jnp.where(progress, typical, old.record),
        stalled=jnp.where(progress, 0, old.stalled + 1),
        noisy=old.noisy,
    )
    return new, first | (center <= old.level)


def futility(monitor: Monitor, radius: Array, base: Array) -> Array:
    """How much log radius has gone without any change in the values' height. Noise allows any amount."""
    marked = jnp.clip(monitor.marked_radius, radius, jnp.maximum(base, radius))
    return jnp.where(monitor.noisy, 0, jnp.log(marked / radius))


def dive(radius: Array, futile: Array) -> Array:
    """The radius hurries through scales at which nothing changes."""
    return radius * jnp.exp(-_DIVE_RATE * jnp.clip(futile - 1, 0, _NOISE_FROM))


def proves_noise(monitor: Monitor, futile: Array) -> Array:
    return (futile > _NOISE_FROM) & (monitor.marked_radius >= FINE_RADIUS)


def least_change(monitor: Monitor) -> Array:
    """Under noise, the least change of log radius that keeps the bowl's values e times as high as the noise."""
    room = monitor.log_height - monitor.marked_height - 1
    return -_DIVE_RATE * jnp.maximum(room, 0)


def is_over(monitor: Monitor, futile: Array, sweeps: float) -> Array:
    """Whether the search has nothing more to give."""
    stuck = (monitor.marked_radius < FINE_RADIUS) & ((monitor.stalled * sweeps > _PATIENCE) | (futile > _NOISE_FROM))
    return ~monitor.noisy & stuck
