"""From the program's blocks and signs back to the user's pytrees and signs."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jfddfd import _checks
from jfddfd._objective.problem import Problem
from jfddfd._run import restart
from jfddfd._run.answer import Answers
from jfddfd._run.batch import Finished
from jfddfd._run.job import Job
from jfddfd._run.result import Batch, Progress, Result
from jfddfd._space.blocks import Blocks
from jfddfd._space.layout import MOST_JOINED, Layout
from jfddfd._space.leaves import is_array, split


def progress(problem: Problem, layout: Layout, glanced: Progress) -> Progress:
    x, value, sigma, nit, nfev, running, _ = jax.device_get(glanced)
    counts = int(nit.max()), int(nfev.sum(dtype=np.int64)), int(running)
    return Progress(_whole(problem, layout, x, problem.x0), _signed(problem, float(value)), float(sigma), *counts, 0.0)


def result(job: Job, finished: Finished, found: Answers, batch: Batch, stamps: Any) -> Result:
    """In NumPy where possible: XLA would compile a kernel for each leaf."""
    problem, layout, xp = job.problem, job.program.layout, _checks.library((finished, found))
    restarts, count = finished.restarts, len(found.index)
    violations = xp.zeros_like(restarts.fun) if finished.violations is None else xp.asarray(finished.violations)
    x = _rows(problem, layout, found.x)

    is_best = xp.arange(job.program.restarts, dtype=np.int32).reshape(count, -1) == found.index[:, None]
    more_calls = xp.where(is_best, xp.reshape(found.calls + job.budget.aux, (-1, 1)), 0).ravel().astype(np.int32)
    restarts = restarts._replace(
        x=_rows(problem, layout, restarts.x),
        fun=_signed(problem, xp.asarray(restarts.fun)),
        nfev=xp.asarray(restarts.nfev) + more_calls,
    )
    history = finished.history and finished.history._replace(fun=_signed(problem, xp.asarray(finished.history.fun)))
    errors = found.errors and found.errors._replace(stderr=layout.joined().tree(found.errors.stderr))
    best = found.index % (job.program.restarts // count)
    fields = x, _signed(problem, found.value), best, violations[found.index], errors
    if job.group is None:
        x, value, best, violation, errors = _arrays(lambda rows: rows[0], fields)
        return Result(x, value, best, restarts, history, batch, violation, _aux(job, x, batch, best), stamps, errors)
    x, value, best, violation, errors = fields
    restarts, history = _arrays(lambda rows: rows.reshape(count, -1, *rows.shape[1:]), (restarts, history))
    return Result(x, value, best, restarts, history, None, violation, _aux(job, x, batch, found.index), None, errors)


def trimmed(result: Result) -> Result:
    """Without the rows of the history that only repeat the last."""
    if result.history is None or _checks.is_traced(result.history):
        return result
    steps = np.asarray(result.history.step)
    used = 1 + np.max(np.sum(np.diff(steps) > 0, axis=-1))
    history = jax.tree.map(lambda field: np.take(np.asarray(field), range(used), steps.ndim - 1), result.history)
    return dataclasses.replace(result, history=history)


def on_device(result: Result) -> Result:
    """A JAX objective's result has JAX arrays."""
    names = "x", "fun", "best", "restarts", "violation", "_errors"
    skeleton, arrays = split({name: getattr(result, name) for name in names}, _is_numpy_number)
    return dataclasses.replace(result, **skeleton.fill(jax.device_put(arrays)))


def _rows(problem: Problem, layout: Layout, points: Blocks) -> Any:
    """The user's tree, in which the arrays that stay fixed get the points' leading axis too."""
    count = len(jax.tree.leaves(points)[0])

    def repeated(leaf: Any) -> Any:
        return (jnp if isinstance(leaf, jax.Array) else np).broadcast_to(leaf, (count, *leaf.shape))

    fixed = _arrays(repeated, problem.layout.place([0] * len(layout.slots), problem.x0), in_numpy=False)
    return _whole(problem, layout, points, fixed)


def _arrays(function: Callable[[Any], Any], tree: Any, in_numpy: bool = True) -> Any:
    """`function` of each array of the tree. A small one that is not traced goes `in_numpy`."""

    def one(leaf: Any) -> Any:
        is_small = in_numpy and not _checks.is_traced(leaf) and not _checks.is_typed_key(leaf)
        return function(np.asarray(leaf) if is_small and leaf.size <= MOST_JOINED else leaf)

    skeleton, arrays = split(tree, is_array)
    return skeleton.fill(list(map(one, arrays)))


def _aux(job: Job, x: Any, batch: Batch, index: Any) -> Any:
    if not job.budget.aux:
        return None
    opt_state = jax.tree.map(lambda leaf: leaf[index], batch.run.opt_state)
    if job.group is None:
        return job.problem.aux(x, restart.iterate_key(opt_state))
    (skeleton, shared), (x_skeleton, points) = split(job.problem.args), split(x, is_array)

    def one(points: list[Any], rows: list[Any], opt_state: Any) -> Any:
        args = skeleton.fill([other if own is None else own for own, other in zip(rows, shared, strict=True)])
        return dataclasses.replace(job.problem, args=args).aux(x_skeleton.fill(points), restart.iterate_key(opt_state))

    return jax.vmap(one)(points, job.group.rows, opt_state)


def _is_numpy_number(leaf: Any) -> bool:
    return isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind not in "OUSMm"


def _signed(problem: Problem, values: Any) -> Any:
    return -values if problem.maximize else values


def _whole(problem: Problem, layout: Layout, x: Blocks, others: Any) -> Any:
    return problem.layout.place(layout.select(layout.tree(x)), others)
