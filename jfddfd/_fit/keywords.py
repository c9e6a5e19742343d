"""The keywords of SciPy's fits, as those of `minimize`."""

import contextlib
import inspect
import math
import types
from collections.abc import Callable
from typing import Any

import numpy as np

from jfddfd import _checks
from jfddfd._run.result import Progress

# These steer SciPy's solvers, and a fit here goes to the dtype's precision without them.
_UNUSED = (
    *("ftol", "xtol", "gtol", "x_scale", "diag", "factor", "diff_step", "epsfcn"),
    *("col_deriv", "jac_sparsity", "tr_solver", "tr_options", "verbose"),
)
# The start, the last point and the answer's Jacobian take about this many more iterations.
_OVERHEAD = 3
# A step of a JAX function has room for central differences in at least this many dimensions.
_LEAST_DIM = 5


def check_solver(method: Any, jac: Any) -> None:
    _checks.choice("method", method, (None, "lm", "trf", "dogbox"))
    if not callable(jac):
        _checks.choice("jac", jac, (None, "2-point", "3-point", "cs"))


def translated(options: dict[str, Any], dim: int, on_host: bool, counts_differences: bool = False) -> dict[str, Any]:
    """`counts_differences` says whether SciPy's limit would count the evaluations for its Jacobians."""
    own = {name: value for name, value in options.items() if name not in _UNUSED}
    for name in ("maxfev", "max_nfev"):
        if limit := _checks.optional_limit(name, own.pop(name, None)):
            own["max_evals"] = _max_evals(limit, dim, on_host, counts_differences)
    if (argument := _scipys_argument(own.get("callback"))) is not None:
        callback = own["callback"]
        own["callback"] = lambda progress: callback(argument(progress))
        own.setdefault("callback_every", 1)
    return own


def _max_evals(limit: int, dim: int, on_host: bool, counts_differences: bool) -> int:
    """Enough for the iterations that SciPy could take. Like MINPACK, a fit measures one Jacobian whatever the limit."""
    if on_host and counts_differences:
        return max(limit, dim + _OVERHEAD)
    iterations = math.ceil(2 * limit / (dim + 1)) if counts_differences else limit
    return (iterations + _OVERHEAD) * (dim + 1 if on_host else 2 * max(dim, _LEAST_DIM) + 1)


class _Point(np.ndarray):
    """The best point, with the fields of a `Progress` as attributes."""

    progress: Progress

    def __getattr__(self, name: str) -> Any:
        if name not in Progress._fields:
            raise AttributeError(name)
        return getattr(self.progress, name)


def _as_point(progress: Progress) -> Any:
    if not hasattr(progress.x, "dtype"):
        return progress
    point = np.array(progress.x).view(_Point)
    point.progress = progress
    return point


def _as_result(progress: Progress) -> Any:
    return types.SimpleNamespace(**progress._asdict(), cost=progress.fun)


def _scipys_argument(callback: Any) -> Callable[[Progress], Any] | None:
    """As in SciPy, the name of a callback's parameter says what it wants."""
    with contextlib.suppress(TypeError, ValueError, StopIteration):
        name = next(iter(inspect.signature(callback).parameters))
        return {"intermediate_result": _as_result, "x": _as_point, "xk": _as_point}.get(name)
    return None
