"""The cloud of samples around the iterate, from which a method estimates the smoothed objective."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfddfd._directions import samplers
from jfddfd._directions.random import Use
from jfddfd._directions.samplers import Directions, Rows, Stencil
from jfddfd._methods import integers
from jfddfd._methods.view import View
from jfddfd._space import blocks
from jfddfd._space.blocks import Blocks
from jfddfd._space.fold import Fold


@dataclasses.dataclass(frozen=True)
class Cloud:
    """Its points are formed on demand: at `position + scale * row`, at the opposite places, and at the center.

    Attributes:
        stencil: Which of those there are.
        view: The iterate and its space.
        folds: A `Fold` for each block, or None without bounds.
        position: The point of the unbounded space that `folds` maps to the iterate.
        directions: The rows z_i.
        rows: From indices, the offsets before `scale`.
        scale: What turns them into real lengths. All that belongs to one restart is in it, and meets the rows last.
    """

    stencil: Stencil
    view: View
    folds: Any
    position: Blocks
    directions: Directions
    rows: Rows
    scale: Blocks

    @property
    def used(self) -> int:
        return self.stencil.num_evals + integers.num_probes(len(self.view.space.integers), self.stencil)

    def points(self, indices: Any) -> Blocks:
        """The points with these indices, along a leading axis: the stencil's, and then the probes of integers."""
        space = self.view.space
        points = self._positions(indices)
        if self.folds is not None:
            points = jax.tree.map(lambda block, fold: jax.vmap(fold.to_point)(block), points, self.folds)
        if not space.integers:
            return points
        probes = integers.probes(space, self.stencil, self.view.x, self.view.stream.seed(Use.INTEGERS))
        beyond = indices - self.stencil.num_evals
        points = jnp.where((beyond >= 0)[:, None], samplers.stored(probes)(beyond.clip(0)), points)
        return jax.vmap(lambda point: space.clip(space.snap(point)))(points)

    def reverses(self, displacement: Blocks) -> Blocks:
        """The coordinates in which a bound reflects this displacement."""
        moved = blocks.add(self.position, blocks.times(self.view.sigma, displacement))
        return jax.tree.map(lambda position, fold: fold.reflect(position)[1], moved, self.folds)

    def rows_and_signs(self, indices: Any) -> tuple[Any, Any]:
        xp = np if isinstance(indices, np.ndarray) else jnp
        count = self.stencil.num_directions
        is_backward = indices >= count
        is_center = indices >= count * (1 + self.stencil.mirrored)
        rows = xp.where(is_center, 0, xp.where(is_backward, indices - count, indices))
        signs = xp.where(is_center, 0, xp.where(is_backward, -1, 1))
        return rows, signs.astype(self.view.space.layout.dtype)

    def _positions(self, indices: Any) -> Blocks:
        if isinstance(indices, np.ndarray) and np.array_equal(indices, np.arange(self.used)):
            return self._all_positions()
        rows, signs = self.rows_and_signs(indices)
        return jax.vmap(self._moved)(self.rows(rows), signs)

    def _all_positions(self) -> Blocks:
        """Broadcasting the rows against both signs is faster than picking a row for each point."""
        signs = np.array([1, -1][: 1 + self.stencil.mirrored], self.view.space.layout.dtype)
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


def along_axes(stencil: Stencil, view: View, radius: Array, scales: Blocks = None) -> Cloud:
    """`scales` has each coordinate's standard deviation, if they are not all `radius`."""
    directions = samplers.draw(stencil, view.stream, view.space.layout, view.chunks)
    if scales is None:
        scales = jax.tree.map(lambda _: radius, view.x)
    scale = blocks.scale(directions.factors, blocks.times(view.sigma, scales))
    return Cloud(stencil, view, *_folded(view, radius), directions, directions.plain, scale)


def shaped(stencil: Stencil, view: View, radius: Array, offsets: Callable[[Directions, Any], Blocks]) -> Cloud:
    """`offsets` gives those of the directions with some indices, in units of `sigma`."""
    directions = samplers.draw(stencil, view.stream, view.space.layout, view.chunks)

    def rows(indices: Any) -> Blocks:
        return offsets(directions, indices)

    at_once = view.chunks.is_whole(stencil.num_evals)
    kept = samplers.stored(rows(directions.every)) if at_once else rows
    return Cloud(stencil, view, *_folded(view, radius), directions, kept, view.sigma)


def _folded(view: View, radius: Array) -> tuple[Any, Blocks]:
    """The folds, and the position that they map to the iterate."""
    if not view.space.is_bounded:
        return None, view.x
    folds = jax.tree.map(Fold.of, view.space.lower, view.space.upper, view.first_sigma)
    position = jax.tree.map(lambda x, fold, sigma: fold.to_position(x, radius * sigma), view.x, folds, view.sigma)
    return folds, position
