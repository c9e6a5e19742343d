"""Going on from a state or a checkpoint, which may be of an earlier format or of a problem that has changed.

Unless the stamp proves that the problem is the same, the best point is evaluated again. If the problem is known to
differ, the search starts anew from there. Otherwise it goes on as an inherited one, and a new search rechecks the
point at which it ends.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfddfd import _checks
from jfddfd._compile import Compiled
from jfddfd._methods.default.plan import Race
from jfddfd._methods.status import Status
from jfddfd._objective.session import Session
from jfddfd._run import batch as batches
from jfddfd._run import restart
from jfddfd._run.batch import Beginning
from jfddfd._run.job import Job, Stored
from jfddfd._run.program import Inputs, Limit, Program
from jfddfd._run.result import Batch, RunState
from jfddfd._run.stamp import Stamp, is_other, proves_same
from jfddfd._space import blocks
from jfddfd._step.chain import find_ours, replace_ours
from jfddfd._step.state import FDDFDState
from jfddfd._step.upgrade import Mismatch, by_name, restored


class _Change(NamedTuple):
    """For each restart: whether a change must be assumed, whether one is known, and whether `sigma` has changed."""

    assumed: Any
    known: Any
    settings: Any


def first_batch(compiled: Compiled, session: Session, job: Job) -> tuple[Batch, Any]:
    """The stored run, and which of its searches are inherited."""
    assert job.stored is not None
    program, now = job.program, job.stamp
    # Nothing is evaluated for this one: it supplies the shapes, and whatever an earlier format lacks.
    fresh = compiled(batches.start, job.inputs, job.beginning._replace(spend=False)).run
    try:
        run = _restored(program, fresh, job.stored, keep_history=job.saved is not None)
    except Mismatch as error:
        raise _refusal(job, str(error)) from None

    then = Stamp.stored(job.stored.get("stamp"), program.restarts)
    other = Stamp(*map(is_other, then, now))
    other_objective = other.objective & ~other.version
    other_settings = _differ(run.settings, fresh.settings)
    if job.saved is not None and np.any(other.space):
        raise _refusal(job, "it has other `bounds`, `integrality` or `maximize`")
    if job.saved is not None and np.any(other_settings):
        raise _refusal(job, "it has another `sigma` or `grid`")

    change = _Change(
        assumed=~proves_same(then, now) | other_settings,
        known=other.space | other_objective,
        settings=other_settings | np.zeros(program.restarts, bool),
    )
    if not _checks.is_traced(change.assumed) and not np.any(change.assumed):
        return compiled(batches.resume, job.inputs, run), False
    # After a checkpoint, an evaluation that repeats an earlier one is not counted, like all others that are repeated.
    counts = job.saved is None
    arguments = job.inputs, run, fresh._replace(history=None), change, job.beginning.spend, counts
    run, changed, inherited = session.checked(compiled(_evaluated_anew, *arguments))
    if job.saved is not None and np.any(other_objective) and (program.noisy or np.any(changed)):
        raise _refusal(job, "the objective or its `args` have changed")
    return compiled(batches.resume, job.inputs, run), inherited


def recheck(
    program: Program, inputs: Inputs, beginning: Beginning, batch: Batch, inherited: Array, limit: Limit
) -> tuple[Batch, Array]:
    """Each inherited search that has ended is followed by a new one. Also says which are still inherited."""
    fresh = batches.start(program, inputs, beginning._replace(spend=False)).run
    runs = batch.run
    has_ended = inherited & (runs.status != int(Status.RUNNING)) & (runs.status != int(Status.MAX_EVALS))
    due = has_ended & (runs.nit < limit.step) & (runs.nfev < limit.evals)
    # Without a step left for that, the end is not vouched for.
    runs = runs._replace(status=jnp.where(has_ended, int(Status.RUNNING), runs.status))

    def one(run: RunState, fresh: RunState, due: Array) -> RunState:
        return blocks.where(due, _anew(run, fresh, run.best_x, rechecks=True), run)

    runs = jax.vmap(one)(runs._replace(history=None), fresh._replace(history=None), due)
    return batches.resume(program, inputs, runs._replace(history=batch.history)), inherited & ~due


def _refusal(job: Job, reason: str) -> ValueError:
    if job.saved is not None:
        return job.saved.refusal(f"belongs to another problem ({reason})")
    return ValueError(f"`state` belongs to another problem: {reason}. Pass it with the same optimizer and shapes.")


def _differ(first: Any, second: Any) -> Any:
    xp = _checks.library((first, second))
    pairs = zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True)
    return xp.any(xp.asarray([False, *(xp.any(xp.not_equal(*pair)) for pair in pairs)]))


def _restored(program: Program, fresh: RunState, stored: Stored, keep_history: bool) -> RunState:
    """A state's history starts again if it has another shape. A checkpoint's would be lost, so it must fit."""
    own = by_name(fresh)

    def part(leaves: Stored, *prefixes: str) -> Stored:
        return {name: leaf for name, leaf in leaves.items() if name.startswith(prefixes)}

    def history_shapes(leaves: Stored) -> dict[str, Any]:
        return {name: np.shape(leaf) for name, leaf in part(leaves, "history/").items()}

    dropped = {"stamp", *(part(stored, "evidence/", "violation").keys() - own.keys())}
    if not keep_history and history_shapes(stored) != history_shapes(own):
        dropped |= history_shapes(stored).keys()
        fresh = fresh._replace(history=None)
    # What an earlier format or another kind of call lacks. It is judged again if the problem has changed.
    lacking = part(own, "evidence/", "violation")
    lacking["evidence/doubt"] = np.zeros(program.restarts, fresh.best_value.dtype)
    stored = lacking | {name: leaf for name, leaf in stored.items() if name not in dropped}
    if stored.get("x", stored.get("x/0", own["nit"])).dtype != program.layout.dtype:
        raise Mismatch(f"its parameters are not {program.layout.dtype}")
    # A step that the last budget cut short is taken again.
    status = stored.get("status", own["status"])
    stored["status"] = _checks.library(status).where(status == int(Status.MAX_EVALS), np.int32(Status.RUNNING), status)
    return restored(fresh, stored, program.setups, program.layout)


def _evaluated_anew(
    program: Program, inputs: Inputs, runs: RunState, fresh: RunState, changes: _Change, spend: Array, counts: Array
) -> tuple[RunState, Array, Array]:
    """The runs with today's value at each best point, whether that value has changed, and which are inherited."""

    def one(run: RunState, fresh: RunState, change: _Change) -> tuple[RunState, Array, Array]:
        old = run.x if program.noisy else run.best_x
        x = inputs.space.clip(old)
        new, calls = restart.evaluate(program, inputs, x, run.opt_state, spend)
        changed = blocks.maxima(jax.tree.map(jnp.not_equal, x, old))[0]
        ended = run.status != int(Status.RUNNING)
        if program.noisy:
            # A search under noise keeps no values, so it can be fed new data at every call.
            anew = changed | change.settings | (change.assumed & ended)
        else:
            changed |= _differs(new.value, run.best_value, run.evidence.scale)
            if new.violation is not None:
                changed |= _differs(new.violation, run.violation, 0.0)
            anew = changed | change.settings | change.known

        judged = run._replace(best_x=new.x, best_value=new.value, violation=new.violation)
        if program.noisy:
            forgotten = judged._replace(evidence=run.evidence._replace(excess=fresh.evidence.excess))
            kept_on = blocks.where(change.known, forgotten, run)
        else:
            kept_on = blocks.where(change.assumed, _doubted(judged), run)
        kept_on = kept_on._replace(x=inputs.space.clip(run.x))
        nfev = run.nfev + jnp.where(counts | anew, calls, 0)
        inherited = change.assumed & ~anew & (ended | ~run.evidence.rechecks) & (not program.noisy)
        begun = _anew(judged, fresh, x, rechecks=False)
        return blocks.where(anew, begun, kept_on)._replace(nfev=nfev), changed, inherited

    new, changed, inherited = program.each(one, runs._replace(history=None), fresh, changes)
    return new._replace(history=runs.history), changed, inherited


def _doubted(run: RunState) -> RunState:
    """That a search once converged at the best point no longer counts."""

    def doubted(ours: FDDFDState) -> FDDFDState:
        return ours._replace(memory=ours.memory.doubted()) if isinstance(ours.memory, Race) else ours

    return run._replace(opt_state=replace_ours(run.opt_state, list(map(doubted, find_ours(run.opt_state)))))


def _anew(run: RunState, fresh: RunState, x: Any, rechecks: bool) -> RunState:
    """A new search from `x`. The counts and the rest of a chain stay, so a run can be fed new data at every call."""
    pairs = zip(find_ours(fresh.opt_state), find_ours(run.opt_state), strict=True)
    ours = [first._replace(count=old.count, key=old.key, stream=old.stream) for first, old in pairs]
    return run._replace(
        x=x,
        status=fresh.status,
        settings=fresh.settings,
        opt_state=replace_ours(run.opt_state, ours),
        evidence=fresh.evidence._replace(
            scale=run.evidence.scale, unit=run.evidence.unit, rechecks=jnp.asarray(rechecks)
        ),
    )


def _differs(now: Array, then: Array, scale: Any) -> Array:
    """By more than the rounding that a batch of another size may bring."""
    eps = float(jnp.finfo(now.dtype).eps)
    rounding = eps**0.5 * jnp.minimum(jnp.abs(now), jnp.abs(then)) + eps * scale
    return (now != then) & ~(jnp.abs(now - then) < rounding)
