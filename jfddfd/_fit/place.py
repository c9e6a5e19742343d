"""Whether a fit's function is written in NumPy or in JAX."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jfddfd._objective.calling import NOT_TRACEABLE


def holds_jax(tree: Any) -> bool:
    return any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(tree))


def numpy_result(call: Callable[[], Any]) -> Any:
    """What `call` returns, or None if that needs JAX or fails. Within a trace JAX computes and compiles nothing."""
    results: list[Any] = []
    # A real fault shows again when the function is called in earnest.
    with contextlib.suppress(Exception), np.errstate(all="ignore"):
        jax.make_jaxpr(lambda: results.append(call()))()
    return results[0] if results and not holds_jax(results) else None


def can_trace(function: Callable[[Any], Any], x: Any) -> bool:
    with contextlib.suppress(Exception):
        jax.make_jaxpr(function)(x)
        return True
    return False


def is_from_tracing(error: BaseException) -> bool:
    """Whether NumPy or Python has met a tracer."""
    return isinstance(error, NOT_TRACEABLE) or (error.__cause__ is not None and is_from_tracing(error.__cause__))
