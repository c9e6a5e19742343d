"""Going on from a state or a checkpoint, which may be of an earlier format or of a problem that has changed."""

import hashlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfddfd import _checks
from jfddfd._compile import Compiled
from jfddfd._methods.status import Status
from jfddfd._objective.fingerprint import digest, summary
from jfddfd._objective.inspection import calls_python
from jfddfd._run import batch as batches
from jfddfd._run import restart
from jfddfd._run.checkpoint import Checkpoint
from jfddfd._run.program import Inputs, Program
from jfddfd._run.result import Batch, RunState
from jfddfd._space import blocks
from jfddfd._space.layout import Layout
from jfddfd._step.chain import find_ours, replace_ours
from jfddfd._step.upgrade import Mismatch, by_name, restored

Stored = dict[str, Any]


def stamp(inputs: Inputs, maximize: bool) -> np.ndarray:
    """Three words: for the space, for the objective, and for the versions that traced it. 0 means unknown."""
    objective, space = inputs.objective, inputs.space

    def word(plain: Any, arrays: Any = ()) -> int:
        if _checks.is_traced(arrays):
            return 0
        text = repr((plain, [digest(array) for array in jax.tree.leaves(arrays)])).encode()
        return int.from_bytes(hashlib.sha1(text, usedforsecurity=False).digest()[:4]) | 1

    known = not calls_python(objective)
    words = word((space.integers, maximize), space), known and word(summary(objective.code.jaxpr), objective)
    return np.array([*words, word(jax.__version__)], np.uint32)


def stored_settings(stored: Stored, guess: dict[str, Any], layout: Layout) -> dict[str, Any]:
    """The `sigma` of a stored run, for a call that gives none. If it has none that fits, the `guess`."""
    whole: Any = stored.get("settings/sigma")
    if np.ndim(whole) == 1:
        return {"sigma": whole[:1]}
    leaves: list[Any] = [
        stored.get(name) for name in by_name({"settings": {"sigma": layout.place([0] * len(layout.slots))}})
    ]
    if all(
        leaf is not None and all(a in (1, b) for a, b in zip(leaf.shape[:0:-1], slot.shape[::-1], strict=False))
        for leaf, slot in zip(leaves, layout.slots, strict=True)
    ):
        return {"sigma": layout.place([leaf[:1] for leaf in leaves])}
    return guess


def needs_evaluating(stored: Stored, now: np.ndarray) -> bool:
    """Unless the problem is known to be the same, the best point's value may no longer hold."""
    return not (np.all(now) and np.array_equal(_stamp_of(stored), now))


def first_batch(
    compiled: Compiled,
    program: Program,
    inputs: Inputs,
    beginning: batches.Beginning,
    stored: Stored,
    now: np.ndarray,
    checkpoint: Checkpoint | None,
) -> Batch:
    """`stored` came from the `checkpoint`, or else from `state`."""

    def refusal(reason: str) -> ValueError:
        if checkpoint is not None:
            return checkpoint.refusal(f"belongs to another problem ({reason})")
        return ValueError(f"`state` belongs to another problem: {reason}. Pass it with the same optimizer and shapes.")

    # Nothing is evaluated for this one: it supplies the shapes, and whatever an earlier format lacks.
    fresh = compiled(batches.start, inputs, beginning._replace(spend=False)).run
    try:
        run = _restored(program, fresh, stored, keep_history=checkpoint is not None)
    except Mismatch as error:
        raise refusal(str(error)) from None

    then = _stamp_of(stored)
    differs = (then != now) & (then != 0) & (now != 0)
    other_space, other_objective = differs[0], differs[1] and not differs[2]
    pairs = zip(*map(jax.tree.leaves, (run.settings, fresh.settings)), strict=True)
    other_settings = any(not _checks.is_traced(pair) and not np.array_equal(*pair) for pair in pairs)
    if checkpoint is not None and (other_space or other_settings):
        raise refusal(
            "it has other `bounds`, `integrality` or `maximize`" if other_space else "it has another `sigma` or `grid`"
        )
    if needs_evaluating(stored, now) or other_settings:
        flags = np.array([other_space or other_objective, other_settings, checkpoint is None])
        run, changed = compiled(_evaluated_anew, inputs, run, fresh._replace(history=None), beginning.spend, flags)
        if checkpoint is not None and other_objective and (program.noisy or np.any(changed)):
            raise refusal("the objective or its `args` have changed")
    return compiled(batches.resume, inputs, run)


def _stamp_of(stored: Stored) -> np.ndarray:
    words = stored.get("stamp")
    return np.zeros(3, np.uint32) if words is None or _checks.is_traced(words) else np.asarray(words)[0]


def _restored(program: Program, fresh: RunState, stored: Stored, keep_history: bool) -> RunState:
    """A state's history starts again if it has another shape. A checkpoint's would be lost, so it must fit."""
    own = by_name(fresh)

    def part(leaves: Stored, *prefixes: str) -> Stored:
        return {name: leaf for name, leaf in leaves.items() if name.startswith(prefixes)}

    dropped = {"stamp", *(part(stored, "evidence/", "violation").keys() - own.keys())}
    shapes = [{name: np.shape(leaf) for name, leaf in part(each, "history/").items()} for each in (stored, own)]
    if not keep_history and shapes[0] != shapes[1]:
        dropped, fresh = dropped | shapes[0].keys(), fresh._replace(history=None)
    # What format 1 or another kind of call lacks. It is judged again if the problem has changed.
    ones = np.ones(program.restarts, fresh.best_value.dtype)
    lacking = part(own, "evidence/", "violation") | {"evidence/scale": ones, "evidence/doubt": 0 * ones}
    stored = lacking | {name: leaf for name, leaf in stored.items() if name not in dropped}
    if stored.get("x", stored.get("x/0", own["nit"])).dtype != program.layout.dtype:
        raise Mismatch(f"its parameters are not {program.layout.dtype}")
    return restored(fresh, stored, [setup.space.layout for setup in program.setups], program.layout)


def _evaluated_anew(
    program: Program, inputs: Inputs, runs: RunState, fresh: RunState, spend: Array, flags: Array
) -> tuple[RunState, Array]:
    """Evaluate each best point again, and say if it has changed. Where it has, the search starts again from there.

    `flags` says whether the problem is known to differ, whether the settings do, and whether an evaluation that only
    repeats an earlier one counts. After a checkpoint it does not, like all others that are repeated.
    """
    other_problem, other_settings, counts = flags

    def one(run: RunState, fresh: RunState) -> tuple[RunState, Array]:
        old = run.x if program.noisy else run.best_x
        x = inputs.space.clip(old)
        new = restart.evaluate(program, inputs, x, run.opt_state, spend)
        changed = blocks.maxima(jax.tree.map(jnp.not_equal, x, old))[0]
        if not program.noisy:
            for now, then in zip(*map(jax.tree.leaves, (new[:2], restart.best_of(run)[:2])), strict=True):
                changed |= _differs(now, then, run.evidence.scale)
        again = changed | other_settings | (other_problem & (run.status != int(Status.RUNNING)))
        # The count and the rest of a chain stay, so that a run can be fed new data at every call.
        kept = [
            first._replace(count=ours.count, key=ours.key, stream=ours.stream)
            for first, ours in zip(find_ours(fresh.opt_state), find_ours(run.opt_state), strict=True)
        ]
        begun = fresh._replace(x=x, nit=run.nit, opt_state=replace_ours(run.opt_state, kept))
        begun = begun._replace(evidence=fresh.evidence._replace(scale=run.evidence.scale))
        judged = {"best_x": new.x, "best_value": new.value, "violation": new.violation}
        kept_on = run._replace(x=inputs.space.clip(run.x), evidence=run.evidence._replace(excess=fresh.evidence.excess))
        kept_on = blocks.where(other_problem, kept_on._replace(**judged), run._replace(x=kept_on.x))
        nfev = run.nfev + (spend & (counts | again)).astype(jnp.int32)
        return blocks.where(again, begun._replace(**judged), kept_on)._replace(nfev=nfev), changed

    new, changed = program.each(one, runs._replace(history=None), fresh)
    return new._replace(history=runs.history), changed


def _differs(now: Array, then: Array, scale: Array) -> Array:
    """By more than the rounding that a batch of another size may bring."""
    eps = float(jnp.finfo(now.dtype).eps)
    rounding = eps**0.5 * jnp.minimum(jnp.abs(now), jnp.abs(then)) + eps * scale
    return (now != then) & ~(jnp.abs(now - then) < rounding)
