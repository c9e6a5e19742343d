"""How many steps and evaluations one call may spend."""

from typing import Any, NamedTuple

import numpy as np

from jfddfd import _checks
from jfddfd._methods.status import Status
from jfddfd._run.program import NEVER, Program
from jfddfd._run.request import Request

# The default budget of one restart: this many evaluations for each coordinate, within these limits.
_EVALS_PER_COORDINATE, _LEAST_EVALS, _MOST_EVALS = 20_000, 100_000, 10_000_000


class Budget(NamedTuple):
    """One call's allowance for each restart.

    Attributes:
        last_step: The step count at which each restart's ends. It stops short of overflowing `nfev`.
        spent: The status of a restart that gets there.
        first: Whether the start may be evaluated.
        last: Whether the last iterate may be.
        aux: Whether the best point may be, for its aux.
    """

    last_step: Any
    spent: Status
    first: bool
    last: bool
    aux: bool

    @classmethod
    def of(cls, request: Request, program: Program, first: bool) -> "Budget":
        """`first` says whether the start needs evaluating."""
        max_evals, max_steps, aux = request.max_evals, request.max_steps, request.has_aux
        if max_evals is None:
            default = int(np.clip(_EVALS_PER_COORDINATE * program.layout.size, _LEAST_EVALS, _MOST_EVALS))
            max_evals = default if max_steps is None else NEVER
        left = min(max_evals, NEVER) - first - aux
        steps, spent = max(left - 1, 0) // program.evals_per_step, Status.MAX_EVALS
        if max_steps is not None and max_steps <= steps:
            steps, spent = max_steps, Status.MAX_STEPS
        last_step = np.broadcast_to(np.int32(steps), program.restarts)
        if (state := request.state) is not None:
            xp = _checks.library(state)
            room = (NEVER - 1 - first - aux - xp.asarray(state.nfev)) // program.evals_per_step
            last_step = (xp.asarray(state.nit) + xp.clip(room, 0, steps)).astype(np.int32)
        return cls(last_step, spent, first=max_evals >= first, last=left > 0, aux=aux and left >= 0)
