"""Evaluating low-rank samples: each matrix reaches the objective as its leaf, which all share, and two factors."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfddfd._directions.low_rank.draws import all_formed, is_factors
from jfddfd._directions.low_rank.interpreter import call_shifted
from jfddfd._directions.low_rank.shifted import Moved
from jfddfd._objective.tracing import trace
from jfddfd._solvers.perturbations import Perturbations
from jfddfd._space import blocks
from jfddfd._space.blocks import Blocks


def evaluate(points: Perturbations, params: Any, objective: Callable[[Any, Array], Array]) -> Array:
    """A row for each sample. Only the trace of one tells what it forms, and so how many fit in memory."""

    def one(_: Any, point: Blocks, index: Array) -> Array:
        return call_shifted(lambda tree: objective(tree, index), _tree(points, params, point))

    like = jax.eval_shape(lambda: jax.tree.map(lambda each: each[0], _points(points, np.zeros(1, np.int32))))
    traced = trace(one, [like, np.int32(0)])
    numbers = max(blocks.size(like), traced.numbers_per_sample)

    def chunk(indices: Any) -> Array:
        return jax.vmap(traced)(_points(points, indices), indices)

    return points.context.chunks.fitting(points.used, numbers).map(chunk, points.used)


def _points(points: Perturbations, indices: Any) -> Blocks:
    """Like `points.at`, but a block whose offset is low-rank is the `Factors` of that offset."""
    if points.folds is not None or not points.stencil.has_factors(points.context.space.layout):
        return points.at(indices)

    def block(sign: Array, row: Any, at: Array, scale: Array) -> Any:
        if is_factors(row) and jnp.ndim(scale) == 0:
            return row.scaled(sign * scale)
        return at + scale * (sign * all_formed(row))

    def point(row: Blocks, sign: Array) -> Blocks:
        return jax.tree.map(functools.partial(block, sign), row, points.position, points.scale, is_leaf=is_factors)

    rows, signs = points.rows_and_signs(indices)
    return jax.vmap(point)(points.directions.unformed(rows), signs)


def _tree(points: Perturbations, params: Any, point: Blocks) -> Any:
    """The parameters at one of those points, with a `Shifted` leaf for each `Factors`, and the others `Moved`."""
    layout = points.context.space.layout
    by_slot = dict(zip((group[0] for group in layout.groups), jax.tree.leaves(point, is_factors), strict=True))
    dense = jax.tree.map(
        lambda block, x: x if is_factors(block) else block, point, points.context.x, is_leaf=is_factors
    )
    formed = layout.select(layout.tree(dense, params))
    leaves = []
    for slot, own, moved in zip(layout.slots, layout.select(params), formed, strict=True):
        if is_factors(by_slot.get(slot)):
            leaves.append(by_slot[slot].added_to(jnp.asarray(own)))
        elif points.stencil.factors(slot) and points.stencil.has_factors(layout):
            leaves.append(Moved(moved, formed_by="sigma" if points.folds is None else "bounds"))
        else:
            leaves.append(Moved(moved))
    return layout.place(leaves, params)
