"""One step of one restart, for both loops: it runs the user's optax chain, and our optimizers' steps within it."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfddfd._directions import samplers
from jfddfd._optax import step as own
from jfddfd._optax.chain import cast_like, find_ours, update_chain
from jfddfd._optax.optimizer import Optimizer, Setup
from jfddfd._optax.step import Proposal
from jfddfd._run.call.evaluation import Query, Reply
from jfddfd._run.call.program import Inputs, Limit, Program
from jfddfd._run.loops import stopping
from jfddfd._run.loops.stopping import Statistics
from jfddfd._solvers.protocol import Info
from jfddfd._solvers.status import Status, first_true, has_converged
from jfddfd._solvers.values import Evaluated, better
from jfddfd._space import blocks
from jfddfd._space.blocks import Blocks
from jfddfd._space.leaves import zeros_like
from jfddfd._space.space import Space
from jfddfd.states import FDDFDState, RunState

# From an optimizer's place among ours, its proposal, and how many of its points to evaluate: the reply, and those
# points if they were formed in another program.
Evaluate = Callable[[int, Proposal, Any], tuple[Reply, Blocks]]
# From that place, the optimizer's setup, its state, its parameters and those as blocks, and what is kept: the update
# as blocks, the next state, and what is kept now.
_Take = Callable[[int, Setup, FDDFDState, Any, Blocks, Any], tuple[Blocks, FDDFDState, Any]]


class _Gain(NamedTuple):
    """What one of our optimizers adds to the run, whether the budget cut its points short, and whose turn is next."""

    best: Evaluated
    statistics: Statistics
    calls: Array
    is_cut: Array
    turn: Array


def ask(program: Program, inputs: Inputs, run: RunState, limit: Limit, turn: int | None) -> list[Query]:
    """The first half of `step` by itself, with a query for each of our optimizers."""
    layout = program.layout

    def take(index: int, setup: Setup, state: FDDFDState, params: Any, x: Blocks, _: Any) -> Any:
        proposal, count = _asked(program, inputs, run, limit, turn, setup, state, params, x)
        points = proposal.points.at(np.arange(setup.num_rows, dtype=np.int32))
        if setup.space.layout != layout:
            points = jax.vmap(lambda point: layout.blocks(proposal.tree(point)))(points)
        query = Query(points, jnp.int32(count), proposal.context.stream.objective_key())
        return blocks.zeros(x), state, query._replace(wants_gradient=jnp.asarray(proposal.demand.gradient))

    return _through_chain(program, inputs, run, take, [idle_query(inputs, run, setup) for setup in program.setups])[2]


def idle_query(inputs: Inputs, run: RunState, setup: Setup) -> Query:
    """For a restart that takes no step. A JAX objective is computed all the same, so its points are allowed ones."""
    x = jax.tree.map(lambda x: jnp.broadcast_to(x, (setup.num_rows, *x.shape)), inputs.space.snap(run.x))
    return Query(x, jnp.int32(0), jnp.zeros(2, jnp.uint32), wants_gradient=jnp.asarray(False))


def step(
    program: Program, inputs: Inputs, run: RunState, limit: Limit, evaluate: Evaluate, turn: int | None = None
) -> tuple[RunState, Array]:
    """The run after a step, and whose turn is next. Given the `turn`, it may leave the rest to `next_turn`."""
    layout, value = program.layout, None
    # What is evaluated within a wrapper's branch cannot leave it. The link then gets the best value so far.
    if program.links.need_value and not program.links.may_skip:
        evaluate, value = _evaluated_first(program, inputs, run, limit, evaluate)

    def take(index: int, setup: Setup, state: FDDFDState, params: Any, x: Blocks, gain: _Gain) -> Any:
        proposal, count = _asked(program, inputs, run, limit, turn, setup, state, params, x)
        (rows, calls, gradient), points = evaluate(index, proposal, count)
        at = _points_at(program, proposal, points)
        rows, residuals = (rows, None) if inputs.loss is None else (rows[:, :1], inputs.loss.softened(rows[:, 1:]))
        gradient = None if gradient is None else setup.space.layout.convert(gradient, layout.joined())
        update, state, info = own.tell(proposal, rows, residuals, at, gradient)

        least = info.best._replace(x=layout.convert(info.best.x, setup.space.layout, run.x))
        best = better(least, gain.best)
        statistics = stopping.with_step(gain.statistics, info, best, inputs.target)
        if program.has_jac:
            statistics = statistics._replace(njev=statistics.njev + jnp.where(proposal.demand.gradient, count, 0))
        gain = _Gain(
            best=best,
            statistics=statistics,
            calls=jnp.int32(count if calls is None else calls),
            is_cut=jnp.asarray((program.skips or program.has_jac) and count < proposal.points.used),
            turn=jnp.int32(info.turn),
        )
        return update, state, gain

    zero = jnp.zeros((), jnp.int32)
    # A wrapper that drops our step may have computed it, and only a host objective can be spared that.
    spared = program.skips or program.calls_python
    dropped = [jnp.int32(0 if spared else setup.chunks.padded(setup.num_rows)) for setup in program.setups]
    nothing = [_Gain(stopping.best_of(run), run.statistics, calls, jnp.asarray(False), zero) for calls in dropped]
    moved, overflowed, gains = _through_chain(program, inputs, run, take, nothing, value)
    new = _counted(program, moved, gains)._replace(nit=run.nit + 1, statistics=gains[-1].statistics)
    new = new._replace(status=_status(new, overflowed))
    if not (program.skips or program.has_jac):
        return new, gains[-1].turn
    # A step that the budget cut short keeps only its best point.
    is_cut = jnp.any(jnp.stack([gain.is_cut for gain in gains]))
    cut = _counted(program, run, gains)._replace(status=jnp.int32(Status.MAX_EVALS))
    return blocks.where(is_cut, (cut, zero), (new, gains[-1].turn))


def next_turn(program: Program, inputs: Inputs, run: RunState, limit: Limit) -> tuple[RunState, Info]:
    """The rest of a step that has ended between two turns. The chain must be bare."""
    # The solver is told what it would have been told within that step, as far as that is known.
    earlier = run._replace(nfev=run.nfev - (not program.varies) * program.evals_per_step)

    def take(index: int, setup: Setup, state: FDDFDState, params: Any, x: Blocks, _: None) -> Any:
        return own.next_turn(setup, state, x, **_known(program, inputs, earlier, limit, setup))

    new, _, (info,) = _through_chain(program, inputs, run, take, [None])
    ends_now = (run.status == int(Status.RUNNING)) & (info.status != int(Status.RUNNING))
    return new._replace(status=jnp.where(ends_now, _status(new, overflowed=False), run.status)), info


def chained(program: Program, inputs: Inputs, run: RunState, update: Blocks) -> Blocks:
    """Where the rest of the chain takes the iterate if each of our optimizers gives its part of this update."""

    def take(index: int, setup: Setup, state: FDDFDState, params: Any, x: Blocks, _: None) -> Any:
        return setup.space.layout.convert(update, program.layout), state, None

    return _through_chain(program, inputs, run, take, [None] * len(program.setups))[0].x


def counting(program: Program, inputs: Inputs, run: RunState) -> list[Any]:
    """For each of our optimizers, whether the chain will keep its next step."""

    def take(index: int, setup: Setup, state: FDDFDState, params: Any, x: Blocks, _: Array) -> Any:
        return blocks.zeros(x), state, jnp.asarray(True)

    if not program.links.may_skip:
        return [True] * len(program.setups)
    return _through_chain(program, inputs, run, take, [jnp.asarray(False)] * len(program.setups))[2]


def is_forbidden(program: Program, inputs: Inputs, first: RunState, x: Blocks) -> Array:
    """Whether the chain projects this point elsewhere. Weight decay moves it too, but then moves it as far again."""
    if not program.links.restrict:
        return jnp.asarray(False)
    once = chained(program, inputs, first._replace(x=x), blocks.zeros(x))
    twice = chained(program, inputs, first._replace(x=once), blocks.zeros(x))
    moves = [jax.tree.map(jnp.abs, blocks.subtract(*pair)) for pair in ((once, x), (twice, once))]
    first_move, second_move = blocks.maxima(*moves)
    return first_move > 2 * second_move


def _points_at(program: Program, proposal: Proposal, points: Blocks) -> Callable[[Any], Blocks]:
    """The very points that were evaluated, if they were formed in another program."""
    if points is None:
        return proposal.points.at
    return samplers.stored(proposal.setup.space.layout.convert(points, program.layout))


def _evaluated_first(
    program: Program, inputs: Inputs, run: RunState, limit: Limit, evaluate: Evaluate
) -> tuple[Evaluate, Array]:
    """A link takes the iterate's value as an argument of `update`, so a first pass through the chain only evaluates."""
    replies: dict[int, tuple[Reply, Blocks]] = {}

    def take(index: int, setup: Setup, state: FDDFDState, params: Any, x: Blocks, known: Array) -> Any:
        proposal, count = _asked(program, inputs, run, limit, None, setup, state, params, x)
        reply, points = replies[index] = evaluate(index, proposal, count)
        value = own.at_iterate(proposal, reply.rows[:, :1], _points_at(program, proposal, points)).value
        return blocks.zeros(x), state, jnp.where(value < jnp.inf, value, known)

    values = _through_chain(program, inputs, run, take, [run.best_value] * len(program.setups))[2]
    return lambda index, *_: replies[index], values[-1]


def _asked(
    program: Program,
    inputs: Inputs,
    run: RunState,
    limit: Limit,
    turn: int | None,
    setup: Setup,
    state: FDDFDState,
    params: Any,
    x: Blocks,
) -> tuple[Proposal, Any]:
    """The proposal, and how many of its points are evaluated."""
    proposal = own.ask(setup, state, params, x, turn=turn, **_known(program, inputs, run, limit, setup))
    proposal = dataclasses.replace(proposal, all_params=program.layout.tree(run.x))
    if not program.varies:
        return proposal, setup.chunks.padded(setup.num_rows)
    left, demand = _evals_left(program, run, limit), proposal.demand
    if program.skips:
        return proposal, jnp.minimum(proposal.points.used, left)
    count = jnp.where(demand.gradient, 1, jnp.where(demand.half, setup.half_rows, setup.num_rows)).astype(jnp.int32)
    return proposal, jnp.where(count <= left, count, 0)


def _evals_left(program: Program, run: RunState, limit: Limit) -> Array:
    """For each of our optimizers."""
    return (limit.evals - run.nfev) // len(program.setups)


def _known(program: Program, inputs: Inputs, run: RunState, limit: Limit, setup: Setup) -> dict[str, Any]:
    """The fields of a `Context` that only a whole run can fill."""
    horizon, best = limit.step, stopping.best_of(run)
    if program.varies:
        horizon = jnp.minimum(horizon, run.nit + (limit.evals - run.nfev) // program.evals_per_step + 1)
    evals_left = _evals_left(program, run, limit).astype(program.layout.dtype)
    return {
        "best": best._replace(x=setup.space.layout.convert(best.x, program.layout)),
        "constrained": run.violation is not None,
        "observations": inputs.observations_of(run.problem),
        "tol": inputs.tol,
        "precision": inputs.precision,
        "unit": run.statistics.unit,
        "has_target": ~jnp.isnan(inputs.target),
        "horizon": horizon,
        "evals_left": jnp.where(inputs.budgeted, evals_left, jnp.inf),
        "evals_made": run.nfev.astype(program.layout.dtype),
        "noisy": program.noisy,
    }


def _through_chain(
    program: Program, inputs: Inputs, run: RunState, take: _Take, kept: list[Any], value: Any = None
) -> tuple[RunState, Any, list[Any]]:
    """The run with the chain's next iterate and state, whether its update has overflowed instead, and what was kept."""
    layout = program.layout
    params = layout.tree(run.x)
    zeros = zeros_like(params)
    # Where the chain hands on the very trees that it got, their blocks need not be joined again.
    as_blocks: list[tuple[Any, Blocks]] = []

    def delegated(index: int, optimizer: Optimizer, state: FDDFDState, given: Any, kept: Any) -> Any:
        setup = program.setup(index, optimizer, _pinned(program, index, inputs.space, run.x))
        own_layout = setup.space.layout
        x = own_layout.convert(run.x, layout) if given is params else own_layout.blocks(given)
        update, state, kept = take(index, setup, state, given, x, kept)
        updates = own_layout.tree(update, zeros if given is params else zeros_like(given))
        if own_layout == layout:
            as_blocks.append((updates, update))
        return updates, state, kept

    extra_args = {"value": run.best_value if value is None else value} if program.links.need_value else {}
    opt = program.build(run.settings)
    updates, opt_state, kept = update_chain(opt, zeros, run.opt_state, params, delegated, extra_args, kept)
    ours = [update for tree, update in as_blocks if tree is updates]
    x = inputs.space.clip(layout.rounded(blocks.add(run.x, ours[0] if ours else layout.blocks(updates))))
    overflowed: Any = False
    if not ours or layout.is_mixed:  # Our own step never overflows the blocks' dtype.
        (overflowed,) = blocks.maxima(jax.tree.map(lambda block: ~jnp.isfinite(block), x))
        x = blocks.where(overflowed, run.x, x)
    return run._replace(x=x, opt_state=cast_like(opt_state, run.opt_state)), overflowed, kept


def _pinned(program: Program, index: int, space: Space, x: Blocks) -> Space:
    """With equal bounds on the leaves that the chain freezes, so that no sample is spent on them."""
    frozen, layout = program.links.frozen, program.layout
    has_others = any(slot.path not in frozen for slot in program.chain.layouts[index].slots)
    # Bounds would have every low-rank sample formed.
    if not frozen or not has_others or program.setups[index].solver.low_rank is not None:
        return space
    is_frozen = layout.spread([slot.path in frozen for slot in layout.slots])

    def side(limits: Blocks, none: float) -> Blocks:
        limits = jax.tree.map(lambda _: none, x) if limits is None else limits
        return jax.tree.map(lambda flags, x, limit: jnp.where(flags != 0, x, limit), is_frozen, x, limits)

    return dataclasses.replace(space, lower=side(space.lower, -np.inf), upper=side(space.upper, np.inf))


def _counted(program: Program, run: RunState, gains: list[_Gain]) -> RunState:
    """With the step's evaluations and its best point."""
    best = gains[-1].best
    for gain in gains[:-1]:
        best = better(gain.best, best)
    return run._replace(
        # The luckiest sample of a noisy objective is of no use, and forming it costs a pass over the parameters.
        best_x=run.best_x if program.noisy else best.x,
        best_value=best.value,
        violation=best.violation,
        nfev=run.nfev + sum(gain.calls for gain in gains),
    )


def _status(run: RunState, overflowed: Any) -> Array:
    own_status, excess = find_ours(run.opt_state)[-1].status, run.statistics.excess
    is_bottomless = (run.best_value == -jnp.inf) & stopping.is_feasible(run.violation)
    # Noisy values below the target get the steps that they need to prove it.
    is_proving = excess is not None and has_converged(own_status) & (excess.count > 0)
    return first_true((is_bottomless | overflowed, Status.DIVERGED), (is_proving, Status.RUNNING), otherwise=own_status)
