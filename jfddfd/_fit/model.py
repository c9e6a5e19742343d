"""The model of `curve_fit`: its first parameters, and where it runs."""

import contextlib
import enum
import inspect
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jfddfd import _checks
from jfddfd._compile import is_concrete
from jfddfd._fit.data import Data, numbers
from jfddfd._fit.place import holds_jax, numpy_result
from jfddfd._objective.host import HostObjective
from jfddfd._objective.tracing import Traced, trace
from jfddfd._space.bounds import Sides
from jfddfd._space.leaves import is_foreign, with_arrays


class Place(enum.Enum):
    """Where a model runs: in JAX as it is set, in JAX with float64 turned on, or in Python."""

    JAX, WIDENED, HOST = range(3)


def start_and_bounds(f: Callable[..., Any], p0: Any, bounds: Any) -> tuple[Any, Any]:
    """Without a `p0`, SciPy's choice: 1, or a point within the bounds. Bounds that are all infinite become None."""
    p0 = None if p0 is None else numbers("p0", p0)
    p0 = p0[None] if p0 is not None and not p0.ndim else p0
    count = _num_parameters(f) if p0 is None else p0.shape[-1]
    sides = Sides.of((-np.inf, np.inf) if bounds is None else bounds)
    lower, upper = (numbers("bounds", side) for side in ((sides.lb, sides.ub) if hasattr(sides, "lb") else sides))
    if {lower.shape, upper.shape} - {(), (1,), (count,)}:
        raise ValueError(f"`bounds` must be (lower, upper), each a number or one for each of the {count} parameters.")
    xp = _checks.library((lower, upper))
    lower, upper = (xp.broadcast_to(side, count) for side in (lower, upper))
    if xp is np and not np.all(lower <= upper):
        raise ValueError(f"`bounds` must have lower <= upper and no NaN, got {lower} and {upper}.")
    p0 = _within(lower, upper, xp) if p0 is None else p0
    if xp is np and not _checks.is_traced(p0):
        own = np.asarray(p0)
        if not np.all(np.isfinite(own) & (lower.astype(own.dtype) <= own) & (own <= upper.astype(own.dtype))):
            raise ValueError(f"`p0` must be finite and within `bounds`, got {p0}.")
    is_free = xp is np and np.all(lower == -np.inf) and np.all(upper == np.inf)
    return p0, None if is_free else (lower, upper)


def _num_parameters(f: Callable[..., Any]) -> int:
    try:
        parameters = list(inspect.signature(f).parameters.values())
    except (TypeError, ValueError):  # Some compiled functions have no signature.
        parameters = []
    count = sum(each.kind in (each.POSITIONAL_ONLY, each.POSITIONAL_OR_KEYWORD) for each in parameters) - 1
    if count < 1:
        raise ValueError("The signature of `f` does not tell the number of fit parameters. Give `p0`.")
    return count


def _within(lower: Any, upper: Any, xp: Any) -> Any:
    has_lower, has_upper = xp.isfinite(lower), xp.isfinite(upper)
    lower, upper = xp.where(has_lower, lower, 0), xp.where(has_upper, upper, 0)
    return xp.where(has_upper, xp.where(has_lower, lower / 2 + upper / 2, upper - 1), lower + 1)


def place_of(f: Callable[..., Any], data: Data, p0: Any, others: Any) -> tuple[Place, Any]:
    """Also returns what a NumPy model has predicted at `p0`, if that was called.

    Many datasets run in JAX if they can. A model has float64 there too, unless the caller works with JAX's arrays.
    """
    if isinstance(f, HostObjective):
        return Place.HOST, None
    if holds_jax((data, p0)) or not is_concrete(others):
        return (Place.HOST if _traced(f, data, p0) is None else Place.JAX), None
    is_single = data.y.ndim == p0.ndim == 1 and others.get("mesh") is None
    if is_single or is_foreign(data.x):
        with jax.enable_x64(True):
            predicted = numpy_result(lambda: f(data.x, *p0.reshape(-1, p0.shape[-1])[0]))
        if predicted is not None:
            return Place.HOST, predicted if is_single else None
    return _place_in_float64(f, data, p0) or (Place.HOST if _traced(f, data, p0) is None else Place.JAX), None


def in_jax(f: Callable[..., Any], data: Data, parameters: Any) -> Any:
    """JAX cannot compute with a pandas column. And it would remember an array's dtype from another trace."""
    x = with_arrays(data.x) if getattr(data.x, "ndim", None) == 1 else data.x
    return f(x.view() if isinstance(x, np.ndarray) else x, *parameters)


def _place_in_float64(f: Callable[..., Any], data: Data, p0: Any) -> Place | None:
    """None if the model cannot be traced so, or closes over what a caller traces."""
    with jax.enable_x64(True):
        traced = _traced(f, data, p0)
    if traced is None or _checks.is_traced(traced):
        return None
    # While a trace in float32 is alive, JAX gives others its narrowed copy of an array that both close over.
    is_narrowed = any(isinstance(each, np.ndarray) and each.dtype == np.float32 for each in traced.captured)
    return Place.HOST if is_narrowed and not jax.config.read("jax_enable_x64") else Place.WIDENED


def _traced(f: Callable[..., Any], data: Data, p0: Any) -> Traced | None:
    def predicted(_: Any, parameters: Any) -> Any:
        values = in_jax(f, data, parameters)
        if not _checks.is_traced(values):
            raise TypeError("The model has caught an error itself, or ignores its parameters.")
        return values

    like = jax.ShapeDtypeStruct(p0.shape[-1:], jax.dtypes.canonicalize_dtype(p0.dtype))
    # A tracer upsets NumPy in many ways. A real fault shows again on the host.
    with contextlib.suppress(Exception if is_concrete((data, p0)) else TypeError):
        return trace(predicted, [like])
    return None
