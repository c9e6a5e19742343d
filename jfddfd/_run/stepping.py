"""One step of one restart: it runs the user's optax chain, and takes our optimizers' steps within it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jfddfd._methods.status import Status, first_true, has_converged
from jfddfd._methods.values import Sighting, better, sighted
from jfddfd._methods.view import Goal
from jfddfd._run import evidence, restart
from jfddfd._run.evidence import Evidence
from jfddfd._run.program import Inputs, Limit, Program
from jfddfd._run.result import RunState
from jfddfd._space import blocks
from jfddfd._space.blocks import Blocks
from jfddfd._space.layout import Layout
from jfddfd._space.leaves import zeros_like
from jfddfd._step.chain import cast_like, find_ours, replace_ours, update_chain
from jfddfd._step.optimizer import Optimizer, Setup
from jfddfd._step.proposal import Proposal, propose
from jfddfd._step.state import FDDFDState
from jfddfd._step.step import Outcome, learn


class _Tally(NamedTuple):
    """What one of our optimizers adds to the run, and whether the budget cut its samples short."""

    best: Sighting
    evidence: Evidence
    calls: Array
    is_cut: Array


class _Update(NamedTuple):
    """One of our optimizers' updates, as the tree that the chain gets and as blocks of a layout."""

    tree: Any
    layout: Layout
    blocks: Blocks


def step(
    program: Program, inputs: Inputs, keys: list[Array], clock: Array, run: RunState, active: Array, limit: Limit
) -> RunState:
    """The caller discards it unless `active`, so a host objective is then not called.

    Every active restart has taken `clock` steps and has these `keys`. They are passed apart from its
    state so that `vmap` leaves them unbatched, and with them what the restarts share.
    """
    layout, inputs = program.layout, inputs.of(run.problem)
    evals_left = (limit.evals - run.nfev) // len(program.found)
    goal = _goal(program, inputs, run, limit, evals_left)
    params = layout.tree(run.x)
    zeros = zeros_like(params)
    own_updates: list[_Update] = []

    def take(index: int, optimizer: Optimizer, state: FDDFDState, given: Any, tally: _Tally) -> Any:
        setup = program.setup(index, optimizer, inputs.space)
        own = setup.space.layout
        # Where the chain hands on the very trees that it got, their blocks need not be joined again.
        x = own.convert(run.x, layout) if given is params else own.blocks(given)
        proposal = propose(setup, state, given, x, goal)
        rows, calls, is_cut = _evaluated(program, inputs, proposal, active, evals_left)
        rows, residuals = (rows, None) if inputs.loss is None else (rows[:, :1], inputs.loss.softened(rows[:, 1:]))
        outcome = learn(proposal, rows, tally.best._replace(x=own.convert(tally.best.x, layout)), residuals)
        least = outcome.least._replace(x=layout.convert(outcome.least.x, own, run.x))
        updates = own.tree(outcome.update, zeros if given is params else zeros_like(given))
        own_updates.append(_Update(updates, own, outcome.update))
        seen = _with_step(tally.evidence, setup, outcome, inputs.target)
        return updates, outcome.state, _Tally(better(least, tally.best), seen, calls, is_cut)

    old_states = find_ours(run.opt_state)
    in_step = [ours._replace(count=clock, key=key) for ours, key in zip(old_states, keys, strict=True)]
    empty = _Tally(restart.best_of(run), run.evidence, calls=jnp.zeros((), jnp.int32), is_cut=jnp.zeros((), bool))
    chain = program.build(run.settings)
    updates, opt_state, tallies = update_chain(
        chain, zeros, replace_ours(run.opt_state, in_step), params, take, {}, empty
    )
    new_states = [new._replace(key=old.key) for new, old in zip(find_ours(opt_state), old_states, strict=True)]

    counted = _counted(program, run, tallies)
    x, overflowed = _moved(program, inputs, run.x, updates, own_updates[-1])
    new = counted._replace(
        x=x,
        nit=run.nit + 1,
        status=_status(new_states[-1].status, counted, tallies[-1].evidence, overflowed),
        opt_state=cast_like(replace_ours(opt_state, new_states), run.opt_state),
        evidence=tallies[-1].evidence,
    )
    if not program.skips:
        return new
    # A step that the budget cut short keeps only its best sample.
    is_cut = jnp.any(jnp.stack([tally.is_cut for tally in tallies]))
    return blocks.where(is_cut, counted._replace(status=jnp.int32(Status.MAX_EVALS)), new)


def _goal(program: Program, inputs: Inputs, run: RunState, limit: Limit, evals_left: Array) -> Goal:
    horizon = limit.step
    if program.skips:
        horizon = jnp.minimum(horizon, run.nit + (limit.evals - run.nfev) // program.evals_per_step + 1)
    return Goal(
        tol=inputs.tol,
        precision=inputs.precision,
        insist=~jnp.isnan(inputs.target),
        horizon=horizon,
        unit=run.evidence.unit,
        evals_left=jnp.where(inputs.budgeted, evals_left.astype(program.layout.dtype), jnp.inf),
    )


def _evaluated(
    program: Program, inputs: Inputs, proposal: Proposal, active: Array, evals_left: Array
) -> tuple[Array, Array, Array]:
    """The rows, the calls that they took, and whether the budget has left some out."""
    setup, select = proposal.setup, program.layout.select
    if not program.skips:
        rows = proposal.evaluate(lambda tree, key, _: inputs.objective(select(tree), key, active))
        return rows, jnp.int32(setup.chunks.padded(setup.num_evals)), jnp.zeros((), bool)
    count = jnp.minimum(proposal.samples.used, evals_left)
    rows = proposal.evaluate(lambda tree, key, index: inputs.objective(select(tree), key, active & (index < count)))
    is_evaluated = jnp.arange(len(rows), dtype=jnp.int32) < count
    calls = jnp.sum(rows[:, -1]).astype(jnp.int32)
    return jnp.where(is_evaluated[:, None], rows[:, :-1], jnp.nan), calls, count < proposal.samples.used


def _counted(program: Program, run: RunState, tallies: list[_Tally]) -> RunState:
    """With the step's evaluations and its best sample."""
    best = tallies[-1].best
    for tally in tallies[:-1]:
        best = better(tally.best, best)
    return run._replace(
        # The luckiest sample of a noisy objective is of no use, and forming it costs a pass over the parameters.
        best_x=run.best_x if program.noisy else best.x,
        best_value=best.value,
        violation=best.violation,
        nfev=run.nfev + sum(tally.calls for tally in tallies),
    )


def _moved(program: Program, inputs: Inputs, x: Blocks, updates: Any, own: _Update) -> tuple[Blocks, Any]:
    """The next iterate, and whether the chain's update has overflowed instead."""
    layout = program.layout
    is_ours = updates is own.tree and own.layout == layout
    moved = inputs.space.clip(layout.rounded(blocks.add(x, own.blocks if is_ours else layout.blocks(updates))))
    if is_ours and not layout.is_mixed:  # Our own step never overflows the blocks' dtype.
        return moved, False
    (overflowed,) = blocks.maxima(jax.tree.map(lambda block: ~jnp.isfinite(block), moved))
    return blocks.where(overflowed, x, moved), overflowed


def _status(own: Array, run: RunState, seen: Evidence, overflowed: Any) -> Array:
    is_bottomless = (run.best_value == -jnp.inf) & restart.is_feasible(run.violation)
    # Noisy values below the target get the steps that they need to prove it.
    is_proving = seen.excess is not None and has_converged(own) & (seen.excess.count > 0)
    return first_true((is_bottomless | overflowed, Status.DIVERGED), (is_proving, Status.RUNNING), otherwise=own)


def _with_step(seen: Evidence, setup: Setup, outcome: Outcome, target: Any) -> Evidence:
    stencil = setup.method.stencil
    if restart.may_stall(setup):
        seen = seen._replace(doubt=evidence.add_pair(seen.doubt, outcome.merits, stencil))
    if seen.excess is None:
        return seen
    rows = outcome.rows[: stencil.num_evals]
    at_iterate = sighted(rows[-1] if stencil.center else jnp.mean(rows, axis=0))
    value = jnp.where(restart.is_feasible(at_iterate.violation), at_iterate.value, jnp.inf)
    return seen._replace(excess=evidence.add_value(seen.excess, value, jnp.asarray(target)))
