"""Running a program: from a first state and a budget to the result."""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jfddfd import _checks
from jfddfd._checkpoint import Checkpoint
from jfddfd._compile import is_concrete
from jfddfd._driver import Watch, drive, raise_failure
from jfddfd._host import HostObjective, Session, open_session
from jfddfd._layout import Layout
from jfddfd._loop import NEVER
from jfddfd._program import Beginning, Program
from jfddfd._restart import Inputs, Problem
from jfddfd._result import Batch, Result, RunState
from jfddfd._status import Status

# The default budget of one restart: this many evaluations for each coordinate, within these limits.
_EVALS_PER_COORDINATE, _LEAST_EVALS, _MOST_EVALS = 20_000, 100_000, 10_000_000


class Budget(NamedTuple):
    """One call's allowance for each restart.

    Attributes:
        steps: The most steps.
        spent: The status of a restart that has taken them all.
        first: Whether the start may be evaluated.
        last: Whether the last iterate may be.
    """

    steps: int
    spent: Status
    first: bool
    last: bool

    @classmethod
    def of(cls, max_evals: Any, max_steps: Any, program: Program, resumed: bool) -> "Budget":
        max_evals = _checks.optional_count("max_evals", max_evals, 0)
        max_steps = _checks.optional_count("max_steps", max_steps, 0)
        if max_evals is None:
            default = int(np.clip(_EVALS_PER_COORDINATE * program.problem.layout.size, _LEAST_EVALS, _MOST_EVALS))
            max_evals = default if max_steps is None else NEVER
        left = min(max_evals, NEVER) - (not resumed)
        affordable = max(left - 1, 0) // program.evals_per_step
        if max_steps is not None and max_steps <= affordable:
            return cls(max_steps, Status.MAX_STEPS, left >= 0, left > 0)
        return cls(affordable, Status.MAX_EVALS, left >= 0, left > 0)


@contextlib.contextmanager
def host_session(fun: Any, args: tuple[Any, ...], others: Any) -> Iterator[Session | None]:
    """A host objective runs in float64 and in a session of its own, unless JAX is tracing the call."""
    if not isinstance(fun, HostObjective) or not is_concrete((args, others)):
        yield None
        return
    with open_session(args) as session, jax.enable_x64(True):
        yield session


def launch(
    program: Program,
    inputs: Inputs,
    beginning: Beginning,
    state: RunState | None,
    budget: Budget,
    watch: Watch,
    session: Session | None,
) -> Result:
    last_step, stopped = _last_step(program, state, budget), Status.RUNNING
    # Tracing and much of compiling use one core, so the short programs compile beside the long one.
    overlap = not program.launched and program.is_local and is_concrete((inputs, beginning, state))
    program.launched = True
    if overlap and state is None and watch.checkpoint is None:
        program.advance.trace(inputs, program.start.compile_ahead(inputs, beginning), last_step, np.int32(0))
    batch = _first_batch(program, inputs, beginning, state, watch.checkpoint)
    finishing = (last_step, budget.last, np.int32(budget.spent))
    if overlap:
        program.finish.compile_ahead(inputs, batch, *finishing, np.int32(stopped))

    if is_concrete((inputs, batch)):
        batch, stopped = drive(program, inputs, batch, last_step, watch, session)
    elif watch.in_use():
        raise ValueError(f"`{watch.in_use()[0]}` needs Python between steps. Call minimize outside jax.jit and vmap.")
    else:
        batch, _ = program.advance(inputs, batch, last_step, np.int32(NEVER))
    restarts, history = program.finish(inputs, batch, *finishing, np.int32(stopped))
    x, fun, best, every = _choose(program.problem.layout, restarts.x, restarts.fun)
    result = Result(x, fun, best, restarts._replace(x=every), history, batch)
    if session is not None:
        # NumPy arrays, because JAX would narrow its own at their first use outside the session.
        result = jax.device_get(result)
        raise_failure(session)
    return _presented(result, program.problem, inputs)


def _first_batch(
    program: Program, inputs: Inputs, beginning: Beginning, state: RunState | None, checkpoint: Checkpoint | None
) -> Batch:
    if state is None and (checkpoint is None or not checkpoint.exists()):
        return program.start(inputs, beginning)
    expected = jax.eval_shape(lambda: program.start(inputs, beginning).run)
    if checkpoint is not None and checkpoint.exists():
        state = checkpoint.load(expected, program.problem.layout.describe())
    assert state is not None

    def shapes(run: RunState) -> Any:
        return jax.tree.structure(run), [(leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(run)]

    if shapes(state._replace(history=None)) != shapes(expected._replace(history=None)):
        raise ValueError("`state` belongs to another problem. Pass it with the same optimizer, shapes and dtypes.")
    return program.resume(inputs, state if shapes(state) == shapes(expected) else state._replace(history=None))


def _last_step(program: Program, state: RunState | None, budget: Budget) -> Any:
    """The step count at which each restart's budget ends. It stops short of overflowing `nfev`."""
    if state is None:
        return np.full(program.restarts, budget.steps, np.int32)
    xp: Any = jnp if _checks.is_traced(state) else np
    room = (NEVER - 1 - xp.asarray(state.nfev)) // program.evals_per_step
    return (xp.asarray(state.nit) + xp.clip(room, 0, budget.steps)).astype(np.int32)


def _choose(layout: Layout, points: Any, values: Any) -> tuple[Any, Any, Any, Any]:
    """The best point, its value and index, and every point. In NumPy if possible: XLA compiles a kernel a leaf."""
    traced = _checks.is_traced((points, values))
    if not traced:
        points, values = jax.device_get((points, values))
    best = values.argmin()
    chosen = layout.unflatten_rows(points[best]), values[best], best, layout.unflatten_rows(points)
    return chosen if traced else jax.device_put(chosen)


def _presented(result: Result, problem: Problem, inputs: Inputs) -> Result:
    """Put the fixed leaves back, and drop the history's unused rows."""
    count, history = len(result.restarts.fun), result.history
    repeated = [
        (jnp if isinstance(leaf, jax.Array) else np).broadcast_to(leaf, (count, *leaf.shape)) for leaf in inputs.fixed
    ]
    every = problem.whole(inputs._replace(fixed=repeated), result.restarts.x)
    if history is not None and not _checks.is_traced(history):
        used = len(np.unique(np.max(np.asarray(history.step), axis=0)))
        history = jax.tree.map(lambda field: np.asarray(field)[:, :used], history)
    return dataclasses.replace(
        result, x=problem.whole(inputs, result.x), restarts=result.restarts._replace(x=every), history=history
    )
