"""jfddfd as a custom method of `scipy.optimize.minimize`."""

import inspect
import sys
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from jfddfd._objective.host import HostObjective, host_objective
from jfddfd._run.minimize import minimize
from jfddfd._run.result import Progress

_SCIPY_NAMES = {"maxiter": "max_steps", "maxfev": "max_evals", "disp": "progress", "seed": "key", "rng": "key"}
_OUR_NAMES = frozenset(inspect.signature(minimize).parameters) - {"fun", "x0"}
# lmfit counts a few calls that it makes itself.
_LMFIT_OWN_CALLS = 2


def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...] = (),
    *,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    vectorized: bool = False,
    workers: Any = 1,
    **options: Any,
) -> Any:
    """Pass this as `method` to `scipy.optimize.minimize`; it returns an `OptimizeResult`.

    `bounds` is a `Bounds` or a list of (min, max) pairs, and a start outside is clipped. `constraints` are
    SciPy's objects or dicts, and the result's `maxcv` is their largest violation. `callback` is called after every
    step in either of SciPy's forms, and may raise `StopIteration`. `tol` is that of `jfddfd.minimize`.
    The descents use `jac`, unless `fun` is vectorized. `hess` is ignored. `options` holds any keyword of
    `jfddfd.minimize`, `vectorized` and `workers` of `host_objective`, or SciPy's `maxiter`, `maxfev`, `seed`, `rng`
    and `disp`. `status` is a `jfddfd.Status`, so test `success` rather than comparing it with 0.

    Examples:
        >>> import jfddfd, scipy.optimize
        >>> result = scipy.optimize.minimize(
        ...     lambda x: (x[0] - 1) ** 2 + (x[1] - 5) ** 2, [0, 0], method=jfddfd.scipy_method, bounds=[(-3, 3)] * 2
        ... )
        >>> result.x.round(5).tolist()
        [1.0, 3.0]
    """
    import scipy.optimize

    del hess, hessp
    options = {_SCIPY_NAMES.get(name, name): value for name, value in options.items()}
    if "key" in options:
        options["key"] = _as_key(options["key"])
    # SciPy's protocol lets later versions pass more keywords, so an unknown one may not be an error.
    unknown = sorted(name for name in options.keys() - _OUR_NAMES if options.pop(name) is not None)
    if unknown:
        warnings.warn(f"Unknown solver options: {', '.join(unknown)}", scipy.optimize.OptimizeWarning, stacklevel=3)
    if callback is not None:
        options = {"callback": _adapted(callback, scipy.optimize.OptimizeResult), "callback_every": 1, **options}
    objective: Any = fun if isinstance(fun, HostObjective) else host_objective(fun, vectorized, workers)
    x0 = np.asarray(x0, np.float64)
    box = _as_pair(bounds, x0.size)
    x0 = x0 if box is None else np.clip(x0, *box)
    # SciPy's `jac` takes one point, and a string asks for differences.
    jac = None if isinstance(jac, str) or objective.is_vectorized else jac
    result = minimize(objective, x0, args=args, jac=jac, bounds=box, constraints=constraints, **options)
    summary = {name: getattr(result, name) for name in ("success", "status", "message", "nfev", "njev", "nit")}
    summary |= {"maxcv": float(result.violation), **({"aux": result.aux} if options.get("has_aux") else {})}
    return scipy.optimize.OptimizeResult(x=np.array(result.x), fun=float(result.fun), **summary)


def _within_lmfit(*arguments: Any, maxiter: Any = None, **options: Any) -> Any:
    """lmfit aborts a fit at its `max_nfev`, and tells a method only twice that number, as `maxiter`."""
    if maxiter is not None:
        options = {"max_evals": max(maxiter // 2 - _LMFIT_OWN_CALLS, 0), **options}
    return scipy_method(*arguments, **options)


def _name_for_lmfit() -> str:
    """`lmfit.minimize` calls `method.lower()`, and looks the result up in its table of SciPy's methods."""
    if "lmfit.minimizer" in sys.modules:
        sys.modules["lmfit.minimizer"].SCALAR_METHODS.setdefault("jfddfd", _within_lmfit)
    return "jfddfd"


scipy_method.lower = _name_for_lmfit  # type: ignore[attr-defined]


def _as_key(seed: Any) -> Any:
    """SciPy's seeds are also NumPy's generators, or None for a new one each time."""
    if isinstance(seed, np.random.RandomState):
        return int(seed.randint(2**31 - 1))
    if seed is None or isinstance(seed, np.random.Generator | np.random.BitGenerator | np.random.SeedSequence):
        return int(np.random.default_rng(seed).integers(2**31))
    return seed


def _as_pair(bounds: Any, dim: int) -> tuple[Any, Any] | None:
    if bounds is None:
        return None
    if hasattr(bounds, "lb"):
        return np.broadcast_to(bounds.lb, dim), np.broadcast_to(bounds.ub, dim)
    pairs = list(bounds)
    if len(pairs) not in (1, dim) or any(np.shape(pair) != (2,) for pair in pairs):
        raise ValueError(f"`bounds` must be a scipy.optimize.Bounds or {dim} pairs (min, max), got {bounds!r}.")
    pairs *= dim // len(pairs)
    lower = np.array([-np.inf if low is None else low for low, _ in pairs], np.float64)
    return lower, np.array([np.inf if high is None else high for _, high in pairs], np.float64)


def _adapted(callback: Callable[..., Any], result_type: Any) -> Callable[[Progress], None]:
    try:
        wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # Some built-in functions have no signature.
        wants_result = False

    def adapted(progress: Progress) -> None:
        x = np.array(progress.x)
        if wants_result:
            callback(intermediate_result=result_type(x=x, fun=progress.fun, nit=progress.nit, nfev=progress.nfev))
        else:
            callback(x)

    return adapted
