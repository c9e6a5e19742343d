"""`least_squares`, the door to a fit."""

import contextlib
import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from jfddfd._compile import is_concrete
from jfddfd._fit import keywords, place
from jfddfd._fit.result import Fit
from jfddfd._objective.host import HostObjective, host_objective, widen
from jfddfd._objective.loss import Loss
from jfddfd._run import many, salvage
from jfddfd._run.call.request import Request, checked
from jfddfd._run.minimize import minimize
from jfddfd._space.bounds import Sides
from jfddfd._space.leaves import as_params, is_inexact, split

# The keywords of `minimize` that make no sense for a sum of squares, or for its standard errors.
_UNSUITED = ("optimizer", "integrality", "constraints", "maximize", "has_aux", "noisy")
# With these, a function that JAX can trace runs in JAX, even if it is written with operators alone.
_PREFER_JAX = ("mesh", "record", "checkpoint")


def least_squares(
    fun: Callable[..., Any],
    x0: Any,
    jac: Any = None,
    bounds: Any = None,
    method: str | None = None,
    *,
    loss: str | Callable[..., Any] = "linear",
    f_scale: ArrayLike = 1.0,
    kwargs: dict[str, Any] | None = None,
    **options: Any,
) -> Fit:
    """Find the parameters that make the residuals smallest, from their values alone and without a good first guess.

    Gauss-Newton descents start at `x0` and at other points, until they agree or what the best leaves looks like noise.
    Like `minimize`, it works under `jax.jit`, `jax.vmap`, `jax.grad` and `jax.jacfwd`.

    Args:
        fun: `fun(x, *args, **kwargs)` returns the residuals: an array or a pytree. It is written in JAX or in NumPy.
            A point with a NaN residual counts as worst, and so does one other than `x0` at which NumPy raises.
        x0: The start: a number, an array or a pytree.
        jac: Accepted and not used, like `method` and SciPy's tolerances.
        bounds: `(lower, upper)`, each a number or a pytree like `x0`, or SciPy's `Bounds`.
        method: See `jac`.
        loss: "linear", or one of SciPy's robust losses: "soft_l1", "huber", "cauchy" or "arctan". Or a function of
            the squared residuals that returns rho and its two derivatives.
        f_scale: The size of a residual from which a robust loss takes it for an outlier.
        kwargs: Keyword arguments for `fun`.
        **options: SciPy's others, such as `max_nfev` and `workers`, and those of `minimize`, such as `args`, `in_axes`,
            `sigma`, `restarts`, `max_evals` and `progress`. `target` is a cost. There is no `optimizer`,
            `integrality`, `constraints`, `maximize`, `has_aux` or `noisy`.

    Examples:
        >>> import jax.numpy as jnp, jfddfd
        >>> t = jnp.linspace(0, 10, 100)
        >>> def residuals(p, y):
        ...     return p["size"] * jnp.sin(p["frequency"] * t) - y
        >>> start = {"size": 1.0, "frequency": 1.0}
        >>> fit = jfddfd.least_squares(residuals, start, args=(2 * jnp.sin(7 * t),), bounds=(0, 20))
        >>> {name: round(float(value), 3) for name, value in fit.x.items()}
        {'frequency': 7.0, 'size': 2.0}
    """
    keywords.check_solver(method, jac)
    fun = _with_keywords(fun, kwargs)
    args = _args(fun, options.get("args", ()))
    options = options | {"args": args, "bounds": bounds, "loss": loss, "f_scale": f_scale}
    if isinstance(fun, HostObjective) or not is_concrete((x0, options)):
        return _fit(fun, x0, options)
    is_numpy = not place.holds_jax((fun, x0, args)) and options.get("in_axes") is None
    at_start = place.numpy_result(lambda: fun(_in_numpy(x0), *args)) if is_numpy else None
    if at_start is not None and not _prefers_jax(options):
        x0 = [x0] if _is_number(x0) and not place.can_trace(lambda x: fun(x, *args), x0) else x0
        return _fit(host_objective(fun), _in_numpy(x0), options, at_start if options.get("starts") is None else None)
    try:
        return _fit(fun, x0, options)
    except Exception as error:
        wants_array = _is_number(x0) and isinstance(error, IndexError | TypeError)
        if salvage.result_of(error) is not None or not (place.is_from_tracing(error) or wants_array):
            raise
    # SciPy hands a function one number as an array.
    return _fit(host_objective(fun), _in_numpy([x0] if _is_number(x0) else x0), options)


def request(fun: Callable[..., Any], x0: Any, options: dict[str, Any], **known: Any) -> Request:
    """`options` has `workers`, `loss`, `f_scale` and the keywords of `minimize`. `known` has other fields."""
    defaults, options = dict(minimize.__kwdefaults__ or {}), dict(options)
    loss = Loss.checked(options.pop("loss", "linear"), options.pop("f_scale", 1.0))
    if (workers := options.pop("workers", None)) is not None and isinstance(fun, HostObjective):
        fun = host_objective(fun.__wrapped__, fun.is_vectorized, workers)
    for name in options:
        if name not in defaults or name in _UNSUITED:
            remedy = "Give `minimize` the sum of squares instead." if name in _UNSUITED else "See those of `minimize`."
            raise TypeError(f"A fit takes no argument `{name}`. {remedy}")
    own = checked(Request(fun=fun, x0=x0, loss=loss, **(defaults | options), **known))
    if own.noisy:
        raise TypeError("`fun` takes a `key`, but a fit needs the same residuals at every call. Pass a key in `args`.")
    return dataclasses.replace(own, bounds=Sides.of(own.bounds))


def _fit(fun: Callable[..., Any], x0: Any, options: dict[str, Any], at_start: Any = None) -> Fit:
    dim = sum(np.size(leaf) for leaf in jax.tree.leaves(as_params(x0)) if is_inexact(leaf))
    options = keywords.translated(options, dim, isinstance(fun, HostObjective))
    with salvage.converting(Fit):
        return Fit(many.solve(request(fun, x0, options, at_start=at_start)))


def _with_keywords(fun: Callable[..., Any], kwargs: dict[str, Any] | None) -> Callable[..., Any]:
    if not kwargs:
        return fun
    if isinstance(fun, HostObjective):
        return fun.beside(functools.partial(fun.__wrapped__, **kwargs))
    return functools.partial(fun, **kwargs)


def _args(fun: Callable[..., Any], args: Any) -> tuple[Any, ...]:
    """A list is one argument, as for `minimize`, unless the function needs it unpacked as in SciPy."""
    if isinstance(args, list):
        try:
            with contextlib.suppress(ValueError):  # Some compiled functions have no signature.
                inspect.signature(fun).bind(None, args)
        except TypeError:
            return tuple(args)
    return args if isinstance(args, tuple) else (args,)


def _is_number(x0: Any) -> bool:
    return isinstance(x0, int | float | np.number)


def _in_numpy(x0: Any) -> Any:
    """A copy in float64."""
    with jax.enable_x64(True):
        skeleton, leaves = split(as_params(x0), is_inexact)
    return skeleton.fill([widen(np.asarray(leaf)) for leaf in leaves])


def _prefers_jax(options: dict[str, Any]) -> bool:
    """A stored run goes on in its own dtype."""
    is_narrow = getattr(options.get("state"), "best_value", np.zeros(())).dtype == np.float32
    return is_narrow or any(options.get(name) is not None for name in _PREFER_JAX)
