"""The first half of a step: the points at which to evaluate."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfddfd import _checks, _directions
from jfddfd._bounds import Fold, to_box
from jfddfd._directions import Directions, Plan, Randomness
from jfddfd._layout import Layout
from jfddfd._method import Method
from jfddfd._split import Split
from jfddfd._state import FDDFDState

# Without a `batch_size`, samples are still chunked to this many numbers (256 MB in float32).
_MOST_NUMBERS_AT_ONCE = 2**26


@dataclasses.dataclass(frozen=True)
class Sampling:
    """How one optimizer samples: all that is known before it sees a state."""

    method: Method
    sigma: Any
    mask: Any
    bounds: Any
    split: Split

    def sigma_at(self, count: Any) -> Any:
        return self.sigma(count) if _checks.is_function(self.sigma) else self.sigma

    def around(self, state: FDDFDState, params: Any) -> "Samples":
        layout = Layout.of(params, self.mask)
        if not layout.size:
            raise ValueError("`params` has nothing to optimize: it needs a float array that `mask` lets move.")
        plan = self.method.plan(layout.size)
        split = self.split
        if split.batch_size is None and plan.num_evals * layout.size > _MOST_NUMBERS_AT_ONCE:
            split = Split(max(1, _MOST_NUMBERS_AT_ONCE // layout.size), split.mesh)
        randomness = Randomness(state.key, state.stream, state.count)
        directions = _directions.draw(plan, randomness, layout.size, layout.dtype, split)
        sigma = layout.coordinatewise("sigma", self.sigma_at(state.count))
        fold = None
        if self.bounds is not None:
            fold = Fold.of(to_box(self.bounds, layout), layout.coordinatewise("sigma", self.sigma_at(0)))
        return Samples(self.method, state, jax.tree.leaves(params), layout, plan, randomness, directions, sigma, fold)


@dataclasses.dataclass(frozen=True)
class Samples:
    """The samples of one step. A position is a point of the unbounded space that `fold` maps into the box."""

    method: Method
    state: FDDFDState
    leaves: list[Any]
    layout: Layout
    plan: Plan
    randomness: Randomness
    directions: Directions
    sigma: Array
    fold: Fold | None

    def __post_init__(self) -> None:
        # Computed now: first used inside a loop's body, they would belong to that loop's trace.
        _ = self.position, self.unit, self._offsets

    @functools.cached_property
    def x(self) -> Array:
        return self.layout.flatten(self.layout.treedef.unflatten(self.leaves))

    @functools.cached_property
    def position(self) -> Array:
        return self.to_position(self.x)

    @functools.cached_property
    def unit(self) -> Array:
        """The real length of the method's unit along each coordinate, with its sign."""
        if self.fold is None or self.method.offsets is None:
            return self.sigma
        return jnp.where(self.state.reflected, -self.sigma, self.sigma)

    def to_position(self, x: Array) -> Array:
        if self.fold is None:
            return x
        return self.fold.to_position(x, self.sigma * self.method.radius(self.state.memory))

    def points(self, indices: Array) -> Array:
        """The flat points of the evaluations with these indices."""
        count = self.plan.num_directions
        backward, center = indices >= count, indices >= count * (1 + self.plan.mirrored)
        xp: Any = np if isinstance(indices, np.ndarray) else jnp
        rows = xp.where(center, 0, xp.where(backward, indices - count, indices))
        signs = xp.where(center, 0, xp.where(backward, -1, 1)).astype(self.layout.dtype)
        positions = self.position[None] + self._offsets(rows, signs[:, None])
        return positions if self.fold is None else jax.vmap(self.fold.to_point)(positions)

    def tree(self, point: Array) -> Any:
        return self.layout.unflatten(point, self.leaves)

    def evaluate(self, objective: Callable[[Any], Array], fuse: bool) -> Array:
        """Unless `fuse`, the points are stored first: XLA would compute them again in each layout that it needs."""

        def batch(indices: Array) -> Array:
            points = self.points(indices)
            return jax.vmap(lambda point: objective(self.tree(point)))(
                points if fuse else jax.lax.optimization_barrier(points)
            )

        return self.directions.split.map(batch, self.plan.num_evals)

    @functools.cached_property
    def _offsets(self) -> Callable[[Array, Array], Array]:
        """From row indices and a column of signs, the offsets in real lengths."""
        directions, memory, shape = self.directions, self.state.memory, self.method.offsets
        if shape is None:
            # All that belongs to one restart is one vector, so the block stays shared until the last product.
            scale = self.unit * self.method.radius(memory) * (1 if directions.signs is None else directions.signs)
            return lambda rows, signs: jnp.atleast_2d(scale) * (signs * directions.block(rows))

        def shaped(rows: Any) -> Array:
            return jnp.atleast_2d(self.unit) * shape(memory, directions, rows)

        offsets: Callable[[Array], Array] = shaped
        if directions.split.is_whole(self.plan.num_evals):
            offsets = _directions.stored(shaped(directions.every))
        return lambda rows, signs: signs * offsets(rows)
