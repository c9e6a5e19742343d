"""From the restarts' outcomes to the `Result`: each problem's best, its derivatives, the user's trees and signs.

It works in NumPy where it can, since XLA would compile every operation.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jfddfd import _checks
from jfddfd._compile import Compiled
from jfddfd._objective.host import HostObjective
from jfddfd._run.answer import covariance, derivatives
from jfddfd._run.answer.covariance import Covariance
from jfddfd._run.answer.derivatives import Claim, Conditions
from jfddfd._run.answer.site import Site, sites
from jfddfd._run.call.evaluation import Evaluator
from jfddfd._run.call.job import Job
from jfddfd._run.history import History
from jfddfd._run.loops import restart
from jfddfd._run.result import Progress, Restarts, Result
from jfddfd._solvers.status import Status
from jfddfd._space import resolution
from jfddfd._space.blocks import Blocks
from jfddfd._space.layout import MOST_JOINED
from jfddfd._space.leaves import is_array, split
from jfddfd._stored.leaves import plain
from jfddfd.states import RunState

# A fit that has used its budget has converged if a further step would be shorter than this many standard errors.
_SETTLED = 0.01


def result(
    job: Job,
    compiled: Compiled,
    evaluator: Evaluator | None,
    restarts: Restarts,
    violations: Any,
    evidence: dict[str, Any],
    history: History | None,
    state: RunState,
) -> Result:
    """`restarts` has its points as blocks. After an error there is no `evaluator`, and nothing more is evaluated."""
    program, xp = job.program, _checks.library((restarts, violations))
    violations = xp.zeros_like(restarts.fun) if violations is None else xp.asarray(violations)
    index = _best(restarts, violations, max(program.problems, 1))
    points = restarts.x if program.layout.apart else xp.asarray(restarts.x)
    x, value = jax.tree.map(lambda rows: rows[index], points), xp.asarray(restarts.fun)[index]
    if evaluator is None:
        job = job._replace(budget=job.budget._replace(aux=False))
    fit, calls = _fit(job, compiled, evaluator, _sites(job, x, index)) if program.num_residuals else (None, 0)

    is_best = xp.arange(program.restarts, dtype=np.int32).reshape(len(index), -1) == index[:, None]
    more_calls = xp.where(is_best, xp.reshape(calls + job.budget.aux, (-1, 1)), 0).ravel().astype(np.int32)
    restarts = restarts._replace(nfev=xp.asarray(restarts.nfev) + more_calls)
    if fit is not None and job.request.target is None:
        is_settled = (is_best & (xp.asarray(fit.remaining)[:, None] < _SETTLED)).ravel()
        is_spent = xp.asarray(restarts.status) == int(Status.MAX_EVALS)
        restarts = restarts._replace(success=xp.asarray(restarts.success) | (is_spent & is_settled))
    found = Result(x, value, index, restarts, history, plain(state), violations[index], _fit=fit)
    found = dataclasses.replace(found, _evidence=_of_problems(job, evidence, index))
    if _checks.is_traced(job.differentiable):
        found = _with_derivatives(job, found, points)
    if job.host is not None:
        # NumPy arrays, because JAX would narrow its own at their first use outside this call.
        found = jax.device_get(found)
    found = _for_the_user(job, found)
    if evaluator is not None and job.host is not None and job.host.residuals is not None:
        job.host.residuals.warn_of_failures()
    layout = job.objective.layout
    resolution.warn_of_lost_integers(layout, layout.select(found.x), program.space.integer_entries)
    return found if job.host is not None else _on_device(found)


def progress(job: Job, glanced: Progress) -> Progress:
    x, value, sigma, nit, nfev, running, _ = jax.device_get(glanced)
    counts = int(nit.max()), int(nfev.sum(dtype=np.int64)), int(running)
    return Progress(_whole(job, x, job.objective.x0), float(_signed(job, value)), float(sigma), *counts, 0.0)


def trimmed(result: Result) -> Result:
    """Without the rows of the history that only repeat the last."""
    if result.history is None or _checks.is_traced(result.history):
        return result
    steps = np.asarray(result.history.step)
    used = 1 + np.max(np.sum(np.diff(steps) > 0, axis=-1))
    history = jax.tree.map(lambda field: np.take(np.asarray(field), range(used), steps.ndim - 1), result.history)
    return dataclasses.replace(result, history=history)


def _best(restarts: Restarts, violations: Any, problems: int) -> Any:
    """For each problem, the index of its best restart among those of all."""
    xp = _checks.library((restarts, violations))
    values = xp.asarray(restarts.fun)
    # Under noise a restart that has not reached the target may still end on the luckiest value.
    missed = xp.asarray(restarts.status) != int(Status.TARGET)
    best = xp.lexsort([each.reshape(problems, -1) for each in (values, missed, violations)])[:, 0]
    return best.astype(np.int32) + np.arange(0, len(values), len(values) // problems, dtype=np.int32)


def _of_problems(job: Job, evidence: dict[str, Any], index: Any) -> dict[str, Any]:
    """What a result's message, `njev` and `minima` need, with a leading axis of problems."""
    xp = _checks.library((evidence, index, job.radii, job.inputs.tol))
    evidence = jax.tree.map(xp.asarray, evidence)
    if job.program.has_jac:
        warn = functools.partial(jax.debug.callback, _warn_of_jac) if _checks.is_traced(evidence) else _warn_of_jac
        warn(evidence["jac_is_wrong"])
    njev = evidence["njev"].reshape(len(index), -1).sum(axis=1, dtype=np.int32)
    slots, problems = job.objective.layout.slots, np.arange(len(index))
    radii = zip(slots, [xp.asarray(rows).astype(job.program.layout.dtype) for rows in job.radii], strict=True)
    known = {
        "njev": njev,
        "sign": np.full(len(index), -1 if job.objective.maximize else 1, np.int32),
        "tol": xp.full(len(index), job.inputs.tol, np.float32),
        "sigma": {str(slot.index): rows[problems.clip(max=len(rows) - 1)] for slot, rows in radii},
    }
    known["scale"] = evidence["scale"][index] if job.objective.unit is None else _signed(job, evidence["scale"][index])
    return known | {name: evidence[name][index] for name in ("agreements", "stderr")}


def _warn_of_jac(is_wrong: Any) -> None:
    if np.any(is_wrong):
        _checks.warn(
            "`jac` contradicts the objective's values, so differences took its place. Check it with "
            "scipy.optimize.check_grad or jax.test_util.check_grads, or leave it out."
        )


def _sites(job: Job, points: Blocks, index: Any) -> Site:
    problems = index // (job.program.restarts // max(job.program.problems, 1))
    return sites(job.program.layout, points, job.radii, problems)


def _fit(job: Job, compiled: Compiled, evaluator: Evaluator | None, where: Site) -> tuple[Covariance, Any]:
    """For least squares, and the evaluations that it took."""
    if evaluator is None:
        return _without_padding(job, covariance.unknown(job.program, len(where.x))), 0
    budget, inputs = job.budget, job.inputs.for_steps
    shares = covariance.shares(budget.spacings, budget.differences, job.program.layout)
    calls = 1 + budget.differences
    if not job.program.is_stepwise:
        return evaluator.compiled.call(covariance.measure, inputs, where, shares), calls + budget.probes
    query = compiled.call(covariance.query, inputs.blind, where, shares, np.int32(calls))
    reply = evaluator(query)
    fit = compiled.call(covariance.from_reply, inputs.blind, where, shares, query.x, reply.rows)
    return _without_padding(job, fit), (calls if reply.calls is None else reply.calls) + budget.probes


def _without_padding(job: Job, fit: Covariance) -> Covariance:
    fit, count = jax.device_get(fit), int(job.inputs.observations.count)
    return fit._replace(residuals=fit.residuals[:, :count], jacobian=fit.jacobian[:, :count])


def _with_derivatives(job: Job, found: Result, points: Blocks) -> Result:
    """Those of the answer are apart, so that a restart which has none does not spoil them."""
    x, value = _differentiable(job, found.x, found.restarts, found.best)
    each, values = x, value
    if len(found.best) < job.program.restarts:
        each, values = _differentiable(job, points, found.restarts, np.arange(job.program.restarts, dtype=np.int32))
    fit = found._fit and derivatives.fit_covariance(job.differentiable, _sites(job, x, found.best), found._fit)
    return dataclasses.replace(found, x=x, fun=value, restarts=found.restarts._replace(x=each, fun=values), _fit=fit)


def _differentiable(job: Job, points: Blocks, restarts: Restarts, index: Any) -> tuple[Blocks, Any]:
    """For the restarts with these indices."""
    layout, inputs = job.program.layout, job.differentiable
    starts = jnp.asarray(layout.joined().convert(inputs.starts, layout))
    value, success, status = (jnp.asarray(each)[index] for each in (restarts.fun, restarts.success, restarts.status))
    where, claims = _sites(job, points, index), Claim(value, success, is_checked=status != int(Status.TARGET))
    x, values = derivatives.minima(_conditions(job), inputs.for_steps, where, starts[index % len(starts)], claims)
    return layout.convert(x, layout.joined()), values


def _conditions(job: Job) -> Conditions:
    objective, program = job.objective, job.program
    obstacles = {
        "`host_objective`. Write the objective with jax.numpy": isinstance(objective.fun, HostObjective),
        "`constraints`. Only `bounds` are supported": objective.constraints is not None,
        "a `noisy` objective, or one with a `key`. Pass a fixed key through `args`": program.noisy
        or objective.takes_key,
        "`history` or `record`. Leave them out": job.request.history is not False,
    }
    moving = {slot.path for layout in program.chain.layouts for slot in layout.slots}
    is_masked = program.layout.joined().spread([slot.path not in moving for slot in program.layout.slots]) != 0
    return Conditions(is_masked, obstacle=next((name for name, holds in obstacles.items() if holds), None))


def _for_the_user(job: Job, found: Result) -> Result:
    """From blocks and our signs, with a leading axis of problems even if there is one."""
    count, index, state = len(found.best), found.best, found._state
    history, restarts, fit = found.history, found.restarts, found._fit
    restarts = restarts._replace(x=_rows(job, restarts.x), fun=_signed(job, restarts.fun))
    history = history and history._replace(fun=_signed(job, history.fun))
    fit = fit and _fit_for_the_user(job, fit)
    fields = _rows(job, found.x), _signed(job, found.fun), index % (job.program.restarts // count), found.violation, fit
    evidence = found._evidence
    if job.request.group is None:
        x, value, best, violation, fit = _arrays(lambda rows: rows[0], fields)
        evidence = _arrays(lambda rows: rows[0], evidence)
        return Result(x, value, best, restarts, history, state, violation, _aux(job, x, state, best), fit, evidence)
    x, value, best, violation, fit = fields
    restarts, history = _arrays(lambda rows: rows.reshape(count, -1, *rows.shape[1:]), (restarts, history))
    return Result(x, value, best, restarts, history, None, violation, _aux(job, x, state, index), fit, evidence)


def _fit_for_the_user(job: Job, fit: Covariance) -> dict[str, Any]:
    """In the residuals' own unit."""
    if (unit := job.objective.unit) is not None:
        with np.errstate(all="ignore"):
            fit = fit._replace(
                residuals=fit.residuals * unit,
                jacobian=fit.jacobian * unit,
                inverse=fit.inverse / unit / unit,
                gradient=fit.gradient * unit * unit,
                signal=fit.signal * unit,
            )
    return fit._replace(stderr=job.program.layout.joined().tree(fit.stderr))._asdict()


def _on_device(result: Result) -> Result:
    """A JAX objective's result has JAX arrays."""
    names = "x", "fun", "best", "restarts", "violation", "_fit"
    skeleton, arrays = split({name: getattr(result, name) for name in names}, _is_numpy_number)
    return dataclasses.replace(result, **skeleton.fill(jax.device_put(arrays)))


def _rows(job: Job, points: Blocks) -> Any:
    """The user's tree, in which the arrays that stay fixed get the points' leading axis too."""
    count, layout = len(jax.tree.leaves(points)[0]), job.objective.layout

    def repeated(leaf: Any) -> Any:
        return (jnp if isinstance(leaf, jax.Array) else np).broadcast_to(leaf, (count, *leaf.shape))

    fixed = _arrays(repeated, layout.place([0] * len(layout.slots), job.objective.x0), in_numpy=False)
    return _whole(job, points, fixed)


def _arrays(function: Callable[[Any], Any], tree: Any, in_numpy: bool = True) -> Any:
    """`function` of each array of the tree. A small one that is not traced goes `in_numpy`."""

    def one(leaf: Any) -> Any:
        is_small = in_numpy and not _checks.is_traced(leaf) and not _checks.is_typed_key(leaf)
        return function(np.asarray(leaf) if is_small and leaf.size <= MOST_JOINED else leaf)

    skeleton, arrays = split(tree, is_array)
    return skeleton.fill(list(map(one, arrays)))


def _aux(job: Job, x: Any, state: Any, index: Any) -> Any:
    if not job.budget.aux:
        return None
    objective, group = job.objective, job.request.group
    opt_state = jax.tree.map(lambda leaf: leaf[index], state.opt_state)
    if group is None:
        return objective.aux(x, restart.iterate_key(opt_state))
    (skeleton, shared), (x_skeleton, points) = split(objective.args), split(x, is_array)

    def one(points: list[Any], rows: list[Any], opt_state: Any) -> Any:
        args = skeleton.fill([other if own is None else own for own, other in zip(rows, shared, strict=True)])
        return dataclasses.replace(objective, args=args).aux(x_skeleton.fill(points), restart.iterate_key(opt_state))

    return jax.vmap(one)(points, group.rows, opt_state)


def _is_numpy_number(leaf: Any) -> bool:
    return isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind not in "OUSMm"


def _signed(job: Job, values: Any) -> Any:
    """With the user's sign, and for a fit in the user's unit."""
    if (unit := job.objective.unit) is not None:
        return jnp.asarray(values) * unit * unit
    return -_checks.library(values).asarray(values) if job.objective.maximize else values


def _whole(job: Job, x: Blocks, others: Any) -> Any:
    layout = job.program.layout
    return job.objective.layout.place(layout.select(layout.tree(x)), others)
