"""Calling the user's function: which arguments it gets, and what it may return."""

import contextlib
import inspect
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfddfd._space.leaves import is_array

# What optax hands to every transformation of a chain; `**kwargs` does not ask for these.
_OPTAX_ARGUMENTS = ("value", "grad", "grad_fn", "value_and_grad_fn")
NOT_TRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


def _parameters(function: Callable[..., Any], num_positional: int) -> list[inspect.Parameter]:
    """The parameters that are left for keywords."""
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):  # Some compiled functions have no signature.
        return []
    positional = [each for each in parameters if each.kind in (each.POSITIONAL_ONLY, each.POSITIONAL_OR_KEYWORD)]
    taken = {each.name for each in positional[:num_positional]}
    return [each for each in parameters if each.name not in taken and each.kind != each.VAR_POSITIONAL]


def takes_key(function: Callable[..., Any], num_positional: int = 1) -> bool:
    """Whether the function has a parameter `key` that nothing else fills."""
    return any(
        each.name == "key" and (each.default is each.empty or each.default is None)
        for each in _parameters(function, num_positional)
    )


def key_argument(data: Any, wanted: bool) -> dict[str, Any]:
    return {"key": jax.random.wrap_key_data(data, impl="threefry2x32")} if wanted else {}


def named_arguments(function: Callable[..., Any], offered: Mapping[str, Any]) -> dict[str, Any]:
    parameters = _parameters(function, 1)
    names = {each.name for each in parameters}
    if any(each.kind == each.VAR_KEYWORD for each in parameters):
        names |= set(offered) - set(_OPTAX_ARGUMENTS)
    return {name: value for name, value in offered.items() if name in names}


def as_value(returned: Any) -> Array:
    """One real number, of at least float32."""
    numeric = is_array(returned) or isinstance(returned, int | float)
    if not numeric or np.size(returned) != 1 or jnp.iscomplexobj(returned):
        raise TypeError(f"The objective must return one real number, got {describe(returned)}.")
    value = jnp.asarray(returned).reshape(())
    return value.astype(jnp.float64 if value.dtype in (jnp.float64, jnp.int64) else jnp.float32)


def describe(returned: Any) -> str:
    if is_array(returned):
        return f"an array of shape {returned.shape} and dtype {returned.dtype}"
    if isinstance(returned, tuple | list):
        return f"a {type(returned).__name__} of {len(returned)} items"
    return repr(returned)


def without_aux(returned: Any) -> Any:
    if not isinstance(returned, tuple | list) or len(returned) != 2:
        raise TypeError(f"With `has_aux`, the objective must return (value, aux), got {describe(returned)}.")
    return returned[0]


@contextlib.contextmanager
def advice_if_untraceable() -> Iterator[None]:
    try:
        yield
    except NOT_TRACEABLE as error:
        raise TypeError(
            "JAX cannot trace the objective: it uses NumPy, float() or a Python branch on its argument. "
            "Write it with jax.numpy, or wrap it in jfddfd.host_objective(...)."
        ) from error


def as_numbers(values: Any) -> np.ndarray:
    """`np.asarray`, except that a masked entry is a failed evaluation and not the number beneath the mask."""
    if isinstance(values, np.ma.MaskedArray):
        return np.ma.filled(values.astype(np.result_type(values.dtype, np.float32)), np.nan)
    if isinstance(values, list | tuple):
        return np.asarray(
            [as_numbers(each) if isinstance(each, list | tuple | np.ndarray) else each for each in values]
        )
    return np.asarray(values)


def in_order(name: str, rows: Any, strict: bool = True) -> Any:
    """A pandas Series or DataFrame whose index numbers the points may have been shuffled."""
    index: Any = getattr(rows, "index", None)
    if not hasattr(index, "is_monotonic_increasing") or index.is_monotonic_increasing:
        return rows
    numbers = np.sort(np.asarray(index)) if index.dtype.kind in "iu" else None
    if numbers is not None and np.all(np.diff(numbers) == 1):
        return rows.sort_index()
    if strict:
        raise ValueError(
            f"`{name}` has an index that is out of order and does not number the candidates. "
            "Index it by their positions, or pass .to_numpy() in their order."
        )
    return rows


def is_failure(vector: np.ndarray) -> bool:
    """A function on the host may return one NaN in place of its array."""
    return vector.size == 1 and bool(np.isnan(vector[0]))


def note_point(error: Exception, x: Any) -> None:
    """With all digits, so that the call can be repeated."""
    with np.printoptions(floatmode="unique"):
        error.add_note(f"It was raised at x = {x!r}")
