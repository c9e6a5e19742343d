"""From the restarts' outcomes to each problem's answer: its best restart, its derivatives, and a fit's errors."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jfddfd import _checks
from jfddfd._methods.status import Status
from jfddfd._objective.host import HostObjective
from jfddfd._run import errors, implicit
from jfddfd._run.batch import Finished
from jfddfd._run.errors import Errors
from jfddfd._run.implicit import Conditions
from jfddfd._run.job import Job
from jfddfd._run.result import Restarts
from jfddfd._run.site import Site, sites
from jfddfd._space.blocks import Blocks


class Answers(NamedTuple):
    """Each field has a leading axis of problems, even if there is one.

    Attributes:
        index: That of the best restart, among those of all problems.
        x: Its point, as blocks.
        value: The objective there.
        errors: For least squares.
        calls: The evaluations that those took.
    """

    index: Any
    x: Blocks
    value: Any
    errors: Errors | None = None
    calls: Any = 0


def answers(job: Job, finished: Finished, compiled: Callable[..., Any]) -> tuple[Answers, Restarts]:
    """Also the restarts' outcomes, with derivatives. In NumPy where possible: XLA would compile every operation."""
    restarts, index = finished.restarts, _best(finished, max(job.program.problems, 1))
    xp = _checks.library(finished)
    points = restarts.x if job.program.layout.apart else xp.asarray(restarts.x)
    found = Answers(index, x=jax.tree.map(lambda rows: rows[index], points), value=xp.asarray(restarts.fun)[index])
    if job.program.num_residuals:
        rungs = np.linspace(0, 1, job.budget.rungs) if job.budget.rungs > 1 else np.array([0.4])
        where = _sites(job, found.x, index)
        measured, calls = compiled(errors.measure, job.inputs, where, rungs.astype(job.program.layout.dtype))
        # The first call on the host was made before the run, to count the residuals.
        found = found._replace(errors=measured, calls=_checks.library(calls).asarray(calls) + job.program.skips)
    if not _checks.is_traced(job.differentiable):
        return found, restarts

    # Apart, so that a restart which has no derivative does not spoil the answer's.
    x, value = _with_derivatives(job, found.x, found.value, index)
    found = found._replace(x=x, value=value)
    if len(index) < len(restarts.fun):
        x, value = _with_derivatives(job, points, restarts.fun, np.arange(len(restarts.fun), dtype=np.int32))
    if found.errors is not None:
        where = _sites(job, found.x, index)
        found = found._replace(errors=implicit.fit_errors(job.differentiable[0], where, found.errors))
    return found, restarts._replace(x=x, fun=value)


def _best(finished: Finished, problems: int) -> Any:
    xp = _checks.library(finished)
    values = xp.asarray(finished.restarts.fun)
    violations = xp.zeros_like(values) if finished.violations is None else xp.asarray(finished.violations)
    # Under noise a restart that has not reached the target may still end on the luckiest value.
    missed = xp.asarray(finished.restarts.status) != int(Status.TARGET)
    best = xp.lexsort([each.reshape(problems, -1) for each in (values, missed, violations)])[:, 0]
    return best.astype(np.int32) + np.arange(0, len(values), len(values) // problems, dtype=np.int32)


def _sites(job: Job, points: Blocks, index: Any) -> Site:
    problems = index // (job.program.restarts // max(job.program.problems, 1))
    return sites(job.program.layout, points, job.radii, problems)


def _with_derivatives(job: Job, points: Blocks, values: Any, index: Any) -> tuple[Blocks, Any]:
    """For the restarts with these indices."""
    layout, (inputs, starts) = job.program.layout, job.differentiable
    starts = jnp.asarray(layout.joined().convert(starts, layout))
    x, values = implicit.minima(
        _conditions(job), inputs, _sites(job, points, index), starts[index % len(starts)], values
    )
    return layout.convert(x, layout.joined()), values


def _conditions(job: Job) -> Conditions:
    problem, program = job.problem, job.program
    obstacles = {
        "`host_objective`. Write the objective with jax.numpy": isinstance(problem.fun, HostObjective),
        "`constraints`. Only `bounds` are supported": problem.constraints is not None,
        "a `noisy` objective, or one with a `key`. Pass a fixed key through `args`": program.noisy or problem.takes_key,
        "`history` or `record`. Leave them out": program.history is not False,
    }
    moving = {slot.path for found in program.found for slot in found.layout.slots}
    is_masked = program.layout.joined().spread([slot.path not in moving for slot in program.layout.slots]) != 0
    return Conditions(is_masked, obstacle=next((name for name, holds in obstacles.items() if holds), None))
