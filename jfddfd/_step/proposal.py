"""The points at which one step evaluates the objective."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfddfd import _meshes
from jfddfd._directions import samplers
from jfddfd._directions.random import Stream, Use
from jfddfd._directions.samplers import Directions
from jfddfd._methods import integers
from jfddfd._space import blocks
from jfddfd._space.blocks import Blocks
from jfddfd._space.fold import Fold
from jfddfd._step import low_rank
from jfddfd._step.optimizer import Setup
from jfddfd._step.state import FDDFDState


@dataclasses.dataclass(frozen=True)
class Proposal:
    """The samples of one step, formed on demand.

    Attributes:
        setup: The optimizer.
        state: Its state.
        params: The parameters, which supply the leaves that do not move.
        x: Their blocks.
        sigma: The user's `sigma` for this step, as blocks.
        folds: A `Fold` for each block, or None without bounds.
        position: The point of the unbounded space that `folds` maps to `x`.
        stream: The step's randomness.
        directions: The rows z_i.
    """

    setup: Setup
    state: FDDFDState
    params: Any
    x: Blocks
    sigma: Blocks
    folds: Any
    position: Blocks
    stream: Stream
    directions: Directions

    def __post_init__(self) -> None:
        # Computed now: first used inside a loop's body, they would belong to that loop's trace.
        _ = self.unit, self.scale, self._rows

    @functools.cached_property
    def unit(self) -> Blocks:
        """The real length of the method's unit along each coordinate, with its sign."""
        if self.folds is None or not self.setup.method.directional:
            return self.sigma
        return jax.tree.map(lambda flag, sigma: jnp.where(flag, -sigma, sigma), self.state.reflected, self.sigma)

    def points(self, indices: Any) -> Blocks:
        """The points with these indices, along a leading axis: the stencil's, and then the probes of integers."""
        method, space = self.setup.method, self.setup.space
        xp = np if isinstance(indices, np.ndarray) else jnp
        points = self._positions(indices)
        if self.folds is not None:
            points = jax.tree.map(lambda block, fold: jax.vmap(fold.to_point)(block), points, self.folds)
        if method.trials is not None:
            chosen, trials = method.trials(self.state.memory)
            points = jnp.where(chosen, samplers.stored(trials)(xp.minimum(indices, len(trials) - 1)), points)
        if space.integers:
            beyond = indices - method.stencil.num_evals
            probes = integers.probes(space, method.stencil, self.x, self.stream.seed(Use.INTEGERS))
            points = jnp.where((beyond >= 0)[:, None], samplers.stored(probes)(xp.maximum(beyond, 0)), points)
            points = jax.vmap(lambda point: space.clip(space.snap(point)))(points)
        return points

    def tree(self, point: Blocks) -> Any:
        return self.setup.space.layout.tree(point, self.params)

    def evaluate(self, objective: Callable[[Any, Array], Array], fuse: bool = False) -> Array:
        """A row for each sample, from `objective(tree, key data)`.

        Unless `fuse`, the points are stored first: XLA would compute them again in each layout that it needs.
        """
        key = self.stream.objective_key()
        if self.setup.is_low_rank:
            return low_rank.evaluate(self, lambda tree: objective(tree, key))

        def chunk(indices: Array) -> Array:
            points = self.points(indices) if fuse or not self.setup.space.layout.apart else self._stored(indices)
            points = points if fuse else jax.lax.optimization_barrier(points)
            return jax.vmap(lambda point: objective(self.tree(point), key))(points)

        return self.setup.chunks.map(chunk, self.setup.num_evals)

    def _stored(self, indices: Any) -> Blocks:
        """`points`, behind a branch that is always taken.

        A CPU ignores barriers, and would draw a matrix inside the copy that transposes it, at a seventh of the speed.
        """
        if isinstance(indices, np.ndarray):
            return self.points(indices)
        shapes = self.setup.space.layout.shapes()
        axes = _meshes.varying_axes((self.position, self.state))

        def nothing() -> Blocks:
            return jax.tree.map(lambda like: jnp.zeros((len(indices), *like.shape), like.dtype), shapes)

        always = (indices[0] >= 0) | jax.lax.platform_dependent(cpu=lambda: False, default=lambda: True)
        return jax.lax.cond(always, lambda: self.points(indices), lambda: _meshes.varying(nothing(), axes))

    def rows_and_signs(self, indices: Any) -> tuple[Any, Any]:
        stencil, xp = self.setup.method.stencil, np if isinstance(indices, np.ndarray) else jnp
        count = stencil.num_directions
        backward, center = indices >= count, indices >= count * (1 + stencil.mirrored)
        rows = xp.where(center, 0, xp.where(backward, indices - count, indices))
        return rows, xp.where(center, 0, xp.where(backward, -1, 1)).astype(self.setup.space.layout.dtype)

    def _positions(self, indices: Any) -> Blocks:
        def moved(row: Blocks, sign: Any) -> Blocks:
            return blocks.add(self.position, blocks.times(blocks.scale(sign, self.scale), row))

        rows, signs = self.rows_and_signs(indices)
        if not (isinstance(indices, np.ndarray) and np.array_equal(indices, np.arange(self.setup.num_evals))):
            return jax.vmap(moved)(self._rows(rows), signs)
        stencil, every = self.setup.method.stencil, self._rows(self.directions.every)
        both = np.array([1, -1][: 1 + stencil.mirrored], signs.dtype)

        def broadcast() -> list[Blocks]:
            sides = jax.vmap(lambda sign: jax.vmap(moved, (0, None))(every, sign))(both)
            return [jax.tree.map(lambda block: jax.lax.collapse(block, 0, 2), sides)]

        def side_by_side() -> list[Blocks]:
            offsets = jax.vmap(blocks.times, (None, 0))(self.scale, every)
            return [
                jax.tree.map(lambda at, by, move=move: move(at[None], by), self.position, offsets)
                for move in (jnp.add, jnp.subtract)[: len(both)]
            ]

        def joined(sides: Callable[[], list[Blocks]]) -> Blocks:
            # The center, and the places that the probes of integers will take.
            others = len(indices) - len(both) * stencil.num_directions
            centers = jax.tree.map(lambda block: jnp.broadcast_to(block, (others, *block.shape)), self.position)
            return jax.tree.map(lambda *parts: jnp.concatenate(parts), *sides(), centers)

        # For all points at once a CPU broadcasts the rows against both signs twice as fast as it picks or joins them.
        # A TPU would store every factor of that broadcast.
        return jax.lax.platform_dependent(cpu=lambda: joined(broadcast), default=lambda: joined(side_by_side))

    @functools.cached_property
    def scale(self) -> Blocks:
        """What turns rows into real lengths. All that belongs to one restart is in it, and meets the rows last."""
        method, memory = self.setup.method, self.state.memory
        if method.offsets is not None:
            return self.unit
        radii = (
            jax.tree.map(lambda _: method.radius(memory), self.x) if method.scales is None else method.scales(memory)
        )
        return blocks.scale(self.directions.factors, blocks.times(self.unit, radii))

    @functools.cached_property
    def _rows(self) -> Callable[[Any], Blocks]:
        """From indices, the offsets before `scale`."""
        method, directions = self.setup.method, self.directions
        if method.offsets is None:
            return directions.plain
        rows = functools.partial(method.offsets, self.state.memory, directions)
        return samplers.stored(rows(directions.every)) if self.setup.chunks.is_whole(self.setup.num_evals) else rows


def folded(setup: Setup, x: Blocks, first_sigma: Blocks, radii: Blocks) -> tuple[Any, Blocks]:
    """The folds, and the position that they map to `x`."""
    space = setup.space
    if not space.is_bounded:
        return None, x
    folds = jax.tree.map(Fold.of, space.lower, space.upper, first_sigma)
    return folds, jax.tree.map(lambda block, fold, radius: fold.to_position(block, radius), x, folds, radii)
