"""Which restarts get the final check, what it makes of them, and which go on. These functions are compiled."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfddfd._directions.chunks import most_numbers
from jfddfd._optax.chain import find_ours, replace_ours
from jfddfd._optax.optimizer import Setup
from jfddfd._run.call.evaluation import Query, Reply
from jfddfd._run.call.packing import PackedTree
from jfddfd._run.call.program import Batch, Inputs, Limit, Program, over_rows
from jfddfd._run.check import frame as frames
from jfddfd._run.check import probing
from jfddfd._run.check.frame import Frame
from jfddfd._run.check.probing import Probes, Probing, Stage
from jfddfd._run.check.scales import Scales, can_reach, is_free
from jfddfd._run.loops import restart, stopping
from jfddfd._run.loops.ending import Ending, Verdict
from jfddfd._solvers.status import Status, first_true
from jfddfd._solvers.values import differs, evaluated, tolerance
from jfddfd._space import blocks
from jfddfd._space.blocks import Blocks
from jfddfd.states import FDDFDState, RunState

# A search that `tol` ends may be this many times as far from its minimum.
_TOL_REACH = 100.0
# A tile's points take this share of what may be evaluated at once, since the check holds them a dozen times over.
_SHARE = 1 / 128


class Case(NamedTuple):
    """What the check knows of one restart."""

    packed: PackedTree
    ending: Ending
    limit: Limit
    start: Blocks = None


class Check(NamedTuple):
    """One restart's: its state, its evaluations so far, how many it may make, and its problem in a `Group`."""

    probing: Probing
    calls: Array
    allowance: Array
    problem: Any


def tile_size(program: Program) -> int:
    """How many restarts are checked at a time."""
    numbers = probing.num_rows(program.layout.size) * max(program.layout.size, program.num_residuals)
    return int(np.clip(_SHARE * most_numbers(program.device) * program.num_devices // numbers, 1, program.restarts))


def begin(program: Program, inputs: Inputs, cases: Case, index: Array) -> Check:
    """For the tile from the restart with this index."""

    def one(case: Case) -> Check:
        run, answer = case.packed.unpack(), case.ending.answer
        first = _at_start(program, run, case.start)
        scales = Scales.at(answer.x, program, first)
        free = is_free(program, inputs, run, first, scales)
        frame = Frame.around(answer.x, first.x, scales.sizes, free, inputs.space)
        frame = frame if inputs.loss is None else frame.nearby()
        state = probing.begin(frame, answer, run.statistics.scale, case.ending.have(Verdict.DUE), inputs.space)
        # The limit keeps back one evaluation for the last iterate, which has been made.
        allowance = case.limit.evals - run.nfev - case.ending.calls + 1
        return Check(state, calls=jnp.int32(0), allowance=allowance, problem=run.problem)

    return over_rows(one)(_tile(program, inputs, cases, index))


def ask(program: Program, inputs: Inputs, checks: Check) -> tuple[Query, Probes, Array]:
    """Also returns whether any restart has a point."""

    def one(check: Check) -> Probes:
        left = check.allowance - check.calls
        # A JAX objective is computed for every row.
        most = left if program.skips else jnp.where(left < probing.num_rows(program.layout.size), 0, left)
        return probing.ask(check.probing, inputs.space, jnp.maximum(most, 0))

    probes = over_rows(one)(checks)
    keys = jnp.zeros((len(probes.count), 2), jnp.uint32)
    return Query(probes.x, probes.count, keys, checks.problem), probes, jnp.any(probes.count > 0)


def tell(program: Program, inputs: Inputs, checks: Check, probes: Probes, reply: Reply) -> Check:
    def one(check: Check, probes: Probes, reply: Reply) -> Check:
        seen = evaluated(reply.rows if inputs.loss is None else reply.rows[:, :1])
        calls = probes.count if reply.calls is None else reply.calls
        calls = calls if program.skips else jnp.where(probes.count > 0, len(reply.rows), 0)
        new = probing.tell(check.probing, probes, seen, inputs.space)
        return check._replace(probing=new, calls=check.calls + calls)

    return over_rows(one)(checks, probes, reply)


def judged(program: Program, inputs: Inputs, cases: Case, index: Array, checks: Check, may_vary: Array) -> Ending:
    """All endings. `may_vary` says whether the objective takes a key or calls Python, and so may be noisy."""

    def one(case: Case, check: Check) -> Ending:
        ending, state = case.ending, check.probing
        first = _at_start(program, case.packed.unpack(), case.start)
        scales, scale = Scales.at(state.frame.x, program, first), first.statistics.scale
        again = state.value + state.rise_at_answer.astype(state.value.dtype)
        is_allowed = can_reach(state.lowest.x, state.frame.x, program, inputs, first)
        matters = _matters(inputs, state, scales, scale)
        is_unbounded = frames.is_at_the_end(state.lowest, inputs.space) | _has_outrun_dtype(state, scales, scale)
        verdict = first_true(
            (may_vary & differs(again, state.value, scale), Verdict.NOISY),
            (matters & ~is_allowed, Verdict.STUCK),
            (is_unbounded, Verdict.UNBOUNDED),
            (matters, Verdict.LOWER),
            (state.stage != int(Stage.DONE), Verdict.CUT_SHORT),
            # A loss of 0 may be a hinge's minimum. A fit tells of a plateau by an infinite standard error.
            (state.axes.shows_plateau & (state.value != 0) & (inputs.loss is None), Verdict.STUCK),
            otherwise=Verdict.MINIMUM,
        )
        answer = blocks.where(is_allowed, state.lowest, ending.answer)
        new = ending._replace(answer=answer, calls=ending.calls + check.calls, verdict=verdict)
        return blocks.where(ending.verdict == int(Verdict.DUE), new, ending)

    endings = over_rows(one)(_tile(program, inputs, cases, index), checks)
    if tile_size(program) == program.restarts:
        return endings
    return jax.tree.map(lambda old, new: jax.lax.dynamic_update_slice_in_dim(old, new, index, 0), cases.ending, endings)


def _tile(program: Program, inputs: Inputs, cases: Case, index: Array) -> Case:
    """One that would pass the end overlaps restarts that are no longer due."""
    cases, size = cases._replace(start=program.for_each(inputs.starts)), tile_size(program)
    if size == program.restarts:
        return cases
    return jax.tree.map(lambda rows: jax.lax.dynamic_slice_in_dim(rows, index, size), cases)


def going_on(
    program: Program, inputs: Inputs, batch: Batch, endings: Ending, limit: Limit, may_retry: Array
) -> tuple[Batch, Ending]:
    """A restart goes on from a lower point, and after a check for which it had only paused."""

    def one(each: PackedTree, x0: Blocks, ending: Ending, limit: Limit) -> tuple[RunState, Ending]:
        run, answer = each.unpack(), ending.answer
        has_passed, is_running = ending.verdict == int(Verdict.MINIMUM), run.status == int(Status.RUNNING)
        new = run._replace(best_x=answer.x, best_value=answer.value, violation=answer.violation)
        new = new._replace(nfev=run.nfev + ending.calls)
        passed = new._replace(statistics=run.statistics._replace(checked=answer.value))
        new = blocks.where(has_passed, passed, _reopened(program, inputs, new, x0))
        wants_to = ((ending.verdict == int(Verdict.LOWER)) & may_retry) | (has_passed & is_running)
        goes_on = wants_to & stopping.is_running(program, inputs, new, limit)
        opened = ending._replace(calls=jnp.zeros_like(ending.calls), verdict=jnp.int32(Verdict.OPEN))
        return blocks.where(goes_on, (new, opened), (run, ending))

    runs, endings = over_rows(one)(batch.packed, program.for_each(inputs.starts), endings, limit)
    return restart.packed(program, runs._replace(history=batch.history)), endings


def _reopened(program: Program, inputs: Inputs, run: RunState, x0: Blocks) -> RunState:
    """A portfolio keeps what it has found. A lone search whose radius has run out begins again."""

    def reopened(setup: Setup, first: FDDFDState, old: FDDFDState) -> FDDFDState:
        new = setup.reopen(old) if setup.solver.num_searches else restart.continuing(first, old)
        return new._replace(status=first.status, varied=old.varied)

    first = _at_start(program, run, x0)
    ours = list(map(reopened, program.setups, find_ours(first.opt_state), find_ours(run.opt_state)))
    free = is_free(program, inputs, run, first, Scales.at(run.best_x, program, first))
    x, opt_state = jax.tree.map(jnp.where, free, run.best_x, run.x), replace_ours(run.opt_state, ours)
    begun = run._replace(x=x, status=jnp.int32(Status.RUNNING), opt_state=opt_state)
    has_ended = run.status != int(Status.RUNNING)
    statistics = run.statistics._replace(holds_minimum=jnp.asarray(False))
    return blocks.where(has_ended, begun, run)._replace(statistics=statistics)


def _at_start(program: Program, run: RunState, x0: Blocks) -> RunState:
    """With its first iterate and the chain's first state."""
    return run._replace(x=x0, opt_state=restart.first_state(program, x0, run.settings))


def _matters(inputs: Inputs, state: Probing, scales: Scales, scale: Array) -> Array:
    """Whether the lowest point is more than a polish of the answer. Near a value of 0, any gain is a large share."""
    dtype, lowest = scales.travel.dtype, state.lowest
    gain = state.value - lowest.value
    is_polish = (gain <= float(jnp.finfo(dtype).eps) ** 0.5 * scale) & scales.are_near(state.frame.x, lowest.x)

    # `precision` is infinite if the user has chosen `tol`.
    reach = _TOL_REACH * jnp.where(jnp.isinf(inputs.precision), inputs.tol, 0).astype(dtype)
    shift = blocks.subtract(lowest.x, state.frame.x)
    (is_beyond_tol,) = blocks.maxima(jax.tree.map(lambda by, sigma: jnp.abs(by) > reach * sigma, shift, scales.sigma))
    return (gain > tolerance(state.value, dtype)) & ~is_polish & is_beyond_tol


def _has_outrun_dtype(state: Probing, scales: Scales, scale: Array) -> Array:
    """Whether a fall that dwarfs the start has ended only in an overflow, or in a trough too narrow for the dtype."""
    eps, depth = float(jnp.finfo(scales.travel.dtype).eps), -state.value
    in_trough = (eps**0.5 * scales.travel > 1) & (state.axes.steepest_wall.astype(depth.dtype) > 2 * depth)
    at_overflow = (eps * scales.travel > 1) & state.axes.has_failed
    return (eps**0.5 * depth > scale) & (in_trough | at_overflow)
