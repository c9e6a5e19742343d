"""The perturbations of the iterate, from whose values a solver estimates the smoothed objective.

A radius below one step would freeze an integer coordinate, so each step also probes a few whole steps from the iterate.
Those values would spoil the picture of the smooth coordinates: the iterate simply jumps to a probe that beats it.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfddfd._directions import random, samplers
from jfddfd._directions.random import Use
from jfddfd._directions.samplers import Directions, Rows, Stencil
from jfddfd._solvers.protocol import Context
from jfddfd._space import blocks
from jfddfd._space.blocks import Blocks
from jfddfd._space.fold import Fold
from jfddfd._space.space import Space


@dataclasses.dataclass(frozen=True)
class Perturbations:
    """Its points are formed on demand: at `position + scale * row`, at the opposite places, and at the center.

    Attributes:
        stencil: Which of those there are.
        context: The iterate and its space.
        folds: A `Fold` for each block, or None without bounds.
        position: The point of the unbounded space that `folds` maps to the iterate.
        directions: The rows z_i.
        rows: From indices, the offsets before `scale`.
        scale: What turns them into real lengths. All that belongs to one restart is in it, and meets the rows last.
    """

    stencil: Stencil
    context: Context
    folds: Any
    position: Blocks
    directions: Directions
    rows: Rows
    scale: Blocks

    @property
    def used(self) -> int:
        return num_rows(self.stencil, len(self.context.space.integers))

    def at(self, indices: Any) -> Blocks:
        """The points with these indices, along a leading axis: the stencil's, the probes of integers, and a visit."""
        space = self.context.space
        points = self._positions(indices)
        if self.folds is not None:
            points = jax.tree.map(lambda block, fold: jax.vmap(fold.to_point)(block), points, self.folds)
        if self.folds is not None and self.stencil.visits:  # The fold lifts the center off a bound.
            _, signs = self.rows_and_signs(indices)
            points = jax.vmap(lambda sign, point: blocks.where(sign == 0, self.context.x, point))(signs, points)
        if not space.integers:
            return points
        probes = _probes(space, self.stencil, self.context.x, self.context.stream.seed(Use.INTEGERS))
        beyond = indices - self.stencil.num_evals
        is_probe = (beyond >= 0) & (beyond < len(probes))
        points = jnp.where(is_probe[:, None], samplers.stored(probes)(beyond.clip(0, len(probes) - 1)), points)
        return jax.vmap(lambda point: space.clip(space.snap(point)))(points)

    def reverses(self, displacement: Blocks) -> Blocks:
        """The coordinates in which a bound reflects this displacement."""
        moved = blocks.add(self.position, blocks.times(self.context.sigma, displacement))
        return jax.tree.map(lambda position, fold: fold.reflect(position)[1], moved, self.folds)

    def rows_and_signs(self, indices: Any) -> tuple[Any, Any]:
        xp = np if isinstance(indices, np.ndarray) else jnp
        count = self.stencil.num_directions
        is_backward = indices >= count
        is_center = indices >= count * (1 + self.stencil.mirrored)
        rows = xp.where(is_center, 0, xp.where(is_backward, indices - count, indices))
        signs = xp.where(is_center, 0, xp.where(is_backward, -1, 1))
        return rows, signs.astype(self.context.space.layout.dtype)

    def _positions(self, indices: Any) -> Blocks:
        if isinstance(indices, np.ndarray) and np.array_equal(indices, np.arange(self.used)):
            return self._all_positions()
        rows, signs = self.rows_and_signs(indices)
        return jax.vmap(self._moved)(self.rows(rows), signs)

    def _all_positions(self) -> Blocks:
        """Broadcasting the rows against both signs is faster than picking a row for each point."""
        signs = np.array([1, -1][: 1 + self.stencil.mirrored], self.context.space.layout.dtype)
        rows = self.rows(self.directions.every)
        sides = jax.vmap(lambda sign: jax.vmap(self._moved, (0, None))(rows, sign))(signs)
        # The center, and the places that the probes of integers will take.
        num_centers = self.used - len(signs) * self.stencil.num_directions

        def joined(sides: Array, center: Array) -> Array:
            centers = jnp.broadcast_to(center, (num_centers, *center.shape))
            return jnp.concatenate([jax.lax.collapse(sides, 0, 2), centers])

        return jax.tree.map(joined, sides, self.position)

    def _moved(self, row: Blocks, sign: Any) -> Blocks:
        return blocks.add(self.position, blocks.times(blocks.scale(sign, self.scale), row))


def along_axes(stencil: Stencil, context: Context, radius: Array, scales: Blocks = None) -> Perturbations:
    """`scales` has each coordinate's standard deviation, if they are not all `radius`."""
    directions = samplers.draw(stencil, context.stream, context.space.layout, context.chunks)
    if scales is None:
        scales = jax.tree.map(lambda _: radius, context.x)
    scale = blocks.scale(directions.factors, blocks.times(context.sigma, scales))
    return Perturbations(stencil, context, *_folded(context, radius), directions, directions.plain, scale)


def shaped(
    stencil: Stencil, context: Context, radius: Array, offsets: Callable[[Directions, Any], Blocks]
) -> Perturbations:
    """`offsets` gives those of the directions with some indices, in units of `sigma`."""
    directions = samplers.draw(stencil, context.stream, context.space.layout, context.chunks)

    def rows(indices: Any) -> Blocks:
        if not context.chunks.is_whole(stencil.num_evals):
            return offsets(directions, indices)
        # Picked from all, so that a point which is formed again has the same rounding.
        return samplers.stored(offsets(directions, directions.every))(indices)

    return Perturbations(stencil, context, *_folded(context, radius), directions, rows, context.sigma)


def _folded(context: Context, radius: Array) -> tuple[Any, Blocks]:
    """The folds, and the position that they map to the iterate."""
    if not context.space.is_bounded:
        return None, context.x
    folds = jax.tree.map(Fold.of, context.space.lower, context.space.upper, context.first_sigma)
    position = jax.tree.map(lambda x, fold, sigma: fold.to_position(x, radius * sigma), context.x, folds, context.sigma)
    return folds, position


def num_rows(stencil: Stencil, num_integers: int) -> int:
    return stencil.num_evals + num_probes(num_integers, stencil) + (stencil.visits and not stencil.center)


def num_probes(num_integers: int, stencil: Stencil) -> int:
    """A pair for each integer, but no more than about a quarter of the samples."""
    return 2 * min(num_integers, max(1, stencil.num_directions // 4))


def _probes(space: Space, stencil: Stencil, x: Array, seed: random.Seed) -> Array:
    """In opposite pairs, one step along one or two integer coordinates."""
    count = len(space.integers)
    pairs = num_probes(count, stencil) // 2
    first, second, side = random.uniform(seed, 3, pairs, 1)
    places = (np.cumsum(space.is_integer) - 1).astype(np.float32)[None]
    steps = (jnp.floor(count * first) == places).astype(x.dtype)
    steps += jnp.where(jnp.floor(2 * count * second) == places, jnp.sign(side - 0.5), 0).astype(x.dtype) * (1 - steps)
    steps = jnp.where(space.is_integer[None], jnp.concatenate([steps, -steps]), 0)
    return space.snap(x)[None] + steps
