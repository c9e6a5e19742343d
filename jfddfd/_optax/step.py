"""The one step that `update`, `ask` and `tell`, and `minimize` all take: ask, evaluate, tell."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jfddfd import _meshes
from jfddfd._directions.random import Stream
from jfddfd._optax import low_rank
from jfddfd._optax.optimizer import Setup
from jfddfd._solvers.perturbations import Perturbations
from jfddfd._solvers.protocol import Context, Demand, Info, Points
from jfddfd._solvers.status import Status, first_true
from jfddfd._solvers.values import Evaluated, Summary, Values, better, evaluated, index_of_best, summarize
from jfddfd._space import blocks, hidden
from jfddfd._space.blocks import Blocks
from jfddfd._space.space import radii
from jfddfd.states import FDDFDState

# From the parameters at one point, a key's data and the point's index, a row.
Objective = Callable[[Any, Array, Array], Array]


@dataclasses.dataclass(frozen=True)
class Proposal:
    """A step between `ask` and `tell`. `params` supplies the leaves that do not move, and `all_params` the hidden."""

    setup: Setup
    state: FDDFDState
    params: Any
    context: Context
    points: Points
    all_params: Any = None

    @property
    def demand(self) -> Demand:
        return self.setup.solver.demand(self.points)

    def tree(self, point: Blocks) -> Any:
        return hidden.filled(self.setup.space.layout.tree(point, self.params), self.all_params)

    def evaluate(self, objective: Objective) -> Array:
        """A row for each point."""
        key, setup, at = self.context.stream.objective_key(), self.setup, self.points.at
        if setup.solver.low_rank is not None:
            assert isinstance(self.points, Perturbations)
            whole = functools.partial(hidden.filled, all_params=self.all_params)
            return low_rank.evaluate(self.points, self.params, lambda tree, index: objective(whole(tree), key, index))

        def chunk(indices: Array) -> Array:
            is_large = setup.space.layout.apart and isinstance(indices, jax.Array)
            points = _formed_apart(at, indices) if is_large else at(indices)
            return jax.vmap(lambda point, index: objective(self.tree(point), key, index))(points, indices)

        return setup.chunks.map(chunk, setup.num_rows)


def ask(setup: Setup, state: FDDFDState, params: Any, x: Blocks, **known: Any) -> Proposal:
    """`x` is `params` as blocks, and `known` has further fields of the `Context`."""
    context = _context(setup, state, x, known)
    return Proposal(setup, state, params, context, setup.solver.ask(state.memory, context))


def tell(
    proposal: Proposal,
    rows: Array,
    residuals: Array | None = None,
    at: Callable[[Any], Blocks] | None = None,
    gradient: Array | None = None,
) -> tuple[Blocks, FDDFDState, Info]:
    """The update, the next state, and what a driver may know.

    Args:
        proposal: From `ask`.
        rows: For each point its value, and then its constraints.
        residuals: For least squares, a row for each point. Its value is half the sum of their squares.
        at: From indices, the points that were evaluated, if they were formed in another program.
        gradient: At the first point, if the solver has asked for it.
    """
    setup, old, points = proposal.setup, proposal.state, proposal.points
    at = at or points.at
    rows = _filled(rows, points.used)
    summary = summarize(rows[:, 0], setup.space.layout.dtype)
    least = at_iterate(proposal, rows, at) if setup.restricted else _least(setup, at, evaluated(rows), summary)
    if setup.restricted:  # The start has been booked already, unless the chain forbids it.
        least = blocks.where(old.count == 0, evaluated(jnp.full_like(rows[0], jnp.inf), least.x), least)
    best = least if proposal.context.best is None else better(least, proposal.context.best)
    varied, constrained = old.varied | ~summary.flat, rows.shape[1] > 1
    solved = constrained and ~varied & (best.violation <= 0) & (best.value < jnp.inf)
    values = Values(rows, residuals, at, rows[:, 0], summary, old.idle, varied, solved, gradient)

    context = dataclasses.replace(proposal.context, best=best, constrained=constrained)
    update, memory, info = setup.solver.tell(old.memory, context, points, values)
    status = first_true((solved & (info.status == int(Status.FLAT)), Status.CONVERGED), otherwise=info.status)
    count = optax.safe_increment(old.count)
    new = old._replace(
        count=count,
        sigma=setup.scaled_sigma(count, info.radius),
        least_value=jnp.where(summary.any_finite, summary.least, old.least_value),
        status=status,
        idle=jnp.where(summary.flat if info.is_flat is None else info.is_flat, optax.safe_increment(old.idle), 0),
        varied=varied,
        memory=memory,
    )
    return _signed(setup, context, update), optax.tree.cast_like(new, old), info._replace(best=least, status=status)


def at_iterate(proposal: Proposal, rows: Array, at: Callable[[Any], Blocks]) -> Evaluated:
    """From the row whose point is the iterate. It has failed if there is none."""
    space, x = proposal.setup.space, proposal.setup.space.snap(proposal.context.x)
    # Large leaves take long to form, and have only solvers whose last row it is.
    indices = np.arange(len(rows), dtype=np.int32)[-1 if space.layout.apart else 0 :]
    is_other = jax.vmap(lambda point: blocks.maxima(jax.tree.map(jnp.not_equal, point, x))[0])(at(indices))
    row = rows[indices][jax.lax.argmin(is_other, 0, jnp.int32)]
    return evaluated(jnp.where(jnp.all(is_other), jnp.inf, row), x)


def next_turn(setup: Setup, state: FDDFDState, x: Blocks, **known: Any) -> tuple[Blocks, FDDFDState, Info]:
    """The rest of the last step, for a driver that said whose turn it was. A status that ends the run stays."""
    context = _context(setup, state._replace(count=state.count - 1), x, known)
    update, memory, info = setup.solver.next_turn(state.memory, context)
    status = first_true((state.status == int(Status.RUNNING), info.status), otherwise=state.status)
    return _signed(setup, context, update), state._replace(status=status, memory=memory), info


def _context(setup: Setup, state: FDDFDState, x: Blocks, known: dict[str, Any]) -> Context:
    layout = setup.space.layout
    return Context(
        x=jax.tree.map(jnp.asarray, x),
        sigma=jax.tree.map(jnp.asarray, radii(setup.sigma_at(state.count), layout)),
        first_sigma=jax.tree.map(jnp.asarray, radii(setup.sigma_at(0), layout)),
        space=setup.space,
        stream=Stream(state.key, state.stream, state.count),
        chunks=setup.chunks,
        **known,
    )


def _filled(rows: Array, used: Any) -> Array:
    """The rows that are left unused repeat the first."""
    if isinstance(used, int) and used == len(rows):
        return rows
    return jnp.where((jnp.arange(len(rows), dtype=jnp.int32) < used)[:, None], rows, rows[:1])


def _least(setup: Setup, at: Callable[[Any], Blocks], each: Evaluated, summary: Summary) -> Evaluated:
    """The step's best point. The summary knows it, unless there are constraints."""
    index, least = summary.place, Evaluated(summary.lowest, None, None)
    if each.violation is not None:
        index = index_of_best(each)
        least = jax.tree.map(lambda field: field[index], each)
    point = jax.tree.map(lambda block: block[0], at(index[None]))
    return least._replace(x=setup.space.layout.rounded(point))


def _signed(setup: Setup, context: Context, update: Blocks) -> Blocks:
    update = setup.space.shortened(context.x, update)
    return blocks.scale(-1, update) if setup.ascent else update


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
