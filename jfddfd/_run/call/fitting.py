"""What a call needs to know of a fit beforehand: its data, and a unit in which float32 can square its residuals."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfddfd import _checks
from jfddfd._compile import Compiled, constant, is_concrete
from jfddfd._objective.objective import Objective
from jfddfd._objective.tracing import Traced
from jfddfd._run.call.program import Inputs
from jfddfd._run.call.request import Request
from jfddfd._solvers.protocol import Observations

# Residuals between these powers of two at the start need no unit. Larger ones are scaled down no further than
# necessary, since they may yet fall by many decades.
_LEAST_EXPONENT, _MOST_EXPONENT = -24, 40
# So many problems of a group are evaluated at a time.
_AT_ONCE = 256
# Three axes of the independent variable, and one of the observations.
NUM_AXES = 4


def observations(request: Request, count: int, dtype: Any) -> Observations:
    if request.ranges is None:
        return Observations(np.int32(count), np.full((NUM_AXES, 2), np.nan, dtype))
    ranges = request.ranges(request.args[0] if request.group is None else request.group.rows[0])
    with np.errstate(over="ignore"):
        ranges = ranges.astype(dtype)
    return Observations(np.int32(count), constant(ranges))


def needs_unit(objective: Objective, traced: Traced | None) -> bool:
    """Then each problem is evaluated once more at the start."""
    return objective.loss is not None and traced is not None and traced.row.dtype == np.float32


def in_unit(objective: Objective, traced: Traced, rows: list[Any] | None, start: list[Any]) -> Objective:
    """With a unit that is a power of two, and so changes no digit, unless that is known to be 1."""
    inputs = Inputs._make([None] * len(Inputs._fields))._replace(objective=traced, rows=rows)
    arguments = constant((inputs, start))
    with Compiled(("unit", traced.code), None, (0, 0) if is_concrete(arguments) else (None, None)) as compiled:
        unit = compiled.call(_unit, *arguments)
    unit = unit if _checks.is_traced(unit) else float(unit)
    if not _checks.is_traced(unit) and unit == 1:
        return objective
    assert objective.loss is not None
    loss = dataclasses.replace(objective.loss, scale=objective.loss.scale / unit)
    return dataclasses.replace(objective, unit=unit, loss=loss)


def _unit(_: None, inputs: Inputs, start: list[Any]) -> Array:
    def largest(problem: Any) -> Array:
        sizes = jnp.abs(inputs.of(problem).objective(start, np.zeros(2, np.uint32), True)[1:])
        return jnp.max(jnp.where(jnp.isfinite(sizes), sizes, 0))

    mapped = jax.tree.leaves(inputs.rows)
    size = jnp.max(jax.lax.map(largest, np.arange(len(mapped[0])), batch_size=_AT_ONCE)) if mapped else largest(None)
    exponent = jnp.frexp(size)[1]
    shift = jnp.where(exponent < _LEAST_EXPONENT, exponent, jnp.maximum(exponent - _MOST_EXPONENT, 0))
    return jax.lax.bitcast_convert_type((shift.clip(-126, 127) + 127) << 23, jnp.float32)
