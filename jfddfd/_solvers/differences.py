"""Gradients from finite differences along the axes, which never leave the bounds.

A gradient has d entries for its forward points, and d more if it is central. A step evaluates the iterate, and then
as many entries as its other rows hold.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jfddfd._directions import samplers
from jfddfd._solvers.region import Region
from jfddfd._space.space import Space

# A forward difference errs by half its spacing, which therefore stays below this share of the expected step.
_FORWARD_SHARE = 1e-4
# A central one can be far wider, and then measures the curvature too: this share, times the sixth root of the noise.
_CENTRAL_SHARE = 0.1
# No spacing is wider than this many `sigma`.
_WIDEST = 0.1
# A descent that is stuck takes the values to be this many times as noisy as it thought, up to `NOISIEST`.
_NOISIER, NOISIEST = 1e3, 4e-6


class Differences(NamedTuple):
    """How the gradient is measured, and how much of it is known.

    Attributes:
        central: Whether the differences are central.
        noise: The relative error that they allow for in a value.
        sharp: Whether they allow for a kink nearby.
        curvatures: Those along the axes that the last central differences have measured, or 0.
        known: The number of entries that earlier steps have evaluated.
        changes: Their values less the iterate's; None where one step holds them all.
    """

    central: Array
    noise: Array
    sharp: Array
    curvatures: Array
    known: Array
    changes: Any


@dataclasses.dataclass(frozen=True)
class Probes:
    """`Points`: the point `x`, and `count` entries of its gradient from the one numbered `first`, out of `total`.

    `ends` has the value that each entry gives its own coordinate, and `spacing` is in units of `sigma`.
    """

    x: Array
    ends: Array
    spacing: Array
    first: Any
    count: Array
    total: Array

    @property
    def used(self) -> Array:
        return 1 + self.count

    def at(self, indices: Any) -> Array:
        dim = len(self.x)
        entries = (self.first + indices - 1).clip(0, 2 * dim - 1)
        is_moved = (indices > 0)[:, None] & ((entries % dim)[:, None] == np.arange(dim, dtype=np.int32)[None])
        return jnp.where(is_moved, samplers.stored(self.ends)(entries)[:, None], self.x[None])


def spacing(x: Array, eps: Any, how: Differences, value_length: Array, step_length: Array) -> Array:
    """For each coordinate, a compromise between rounding and truncation.

    Args:
        x: The point, in units of `sigma`.
        eps: The precision of its coordinates.
        how: See `Differences`.
        value_length: How far each coordinate must move for the model to change by as much as the value is.
        step_length: The same for a change as great as the step is expected to gain.
    """
    size, root, cube_root = jnp.abs(x), jnp.sqrt(how.noise), jnp.cbrt(how.noise)
    usual = root * jnp.sqrt(size * jnp.minimum(size, 1))
    forward = jnp.maximum(root * value_length, jnp.minimum(usual, _FORWARD_SHARE * step_length))
    # A small value is the difference of large terms, which round and bend on the scale of the point itself.
    bend_length = jnp.where(how.sharp, value_length, jnp.maximum(value_length, jnp.minimum(size, 1)))
    balanced = cube_root * jnp.cbrt(value_length * bend_length**2)
    central = jnp.maximum(balanced, jnp.sqrt(cube_root) * _CENTRAL_SHARE * step_length)
    least = 4 * eps * size + float(jnp.finfo(x.dtype).tiny) ** 0.5
    return jnp.maximum(jnp.minimum(jnp.where(how.central, central, forward), _WIDEST), least)


def noisier(noise: Array) -> Array:
    return jnp.maximum(jnp.minimum(_NOISIER * noise, NOISIEST), noise)


def ends(x: Array, spacing: Array, region: Region, space: Space) -> Array:
    """Those of `Probes`. Beside a bound, both points of a coordinate lie on the inner side."""
    ahead = spacing * region.sigma
    if space.integers:
        ahead = jnp.where(space.is_integer, 0, ahead)
    behind = -ahead
    if space.is_bounded:
        length = jnp.minimum(ahead, region.upper / 4 - region.lower / 4)
        ahead = jnp.where(x + length <= region.upper, length, -length)
        behind = jnp.where((region.lower <= x - ahead) & (x - ahead <= region.upper), -ahead, 2 * ahead)
    return jnp.concatenate([space.layout.rounded(region.clip(x + shift)) for shift in (ahead, behind)])


def collected(old: Differences, probes: Probes, rows: Array) -> Array:
    """Each entry's row less the iterate's, or NaN where it is not known yet."""
    entries = jnp.arange(len(probes.ends), dtype=jnp.int32)[:, None]
    fresh = (rows[1:] - rows[:1]).astype(probes.x.dtype)
    if old.changes is None:
        return jnp.where(entries < probes.count, fresh[: len(entries)], jnp.nan)
    fresh = fresh[(entries[:, 0] - probes.first).clip(0, len(fresh) - 1)]
    fresh = jnp.where(entries < probes.first + probes.count, fresh, jnp.nan)
    return jnp.where(entries < probes.first, old.changes, fresh)


def derivatives(probes: Probes, changes: Array, sigma: Array) -> tuple[Array, Array]:
    """The first and second along each axis, with a column for each of `changes`. What is not known is 0.

    Where one of a coordinate's two points has failed, the other gives a one-sided difference.
    """
    ahead, behind = (((side - probes.x) / sigma)[:, None] for side in jnp.split(probes.ends, 2))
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
