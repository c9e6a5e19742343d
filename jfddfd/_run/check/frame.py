"""Where the final check looks from, and in which lengths."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfddfd._solvers.values import Evaluated
from jfddfd._space import blocks
from jfddfd._space.blocks import Blocks
from jfddfd._space.space import Space

# Up to this many coordinates each has an axis of its own.
_MOST_AXES = 1024
# More share this many axes.
_SHARED_AXES = 64
# Up to this many, the check measures a full Hessian.
_MOST_PAIRED = 32
# A way that stays nearby changes no coordinate by more than this share.
_NEARBY = 0.05


def num_axes(dim: int) -> int:
    return dim if dim <= _MOST_AXES else _SHARED_AXES


def num_pairs(dim: int) -> int:
    return dim * (dim - 1) // 2 if dim <= _MOST_PAIRED else 0


class Frame(NamedTuple):
    """Lengths along the axes are in `units`.

    Attributes:
        x: The answer.
        way: From the start to there.
        units: The usual step of a second difference for each coordinate, or 0 if it must stay.
        shortest: For each axis, the length below which a step is mostly rounding.
        travel: For each axis, the signed length of the way; 0 for one that coordinates share.
    """

    x: Blocks
    way: Blocks
    units: Blocks
    shortest: Array
    travel: Array

    @classmethod
    def around(cls, x: Blocks, start: Blocks, sizes: Blocks, is_free: Blocks, space: Space) -> "Frame":
        """`sizes` has the scale on which the objective is likely to bend along each coordinate."""
        layout = space.layout

        def resolved(x: Array, size: Array, eps: Any) -> Array:
            return eps ** (2 / 3) * jnp.abs(x) + eps**2 * size + float(jnp.finfo(x.dtype).tiny) ** 0.5

        def unit(size: Array, least: Array, eps: Any, is_free: Array) -> Array:
            return jnp.where(is_free, jnp.maximum(eps ** (1 / 4) * size, least), 0)

        least = jax.tree.map(resolved, x, sizes, layout.eps)
        units = jax.tree.map(unit, sizes, least, layout.eps, is_free)
        if space.integers:
            least, units = jnp.where(space.is_integer, 1, least), jnp.where(space.is_integer & is_free, 1, units)
        way = jax.tree.map(lambda x, start, is_free: jnp.where(is_free, x - start, 0), x, start, is_free)
        if layout.size > _MOST_AXES:
            ones = jnp.ones(_SHARED_AXES, layout.dtype)
            return cls(x, way, units, shortest=ones, travel=0 * ones)
        unit_of, least_of, way_of = (layout.joined().convert(each, layout) for each in (units, least, way))
        divisor = jnp.where(unit_of > 0, unit_of, 1)
        return cls(x, way, units, shortest=jnp.where(unit_of > 0, least_of / divisor, 0), travel=way_of / divisor)

    def nearby(self) -> "Frame":
        """With a short way. A sum of squares cannot fall without end, and its model may fail far from the answer."""
        (share,) = blocks.maxima(jax.tree.map(lambda by, x: jnp.where(by == 0, 0, jnp.abs(by / x)), self.way, self.x))
        return self._replace(way=blocks.scale(jnp.minimum(_NEARBY / share, 1), self.way))

    def shifted(self, lengths: Array, share: Array, space: Space) -> Blocks:
        """The point at these lengths along the axes, and this share of the way further on."""
        along_axes = blocks.times(self.units, _spread(lengths, space))
        return blocks.add(self.x, blocks.add(along_axes, blocks.scale(share, self.way)))


def allowed(x: Blocks, space: Space) -> Blocks:
    """Within the bounds, and within the range in which a sum of a few coordinates is finite."""
    limit = _farthest(space)
    return space.clip(jax.tree.map(lambda block: jnp.clip(block, -limit, limit), x))


def is_at_the_end(point: Evaluated, space: Space) -> Array:
    """Whether it lies at the end of the range of the parameters' dtype, or of the values'."""
    (extent,) = blocks.maxima(jax.tree.map(jnp.abs, point.x))
    info = jnp.finfo(point.value.dtype)
    return (extent >= _farthest(space) / 2) | (point.value <= -float(info.max) * float(info.eps))


def has_run_off(x: Blocks, unit: Array) -> Array:
    """Whether it has used up half of the dtype's exponents beyond the start's `unit`."""
    (extent,) = blocks.maxima(jax.tree.map(jnp.abs, x))
    return extent / jnp.maximum(unit, 1) > float(jnp.finfo(extent.dtype).max) ** 0.5


def _farthest(space: Space) -> float:
    return min(float(jnp.finfo(slot.real_dtype).max) for slot in space.layout.slots) / 8


def _spread(lengths: Array, space: Space) -> Blocks:
    """For each coordinate, the length along its axis."""
    layout = space.layout
    if layout.size <= _MOST_AXES:
        return layout.convert(lengths, layout.joined())

    def of_block(like: Any) -> Array:
        """The sum of an entry's indices picks its axis, which needs no reshaping of a sharded block."""
        indices = [jax.lax.broadcasted_iota(np.int32, like.shape, axis) for axis in range(like.ndim)]
        return lengths[sum(indices, jnp.zeros(like.shape, np.int32)) % _SHARED_AXES]

    return jax.tree.map(of_block, layout.shapes())
