"""Argument checks. Traced values pass unchecked: optax reruns a factory with them at every step."""

import contextlib
import contextvars
import inspect
import operator
import warnings
from collections.abc import Callable, Collection, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jfddfd._jaxprs import is_tracer

_SILENT = contextvars.ContextVar("silent", default=False)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """A warning at the first line outside this package and JAX."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(("jfddfd.", "jax.", "contextlib")):
        frame, level = frame.f_back, level + 1
    if not _SILENT.get():
        warnings.warn(message, category, stacklevel=level)


@contextlib.contextmanager
def silent() -> Iterator[None]:
    """For checks that are repeated on placeholders, after the real values have been judged."""
    token = _SILENT.set(True)
    try:
        yield
    finally:
        _SILENT.reset(token)


def is_traced(tree: Any) -> bool:
    return any(map(is_tracer, jax.tree.leaves(tree)))


def is_typed_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def library(tree: Any) -> Any:
    """NumPy where it can serve, because JAX compiles every operation outside a trace."""
    return jnp if is_traced(tree) else np


def is_function(value: Any) -> bool:
    """Tell a schedule or a rule from a callable pytree, such as an Equinox module of radii."""
    return callable(value) and jax.tree_util.all_leaves([value])


def count(name: str, value: Any, least: int = 1) -> int:
    """Return `value` as an int. Whole floats pass, because budgets are written like 1e5."""
    if is_traced(value):
        raise TypeError(
            f"`{name}` must be a Python int, not a traced value. "
            f"With optax.inject_hyperparams, pass static_args=({name!r},)."
        )
    problem = f"`{name}` must be an integer of at least {least}, got {value!r}."
    try:
        whole = int(value) if isinstance(value, float) and value.is_integer() else operator.index(value)
    except TypeError:
        raise TypeError(problem) from None
    if isinstance(value, bool) or whole < least:
        raise ValueError(problem)
    return whole


def optional_count(name: str, value: Any, least: int = 1) -> int | None:
    return None if value is None else count(name, value, least)


def optional_limit(name: str, value: Any) -> int | None:
    """A budget. SciPy's users write infinity for none, which is more than any count can reach."""
    is_endless = isinstance(value, float | np.floating) and value == np.inf
    return int(np.iinfo(np.int32).max) if is_endless else optional_count(name, value, least=0)


def is_flag(value: Any) -> bool:
    return isinstance(value, bool | np.bool_)


def choice(name: str, value: Any, allowed: Collection[Any]) -> None:
    if is_traced(value) or not any(value is option or value == option for option in allowed):
        raise ValueError(f"`{name}` must be one of {', '.join(map(repr, allowed))}, got {value!r}.")


def numbers(name: str, tree: Any, holds: Callable[[np.ndarray], Any], allowed: str) -> None:
    """Check that every concrete leaf is real and satisfies `holds`."""
    problem = f"`{name}` must be {allowed}, got "
    if tree is None:
        raise TypeError(f"{problem}None.")
    for leaf in jax.tree.leaves(tree):
        if is_traced(leaf):
            continue
        values = np.asarray(leaf)
        if values.dtype.kind in "OUSc" or np.ma.is_masked(leaf):
            raise TypeError(f"{problem}{leaf!r}.")
        if not np.all(holds(values.astype(np.float64))):
            raise ValueError(f"{problem}{leaf!r}.")


def number(name: str, value: Any, holds: Callable[[np.ndarray], Any], allowed: str) -> None:
    if not jax.tree_util.all_leaves([value]) or np.ndim(value) != 0:
        raise TypeError(f"`{name}` must be {allowed}, got {value!r}.")
    numbers(name, value, holds, allowed)


def seconds(name: str, value: Any) -> None:
    number(name, value, lambda given: given >= 0, "a number of seconds")


def radius(sigma: Any) -> None:
    numbers("sigma", sigma, lambda s: (s > 0) & np.isfinite(s), "positive and finite")


def function(name: str, value: Any) -> None:
    if not callable(value):
        raise TypeError(f"`{name}` must be a function, got {value!r}.")


def without_typed_key(leaf: Any) -> Any:
    return jax.random.key_data(leaf) if is_typed_key(leaf) else leaf
