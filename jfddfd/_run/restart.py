"""One restart of `minimize`: its start and its outcome. The loop maps these over restarts."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jfddfd import _checks
from jfddfd._directions import random
from jfddfd._methods.default.plan import Plan, Race
from jfddfd._methods.status import Status, first_true, has_converged, is_out_of_budget
from jfddfd._methods.values import Sighting, better, sighted
from jfddfd._run import evidence
from jfddfd._run.history import History
from jfddfd._run.program import Inputs, Limit, Program
from jfddfd._run.result import Restarts, RunState
from jfddfd._space import blocks
from jfddfd._space.blocks import Blocks
from jfddfd._space.space import radii
from jfddfd._step.chain import find_ours, replace_ours
from jfddfd._step.optimizer import Setup
from jfddfd._step.state import FDDFDState

# A path of this many coordinates can be drawn, so the history keeps it.
_MOST_DRAWN_COORDINATES = 3


def start(
    program: Program, inputs: Inputs, x: Blocks, settings: Any, key: Array, stream: Array, spend: Any
) -> RunState:
    """A restart before its first step. It evaluates the start, if there is an evaluation to `spend`."""
    space = inputs.space
    x = space.clip(x)
    with _checks.silent():
        opt_state = program.build(settings).init(program.layout.tree(x))

    def own(index: int, ours: FDDFDState) -> FDDFDState:
        # The memory is made again, because this call's arguments may choose another method.
        setup = program.setups[index]
        seed = random.fold(random.Seed(*ours.key), key[0], key[1], index)
        return FDDFDState(*ours)._replace(
            key=jnp.stack(seed), stream=stream, memory=setup.method.init(setup.space.layout)
        )

    opt_state = replace_ours(opt_state, [own(*each) for each in enumerate(find_ours(opt_state))])
    first, calls = evaluate(program, inputs, x, opt_state, spend)
    is_pinned = space.is_bounded and ~blocks.maxima(jax.tree.map(jnp.less, space.lower, space.upper))[0]
    status = first_true((is_pinned, Status.CONVERGED), otherwise=Status.RUNNING)
    is_doubtful = may_stall(program.setups[-1]) & (status == int(Status.RUNNING))
    return RunState(
        x=x,
        best_x=first.x,
        best_value=first.value,
        nit=jnp.zeros((), jnp.int32),
        nfev=calls,
        status=status,
        settings=settings,
        opt_state=opt_state,
        history=None,
        violation=first.violation,
        evidence=evidence.begin(x, first.value, is_doubtful, program.noisy),
    )


def finish(
    program: Program, inputs: Inputs, run: RunState, x0: Blocks, spend: Array, spent: Array
) -> tuple[Restarts, Any]:
    """Evaluate the last iterate, which is often better than every sample, and say why the restart stopped.

    Also returns the violation. `spent` is the status of a restart that is still running.
    """
    spend = spend & (program.noisy | ~reached_target(inputs, run))
    last, calls = evaluate(program, inputs, run.x, run.opt_state, spend)
    if program.noisy:
        reached = reached_target(inputs, run)
        best = blocks.where(spend | (run.nit > 0), last, best_of(run))
        best = best._replace(value=jnp.where(reached, evidence.average(run.evidence.excess), best.value))
    else:
        best = better(last, best_of(run))
        reached = _meets_target(inputs, best)
    failed = jnp.minimum(best.value, run.best_value) == jnp.inf
    stalled = evidence.has_stalled(run.evidence) | _is_frozen(program, inputs, run, x0, best.x)
    status = first_true(
        (failed & (run.nit == 0), spent),
        (failed & is_feasible(best.violation), Status.NOT_FINITE),
        (~is_feasible(best.violation), Status.INFEASIBLE),
        (reached, Status.TARGET),
        (run.status == int(Status.RUNNING), spent),
        (has_converged(run.status) & stalled, Status.STALLED),
        otherwise=run.status,
    )
    converged = has_converged(status) | (is_out_of_budget(status) & _holds_a_minimum(run) & ~stalled)
    outcome = Restarts(
        x=best.x,
        fun=best.value,
        nfev=run.nfev + calls,
        nit=run.nit,
        status=status,
        success=jnp.where(jnp.isnan(inputs.target), converged, status == int(Status.TARGET)),
    )
    return outcome, best.violation


def evaluate(program: Program, inputs: Inputs, x: Blocks, opt_state: Any, spend: Any) -> tuple[Sighting, Array]:
    """At the iterate `x`, or as a failure if there is no evaluation to `spend`. Also returns the calls made."""
    x, layout = inputs.space.snap(x), program.layout
    row = inputs.objective(layout.select(layout.tree(x)), iterate_key(opt_state), spend)
    row, calls = (row[:-1], row[-1]) if program.skips else (row, spend)
    row = row if inputs.loss is None else row[:1]
    return sighted(jnp.where(spend, row, jnp.inf), x), jnp.asarray(calls).astype(jnp.int32)


def races(run: RunState) -> list[Race]:
    """The state of each plan in the chain."""
    return [ours.memory for ours in find_ours(run.opt_state) if isinstance(ours.memory, Race)]


def _holds_a_minimum(run: RunState) -> Any:
    """Whether a search has converged at the best point, although the plan would look further."""
    return jnp.any(jnp.array([race.findings.converged for race in races(run)], bool))


def iterate_key(opt_state: Any) -> Array:
    """That of a step number that no step has, so that its noise is new."""
    ours = find_ours(opt_state)[0]
    return random.Stream(ours.key, ours.stream, -1 - ours.count).objective_key()


def best_of(run: RunState) -> Sighting:
    return Sighting(run.best_value, run.violation, run.best_x)


def reached_target(inputs: Inputs, run: RunState) -> Array:
    excess = run.evidence.excess
    return _meets_target(inputs, best_of(run)) if excess is None else evidence.meets(excess, jnp.asarray(inputs.target))


def is_running(inputs: Inputs, run: RunState, limit: Limit) -> Array:
    is_within_budget = (run.nit < limit.step) & (run.nfev < limit.evals)
    return (run.status == int(Status.RUNNING)) & ~reached_target(inputs, run) & is_within_budget


def radius(opt_state: Any) -> Array:
    return blocks.maxima(find_ours(opt_state)[-1].sigma)[0]


def history_row(program: Program, inputs: Inputs, run: RunState) -> History:
    params = program.layout.tree(inputs.space.snap(run.x))
    drawn = params if program.layout.size <= _MOST_DRAWN_COORDINATES else None
    record = None if inputs.record is None else inputs.record(program.layout.select(params))
    return History(run.nit, run.nfev, run.best_value, radius(run.opt_state), drawn, record)


def is_feasible(violation: Any) -> Array:
    return jnp.asarray(violation is None or violation <= 0)


def _meets_target(inputs: Inputs, best: Sighting) -> Array:
    return (best.value <= jnp.asarray(inputs.target).astype(best.value.dtype)) & is_feasible(best.violation)


def may_stall(setup: Setup) -> bool:
    """A plan of attempts judges its own searches, and only mirrored pairs tell a slope from a bowl."""
    stencil = setup.method.stencil
    return not isinstance(setup.method, Plan) and stencil.mirrored and stencil.num_evals > 2


def _is_frozen(program: Program, inputs: Inputs, run: RunState, x0: Blocks, x: Blocks) -> Array:
    with _checks.silent():
        first = find_ours(program.build(run.settings).init(program.layout.tree(x0)))[-1]
    space = inputs.space.within(program.found[-1].layout)
    start, end = (space.layout.convert(each, program.layout) for each in (x0, x))
    return evidence.is_frozen(space, radii(first.sigma, space.layout), start, end)
