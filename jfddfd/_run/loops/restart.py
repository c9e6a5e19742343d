"""The restarts before and after their steps, and a glance at them in between. These functions are compiled.

Where one needs the objective, it comes as a pair: the query, and what is made of the reply.
"""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jfddfd import _checks, _meshes
from jfddfd._directions import random
from jfddfd._optax.chain import find_ours, replace_ours
from jfddfd._run import history as histories
from jfddfd._run.call.evaluation import Query, Reply
from jfddfd._run.call.packing import PackedTree, pack
from jfddfd._run.call.program import Batch, Inputs, Limit, Program, over_rows
from jfddfd._run.check.frame import has_run_off
from jfddfd._run.check.probing import usual_evals
from jfddfd._run.history import History
from jfddfd._run.loops import stopping
from jfddfd._run.result import Progress, Restarts
from jfddfd._solvers.status import Status, first_true, has_converged
from jfddfd._solvers.values import Evaluated, better, evaluated, index_of_best
from jfddfd._space import blocks
from jfddfd._space.blocks import Blocks
from jfddfd.states import FDDFDState, RunState

# A path of this many coordinates can be drawn, so the history keeps it.
_MOST_DRAWN_COORDINATES = 3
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
    """A restart's answer, the evaluations since its last step, and a `Verdict`. Its state has none of these."""

    answer: Evaluated
    calls: Array
    verdict: Array

    def have(self, verdict: Verdict) -> Any:
        """For each restart, in NumPy outside a trace."""
        return _checks.library(self.verdict).asarray(self.verdict) == int(verdict)


def first_query(program: Program, inputs: Inputs, spend: Array) -> Query:
    """At the starts, if there is an evaluation to `spend`."""

    def one(x: Blocks, settings: Any, stream: Array) -> Query:
        return query_at(inputs, inputs.space.clip(x), _seeded_state(program, inputs, x, settings, stream), spend)

    return over_rows(one)(*_beginnings(program, inputs))


def start(program: Program, inputs: Inputs, reply: Reply, spend: Array) -> Batch:
    """The restarts before their first step, without a history."""
    space = inputs.space

    def one(x: Blocks, settings: Any, stream: Array, problem: Any, reply: Reply) -> PackedTree:
        x = space.clip(x)
        first, calls = replied(inputs, x, reply, spend)
        is_pinned = space.is_bounded and ~blocks.maxima(jax.tree.map(jnp.less, space.lower, space.upper))[0]
        run = RunState(
            x=x,
            best_x=first.x,
            best_value=first.value,
            nit=jnp.zeros((), jnp.int32),
            nfev=calls,
            status=first_true((is_pinned, Status.CONVERGED), otherwise=Status.RUNNING),
            settings=settings,
            opt_state=_seeded_state(program, inputs, x, settings, stream),
            history=None,
            violation=first.violation,
            statistics=stopping.begin(x, first.value, jnp.logical_not(is_pinned), program.noisy),
            problem=problem,
        )
        return pack(run, program.most_packed)

    return _placed(program, over_rows(one)(*_beginnings(program, inputs), program.problem_of_each, reply), None)


def packed(program: Program, run: RunState) -> Batch:
    return _placed(
        program, jax.vmap(lambda each: pack(each, program.most_packed))(run._replace(history=None)), run.history
    )


def with_history(rows: int, program: Program, inputs: Inputs, restarts: PackedTree) -> Batch:
    """With a new history of at most so many rows, or as many as suit it if that is 0."""
    first = history_rows(program, inputs, restarts)
    program.check_memory(jax.tree.map(lambda field: jax.ShapeDtypeStruct((rows, *field.shape[1:]), field.dtype), first))
    return _placed(program, restarts, histories.start(first, rows))


def history_rows(program: Program, inputs: Inputs, restarts: PackedTree) -> History:
    def one(each: PackedTree) -> History:
        run = each.unpack()
        params = program.layout.tree(inputs.space.snap(run.x))
        drawn = params if program.layout.size <= _MOST_DRAWN_COORDINATES else None
        record = None if inputs.record is None else inputs.record(program.layout.select(params))
        return History(run.nit, run.nfev, run.best_value, _radius(run.opt_state), drawn, record)

    return jax.vmap(one)(restarts)


def whole_history(program: Program, inputs: Inputs, batch: Batch) -> History:
    assert batch.history is not None
    return histories.read(batch.history, history_rows(program, inputs, batch.packed))


def glance(program: Program, inputs: Inputs, restarts: PackedTree, limit: Limit) -> Progress:
    """`x` is still blocks, and `nit` and `nfev` are for each restart."""
    run = restarts.unpack()
    best = index_of_best(stopping.best_of(run))
    x = inputs.space.snap(jax.tree.map(lambda block: block[best], run.x if program.noisy else run.best_x))
    sigma = jax.vmap(_radius)(run.opt_state)
    running = jnp.sum(stopping.is_running(program, inputs, run, limit))
    return Progress._make((x, run.best_value[best], sigma[best], run.nit, run.nfev, running, 0.0))


def open_endings(program: Program, restarts: PackedTree) -> Ending:
    run = restarts.unpack()
    return Ending(stopping.best_of(run), jnp.zeros_like(run.nfev), jnp.full_like(run.nfev, int(Verdict.OPEN)))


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
) -> Ending:
    """The answers of the restarts that have just ended. `stopped` is the status that has interrupted them, if any."""

    def one(each: PackedTree, old: Ending, is_ending: Array, reply: Reply) -> Ending:
        run = each.unpack()
        last, calls = replied(inputs, run.x, reply, _is_last_wanted(program, inputs, run, spend))
        answer = _noisy_answer(inputs, run, last) if program.noisy else better(last, stopping.best_of(run))
        return blocks.where(
            is_ending, Ending(answer, calls, _first_verdict(program, inputs, run, answer, stopped)), old
        )

    endings = open_endings(program, restarts) if endings is None else endings
    return over_rows(one)(restarts, endings, is_ending, reply)


def finish(
    program: Program, inputs: Inputs, restarts: PackedTree, endings: Ending, limit: Limit, statuses: Array
) -> tuple[Restarts, Any]:
    """Each restart's outcome with its point as blocks, and its violation if there are constraints.

    Of `statuses`, one that is still running gets the first at its last step, and the second if it was interrupted.
    """

    def one(each: PackedTree, ending: Ending, limit: Limit) -> tuple[Restarts, Any]:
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
        return _outcome(program, inputs, run, ending, spent), ending.answer.violation

    return over_rows(one)(restarts, endings, limit)


def query_at(inputs: Inputs, x: Blocks, opt_state: Any, is_wanted: Any) -> Query:
    return Query.at(inputs.space.snap(x), is_wanted, iterate_key(opt_state))


def replied(inputs: Inputs, x: Blocks, reply: Reply, was_wanted: Any) -> tuple[Evaluated, Array]:
    """The point of `query_at`, as a failure if it was not wanted, and the calls that it took."""
    row = reply.rows[0] if inputs.loss is None else reply.rows[0, :1]
    calls = jnp.asarray(was_wanted if reply.calls is None else reply.calls).astype(jnp.int32)
    return evaluated(jnp.where(was_wanted, row, jnp.inf), inputs.space.snap(x)), calls


def iterate_key(opt_state: Any) -> Array:
    """That of a step number that no step has, so that its noise is new."""
    ours = find_ours(opt_state)[0]
    return random.Stream(ours.key, ours.stream, -1 - ours.count).objective_key()


def first_state(program: Program, x: Blocks, settings: Any) -> Any:
    """The chain's, in which each of ours has the solver that this call's arguments choose."""
    with _checks.silent():
        opt_state = program.build(settings).init(program.layout.tree(x))
    pairs = zip(program.setups, find_ours(opt_state), strict=True)
    return replace_ours(opt_state, [setup.for_run(ours) for setup, ours in pairs])


def continuing(first: FDDFDState, old: FDDFDState) -> FDDFDState:
    """A first state that goes on with the old one's count and random stream."""
    return first._replace(count=old.count, key=old.key, stream=old.stream)


def _beginnings(program: Program, inputs: Inputs) -> tuple[Blocks, Any, Array]:
    """Each restart's start, settings and random stream."""
    settings = jax.tree.map(lambda leaf: jnp.repeat(leaf, program.restarts // len(leaf), axis=0), inputs.settings)
    streams = jnp.arange(program.restarts, dtype=jnp.uint32) % inputs.num_streams
    return program.for_each(inputs.starts), settings, streams


def _seeded_state(program: Program, inputs: Inputs, x: Blocks, settings: Any, stream: Array) -> Any:
    def own(index: int, ours: FDDFDState) -> FDDFDState:
        seed = random.fold(random.Seed(*ours.key), inputs.key[0], inputs.key[1], index)
        return ours._replace(key=jnp.stack(seed), stream=stream)

    opt_state = first_state(program, x, settings)
    return replace_ours(opt_state, [own(*each) for each in enumerate(find_ours(opt_state))])


def _placed(program: Program, restarts: PackedTree, history: History | None) -> Batch:
    return program.placed(_meshes.varying(Batch(restarts, history), _meshes.varying_axes(restarts)))


def _radius(opt_state: Any) -> Array:
    return blocks.maxima(find_ours(opt_state)[-1].sigma)[0]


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
