"""Gradients from finite differences along the axes, which never leave the bounds.

A gradient has d entries for its forward points, and d more if it is central. A step evaluates the iterate, and then
as many entries as its other rows hold.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jfddfd._methods.adaptive.region import Region
from jfddfd._space.space import Space


class Stencil(NamedTuple):
    """Around the point `x`, the value that each entry gives its own coordinate."""

    x: Array
    ends: Array

    @classmethod
    def of(cls, x: Array, spacing: Array, region: Region, space: Space) -> "Stencil":
        """Beside a bound, both points of a coordinate lie on the inner side."""
        length = jnp.minimum(spacing * region.sigma, region.upper / 4 - region.lower / 4)
        length = jnp.where(space.is_whole, 0, length)
        ahead = jnp.where(x + length <= region.upper, length, -length)
        behind = jnp.where((region.lower <= x - ahead) & (x - ahead <= region.upper), -ahead, 2 * ahead)
        return cls(x, jnp.concatenate([space.layout.rounded(region.clip(x + each)) for each in (ahead, behind)]))

    def points(self, first_entry: Any, indices: Any) -> Array:
        """The rows of a step: `x`, and then the entries from this one on."""
        dim = len(self.x)
        entries = jnp.clip(first_entry + indices - 1, 0, 2 * dim - 1)
        is_moved = (indices > 0)[:, None] & ((entries % dim)[:, None] == jnp.arange(dim, dtype=jnp.int32)[None])
        return jnp.where(is_moved, self.ends[entries][:, None], self.x[None])


def collected(changes: Array, rows: Array, first_entry: Any, count: Any) -> Array:
    """`changes` has each entry's row less the iterate's, or NaN. This adds the `count` entries of one step."""
    places = jnp.arange(len(changes), dtype=jnp.int32) - first_entry
    fresh = (rows - rows[:1]).astype(changes.dtype)[jnp.clip(places + 1, 0, len(rows) - 1)]
    return jnp.where(((places >= 0) & (places < count))[:, None], fresh, changes)


def derivatives(stencil: Stencil, changes: Array, sigma: Array) -> tuple[Array, Array]:
    """The first and second along each axis, with a column for each of `changes`. What is not known is 0.

    Where one of a coordinate's two points has failed, the other gives a one-sided difference.
    """
    ahead, behind = (((ends - stencil.x) / sigma)[:, None] for ends in jnp.split(stencil.ends, 2))
    rise_ahead, rise_behind = jnp.split(changes, 2)
    slope_ahead, slope_behind = rise_ahead / ahead, rise_behind / behind
    half_curvature = (slope_ahead - slope_behind) / (ahead - behind)
    first = _first_finite(slope_ahead - ahead * half_curvature, slope_ahead, slope_behind)
    return first, _first_finite(2 * half_curvature)


def _first_finite(*candidates: Array) -> Array:
    chosen = jnp.zeros_like(candidates[0])
    for candidate in reversed(candidates):
        chosen = jnp.where(jnp.isfinite(candidate), candidate, chosen)
    return chosen


def spacing(x: Array, eps: Any, noise: Array, central: Array, value_length: Array, step_length: Array) -> Array:
    """For each coordinate, a compromise between rounding and truncation.

    Args:
        x: The point, in units of `sigma`.
        eps: The precision of its coordinates.
        noise: The relative error of a value.
        central: Whether the differences are central.
        value_length: How far each coordinate must move for the model to change by as much as the value is.
        step_length: The same for a change as great as the step is expected to gain.
    """
    size = jnp.abs(x)
    usual = jnp.sqrt(noise * size * jnp.minimum(size, 1))
    forward = jnp.maximum(jnp.sqrt(noise) * value_length, jnp.minimum(usual, _FORWARD_SHARE * step_length))
    both_ways = jnp.maximum(jnp.cbrt(noise) * value_length, jnp.sqrt(jnp.cbrt(noise)) * _CENTRAL_SHARE * step_length)
    least = 4 * eps * size + float(jnp.finfo(x.dtype).tiny) ** 0.5
    return jnp.maximum(jnp.minimum(jnp.where(central, both_ways, forward), _WIDEST), least)


_FORWARD_SHARE = 1e-4
_CENTRAL_SHARE = 0.1
_WIDEST = 0.1
