"""Evaluating low-rank samples: each matrix reaches the objective as its leaf, which all share, and two factors."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfddfd._directions.low_rank.factors import all_formed, is_factors
from jfddfd._directions.low_rank.interpreter import call_shifted
from jfddfd._directions.low_rank.shifted import report
from jfddfd._objective.tracing import trace
from jfddfd._space import blocks
from jfddfd._space.blocks import Blocks

if TYPE_CHECKING:
    from jfddfd._step.proposal import Proposal


def evaluate(proposal: "Proposal", objective: Callable[[Any], Array]) -> Array:
    """A row for each sample. Only the trace of one tells what it forms, and so how many fit in memory."""
    setup = proposal.setup
    like = jax.eval_shape(lambda: jax.tree.map(lambda each: each[0], _points(proposal, np.zeros(1, np.int32))))
    traced = trace(lambda _, point: call_shifted(objective, _tree(proposal, point)), [like])
    numbers = max(blocks.size(like), traced.numbers_per_sample)

    def chunk(indices: Any) -> Array:
        return jax.vmap(traced)(_points(proposal, indices))

    return setup.chunks.fitting(setup.num_evals, numbers).map(chunk, setup.num_evals)


def _points(proposal: "Proposal", indices: Any) -> Blocks:
    """Like `proposal.points`, but a block whose offset is low-rank is the `Factors` of that offset."""
    method = proposal.setup.method
    if proposal.folds is not None or method.offsets is not None or method.trials is not None:
        return proposal.points(indices)

    def block(sign: Array, row: Any, at: Array, scale: Array) -> Any:
        if is_factors(row) and jnp.ndim(scale) == 0:
            return row.scaled(sign * scale)
        return at + scale * (sign * all_formed(row))

    def point(row: Blocks, sign: Array) -> Blocks:
        return jax.tree.map(functools.partial(block, sign), row, proposal.position, proposal.scale, is_leaf=is_factors)

    rows, signs = proposal.rows_and_signs(indices)
    return jax.vmap(point)(proposal.directions.unformed(rows), signs)


def _tree(proposal: "Proposal", point: Blocks) -> Any:
    """The parameters at one of those points, with a `Shifted` leaf for each `Factors`."""
    layout, stencil = proposal.setup.space.layout, proposal.setup.method.stencil
    by_slot = dict(zip((group[0] for group in layout.groups), jax.tree.leaves(point, is_factors), strict=True))
    dense = jax.tree.map(lambda block, x: x if is_factors(block) else block, point, proposal.x, is_leaf=is_factors)
    leaves = []
    for slot, own, moved in zip(
        layout.slots, *map(layout.select, (proposal.params, proposal.tree(dense))), strict=True
    ):
        if is_factors(by_slot.get(slot)):
            moved = by_slot[slot].added_to(jnp.asarray(own))
        elif stencil.factors(slot):
            report("params" + slot.path.removeprefix("x"), slot.shape, "sigma" if proposal.folds is None else "bounds")
        leaves.append(moved)
    return layout.place(leaves, proposal.params)
