"""Enumeration: where all coordinates are bounded integers and the points are few, look at every one."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jfddfd._methods.default.region import Region
from jfddfd._methods.default.search import Points, Report, Scene, Search, Wish, wished
from jfddfd._space.blocks import Blocks

# It begins once the run has taken as many steps as it would need itself, or at once if it needs at most this many.
_FEW_STEPS = 16
# Float32 counts exactly up to here.
_MOST_POINTS = 2**24


@dataclasses.dataclass(frozen=True)
class Enumeration(Search):
    """Its state is the number of points seen. A step has `rows` rows, and with `skips` a known point is free."""

    rows: int
    skips: bool

    def init(self, like: Blocks) -> Array:
        return jnp.zeros((), jnp.int32)

    def wish(self, state: Array, scene: Scene) -> Array:
        assert scene.region is not None
        size = jnp.prod(_counts(scene.region))
        steps = jnp.maximum(scene.view.stream.step, _FEW_STEPS).astype(size.dtype)
        is_due = (size <= self.rows * steps) & (size <= _MOST_POINTS)
        # Known points may be free, so a little less than the size can be enough.
        is_affordable = size <= jnp.asarray(scene.view.goal.evals_left, size.dtype) + self.skips * self.rows
        return wished((is_due & is_affordable, Wish.URGENT))

    def propose(self, state: Array, scene: Scene) -> Points:
        assert scene.region is not None
        counts = jnp.minimum(_counts(scene.region), _MOST_POINTS)
        strides = jnp.minimum(jnp.cumprod(counts) / counts, _MOST_POINTS).astype(jnp.int32)
        numbers = state + jnp.arange(self.rows, dtype=jnp.int32)
        digits = numbers[:, None] // strides[None] % counts.astype(jnp.int32)[None]
        used = jnp.minimum(jnp.prod(counts) - state.astype(counts.dtype), self.rows)
        if self.skips:
            used = jnp.minimum(used, jnp.asarray(scene.view.goal.evals_left, used.dtype))
        points = scene.region.lower[None] + digits.astype(counts.dtype)
        return Points.of(points, jnp.maximum(used, 1).astype(jnp.int32))

    def learn(self, state: Array, scene: Scene, samples: Points, rows: Array) -> tuple[Array, Report]:
        assert scene.region is not None
        seen = state + samples.used
        size = jnp.prod(_counts(scene.region))
        is_done = seen.astype(size.dtype) >= size
        return seen, Report(ended=is_done, exhausted=is_done)


def _counts(region: Region) -> Array:
    """Of the whole numbers that each coordinate can take."""
    return region.upper - region.lower + 1
