"""Why a run stopped."""

import enum
from typing import Any

import jax.numpy as jnp
from jax import Array


class Status(enum.IntEnum):
    """The reason that a restart stopped. `message` says what to do about it."""

    # Stored states hold these numbers, so they never change.
    RUNNING = 0
    TARGET = 1
    CONVERGED = 2
    RESOLUTION = 3
    MAX_STEPS = 4
    MAX_EVALS = 5
    TIME_LIMIT = 6
    CALLBACK = 7
    FLAT = 8
    NOT_FINITE = 9
    DIVERGED = 10
    STALLED = 11
    INFEASIBLE = 12
    NOISY = 13
    INTERRUPTED = 14

    @property
    def message(self) -> str:
        return _MESSAGES[self]


OR_GO_ON = ", or pass `state` back to go on"
_MESSAGES = {
    Status.RUNNING: "Still running.",
    Status.TARGET: "Reached the target.",
    Status.CONVERGED: "Converged: the values no longer differ, or the radius fell below `tol`.",
    Status.RESOLUTION: "Converged to the resolution of the parameters' dtype; float64 goes further than float32.",
    Status.MAX_STEPS: f"Took `max_steps` steps. Raise it{OR_GO_ON}.",
    Status.MAX_EVALS: f"Used the evaluation budget. Raise `max_evals`{OR_GO_ON}.",
    Status.TIME_LIMIT: f"Reached `time_limit`. Raise it{OR_GO_ON}.",
    Status.CALLBACK: "Stopped by `callback`. Pass `state` back to go on.",
    Status.INTERRUPTED: "Stopped by an error or by Ctrl-C. Pass `state` back to go on.",
    Status.FLAT: "The objective was constant at every sample. Check that it depends on x, or raise `sigma`.",
    Status.NOT_FINITE: "The objective was NaN or infinite at every sample. Check it at `x0`, or start elsewhere.",
    Status.DIVERGED: (
        "Diverged: the objective falls without end, or a step overflowed. Give `bounds`, or lower the learning rate."
    ),
    Status.STALLED: (
        "Stalled on a plateau or a slope, short of any minimum. Start elsewhere, raise `sigma` or `decay`, or use "
        "float64. If a chain holds it back on purpose, give `bounds` or `constraints` instead."
    ),
    Status.NOISY: (
        "The objective is noisy: it gave another value at the same point, so the best value may be a lucky draw. "
        "Pass `noisy=True` to `minimize`, or fix the objective's seed."
    ),
    Status.INFEASIBLE: (
        "No feasible point was found; `x` is the least violating one. Check `constraints`, or raise `max_evals`."
    ),
}


def first_true(*cases: tuple[Any, Any], otherwise: Any) -> Array:
    """The code of the first case whose condition holds."""
    status = jnp.asarray(otherwise, jnp.int32)
    for condition, code in reversed(cases):
        status = jnp.where(condition, jnp.asarray(code, jnp.int32), status)
    return status


def has_converged(status: Array) -> Array:
    return (status == int(Status.CONVERGED)) | (status == int(Status.RESOLUTION))


def is_out_of_budget(status: Any) -> Any:
    return (status == int(Status.MAX_STEPS)) | (status == int(Status.MAX_EVALS)) | (status == int(Status.TIME_LIMIT))
