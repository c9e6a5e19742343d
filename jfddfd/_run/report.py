"""From the program's blocks and signs back to the user's pytrees and signs."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jfddfd import _checks
from jfddfd._methods.status import Status
from jfddfd._objective.problem import Problem
from jfddfd._run import restart
from jfddfd._run.history import History
from jfddfd._run.result import Batch, Progress, Restarts, Result
from jfddfd._space.blocks import Blocks
from jfddfd._space.layout import Layout
from jfddfd._space.leaves import is_array, split


def progress(problem: Problem, layout: Layout, glanced: Progress) -> Progress:
    x, value, sigma, nit, nfev, running, _ = jax.device_get(glanced)
    counts = int(nit.max()), int(nfev.sum(dtype=np.int64)), int(running)
    return Progress(_whole(problem, layout, x, problem.x0), _signed(problem, float(value)), float(sigma), *counts, 0.0)


def result(
    problem: Problem,
    layout: Layout,
    finished: tuple[Restarts, Any, History | None],
    batch: Batch,
    stamps: Any,
    aux: bool,
) -> Result:
    """In NumPy where possible: XLA would compile a kernel for each leaf."""
    (restarts, violations, history), xp = finished, _checks.library(finished)
    values, count = xp.asarray(restarts.fun), len(restarts.fun)
    violations = xp.zeros_like(values) if violations is None else xp.asarray(violations)
    # Under noise a restart that has not reached the target may still end on the luckiest value.
    missed = xp.asarray(restarts.status) != int(Status.TARGET)
    best = xp.lexsort((values, missed, violations))[0]
    points = restarts.x if layout.apart else xp.asarray(restarts.x)
    x = _whole(problem, layout, jax.tree.map(lambda rows: rows[best], points), problem.x0)

    def repeated(leaf: Any) -> Any:
        return (
            (jnp if isinstance(leaf, jax.Array) else np).broadcast_to(leaf, (count, *leaf.shape))
            if is_array(leaf)
            else leaf
        )

    fixed = jax.tree.map(repeated, problem.layout.place([0] * len(layout.slots), problem.x0))
    restarts = restarts._replace(x=_whole(problem, layout, points, fixed), fun=_signed(problem, values))
    if history is not None:
        used = None if xp is jnp else len(np.unique(np.max(np.asarray(history.step), axis=0)))
        history = jax.tree.map(lambda field: xp.asarray(field)[:, :used], history)
        history = history._replace(fun=_signed(problem, history.fun))
    found = None
    if aux:
        found = problem.aux(x, restart.iterate_key(jax.tree.map(lambda leaf: leaf[best], batch.run.opt_state)))
        restarts = restarts._replace(nfev=xp.asarray(restarts.nfev) + (xp.arange(count) == best).astype(np.int32))
    return Result(x, restarts.fun[best], best, restarts, history, batch, violations[best], found, stamps)


def on_device(result: Result) -> Result:
    """A JAX objective's result has JAX arrays."""
    skeleton, arrays = split((result.x, result.fun, result.best, result.restarts, result.violation), _is_numpy_number)
    x, fun, best, restarts, violation = skeleton.fill(jax.device_put(arrays))
    return Result(x, fun, best, restarts, result.history, result._batch, violation, result.aux, result._stamp)


def _is_numpy_number(leaf: Any) -> bool:
    return isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind not in "OUSMm"


def _signed(problem: Problem, values: Any) -> Any:
    return -values if problem.maximize else values


def _whole(problem: Problem, layout: Layout, x: Blocks, others: Any) -> Any:
    return problem.layout.place(layout.select(layout.tree(x)), others)
