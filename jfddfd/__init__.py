"""Global minimization of rugged functions from their values alone, in JAX."""

from jfddfd import (
    paper,
    plot,
    problems,
    states,
)
from jfddfd._adapters.scipy import scipy_method
from jfddfd._fit.curve_fit import curve_fit
from jfddfd._fit.least_squares import least_squares
from jfddfd._fit.result import Fit
from jfddfd._objective.host import HostObjective as _HostObjective
from jfddfd._objective.host import host_objective
from jfddfd._optax.ask_tell import ask, tell
from jfddfd._optax.default import adaptive_fd_dfd
from jfddfd._optax.gradient import grad, value_and_grad
from jfddfd._optax.optimizers import fd_dfd, rad, scale_by_fd_dfd
from jfddfd._optax.upgrade import upgrade
from jfddfd._run.history import History
from jfddfd._run.minima import Minima
from jfddfd._run.minimize import minimize
from jfddfd._run.result import Progress, Restarts, Result
from jfddfd._run.sweep import SweepResult, sweep
from jfddfd._solvers.status import Status
from jfddfd._stored import pickles as _pickles

__version__ = "0.3.0"

__all__ = [
    "Fit",
    "History",
    "Minima",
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
    "states",
    "sweep",
    "tell",
    "upgrade",
    "value_and_grad",
]

# A pickle names a class by its module, and this one will last.
for _type in (Fit, History, Minima, Progress, Restarts, Result, Status, SweepResult):
    _type.__module__ = __name__
_pickles.register(
    *(History, Progress, Restarts, Result, Status, SweepResult, _HostObjective),
    *(states.FDDFDState, states.PairedState, states.RunState),
)
