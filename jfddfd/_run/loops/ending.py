"""The restarts after their steps: each one's answer, and from a verdict on that its outcome. These are compiled."""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jfddfd import _checks
from jfddfd._run.call.evaluation import Query, Reply
from jfddfd._run.call.packing import PackedTree
from jfddfd._run.call.program import Inputs, Limit, Program, over_rows
from jfddfd._run.check.frame import has_run_off
from jfddfd._run.check.probing import usual_evals
from jfddfd._run.loops import stopping
from jfddfd._run.loops.restart import query_at, replied
from jfddfd._run.result import Restarts
from jfddfd._solvers.status import Status, first_true, has_converged
from jfddfd._solvers.values import Evaluated, better, evaluated, index_of_best
from jfddfd._space import blocks
from jfddfd._space.blocks import Blocks
from jfddfd.states import RunState

# A final check adds little to a run that has made this many times its evaluations.
_TIME_FOR_CHECK = 5


class Verdict(enum.IntEnum):
    """What the final check says of a restart's answer."""

    # The restart has steps to take.
    OPEN = 0
    # It has ended, and awaits the check,
    DUE = 1
    # or gets none.
    UNCHECKED = 2
    MINIMUM = 3
    # A point lies lower. It is the answer now.
    LOWER = 4
    # The answer lies on a plateau, or the user's chain does not let it stay.
    STUCK = 5
    UNBOUNDED = 6
    NOISY = 7
    # The budget ended first.
    CUT_SHORT = 8


class Ending(NamedTuple):
    """A restart's answer, the evaluations since its last step, and a `Verdict`. Its state has none of these.

    `stderr` is that of the answer's value, or 0 if that is no average.
    """

    answer: Evaluated
    calls: Array
    verdict: Array
    stderr: Array

    def have(self, verdict: Verdict) -> Any:
        """For each restart, in NumPy outside a trace."""
        return _checks.library(self.verdict).asarray(self.verdict) == int(verdict)


def open_endings(program: Program, restarts: PackedTree) -> Ending:
    run = restarts.unpack()
    verdict = jnp.full_like(run.nfev, int(Verdict.OPEN))
    return Ending(stopping.best_of(run), jnp.zeros_like(run.nfev), verdict, jnp.zeros_like(run.best_value))


def interrupted(program: Program, inputs: Inputs, restarts: PackedTree, unfinished: Any) -> Ending:
    """The endings of restarts that an error has stopped. `unfinished` has the query and the reply so far, if any."""
    endings = open_endings(program, restarts)
    if program.noisy:
        return endings._replace(answer=endings.answer._replace(x=inputs.space.snap(restarts.unpack().x)))
    if unfinished is None:
        return endings

    def one(ending: Ending, x: Blocks, reply: Reply) -> Ending:
        seen = evaluated(reply.rows if inputs.loss is None else reply.rows[:, :1], x)
        lowest = jax.tree.map(lambda each: each[index_of_best(seen)], seen)
        return ending._replace(answer=better(lowest, ending.answer), calls=reply.calls)

    query, reply = unfinished
    return over_rows(one)(endings, query.x, reply)


def last_query(program: Program, inputs: Inputs, restarts: PackedTree, is_ending: Array, spend: Array) -> Query:
    """At the last iterates, which are often better than every sample."""

    def one(each: PackedTree, is_ending: Array) -> Query:
        run = each.unpack()
        return query_at(inputs, run.x, run.opt_state, is_ending & _is_last_wanted(program, inputs, run, spend))

    return over_rows(one)(restarts, is_ending)


def ended(
    program: Program,
    inputs: Inputs,
    restarts: PackedTree,
    endings: Ending | None,
    is_ending: Array,
    reply: Reply,
    spend: Array,
    stopped: Array,
    stderr: Array | None,
) -> Ending:
    """The answers of the restarts that have just ended. `stopped` is the status that has interrupted them, if any."""

    def one(each: PackedTree, old: Ending, is_ending: Array, reply: Reply, stderr: Any) -> Ending:
        run = each.unpack()
        last, calls = replied(inputs, run.x, reply, _is_last_wanted(program, inputs, run, spend))
        answer = _noisy_answer(inputs, run, last) if program.noisy else better(last, stopping.best_of(run))
        stderr = old.stderr if stderr is None else stderr.astype(old.stderr.dtype)
        if program.noisy:
            stderr = jnp.where(stopping.reached_target(inputs, run), stopping.stderr(run.statistics.excess), stderr)
        new = Ending(answer, calls, _first_verdict(program, inputs, run, answer, stopped), stderr)
        return blocks.where(is_ending, new, old)

    endings = open_endings(program, restarts) if endings is None else endings
    return over_rows(one)(restarts, endings, is_ending, reply, stderr)


def finish(
    program: Program, inputs: Inputs, restarts: PackedTree, endings: Ending, limit: Limit, statuses: Array
) -> tuple[Restarts, Any, dict[str, Array]]:
    """Each restart's outcome with its point as blocks, its violation if there are constraints, and its evidence.

    Of `statuses`, one that is still running gets the first at its last step, and the second if it was interrupted.
    """

    def one(each: PackedTree, ending: Ending, limit: Limit) -> tuple[Restarts, Any, dict[str, Array]]:
        run = each.unpack()
        run = run._replace(nfev=run.nfev + ending.calls)
        could_go_on = stopping.is_running(program, inputs, run._replace(status=jnp.int32(Status.RUNNING)), limit)
        spent = first_true(
            (ending.verdict == int(Verdict.OPEN), Status.INTERRUPTED),
            (run.nit >= limit.step, statuses[0]),
            (could_go_on & (statuses[1] != int(Status.RUNNING)), statuses[1]),
            (could_go_on & (ending.verdict == int(Verdict.LOWER)), Status.STALLED),
            otherwise=Status.MAX_EVALS,
        )
        evidence = {name: getattr(run.statistics, name) for name in ("njev", "agreements", "jac_is_wrong", "scale")}
        return (
            _outcome(program, inputs, run, ending, spent),
            ending.answer.violation,
            evidence | {"stderr": ending.stderr},
        )

    return over_rows(one)(restarts, endings, limit)


def _is_last_wanted(program: Program, inputs: Inputs, run: RunState, spend: Array) -> Array:
    return spend & (run.nit > 0) & (program.noisy | ~stopping.reached_target(inputs, run))


def _noisy_answer(inputs: Inputs, run: RunState, last: Evaluated) -> Evaluated:
    answer = blocks.where(run.nit > 0, optax.tree.cast_like(last, stopping.best_of(run)), stopping.best_of(run))
    average = stopping.average(run.statistics.excess)
    return answer._replace(value=jnp.where(stopping.reached_target(inputs, run), average, answer.value))


def _first_verdict(program: Program, inputs: Inputs, run: RunState, answer: Evaluated, stopped: Array) -> Array:
    """The check is for an answer that the solver takes for a minimum. A target is its own check."""
    is_running = (run.status == int(Status.RUNNING)) | (run.status == int(Status.MAX_EVALS))
    # After `time_limit`, a host objective is checked only if that adds little to the time that it has had.
    is_quick = (run.nfev >= _TIME_FOR_CHECK * usual_evals(program.layout.size)) | (not program.calls_python)
    has_time = (stopped == int(Status.RUNNING)) | ((stopped == int(Status.TIME_LIMIT)) & is_quick)
    is_claimed = has_converged(run.status) | (is_running & run.statistics.holds_minimum & has_time)
    is_claimed &= jnp.isfinite(answer.value) & stopping.is_feasible(answer.violation)
    return first_true(
        (~is_claimed | ~jnp.isnan(inputs.target) | program.noisy, Verdict.UNCHECKED),
        (stopping.is_checked(run, answer.value), Verdict.MINIMUM),
        otherwise=Verdict.DUE,
    )


def _outcome(program: Program, inputs: Inputs, run: RunState, ending: Ending, spent: Array) -> Restarts:
    """`spent` is the status of a restart that is still running, or that the final check would send on."""
    answer, verdict = ending.answer, ending.verdict
    reached = stopping.reached_target(inputs, run) if program.noisy else stopping.meets_target(inputs, answer)
    failed, is_feasible = jnp.minimum(answer.value, run.best_value) == jnp.inf, stopping.is_feasible(answer.violation)
    is_unchecked = verdict == int(Verdict.UNCHECKED)
    is_running_off = (verdict != int(Verdict.MINIMUM)) & has_run_off(answer.x, run.statistics.unit)
    has_stalled = is_unchecked & has_converged(run.status) & stopping.has_stalled(run.statistics)
    status = first_true(
        (failed & (run.nit == 0), spent),
        (failed & is_feasible, Status.NOT_FINITE),
        (~is_feasible, Status.INFEASIBLE),
        (verdict == int(Verdict.NOISY), Status.NOISY),
        (reached, Status.TARGET),
        ((verdict == int(Verdict.UNBOUNDED)) | is_running_off, Status.DIVERGED),
        (has_stalled | (verdict == int(Verdict.STUCK)), Status.STALLED),
        (verdict == int(Verdict.CUT_SHORT), Status.MAX_EVALS),
        ((run.status == int(Status.RUNNING)) | (verdict == int(Verdict.LOWER)) | (verdict == int(Verdict.OPEN)), spent),
        otherwise=run.status,
    )
    is_minimum = has_converged(status) if program.noisy else verdict == int(Verdict.MINIMUM)
    success = jnp.where(jnp.isnan(inputs.target), is_minimum, status == int(Status.TARGET))
    return Restarts(x=answer.x, fun=answer.value, nfev=run.nfev, nit=run.nit, status=status, success=success)
