"""Global minimization of rugged functions from their values alone, in JAX."""

from jfddfd import (
    _pickles,  # noqa: F401
    paper,
    plot,
    problems,
)
from jfddfd._adapters.scipy import scipy_method
from jfddfd._fit.curve_fit import curve_fit
from jfddfd._fit.least_squares import least_squares
from jfddfd._fit.result import Fit
from jfddfd._methods.status import Status
from jfddfd._objective.host import host_objective
from jfddfd._run.history import History
from jfddfd._run.minimize import minimize
from jfddfd._run.result import Progress, Restarts, Result
from jfddfd._run.sweep import SweepResult, sweep
from jfddfd._step.ask_tell import ask, tell
from jfddfd._step.default import adaptive_fd_dfd
from jfddfd._step.gradient import grad, value_and_grad
from jfddfd._step.optimizers import fd_dfd, rad, scale_by_fd_dfd
from jfddfd._step.upgrade import upgrade

__version__ = "0.2.0"

__all__ = [
    "Fit",
    "History",
    "Progress",
    "Restarts",
    "Result",
    "Status",
    "SweepResult",
    "adaptive_fd_dfd",
    "ask",
    "curve_fit",
    "fd_dfd",
    "grad",
    "host_objective",
    "least_squares",
    "minimize",
    "paper",
    "plot",
    "problems",
    "rad",
    "scale_by_fd_dfd",
    "scipy_method",
    "sweep",
    "tell",
    "upgrade",
    "value_and_grad",
]
