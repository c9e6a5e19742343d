"""Enumeration: where all coordinates are bounded integers and the points are few, look at every one."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jfddfd._solvers.portfolio.search import Priority, Report, Search, SearchContext, first_priority
from jfddfd._solvers.protocol import Listed
from jfddfd._solvers.region import Region
from jfddfd._solvers.values import Values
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

    def priority(self, state: Array, context: SearchContext) -> Array:
        assert context.region is not None
        size = jnp.prod(_counts(context.region))
        steps = jnp.maximum(context.stream.step, _FEW_STEPS).astype(size.dtype)
        is_due = (size <= self.rows * steps) & (size <= _MOST_POINTS)
        # Known points may be free, so a little less than the size can be enough.
        is_affordable = size <= jnp.asarray(context.evals_left, size.dtype) + self.skips * self.rows
        return first_priority((is_due & is_affordable, Priority.URGENT))

    def ask(self, state: Array, context: SearchContext) -> Listed:
        assert context.region is not None
        counts = jnp.minimum(_counts(context.region), _MOST_POINTS)
        strides = jnp.minimum(jnp.cumprod(counts) / counts, _MOST_POINTS).astype(jnp.int32)
        numbers = state + jnp.arange(self.rows, dtype=jnp.int32)
        digits = numbers[:, None] // strides[None] % counts.astype(jnp.int32)[None]
        used = jnp.minimum(jnp.prod(counts) - state.astype(counts.dtype), self.rows)
        if self.skips:
            used = jnp.minimum(used, jnp.asarray(context.evals_left, used.dtype))
        points = context.region.lower[None] + digits.astype(counts.dtype)
        return Listed.of(points, jnp.maximum(used, 1).astype(jnp.int32))

    def tell(self, state: Array, context: SearchContext, points: Listed, values: Values) -> tuple[Array, Report]:
        assert context.region is not None
        seen = state + points.used
        size = jnp.prod(_counts(context.region))
        is_done = seen.astype(size.dtype) >= size
        return seen, Report(ended=is_done, exhausted=is_done)


def _counts(region: Region) -> Array:
    """Of the integers that each coordinate can take."""
    return region.upper - region.lower + 1
