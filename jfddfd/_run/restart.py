"""One restart of `minimize`: its start, its step and its outcome. The loop maps these over restarts."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jfddfd import _checks
from jfddfd._directions import random
from jfddfd._methods.method import Goal
from jfddfd._methods.status import Status, first_true, has_converged
from jfddfd._methods.values import Sighting, better, sighted
from jfddfd._run import evidence
from jfddfd._run.history import History
from jfddfd._run.program import Inputs, Program
from jfddfd._run.result import Restarts, RunState
from jfddfd._space import blocks
from jfddfd._space.blocks import Blocks
from jfddfd._space.leaves import zeros_like
from jfddfd._space.space import radii
from jfddfd._step import step as stepping
from jfddfd._step.chain import cast_like, find_ours, replace_ours, update_chain
from jfddfd._step.optimizer import Optimizer, Setup
from jfddfd._step.proposal import Proposal
from jfddfd._step.state import FDDFDState

# A path of this many coordinates can be drawn, so the history keeps it.
_MOST_DRAWN_COORDINATES = 3


def start(
    program: Program, inputs: Inputs, x: Blocks, settings: Any, key: Array, stream: Array, spend: Any
) -> RunState:
    """A restart before its first step. It evaluates the start, if there is an evaluation to `spend`."""
    space, zero = inputs.space, jnp.zeros((), jnp.int32)
    x = space.clip(x)
    with _checks.silent():
        opt_state = program.build(settings).init(program.layout.tree(x))

    def own(index: int, ours: FDDFDState) -> FDDFDState:
        # The memory is made again, because this call's arguments may choose another method.
        fresh = program.setups[index]._replace(sigma=1.0).first_state(0)
        seed = random.fold(random.Seed(*ours.key), key[0], key[1], index)
        return FDDFDState(*ours)._replace(
            key=jnp.stack(seed), stream=stream, memory=fresh.memory, reflected=fresh.reflected
        )

    opt_state = replace_ours(opt_state, [own(*each) for each in enumerate(find_ours(opt_state))])
    value, violation, best_x = evaluate(program, inputs, x, opt_state, spend)
    pinned = space.is_bounded and ~blocks.maxima(jax.tree.map(jnp.less, space.lower, space.upper))[0]
    status = first_true((pinned, Status.CONVERGED), otherwise=Status.RUNNING)
    seen = evidence.begin(x, value, _may_stall(program.setups[-1]) & (status == 0), program.noisy)
    return RunState(
        x, best_x, value, zero, jnp.asarray(spend, jnp.int32), status, settings, opt_state, None, violation, seen
    )


def step(
    program: Program, inputs: Inputs, keys: list[Array], clock: Array, run: RunState, active: Array, last_step: Array
) -> RunState:
    """One step. The caller discards it unless `active`, so a host objective is then not called.

    Every active restart has taken `clock` steps and has these `keys`. They are passed apart from its
    state so that `vmap` leaves them unbatched, and with them what the restarts share.
    """
    layout = program.layout
    goal = Goal(
        tol=inputs.tol,
        precision=inputs.precision,
        insist=~jnp.isnan(inputs.target),
        horizon=last_step,
        unit=run.evidence.unit,
    )
    params, trees = layout.tree(run.x), []
    zeros = zeros_like(params)

    def evaluate_samples(proposal: Proposal) -> Array:
        return proposal.evaluate(lambda tree, key: inputs.objective(layout.select(tree), key, active), program.fuses)

    def take(index: int, optimizer: Optimizer, state: FDDFDState, given: Any, kept: Any) -> Any:
        setup, (best, seen) = program.setup(index, optimizer, inputs.space), kept
        own = setup.space.layout
        # Where the chain hands on the very trees that it got, their blocks need not be joined again.
        x = own.convert(run.x, layout) if given is params else own.blocks(given)
        outcome = stepping.step(
            setup, state, given, x, evaluate_samples, goal, best._replace(x=own.convert(best.x, layout))
        )
        best = better(outcome.least._replace(x=layout.convert(outcome.least.x, own, run.x)), best)
        updates = own.tree(outcome.update, zeros if given is params else zeros_like(given))
        trees.append((updates, own, outcome.update))
        return updates, outcome.state, (best, _with_step(seen, setup, outcome, inputs.target))

    in_step = [ours._replace(count=clock, key=key) for ours, key in zip(find_ours(run.opt_state), keys, strict=True)]
    state, kept = replace_ours(run.opt_state, in_step), (best_of(run), run.evidence)
    updates, opt_state, each_kept = update_chain(program.build(run.settings), zeros, state, params, take, {}, kept)
    best, seen = each_kept[-1]
    for other, _ in each_kept[:-1]:
        best = better(other, best)

    tree, own, update = trees[-1]
    untouched = updates is tree and own == layout
    x = inputs.space.clip(layout.rounded(blocks.add(run.x, update if untouched else layout.blocks(updates))))
    diverged, status = (best.value == -jnp.inf) & _is_feasible(best.violation), find_ours(opt_state)[-1].status
    if not untouched or layout.is_mixed:  # Our own step never overflows the blocks' dtype.
        overflowed = jnp.logical_or(*blocks.maxima(jax.tree.map(jnp.isnan, x), jax.tree.map(jnp.isinf, x)))
        x, diverged = blocks.where(overflowed, run.x, x), diverged | overflowed
    if seen.excess is not None:  # Values below the target get the steps that they need to prove it.
        status = jnp.where(has_converged(status) & (seen.excess.count > 0), int(Status.RUNNING), status)
    pairs = zip(find_ours(opt_state), find_ours(run.opt_state), strict=True)
    opt_state = replace_ours(opt_state, [new._replace(key=old.key) for new, old in pairs])
    return run._replace(
        x=x,
        # The luckiest sample of a noisy objective is of no use, and forming it costs a pass over the parameters.
        best_x=run.best_x if program.noisy else best.x,
        best_value=best.value,
        violation=best.violation,
        evidence=seen,
        nit=run.nit + 1,
        nfev=run.nfev + program.evals_per_step,
        status=first_true((diverged, Status.DIVERGED), otherwise=status),
        opt_state=cast_like(opt_state, run.opt_state),
    )


def finish(
    program: Program, inputs: Inputs, run: RunState, x0: Blocks, spend: Array, spent: Array
) -> tuple[Restarts, Any]:
    """Evaluate the last iterate, which is often better than every sample, and say why the restart stopped.

    Also returns the violation. `spent` is the status of a restart that is still running.
    """
    spend = spend & (program.noisy | ~reached_target(inputs, run))
    last = evaluate(program, inputs, run.x, run.opt_state, spend)
    if program.noisy:
        reached, best = reached_target(inputs, run), blocks.where(spend | (run.nit > 0), last, best_of(run))
        best = best._replace(value=jnp.where(reached, evidence.average(run.evidence.excess), best.value))
    else:
        best = better(last, best_of(run))
        reached = _meets_target(inputs, best)
    failed = jnp.minimum(best.value, run.best_value) == jnp.inf
    stalled = evidence.has_stalled(run.evidence) | _is_frozen(program, inputs, run, x0, best.x)
    status = first_true(
        (failed & (run.nit == 0), spent),
        (failed & _is_feasible(best.violation), Status.NOT_FINITE),
        (~_is_feasible(best.violation), Status.INFEASIBLE),
        (reached, Status.TARGET),
        (run.status == int(Status.RUNNING), spent),
        (has_converged(run.status) & stalled, Status.STALLED),
        otherwise=run.status,
    )
    success = jnp.where(jnp.isnan(inputs.target), has_converged(status), status == int(Status.TARGET))
    return Restarts(best.x, best.value, run.nfev + spend.astype(jnp.int32), run.nit, status, success), best.violation


def evaluate(program: Program, inputs: Inputs, x: Blocks, opt_state: Any, spend: Any) -> Sighting:
    """At the iterate `x`, or as a failure if there is no evaluation to `spend`."""
    x, layout = inputs.space.snap(x), program.layout
    row = inputs.objective(layout.select(layout.tree(x)), iterate_key(opt_state), spend)
    return sighted(jnp.where(spend, row, jnp.inf), x)


def iterate_key(opt_state: Any) -> Array:
    """That of a step number that no step has, so that its noise is new."""
    ours = find_ours(opt_state)[0]
    return random.Stream(ours.key, ours.stream, -1 - ours.count).objective_key()


def best_of(run: RunState) -> Sighting:
    return Sighting(run.best_value, run.violation, run.best_x)


def reached_target(inputs: Inputs, run: RunState) -> Array:
    excess = run.evidence.excess
    return _meets_target(inputs, best_of(run)) if excess is None else evidence.meets(excess, jnp.asarray(inputs.target))


def is_running(inputs: Inputs, run: RunState, last_step: Array) -> Array:
    return (run.status == int(Status.RUNNING)) & ~reached_target(inputs, run) & (run.nit < last_step)


def radius(opt_state: Any) -> Array:
    return blocks.maxima(find_ours(opt_state)[-1].sigma)[0]


def history_row(program: Program, inputs: Inputs, run: RunState) -> History:
    params = program.layout.tree(inputs.space.snap(run.x))
    drawn = params if program.layout.size <= _MOST_DRAWN_COORDINATES else None
    record = None if inputs.record is None else inputs.record(program.layout.select(params))
    return History(run.nit, run.nfev, run.best_value, radius(run.opt_state), drawn, record)


def _is_feasible(violation: Any) -> Array:
    return jnp.asarray(violation is None or violation <= 0)


def _meets_target(inputs: Inputs, best: Sighting) -> Array:
    return (best.value <= jnp.asarray(inputs.target).astype(best.value.dtype)) & _is_feasible(best.violation)


def _may_stall(setup: Setup) -> bool:
    """A plan of attempts judges its own searches, and only mirrored pairs tell a slope from a bowl."""
    stencil = setup.method.stencil
    return setup.method.follow is None and stencil.mirrored and stencil.num_evals > 2


def _with_step(seen: evidence.Evidence, setup: Setup, outcome: stepping.Outcome, target: Any) -> evidence.Evidence:
    stencil = setup.method.stencil
    if _may_stall(setup):
        seen = seen._replace(doubt=evidence.add_pair(seen.doubt, outcome.merits, stencil))
    if seen.excess is None:
        return seen
    rows = outcome.rows[: stencil.num_evals]
    at = sighted(rows[-1] if stencil.center else jnp.mean(rows, axis=0))
    value = jnp.where(_is_feasible(at.violation), at.value, jnp.inf)
    return seen._replace(excess=evidence.add_value(seen.excess, value, jnp.asarray(target)))


def _is_frozen(program: Program, inputs: Inputs, run: RunState, x0: Blocks, x: Blocks) -> Array:
    with _checks.silent():
        first = find_ours(program.build(run.settings).init(program.layout.tree(x0)))[-1]
    space = inputs.space.within(program.found[-1].layout)
    start, end = (space.layout.convert(each, program.layout) for each in (x0, x))
    return evidence.is_frozen(space, radii(first.sigma, space.layout), start, end)
