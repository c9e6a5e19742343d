"""The one step that `update`, `ask` and `tell`, `minimize` and `sweep` all take."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jfddfd._directions import samplers
from jfddfd._directions.random import Stream, Use
from jfddfd._methods.merit import merit
from jfddfd._methods.method import Evidence, Goal, Move
from jfddfd._methods.status import Status, first_true
from jfddfd._methods.values import Sighting, Values, better, index_of_best, sighted, summarize
from jfddfd._space import blocks
from jfddfd._space.blocks import Blocks
from jfddfd._space.space import radii
from jfddfd._step.optimizer import Setup
from jfddfd._step.proposal import Proposal, folded
from jfddfd._step.state import FDDFDState


class Outcome(NamedTuple):
    """The update, the next state, the step's best sample, and each sample's merit and row."""

    update: Blocks
    state: FDDFDState
    least: Sighting
    merits: Array
    rows: Array


def step(
    setup: Setup,
    state: FDDFDState,
    params: Any,
    x: Blocks,
    evaluate: Callable[[Proposal], Array],
    goal: Goal = Goal(),  # noqa: B008
    best: Sighting | None = None,
) -> Outcome:
    """`x` is `params` as blocks. `evaluate` gives a row for each sample: its value, and then its constraints."""
    proposal = propose(setup, state, params, x)
    rows = evaluate(proposal)
    return learn(proposal, rows, goal, best)


def propose(setup: Setup, state: FDDFDState, params: Any, x: Blocks) -> Proposal:
    layout, stream = setup.space.layout, Stream(state.key, state.stream, state.count)
    x, sigma, first_sigma = jax.tree.map(
        jnp.asarray, (x, *(radii(setup.sigma_at(at), layout) for at in (state.count, 0)))
    )
    folds, position = folded(setup, x, first_sigma, blocks.scale(setup.method.radius(state.memory), sigma))
    directions = samplers.draw(setup.method.stencil, stream, layout, setup.chunks)
    return Proposal(setup, state, params, x, sigma, folds, position, stream, directions)


def learn(proposal: Proposal, rows: Array, goal: Goal, best: Sighting | None) -> Outcome:
    setup, state, space = proposal.setup, proposal.state, proposal.setup.space
    method, own = setup.method, setup.method.stencil.num_evals
    merits = rows[:, 0] if rows.shape[1] == 1 else merit(rows, method.stencil)
    values, samples = summarize(merits[:own], space.layout.dtype), sighted(rows)
    least = _least(proposal, samples, values)
    best = least if best is None else better(least, best)
    varied, is_solved = state.varied | ~values.flat, False
    if samples.violation is not None:
        # While the objective has never varied, every feasible point is a solution, and the merit has nothing to add.
        varied = state.varied | ~summarize(rows[:own, 0], space.layout.dtype).flat
        is_solved = ~varied & (best.violation <= 0) & (best.value < jnp.inf)
        values = summarize(jnp.where(is_solved, best.value, merits[:own]), space.layout.dtype)
    idle = jnp.where(values.flat, optax.safe_increment(state.idle), 0)
    best = None if method.follow is None else best
    seed = proposal.stream.seed(Use.METHOD)
    evidence = Evidence(
        proposal.directions,
        values,
        state.count,
        idle,
        proposal.sigma,
        proposal.x,
        space,
        goal,
        seed,
        samples,
        rows,
        best,
        proposal.unit,
    )

    move = method.step(state.memory, evidence)
    shift = blocks.times(proposal.unit, move.displacement)
    informed = varied if samples.violation is None else varied | (values.any_finite & ~is_solved)
    (status, overflowed), memory = _status(proposal, move, shift, values, informed, goal), move.memory
    shift = jax.tree.map(lambda block: jnp.where(overflowed, 0, block), shift)
    update, reflected = _folded_back(proposal, shift)
    if space.integers:
        update = _with_better_probe(proposal, merits, update)
    if method.follow is not None:
        memory, jump, point, status = method.follow(memory, evidence, status)
        update = blocks.where(jump, jax.tree.map(jnp.subtract, space.clip(point), proposal.x), update)
        idle = jnp.where(jump, 0, idle)
    status = jnp.where(is_solved & (status == int(Status.FLAT)), int(Status.CONVERGED), status)

    count = optax.safe_increment(state.count)
    least_value = jnp.where(values.any_finite, values.least, state.least_value)
    state = state._replace(count=count, sigma=setup.current_sigma(count, memory), least_value=least_value)
    state = state._replace(status=status, idle=idle, varied=varied, reflected=reflected, memory=memory)
    update, state = _within_walls(proposal, update), optax.tree.cast_like(state, proposal.state)
    return Outcome(jax.tree.map(jnp.negative, update) if setup.ascent else update, state, least, merits, rows)


def _least(proposal: Proposal, samples: Sighting, values: Values) -> Sighting:
    """The step's best sample. `values` knows it, unless there are constraints or probes."""
    index, least = values.place, Sighting(values.lowest, None, None)
    if samples.violation is not None or proposal.setup.space.integers:
        index = index_of_best(samples)
        least = jax.tree.map(lambda each: each[index], samples)
    point = jax.tree.map(lambda block: block[0], proposal.points(index[None]))
    return least._replace(x=proposal.setup.space.layout.rounded(point))


def _status(
    proposal: Proposal, move: Move, shift: Blocks, values: Values, varied: Array, goal: Goal
) -> tuple[Array, Array]:
    """The status, and whether the shift overflows."""
    info, radius = jnp.finfo(values.least.dtype), proposal.setup.method.radius(move.memory)
    tol, precision = (jnp.asarray(each).astype(radius.dtype) for each in (goal.tol, goal.precision))
    # A start at 0 tells no unit, so the iterate does. If that ends at 0 too, any very small one serves.
    (extent,) = blocks.maxima(jax.tree.map(jnp.abs, proposal.position))
    unit = jnp.where(goal.unit > 0, goal.unit, jnp.maximum(extent, float(info.eps) ** 2))

    def flags(position: Array, sigma: Array, shift: Array) -> Any:
        size, moved = jnp.abs(position), position + shift
        if position.ndim > 1 and sigma.ndim == 0:
            # The least entry decides, and a sum is finite only if every term is. Flags reduce far more slowly.
            size, moved = jnp.min(size), jnp.sum(moved * 2.0**-40)
        resolved = sigma * radius > float(info.eps) / 4 * size + float(info.tiny)
        return resolved, sigma * radius > precision * jnp.maximum(size, unit), ~jnp.isfinite(moved)

    by_block = map(flags, *map(jax.tree.leaves, (proposal.position, proposal.sigma, shift)))
    resolved, wide, overflowed = blocks.maxima(*zip(*by_block, strict=True))
    status = first_true(
        (overflowed, Status.DIVERGED),
        (varied & ~resolved, Status.RESOLUTION),
        (varied & (move.settled | ~(wide | (radius >= tol))), Status.CONVERGED),
        (move.settled & values.any_finite, Status.FLAT),
        (move.settled, Status.NOT_FINITE),
        otherwise=Status.RUNNING,
    )
    return status, overflowed


def _folded_back(proposal: Proposal, shift: Blocks) -> tuple[Blocks, Any]:
    """The update of x for a shift of the position, and which coordinates are reversed after it."""
    folds, position, reflected = proposal.folds, proposal.position, proposal.state.reflected
    if folds is None:
        return shift, reflected
    if proposal.setup.method.directional:
        reflected = jax.tree.map(
            lambda old, at, fold: old ^ fold.reflect(at)[1], reflected, blocks.add(position, shift), folds
        )
    return jax.tree.map(lambda x, at, by, fold: fold.update(x, at, by), proposal.x, position, shift, folds), reflected


def _with_better_probe(proposal: Proposal, merits: Array, update: Array) -> Array:
    stencil, merits = proposal.setup.method.stencil, jnp.where(jnp.isnan(merits), jnp.inf, merits)
    index = jax.lax.argmin(merits, 0, jnp.int32)
    jump = proposal.setup.space.is_whole & (index >= stencil.num_evals)
    return jnp.where(jump, proposal.points(index[None])[0] - proposal.x, update)


def _within_walls(proposal: Proposal, update: Blocks) -> Blocks:
    if proposal.folds is None:
        return update
    layout = proposal.setup.space.layout
    eps = layout.spread([jnp.finfo(slot.real_dtype).eps for slot in layout.slots])
    return jax.tree.map(lambda x, by, eps, fold: fold.shortened(x, by, eps), proposal.x, update, eps, proposal.folds)
