"""The points at which one step evaluates the objective."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfddfd import _meshes
from jfddfd._directions import samplers
from jfddfd._directions.random import Stream
from jfddfd._methods import cloud
from jfddfd._methods.cloud import Cloud
from jfddfd._methods.default.plan import Plan
from jfddfd._methods.default.search import Samples
from jfddfd._methods.method import Method
from jfddfd._methods.view import Goal, View
from jfddfd._space import blocks
from jfddfd._space.blocks import Blocks
from jfddfd._space.space import radii
from jfddfd._step import low_rank
from jfddfd._step.optimizer import Setup
from jfddfd._step.state import FDDFDState

# From the parameters at one sample, a key's data and the sample's index, a row.
Objective = Callable[[Any, Array, Array], Array]


@dataclasses.dataclass(frozen=True)
class Proposal:
    """The samples of one step.

    Attributes:
        setup: The optimizer.
        state: Its state.
        params: The parameters, which supply the leaves that do not move.
        view: What the method knew.
        samples: What it has proposed.
        points: From indices, the points along a leading axis.
    """

    setup: Setup
    state: FDDFDState
    params: Any
    view: View
    samples: Samples
    points: Callable[[Any], Blocks]

    def tree(self, point: Blocks) -> Any:
        return self.setup.space.layout.tree(point, self.params)

    def evaluate(self, objective: Objective) -> Array:
        """A row for each sample."""
        key, setup = self.view.stream.objective_key(), self.setup
        if setup.is_low_rank:
            assert isinstance(self.samples, Cloud)
            return low_rank.evaluate(self.samples, self.params, lambda tree, index: objective(tree, key, index))

        def chunk(indices: Array) -> Array:
            is_large = setup.space.layout.apart and isinstance(indices, jax.Array)
            points = _formed_apart(self.points, indices) if is_large else self.points(indices)
            return jax.vmap(lambda point, index: objective(self.tree(point), key, index))(points, indices)

        return setup.chunks.map(chunk, setup.num_evals)


def propose(setup: Setup, state: FDDFDState, params: Any, x: Blocks, goal: Goal) -> Proposal:
    """`x` is `params` as blocks."""
    method, layout = setup.method, setup.space.layout
    view = View(
        x=jax.tree.map(jnp.asarray, x),
        sigma=jax.tree.map(jnp.asarray, radii(setup.sigma_at(state.count), layout)),
        first_sigma=jax.tree.map(jnp.asarray, radii(setup.sigma_at(0), layout)),
        space=setup.space,
        stream=Stream(state.key, state.stream, state.count),
        chunks=setup.chunks,
        goal=goal,
    )
    samples: Samples
    if isinstance(method, Method):
        scales = None if method.scales is None else method.scales(state.memory)
        samples = cloud.along_axes(method.stencil, view, method.radius(state.memory), scales)
    else:
        samples = method.propose(state.memory, view)
    points = _planned_points(setup, samples) if isinstance(method, Plan) else samples.points
    return Proposal(setup, state, params, view, samples, points)


def _formed_apart(points: Callable[[Any], Blocks], indices: Array) -> Blocks:
    """A chunk's points, behind a branch that is always taken and that only a CPU keeps.

    A CPU ignores barriers. It would form the matrices inside the objective's own kernels, and a step would take three
    times as long.
    """
    shapes = jax.eval_shape(points, indices)
    always = (indices[0] >= 0) | jax.lax.platform_dependent(cpu=lambda: False, default=lambda: True)

    def never() -> Blocks:
        return jax.tree.map(lambda like: _meshes.varying(blocks.zeros(like), _meshes.varying_axes(like)), shapes)

    return jax.lax.cond(always, lambda: points(indices), never)


def _planned_points(setup: Setup, samples: Samples) -> Callable[[Any], Blocks]:
    """Whole numbers are rounded, and the rows that a search leaves unused repeat its first."""
    space = setup.space

    def points(indices: Any) -> Blocks:
        both = samples.points(indices), samples.points(np.zeros(1, np.int32))
        return jax.vmap(space.snap)(
            jax.tree.map(lambda own, first: _or_first(indices < samples.used, own, first), *both)
        )

    if not setup.chunks.is_whole(setup.num_evals):
        return points
    return samplers.stored(points(np.arange(setup.num_evals, dtype=np.int32)))


def _or_first(is_used: Array, rows: Array, first: Array) -> Array:
    return jnp.where(is_used.reshape(-1, *[1] * (rows.ndim - 1)), rows, first)
