"""What `success` rests on, beyond a radius that has shrunk or one lucky value."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jfddfd._directions.samplers import Stencil
from jfddfd._space import blocks
from jfddfd._space.blocks import Blocks
from jfddfd._space.space import Space

# A noisy target is met when the values' sum lies below it by this many times their root sum of squares. Values that
# scatter evenly about the target do that in about one of 10,000 stretches.
_CERTAINTY = 4.0
# A step sees a bare slope if a pair bends by less than this share of its difference, which must be at least the
# second number of roundings. Near a minimum it bends by about as much as it differs.
_BARE, _LEGIBLE = 0.03, 16
# `doubt` forgets this share a step, and a run has stalled above the second number.
_FORGETTING, _MOST_DOUBT = 0.2, 0.9
# A coordinate that `sigma` could not move has still not moved if it is within this share of its start.
_UNMOVED = 0.01


class Excess(NamedTuple):
    """The iterate's values less `target`, since they last summed to more than 0: their count, sum and norm."""

    target: Array
    count: Array  # type: ignore[assignment]
    total: Array
    norm: Array


class Evidence(NamedTuple):
    """One restart's.

    Attributes:
        scale: The size of the first value. Far below its rounding, two values are the same.
        doubt: The share of recent steps that saw a bare slope, of those that could tell.
        excess: For a noisy objective.
        unit: See `Goal`. Pickles of format 2 end before this field.
        rechecks: Whether this search is the one that follows an inherited one; see `resume`.
    """

    scale: Array
    doubt: Array
    excess: Excess | None
    unit: Any = None
    rechecks: Any = None


def begin(x: Blocks, value: Array, doubtful: Any, noisy: bool) -> Evidence:
    zero = jnp.zeros_like(value)
    excess = Excess(zero, zero, zero, zero) if noisy else None
    return Evidence(
        scale=jnp.where(jnp.isfinite(value), jnp.abs(value), 0),
        unit=_least_size(x),
        doubt=zero + jnp.asarray(doubtful, zero.dtype),
        excess=excess,
        rechecks=jnp.zeros((), bool),
    )


def _least_size(x: Blocks) -> Array:
    (minus_least,) = blocks.maxima(jax.tree.map(lambda block: jnp.where(block == 0, -jnp.inf, -jnp.abs(block)), x))
    return jnp.where(jnp.isfinite(minus_least), -minus_least, 0)


def add_value(old: Excess, value: Array, target: Array) -> Excess:
    """Starting again whenever the sum is positive forgets the way down, and lets a small margin take a long average."""
    target = jnp.nan_to_num(target.astype(value.dtype), nan=-float(jnp.finfo(value.dtype).max))
    # A value that equals the target meets it.
    excess = jnp.where(value == target, -(float(jnp.finfo(value.dtype).tiny) ** 0.5), value - target)
    count, total, norm = (jnp.where(old.target == target, each, 0) for each in old[1:])
    new = count + 1, total + excess, jnp.hypot(norm, excess)
    return Excess(target, *(jnp.where(new[1] < 0, each, 0) for each in new))


def meets(excess: Excess, target: Array) -> Array:
    return (excess.target == target.astype(excess.target.dtype)) & (excess.total < -_CERTAINTY * excess.norm)


def average(excess: Excess) -> Array:
    return excess.target + excess.total / jnp.maximum(excess.count, 1)


def add_pair(doubt: Array, values: Array, stencil: Stencil) -> Array:
    """A fixed decay shrinks the radius wherever the iterate is. If that is on a slope, it has stalled.

    One pair a step is enough to tell. Without a center, another pair's middle stands in for it.
    """
    count = stencil.num_directions
    middle = values[0] / 2 + values[count] / 2
    center = values[2 * count] if stencil.center else values[1] / 2 + values[count + 1] / 2
    odd, even = jnp.abs(values[0] - middle), jnp.abs(middle - center)
    rounding = float(jnp.finfo(values.dtype).eps) * jnp.abs(middle)
    bare = (even < _BARE * odd + 2 * rounding).astype(doubt.dtype)
    return jnp.where(odd + even > _LEGIBLE * rounding, doubt + _FORGETTING * (bare - doubt), doubt)


def has_stalled(evidence: Evidence) -> Array:
    return evidence.doubt > _MOST_DOUBT


def is_frozen(space: Space, sigma: Blocks, start: Blocks, end: Blocks) -> Array:
    """Whether some coordinate's `sigma` is below the spacing of its dtype, and it has stayed."""
    eps = space.layout.eps
    free: Any = (
        jax.tree.map(jnp.less, space.lower, space.upper) if space.is_bounded else jax.tree.map(lambda _: True, end)
    )

    def frozen(start: Array, end: Array, sigma: Array, eps: Any, free: Any) -> Array:
        return free & (sigma < eps * jnp.abs(start)) & (jnp.abs(end - start) < _UNMOVED * jnp.abs(start))

    return blocks.maxima(jax.tree.map(frozen, start, end, sigma, eps, free))[0]
