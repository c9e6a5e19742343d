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
from jfddfd._methods.cloud import Cloud
from jfddfd._objective.tracing import trace
from jfddfd._space import blocks
from jfddfd._space.blocks import Blocks


def evaluate(cloud: Cloud, params: Any, objective: Callable[[Any, Array], Array]) -> Array:
    """A row for each sample. Only the trace of one tells what it forms, and so how many fit in memory."""

    def one(_: Any, point: Blocks, index: Array) -> Array:
        return call_shifted(lambda tree: objective(tree, index), _tree(cloud, params, point))

    like = jax.eval_shape(lambda: jax.tree.map(lambda each: each[0], _points(cloud, np.zeros(1, np.int32))))
    traced = trace(one, [like, np.int32(0)])
    numbers = max(blocks.size(like), traced.numbers_per_sample)

    def chunk(indices: Any) -> Array:
        return jax.vmap(traced)(_points(cloud, indices), indices)

    return cloud.view.chunks.fitting(cloud.used, numbers).map(chunk, cloud.used)


def _points(cloud: Cloud, indices: Any) -> Blocks:
    """Like `cloud.points`, but a block whose offset is low-rank is the `Factors` of that offset."""
    if cloud.folds is not None or not cloud.stencil.has_factors(cloud.view.space.layout):
        return cloud.points(indices)

    def block(sign: Array, row: Any, at: Array, scale: Array) -> Any:
        if is_factors(row) and jnp.ndim(scale) == 0:
            return row.scaled(sign * scale)
        return at + scale * (sign * all_formed(row))

    def point(row: Blocks, sign: Array) -> Blocks:
        return jax.tree.map(functools.partial(block, sign), row, cloud.position, cloud.scale, is_leaf=is_factors)

    rows, signs = cloud.rows_and_signs(indices)
    return jax.vmap(point)(cloud.directions.unformed(rows), signs)


def _tree(cloud: Cloud, params: Any, point: Blocks) -> Any:
    """The parameters at one of those points, with a `Shifted` leaf for each `Factors`, and the others `Moved`."""
    layout = cloud.view.space.layout
    by_slot = dict(zip((group[0] for group in layout.groups), jax.tree.leaves(point, is_factors), strict=True))
    dense = jax.tree.map(lambda block, x: x if is_factors(block) else block, point, cloud.view.x, is_leaf=is_factors)
    formed = layout.select(layout.tree(dense, params))
    leaves = []
    for slot, own, moved in zip(layout.slots, layout.select(params), formed, strict=True):
        if is_factors(by_slot.get(slot)):
            leaves.append(by_slot[slot].added_to(jnp.asarray(own)))
        elif cloud.stencil.factors(slot) and cloud.stencil.has_factors(layout):
            leaves.append(Moved(moved, formed_by="sigma" if cloud.folds is None else "bounds"))
        else:
            leaves.append(Moved(moved))
    return layout.place(leaves, params)
