"""Going on from a state or a checkpoint, which may be of an earlier format or of a problem that has changed.

Unless the fingerprint proves that the problem is the same, the best point is evaluated again. If the problem is known
to differ, the search starts anew from there. Otherwise it goes on as an inherited one, and a new search rechecks the
point at which it ends. A checkpoint of a host objective needs neither if its witnesses give their values again.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfddfd import _checks
from jfddfd._compile import Compiled
from jfddfd._optax.chain import find_ours, replace_ours
from jfddfd._run.call.evaluation import Evaluator, Query, Reply
from jfddfd._run.call.job import Job
from jfddfd._run.call.packing import PackedTree
from jfddfd._run.call.program import Batch, Inputs, Limit, Program, over_rows
from jfddfd._run.call.witnesses import Testimony
from jfddfd._run.loops import restart
from jfddfd._solvers.status import Status
from jfddfd._solvers.values import differs
from jfddfd._space import blocks
from jfddfd._stored.fingerprint import Fingerprint, is_other, is_same, proves_same
from jfddfd._stored.leaves import Mismatch, by_name, restored
from jfddfd._stored.migrations import Leaves, prefixed, within
from jfddfd.states import RunState

_WITNESSES = "witnesses/"


class Inheritance(NamedTuple):
    """Which restarts go on with a search that may have been begun on another problem, and a new run to follow it."""

    searches: Any
    fresh: PackedTree


class _Change(NamedTuple):
    """For each restart.

    Attributes:
        assumed: Whether no proof says that the problem is the same.
        vouched: Whether a checkpoint's witnesses do instead.
        known: Whether it is known to differ.
        settings: Whether `sigma` does.
    """

    assumed: Any
    vouched: Any
    known: Any
    settings: Any


def first_batch(job: Job, compiled: Compiled, evaluate: Evaluator, fresh: Batch) -> tuple[Batch, Inheritance | None]:
    """The stored run, which may lack a history."""
    assert job.stored is not None
    program, now, first = job.program, job.fingerprint, fresh.run
    try:
        run = _restored(program, first, job.stored, keep_history=job.saved is not None)
    except Mismatch as error:
        raise _refusal(job, str(error)) from None

    then = Fingerprint.stored(job.stored.get("fingerprint"), program.restarts)
    other = Fingerprint(*map(is_other, then, now))
    other_objective = other.objective & ~other.version
    other_settings = _differ(run.settings, first.settings)
    if job.saved is not None and np.any(other.space):
        raise _refusal(job, "it has other `bounds`, `integrality` or `maximize`")
    if job.saved is not None and np.any(other_settings):
        raise _refusal(job, "it has another `sigma` or `grid`")

    agree, same = _witnesses_agree(job, evaluate, run), Fingerprint(*map(is_same, then, now))
    change = _Change(
        assumed=~proves_same(then, now) | other_settings,
        vouched=same.space & same.optimizer & (agree is True),
        known=other.space | other_objective | (agree is False),
        settings=other_settings | np.zeros(program.restarts, bool),
    )
    batch = compiled.call(restart.packed, run)
    if not _checks.is_traced(change.assumed) and not np.any(change.assumed):
        return batch, None
    inputs, spend = job.inputs.blind.for_steps, np.bool_(job.budget.first)
    reply = evaluate(compiled.call(_query, inputs, batch.packed, spend))
    # After a checkpoint, an evaluation that repeats an earlier one is not counted, like all others that are repeated.
    counts = np.bool_(job.saved is None)
    batch, changed, inherited = compiled.call(_judged, inputs, batch, fresh.packed, change, reply, spend, counts)
    if job.saved is not None and np.any(other_objective) and (program.noisy or np.any(changed)):
        raise _refusal(job, "the objective or its `args` have changed")
    return batch, Inheritance(inherited, fresh.packed)


def recheck(program: Program, batch: Batch, inheritance: Inheritance, limit: Limit) -> tuple[Batch, Inheritance, Array]:
    """Each inherited search that has ended is followed by a new one. Also returns which are."""
    runs, inherited = batch.packed.unpack(), inheritance.searches
    has_ended = inherited & (runs.status != int(Status.RUNNING)) & (runs.status != int(Status.MAX_EVALS))
    due = has_ended & (runs.nit < limit.step) & (runs.nfev < limit.evals)
    # Without a step left for that, the end is not vouched for.
    runs = runs._replace(status=jnp.where(has_ended, int(Status.RUNNING), runs.status))

    def one(run: RunState, fresh: RunState, due: Array) -> RunState:
        return blocks.where(due, _anew(run, fresh, run.best_x, rechecks=True), run)

    runs = jax.vmap(one)(runs, inheritance.fresh.unpack(), due)
    batch = restart.packed(program, runs._replace(history=batch.history))
    return batch, inheritance._replace(searches=inherited & ~due), due


def stored_witnesses(evaluate: Evaluator) -> Leaves:
    """For a checkpoint. They stand in for the proof that a function in Python cannot give."""
    testimony = None if evaluate.program.noisy else evaluate.witnesses.chosen(evaluate.program.layout)
    return {} if testimony is None else prefixed(_WITNESSES, testimony._asdict())


def _witnesses_agree(job: Job, evaluate: Evaluator, run: RunState) -> bool | None:
    """Whether the stored points give their stored rows again, or None if there are none."""
    stored = within(job.stored or {}, _WITNESSES)
    if not stored or not job.program.calls_python or job.program.noisy:
        return None
    testimony = Testimony(**stored)
    rows = evaluate.again(testimony.points)
    return rows.shape == testimony.rows.shape and bool(np.all(testimony.agrees(rows, np.min(run.statistics.scale))))


def _refusal(job: Job, reason: str) -> ValueError:
    if job.saved is not None:
        return job.saved.refusal(f"belongs to another problem ({reason})")
    return ValueError(f"`state` belongs to another problem: {reason}. Pass it with the same optimizer and shapes.")


def _differ(first: Any, second: Any) -> Any:
    xp = _checks.library((first, second))
    pairs = zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True)
    return xp.any(xp.asarray([False, *(xp.any(xp.not_equal(*pair)) for pair in pairs)]))


def _restored(program: Program, fresh: RunState, stored: Leaves, keep_history: bool) -> RunState:
    """A state's history starts again if it has another shape. A checkpoint's would be lost, so it must fit."""
    own = by_name(fresh)

    def part(leaves: Leaves, *prefixes: str) -> Leaves:
        return {name: leaf for name, leaf in leaves.items() if name.startswith(prefixes)}

    def history_shapes(leaves: Leaves) -> dict[str, Any]:
        return {name: np.shape(leaf) for name, leaf in part(leaves, "history/").items()}

    dropped = {
        "fingerprint",
        *part(stored, _WITNESSES),
        *(part(stored, "statistics/", "violation").keys() - own.keys()),
    }
    if not keep_history and history_shapes(stored) != history_shapes(own):
        dropped |= history_shapes(stored).keys()
        fresh = fresh._replace(history=None)
    # What an earlier format or another kind of call lacks. It is judged again if the problem has changed.
    lacking = part(own, "statistics/", "violation")
    lacking["statistics/checked"] = np.full(program.restarts, np.inf, fresh.best_value.dtype)
    lacking["statistics/on_slope"] = np.zeros(program.restarts, fresh.best_value.dtype)
    stored = lacking | {name: leaf for name, leaf in stored.items() if name not in dropped}
    x: Any = stored.get("x", stored.get("x/0", own["nit"]))
    if x.dtype != program.layout.dtype:
        raise Mismatch(f"its parameters are not {program.layout.dtype}")
    # A step that the last budget cut short is taken again.
    status = stored.get("status", own["status"])
    stored["status"] = _checks.library(status).where(status == int(Status.MAX_EVALS), np.int32(Status.RUNNING), status)
    return restored(fresh, stored, [(setup.solver, setup.space.layout) for setup in program.setups], program.layout)


def _stored_point(program: Program, run: RunState) -> Any:
    return run.x if program.noisy else run.best_x


def _query(program: Program, inputs: Inputs, restarts: PackedTree, spend: Array) -> Query:
    def one(run: RunState) -> Query:
        return restart.query_at(inputs, inputs.space.clip(_stored_point(program, run)), run.opt_state, spend)

    return over_rows(one)(restarts.unpack())


def _judged(
    program: Program,
    inputs: Inputs,
    batch: Batch,
    fresh: PackedTree,
    changes: _Change,
    reply: Reply,
    spend: Array,
    counts: Array,
) -> tuple[Batch, Array, Array]:
    """The runs with today's value at each best point, whether that value has changed, and which are inherited."""

    def one(run: RunState, fresh: RunState, change: _Change, reply: Reply) -> tuple[RunState, Array, Array]:
        old = _stored_point(program, run)
        x = inputs.space.clip(old)
        new, calls = restart.replied(inputs, x, reply, spend)
        changed = blocks.maxima(jax.tree.map(jnp.not_equal, x, old))[0]
        ended = run.status != int(Status.RUNNING)
        if program.noisy:
            # A search under noise keeps no values, so it can be fed new data at every call.
            anew = changed | change.settings | (change.assumed & ended)
        else:
            changed |= differs(new.value, run.best_value, run.statistics.scale)
            if new.violation is not None:
                changed |= differs(new.violation, run.violation, 0.0)
            anew = changed | change.settings | change.known

        is_doubted = change.assumed & ~change.vouched
        judged = run._replace(best_x=new.x, best_value=new.value, violation=new.violation)
        if program.noisy:
            forgotten = judged._replace(statistics=run.statistics._replace(excess=fresh.statistics.excess))
            kept_on = blocks.where(change.known, forgotten, run)
        else:
            kept_on = blocks.where(is_doubted, _reopened(program, judged), run)
        kept_on = kept_on._replace(x=inputs.space.clip(run.x))
        nfev = run.nfev + jnp.where(counts | anew, calls, 0)
        inherited = is_doubted & ~anew & (ended | ~run.statistics.rechecks) & (not program.noisy)
        begun = _anew(judged, fresh, x, rechecks=False)
        return blocks.where(anew, begun, kept_on)._replace(nfev=nfev), changed, inherited

    new, changed, inherited = over_rows(one)(batch.packed.unpack(), fresh.unpack(), changes, reply)
    return restart.packed(program, new._replace(history=batch.history)), changed, inherited


def _reopened(program: Program, run: RunState) -> RunState:
    """That a search once converged at the best point no longer counts."""
    ours = [setup.reopen(state) for setup, state in zip(program.setups, find_ours(run.opt_state), strict=True)]
    statistics = run.statistics._replace(
        holds_minimum=jnp.asarray(False), checked=jnp.full_like(run.best_value, jnp.inf)
    )
    return run._replace(opt_state=replace_ours(run.opt_state, ours), statistics=statistics)


def _anew(run: RunState, fresh: RunState, x: Any, rechecks: bool) -> RunState:
    """A new search from `x`. The counts and the rest of a chain stay, so a run can be fed new data at every call."""
    pairs = zip(find_ours(fresh.opt_state), find_ours(run.opt_state), strict=True)
    ours = [restart.continuing(first, old) for first, old in pairs]
    return run._replace(
        x=x,
        status=fresh.status,
        settings=fresh.settings,
        opt_state=replace_ours(run.opt_state, ours),
        statistics=fresh.statistics._replace(
            scale=run.statistics.scale,
            unit=run.statistics.unit,
            njev=run.statistics.njev,
            rechecks=jnp.asarray(rechecks),
        ),
    )
