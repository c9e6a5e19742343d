"""One step of one restart, for both loops: it runs the user's optax chain, and our optimizers' steps within it."""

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
        return blocks.zeros(x), state, Query(points, jnp.int32(count), proposal.context.stream.objective_key())

    return _through_chain(program, inputs, run, take, [idle_query(inputs, run, setup) for setup in program.setups])[2]


def idle_query(inputs: Inputs, run: RunState, setup: Setup) -> Query:
    """For a restart that takes no step. A JAX objective is computed all the same, so its points are allowed ones."""
    x = jax.tree.map(lambda x: jnp.broadcast_to(x, (setup.num_rows, *x.shape)), inputs.space.snap(run.x))
    return Query(x, jnp.int32(0), jnp.zeros(2, jnp.uint32))


def step(
    program: Program, inputs: Inputs, run: RunState, limit: Limit, evaluate: Evaluate, turn: int | None = None
) -> tuple[RunState, Array]:
    """The run after a step, and whose turn is next. Given the `turn`, it may leave the rest to `next_turn`."""
    layout = program.layout

    def take(index: int, setup: Setup, state: FDDFDState, params: Any, x: Blocks, gain: _Gain) -> Any:
        proposal, count = _asked(program, inputs, run, limit, turn, setup, state, params, x)
        (rows, calls), points = evaluate(index, proposal, count)
        at = None if points is None else samplers.stored(setup.space.layout.convert(points, layout))
        rows, residuals = (rows, None) if inputs.loss is None else (rows[:, :1], inputs.loss.softened(rows[:, 1:]))
        update, state, info = own.tell(proposal, rows, residuals, at)

        least = info.best._replace(x=layout.convert(info.best.x, setup.space.layout, run.x))
        best = better(least, gain.best)
        gain = _Gain(
            best=best,
            statistics=stopping.with_step(gain.statistics, info, best, inputs.target),
            calls=jnp.int32(count if calls is None else calls),
            is_cut=jnp.asarray(program.skips and count < proposal.points.used),
            turn=jnp.int32(info.turn),
        )
        return update, state, gain

    zero = jnp.zeros((), jnp.int32)
    nothing = _Gain(stopping.best_of(run), run.statistics, calls=zero, is_cut=jnp.asarray(False), turn=zero)
    moved, overflowed, gains = _through_chain(program, inputs, run, take, [nothing] * len(program.setups))
    new = _counted(program, moved, gains)._replace(nit=run.nit + 1, statistics=gains[-1].statistics)
    new = new._replace(status=_status(new, overflowed))
    if not program.skips:
        return new, gains[-1].turn
    # A step that the budget cut short keeps only its best point.
    is_cut = jnp.any(jnp.stack([gain.is_cut for gain in gains]))
    cut = _counted(program, run, gains)._replace(status=jnp.int32(Status.MAX_EVALS))
    return blocks.where(is_cut, (cut, zero), (new, gains[-1].turn))


def next_turn(program: Program, inputs: Inputs, run: RunState, limit: Limit) -> tuple[RunState, Info]:
    """The rest of a step that has ended between two turns. The chain must be bare."""
    # The solver is told what it would have been told within that step, as far as that is known.
    earlier = run._replace(nfev=run.nfev - (not program.skips) * program.evals_per_step)

    def take(index: int, setup: Setup, state: FDDFDState, params: Any, x: Blocks, _: None) -> Any:
        return own.next_turn(setup, state, x, **_known(program, inputs, earlier, limit, setup))

    new, _, (info,) = _through_chain(program, inputs, run, take, [None])
    ends_now = (run.status == int(Status.RUNNING)) & (info.status != int(Status.RUNNING))
    return new._replace(status=jnp.where(ends_now, _status(new, overflowed=False), run.status)), info


def chained(program: Program, inputs: Inputs, run: RunState, update_like: Callable[[Array], Array]) -> Blocks:
    """Where the rest of the chain takes the iterate if each of our optimizers gives this update."""

    def take(index: int, setup: Setup, state: FDDFDState, params: Any, x: Blocks, _: None) -> Any:
        return jax.tree.map(update_like, x), state, None

    return _through_chain(program, inputs, run, take, [None] * len(program.setups))[0].x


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
    if not program.skips:
        return proposal, setup.chunks.padded(setup.num_rows)
    return proposal, jnp.minimum(proposal.points.used, _evals_left(program, run, limit))


def _evals_left(program: Program, run: RunState, limit: Limit) -> Array:
    """For each of our optimizers."""
    return (limit.evals - run.nfev) // len(program.setups)


def _known(program: Program, inputs: Inputs, run: RunState, limit: Limit, setup: Setup) -> dict[str, Any]:
    """The fields of a `Context` that only a whole run can fill."""
    horizon, best = limit.step, stopping.best_of(run)
    if program.skips:
        horizon = jnp.minimum(horizon, run.nit + (limit.evals - run.nfev) // program.evals_per_step + 1)
    evals_left = _evals_left(program, run, limit).astype(program.layout.dtype)
    return {
        "best": best._replace(x=setup.space.layout.convert(best.x, program.layout)),
        "constrained": run.violation is not None,
        "has_residuals": inputs.loss is not None,
        "tol": inputs.tol,
        "precision": inputs.precision,
        "unit": run.statistics.unit,
        "has_target": ~jnp.isnan(inputs.target),
        "horizon": horizon,
        "evals_left": jnp.where(inputs.budgeted, evals_left, jnp.inf),
    }


def _through_chain(
    program: Program, inputs: Inputs, run: RunState, take: _Take, kept: list[Any]
) -> tuple[RunState, Any, list[Any]]:
    """The run with the chain's next iterate and state, whether its update has overflowed instead, and what was kept."""
    layout = program.layout
    params = layout.tree(run.x)
    zeros = zeros_like(params)
    # Where the chain hands on the very trees that it got, their blocks need not be joined again.
    as_blocks: list[tuple[Any, Blocks]] = []

    def delegated(index: int, optimizer: Optimizer, state: FDDFDState, given: Any, kept: Any) -> Any:
        setup = program.setup(index, optimizer, inputs.space)
        own_layout = setup.space.layout
        x = own_layout.convert(run.x, layout) if given is params else own_layout.blocks(given)
        update, state, kept = take(index, setup, state, given, x, kept)
        updates = own_layout.tree(update, zeros if given is params else zeros_like(given))
        if own_layout == layout:
            as_blocks.append((updates, update))
        return updates, state, kept

    updates, opt_state, kept = update_chain(
        program.build(run.settings), zeros, run.opt_state, params, delegated, {}, kept
    )
    ours = [update for tree, update in as_blocks if tree is updates]
    x = inputs.space.clip(layout.rounded(blocks.add(run.x, ours[0] if ours else layout.blocks(updates))))
    overflowed: Any = False
    if not ours or layout.is_mixed:  # Our own step never overflows the blocks' dtype.
        (overflowed,) = blocks.maxima(jax.tree.map(lambda block: ~jnp.isfinite(block), x))
        x = blocks.where(overflowed, run.x, x)
    return run._replace(x=x, opt_state=cast_like(opt_state, run.opt_state)), overflowed, kept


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
