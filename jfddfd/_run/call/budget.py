"""How many steps and evaluations one call may spend."""

from typing import NamedTuple

import numpy as np

from jfddfd import _checks
from jfddfd._run.call.program import NEVER, Limit, Program
from jfddfd._run.call.request import Request
from jfddfd._run.call.witnesses import EVALS_PER_REPEAT, NUM_WITNESSES
from jfddfd._solvers.status import Status

# The default budget of one restart: this many evaluations for each coordinate, within these limits.
_EVALS_PER_COORDINATE, _LEAST_EVALS, _MOST_EVALS = 20_000, 100_000, 10_000_000
# The Jacobian of a fit is measured at this many spacings, if that takes no more than this share of the budget.
_SPACINGS, _JACOBIANS_SHARE = 6, 0.1
# Under noise the answer's value is an average that takes this share of the budget, up to so many evaluations.
_AVERAGED_SHARE, _MOST_AVERAGED = 0.015, 64


class Budget(NamedTuple):
    """One call's allowance for each restart.

    Attributes:
        limit: Where each restart's steps end. It stops short of overflowing `nfev`.
        spent: The status of a restart that gets to its last step.
        first: Whether the start may be evaluated.
        last: Whether the last iterate may be.
        aux: Whether the best point may be, for its aux.
        spacings: For least squares, the number of difference steps at which the answer's Jacobian may be measured.
        differences: The evaluations of all those.
        probes: Whether a fit's residuals were evaluated before the run, for their number or their unit.
        repeats: The evaluations that may be made again, to see whether a host objective is noisy.
        averaged: How many evaluations of the last iterate make its value.
    """

    limit: Limit
    spent: Status
    first: bool
    last: bool
    aux: bool
    spacings: int
    differences: int
    probes: bool
    repeats: int
    averaged: int

    @classmethod
    def of(cls, request: Request, program: Program, first: bool, probes: bool) -> "Budget":
        """`first` says whether the start needs evaluating."""
        max_evals = _max_evals(request, program.layout.size)
        spacings, differences = _for_jacobian(request, program.layout.size, max_evals)
        # A host objective's value at the answer is remembered.
        kept = differences + probes + (differences > 0 and not program.skips)
        if differences and max_evals <= kept:
            raise ValueError(f"`max_evals` must be more than the {kept} that the Jacobian takes, got {max_evals}.")
        repeats = min(NUM_WITNESSES, max_evals // EVALS_PER_REPEAT) if program.skips and program.calls_python else 0
        averaged = _averaged(request, program, max_evals)
        kept += repeats + averaged - 1
        left = max_evals - first - request.has_aux - kept
        # A step that may skip rows costs at least one evaluation, unless it only meets known points.
        step_cost = 1 if program.varies else program.evals_per_step
        steps, spent = max(left - 1, 0) // step_cost, Status.MAX_EVALS
        if request.max_steps is not None and request.max_steps <= steps:
            steps, spent = request.max_steps, Status.MAX_STEPS

        nit, nfev = (0, 0) if request.state is None else (request.state.nit, request.state.nfev)
        xp = _checks.library((nit, nfev))
        room = NEVER - 1 - first - request.has_aux - kept - xp.asarray(nfev)
        last_step = xp.asarray(nit) + xp.clip(room // step_cost, 0, steps)
        last_eval = xp.asarray(nfev) + first + xp.clip(room, 0, max(left - 1, 0))
        if request.group is not None:
            is_used = np.arange(program.restarts) < request.group.used * (program.restarts // program.problems)
            last_step = np.where(is_used, last_step, 0)
        # Broadcasting takes no memory, and a number of restarts that cannot fit is refused only later.
        limit = Limit(*(xp.broadcast_to(each.astype(np.int32), program.restarts) for each in (last_step, last_eval)))
        aux = request.has_aux and left >= 0
        return cls(limit, spent, max_evals >= first, left > 0, aux, spacings, differences, probes, repeats, averaged)


def _averaged(request: Request, program: Program, max_evals: int) -> int:
    if not program.noisy:
        return 1
    evals = max_evals if request.max_steps is None else min(max_evals, request.max_steps * program.evals_per_step)
    return int(np.clip(_AVERAGED_SHARE * evals, 1, _MOST_AVERAGED))


def _for_jacobian(request: Request, dim: int, max_evals: int) -> tuple[int, int]:
    """The spacings, and their evaluations. On a tight budget a host objective's differences are one-sided."""
    if request.loss is None:
        return 0, 0
    share = _JACOBIANS_SHARE * max_evals
    spacings = _SPACINGS if 2 * dim * _SPACINGS <= share else 1
    return spacings, dim if request.skips and 2 * dim > share else 2 * dim * spacings


def _max_evals(request: Request, dim: int) -> int:
    if request.max_evals is not None:
        return min(request.max_evals, NEVER)
    default = int(np.clip(_EVALS_PER_COORDINATE * dim, _LEAST_EVALS, _MOST_EVALS))
    return default if request.max_steps is None else NEVER
