"""`curve_fit`, with SciPy's arguments."""

import contextlib
import dataclasses
import functools
import math
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jfddfd import _checks
from jfddfd._fit import data as reading
from jfddfd._fit import keywords, least_squares, model, structure
from jfddfd._fit.data import Data
from jfddfd._fit.model import Place
from jfddfd._fit.result import Fit
from jfddfd._objective.host import HostObjective
from jfddfd._objective.host_rows import beside_the_host
from jfddfd._run import many, salvage
from jfddfd._run.result import Result
from jfddfd._solvers.status import OR_GO_ON, Status

# MINPACK's codes for convergence and for the end of the budget.
_FOUND, _NOT_FOUND = 1, 5


def curve_fit(
    f: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: Any = (-np.inf, np.inf),
    method: str | None = None,
    jac: Any = None,
    *,
    full_output: bool = False,
    nan_policy: str | None = None,
    **options: Any,
) -> tuple[Any, ...]:
    """Like `scipy.optimize.curve_fit`, but it looks for the best fit and not the nearest.

    Args:
        f: The model `f(xdata, *parameters)`, in NumPy or JAX.
        xdata: The independent variable, several as rows, or any object that `f` understands. Datasets share it.
        ydata: The observations. Further leading axes are so many datasets.
        p0: A first guess, which may have such axes too. By default 1, or a point within `bounds`.
        sigma: The standard deviations of `ydata`, or its covariance matrix.
        absolute_sigma: Whether `sigma` is taken as it is. Otherwise it is rescaled to match the residuals.
        check_finite: Whether NaNs and infinities in the data are refused, as they are by default.
        bounds: `(lower, upper)`, each a number or one for each parameter, or a `scipy.optimize.Bounds`.
        method: Accepted and not used, like `jac` and SciPy's tolerances.
        jac: See `method`.
        full_output: Also return a dict of "nfev", "fvec" and "status", a message, and 1 for success or else 5.
        nan_policy: "raise", or "omit" to leave out the points that are NaN or masked.
        **options: Those of `least_squares`, such as `loss`, `restarts` and `progress`. `maxfev` and `max_nfev`
            limit the whole search, and are counted as in SciPy.

    Returns:
        The parameters and their covariance. They are float64 NumPy arrays, unless a JAX model is given JAX's arrays.
        Among many datasets, or under `jax.jit`, a fit that fails gives NaN.

    Raises:
        RuntimeError: If a single fit fails.

    Examples:
        >>> import numpy as np, jfddfd
        >>> def wave(t, size, frequency):
        ...     return size * np.sin(frequency * t)
        >>> t = np.linspace(0, 10, 100)
        >>> popt, pcov = jfddfd.curve_fit(wave, t, wave(t, 2, 7), bounds=(0, 20))
        >>> popt.round(6).tolist()
        [2.0, 7.0]
    """
    _checks.function("f", f)
    keywords.check_solver(method, jac)
    data = reading.read(xdata, ydata, sigma, check_finite, nan_policy)
    p0, bounds = model.start_and_bounds(f, p0, bounds)
    num_free = p0.shape[-1] if bounds is None else _checks.library(bounds).sum(bounds[0] < bounds[1])
    is_minpack = method == "lm" or (method is None and bounds is None)
    _check_enough(data, num_free, is_minpack)
    _check_options(options)
    datasets = _datasets(data, p0)
    place, predicted = model.place_of(f, data, p0, options | {"bounds": bounds})
    if place == Place.HOST and not _checks.is_traced((data, p0)):
        data, p0 = data.in_numpy(), np.asarray(p0, np.float64)
    options = keywords.translated(options, p0.shape[-1], place == Place.HOST, is_minpack and not callable(jac))
    at_start = None if predicted is None else data.residuals(predicted, data.y, data.weights, np)

    widens = place == Place.WIDENED and not jax.config.read("jax_enable_x64")
    with beside_the_host() if widens else contextlib.nullcontext():
        fit = _fitted(
            _residuals(f, data, place), data, p0, datasets, options | {"bounds": bounds}, full_output, at_start
        )
    fit = fit if place == Place.JAX else jax.device_get(fit)
    fit = jax.tree.map(lambda leaf: leaf.reshape(*datasets, *leaf.shape[1:]), fit) if datasets else fit
    popt, pcov, is_found = _estimates(fit, data, num_free, absolute_sigma)
    if not full_output:
        return popt, pcov
    fvec = fit.fun if data.order is None else fit.fun[..., np.argsort(data.order)]
    details = {"nfev": fit.nfev, "fvec": fvec, "status": fit.status}
    return popt, pcov, details, _message(fit), _NOT_FOUND + (_FOUND - _NOT_FOUND) * is_found


def _message(fit: Fit) -> str:
    """`curve_fit` returns no state to go on from, and has SciPy's name for the budget."""
    return fit._result.message.replace(OR_GO_ON, "").replace("`max_evals`", "`maxfev`")


def _check_enough(data: Data, num_free: Any, is_minpack: bool) -> None:
    if data.num_points == 1 < data.y.size and np.size(data.x) > 1:
        raise ValueError(
            f"`ydata` is a column of shape {data.y.shape}, and its leading axes would be so many datasets of one "
            "point. Flatten it with .ravel()."
        )
    if is_minpack and not _checks.is_traced(num_free) and 1 < data.num_points < num_free:
        raise ValueError(
            f"`ydata` has fewer points than `f` has parameters: {data.num_points} along its last axis, against "
            f"{num_free}. Add data, or fix parameters with equal `bounds`."
        )


def _check_options(options: dict[str, Any]) -> None:
    for name in ("args", "in_axes", "starts"):
        if name in options:
            raise ValueError(f"`curve_fit` sets `{name}` itself. Use `least_squares` to choose it.")


def _datasets(data: Data, p0: Any) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(data.y.shape[:-1], p0.shape[:-1])
    except ValueError:
        raise ValueError(
            f"The leading axes of `ydata` and `p0` are datasets, and must agree. Got {data.y.shape} and {p0.shape}."
        ) from None


def _residuals(f: Callable[..., Any], data: Data, place: Place) -> Callable[..., Any]:
    if place != Place.HOST:
        return lambda parameters, y, weights: data.residuals(model.in_jax(f, data, parameters), y, weights, jnp)
    host = f if isinstance(f, HostObjective) else HostObjective(f, vectorized=False, workers=1)
    return host.around(functools.partial(_on_host, host.__wrapped__, data._replace(y=None, weights=None)))


def _on_host(f: Callable[..., Any], data: Data, parameters: np.ndarray, y: Any, weights: Any) -> np.ndarray:
    # The search goes on from a guess at which the model overflows.
    with np.errstate(all="ignore"):
        predicted = f(data.x, *parameters)
        return data.residuals(predicted, np.asarray(y), None if weights is None else np.asarray(weights), np)


def _fitted(
    residuals: Callable[..., Any],
    data: Data,
    p0: Any,
    datasets: tuple[int, ...],
    options: dict[str, Any],
    full: bool,
    at_start: Any,
) -> Fit:
    """With one leading axis for all datasets, if there are any."""

    def rows(array: Any) -> Any:
        xp = jnp if isinstance(array, jax.Array) else np
        return xp.broadcast_to(array, (*datasets, array.shape[-1])).reshape(math.prod(datasets), -1)

    def keep(result: Result) -> Result:
        """The Jacobians would take several times the data's memory."""
        dropped = {"jacobian": None} if full or not datasets else {"jacobian": None, "residuals": None}
        return dataclasses.replace(result, _fit=result._fit | dropped, _state=None)

    own: dict[str, Any] = {"args": (data.y, data.weights)}
    if datasets:
        has_weights = np.ndim(data.weights) > 1
        weights = rows(data.weights) if has_weights else data.weights
        own = {"args": (rows(data.y), weights), "in_axes": (0, 0 if has_weights else None)}
    if p0.ndim > 1:
        restarts = _checks.count("restarts", options.get("restarts", 1))
        own["starts"], p0 = rows(p0)[:, None].repeat(restarts, axis=1), rows(p0)[0]
    request = least_squares.request(residuals, p0, options | own, ranges=data.ranges, at_start=at_start)
    with salvage.converting(Fit):
        return Fit(many.solve(request, keep))


def _estimates(fit: Fit, data: Data, num_free: Any, absolute_sigma: bool) -> tuple[Any, Any, Any]:
    xp = jnp if isinstance(fit.x, jax.Array) else np
    pcov = fit._result._fit["inverse"] if absolute_sigma else fit.covariance
    freedom = xp.asarray(data.num_present - num_free)
    if data.has_gaps and not absolute_sigma:
        share = ((data.num_points - num_free) / xp.maximum(freedom, 1)).astype(pcov.dtype)
        pcov = xp.where(freedom[..., None, None] > 0, pcov * xp.maximum(share, 1)[..., None, None], np.inf)
    # As in SciPy, a model that ignores its parameters returns them as they were.
    is_found = xp.asarray(fit.success) | (xp.asarray(fit.status) == int(Status.FLAT))
    is_found &= (freedom >= 0) | (not data.has_gaps)
    if not _checks.is_traced(is_found):
        _tell(fit, np.asarray(is_found), pcov)
    popt = xp.where(is_found[..., None], fit.x, np.nan)
    return popt, xp.where(is_found[..., None, None], pcov, np.nan), is_found


def _tell(fit: Fit, is_found: np.ndarray, pcov: Any) -> None:
    """Of failures, of undetermined parameters and of structure, in SciPy's words where it has some."""
    category = getattr(sys.modules.get("scipy.optimize"), "OptimizeWarning", UserWarning)
    if not is_found.ndim and not is_found:
        raise RuntimeError(f"Optimal parameters not found: {_message(fit)}")
    if not is_found.all():
        _checks.warn(
            f"Optimal parameters not found for {np.sum(~is_found)} of {is_found.size} datasets, first at "
            f"{np.argwhere(~is_found)[0].tolist()}. They give NaN. Check their data, or see `full_output`.",
            category,
        )
    if not _checks.is_traced(pcov) and np.any(np.isinf(pcov) & is_found[..., None, None]):
        _checks.warn(
            "Covariance of the parameters could not be estimated: it is inf for those that the data does not "
            "determine. Add data, or fix them with equal `bounds`.",
            category,
        )
    if structure.is_plain(fit._result._fit):
        _checks.warn(structure.ADVICE, category)
