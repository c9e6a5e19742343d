"""The user's function as it is at this call, traced and parted into code and data.

A compiled program takes the data as arguments. So it serves any function with the same code, gives the answer
for today's data, and keeps none of it alive.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jfddfd import _meshes
from jfddfd._jaxprs import equations, opened, without_mesh
from jfddfd._objective.fingerprint import fingerprint
from jfddfd._space.leaves import split


@dataclasses.dataclass(frozen=True, eq=False)
class Code:
    """A jaxpr without constants. It takes the data, then the scalars, then the leaves of the function's arguments."""

    jaxpr: Any
    outputs: Any

    @functools.cached_property
    def key(self) -> tuple[int, Any]:
        key = fingerprint(self.jaxpr), self.outputs
        return hash(key), key

    def __hash__(self) -> int:
        return self.key[0]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Code) and self.key == other.key


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Traced:
    """A callable pytree. `scalars` holds the Python floats of the code, in one vector for each dtype."""

    code: Code = dataclasses.field(metadata={"static": True})
    data: list[Any]
    scalars: list[Any]

    def __call__(self, *arguments: Any) -> Any:
        scalars = [vector[index] for vector in self.scalars for index in range(len(vector))]
        operands = [*self.data, *scalars, *jax.tree.leaves(arguments)]
        axes = (_meshes.varying_axes(var.aval) for var in self.code.jaxpr.invars)
        return self.code.outputs.unflatten(
            jax.core.eval_jaxpr(self.code.jaxpr, [], *map(_meshes.varying, operands, axes))
        )

    @property
    def num_constants(self) -> int:
        return len(self.data) + sum(map(len, self.scalars))


def trace(function: Callable[..., Any], arguments: Sequence[Any], given: Any = ()) -> Traced:
    """`function(given, *arguments)`, for arguments like these. The arrays and floats of `given` are traced."""
    skeleton, data = split(given)
    # A new function each time, because JAX too remembers traces by identity.
    closed, shapes = jax.make_jaxpr(lambda data, *rest: function(skeleton.fill(data), *rest), return_shape=True)(
        data, *arguments
    )
    closed = without_mesh(closed)
    jaxpr, consts, eqns = opened(closed), {}, []  # type: ignore[var-annotated]
    outvars = _inline(closed, jaxpr.invars, consts, eqns)
    eqns, scalars = _without_floats(eqns, set(jaxpr.invars[len(data) :]))
    invars = [*consts, *jaxpr.invars[: len(data)], *(var for group in scalars.values() for var in group)]
    invars += jaxpr.invars[len(data) :]
    code = core.Jaxpr([], invars, outvars, eqns, jaxpr.effects, jaxpr.debug_info.with_unknown_names())
    data = [np.asarray(each) if isinstance(each, np.ndarray) else each for each in [*consts.values(), *data]]
    vectors = [np.array(list(group.values()), dtype) for dtype, group in scalars.items()]
    return Traced(Code(code, jax.tree.structure(shapes)), data, vectors)


def _holds_data(eqn: Any) -> bool:
    """A jitted closure keeps its arrays inside its own jaxpr."""
    calls = [eqn, *equations(eqn.params["jaxpr"])] if eqn.primitive.name == "jit" else []
    return any(call.primitive.name == "jit" and call.params["jaxpr"].consts for call in calls)


def _inline(closed: Any, operands: Sequence[Any], consts: dict[Any, Any], eqns: list[Any]) -> list[Any]:
    """Append the equations and constants of `closed` under new names, and return its results."""
    jaxpr = opened(closed)
    names = dict(zip(jaxpr.invars, operands, strict=True)) | {var: core.Var(var.aval) for var in jaxpr.constvars}
    consts.update(zip((names[var] for var in jaxpr.constvars), closed.consts, strict=True))

    def read(var: Any) -> Any:
        return var if isinstance(var, core.Literal) else names[var]

    for eqn in jaxpr.eqns:
        if _holds_data(eqn):
            results = _inline(eqn.params["jaxpr"], list(map(read, eqn.invars)), consts, eqns)
        else:
            results = [core.Var(var.aval) for var in eqn.outvars]
            eqns.append(eqn.replace(invars=list(map(read, eqn.invars)), outvars=results))
        names.update(zip(eqn.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _without_floats(eqns: list[Any], varying: set[Any]) -> tuple[list[Any], dict[Any, dict[Any, Any]]]:
    """Make variables of the floats that meet the arguments. XLA folds the others away, and simplifies exponents."""
    scalars: dict[Any, dict[Any, Any]] = {}

    def lifted(var: Any) -> Any:
        aval = var.aval
        if not isinstance(var, core.Literal) or aval.shape or aval.dtype.kind != "f":
            return var
        new = core.Var(aval)
        scalars.setdefault(aval.dtype, {})[new] = var.val
        return new

    result = []
    for eqn in eqns:
        meets = any(not isinstance(var, core.Literal) and var in varying for var in eqn.invars)
        varying.update(eqn.outvars if meets else ())
        result.append(
            eqn.replace(invars=list(map(lifted, eqn.invars))) if meets and eqn.primitive.name != "pow" else eqn
        )
    return result, scalars
