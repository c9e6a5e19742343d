"""What a trace says of the objective: the memory that one sample needs, and whether it indexes beyond an array."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.extend import core

from jfddfd._jaxprs import equations, inner_jaxprs, opened
from jfddfd._objective.tracing import Traced

# All that JAX does to an index that is known in advance.
_INDEX_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "lt": np.less,
    "add": np.add,
    "select_n": lambda which, *cases: np.choose(which, cases),
    "convert_element_type": lambda index: index,
    "broadcast_in_dim": lambda index: index,
}
_MOST_CHECKED_INDICES = 4096


def numbers_per_sample(objective: Traced) -> int:
    """The size of the largest array that differs from sample to sample. The data that they share does not count."""
    jaxpr = objective.code.jaxpr
    return largest_varying(jaxpr, [index >= objective.num_constants for index in range(len(jaxpr.invars))])


def largest_varying(jaxpr: Any, varies: Sequence[bool]) -> int:
    varying = {var for var, flag in zip(jaxpr.invars[::-1], varies[::-1], strict=False) if flag}
    sizes = [1]
    for eqn in jaxpr.eqns:
        flags = [not isinstance(var, core.Literal) and var in varying for var in eqn.invars]
        if any(flags):
            varying.update(eqn.outvars)
            # Where samples take different branches, vmap copies every operand for each.
            copied = eqn.primitive.name == "cond" and flags[0]
            sizes += [
                math.prod(getattr(var.aval, "shape", ())) for var in [*eqn.outvars, *eqn.invars[: copied * len(flags)]]
            ]
            sizes += [largest_varying(opened(inner), [flag or copied for flag in flags]) for inner in inner_jaxprs(eqn)]
    return max(sizes)


def calls_python(objective: Traced) -> bool:
    jaxpr = objective.code.jaxpr
    return bool(jaxpr.effects) or any("callback" in eqn.params for eqn in equations(jaxpr))


def check_indices(objective: Traced) -> None:
    """JAX reads the last entry for an index that is too large, and so would solve another problem."""
    jaxpr = objective.code.jaxpr
    indices = {
        var: value
        for var, value in zip(jaxpr.invars, objective.data, strict=False)
        if isinstance(value, np.ndarray) and value.dtype.kind in "bi" and value.size <= _MOST_CHECKED_INDICES
    }
    _check_indices(jaxpr, indices, set(jaxpr.invars[objective.num_constants :]))


def _check_indices(jaxpr: Any, known: dict[Any, Any], varying: set[Any]) -> None:
    for eqn in jaxpr.eqns:
        name, literal = eqn.primitive.name, [isinstance(var, core.Literal) for var in eqn.invars]
        values: list[Any] = [
            np.asarray(var.val) if flag else known.get(var) for var, flag in zip(eqn.invars, literal, strict=True)
        ]
        varies = [not flag and var in varying for var, flag in zip(eqn.invars, literal, strict=True)]
        varying.update(eqn.outvars if any(varies) else ())
        if name in _INDEX_ARITHMETIC and all(value is not None and value.dtype.kind in "bi" for value in values):
            known[eqn.outvars[0]] = np.ravel(_INDEX_ARITHMETIC[name](*map(np.ravel, values)))
        elif name == "jit" and any(varies):
            inner = opened(eqn.params["jaxpr"])
            _check_indices(inner, {}, {var for var, flag in zip(inner.invars, varies, strict=True) if flag})
        elif name in ("dynamic_slice", "gather") and varies[0]:
            axes = (
                range(len(values) - 1) if name == "dynamic_slice" else eqn.params["dimension_numbers"].start_index_map
            )
            if name == "gather" and (len(axes) > 1 or eqn.params["mode"].name != "PROMISE_IN_BOUNDS"):
                continue
            for axis, index in zip(axes, values[1:], strict=True):
                length = eqn.invars[0].aval.shape[axis]
                if (
                    index is not None
                    and eqn.params["slice_sizes"][axis] == 1
                    and np.any((index < 0) | (index >= length))
                ):
                    raise IndexError(
                        f"The objective indexes beyond an axis of length {length}, which JAX would not notice. "
                        "Check the shape of `x0`."
                    )
