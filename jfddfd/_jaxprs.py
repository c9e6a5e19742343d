"""All our reading of jaxprs, besides the low-rank interpreter's. These interfaces change between JAX's releases."""

import math
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core
from jax.sharding import NamedSharding, PartitionSpec

_NO_MESH = jax.sharding.AbstractMesh((), ())
# These only say where data should lie.
_PLACEMENTS = ("reshard", "sharding_constraint")
# The parameters through which an operation runs Python: a callback, a print's format, a batching rule.
_PYTHON_PARAMETERS = frozenset({"callback", "fmt", "rule"})
_OWN_PRIMITIVES = frozenset(
    each
    for module in (core.primitives, jax.lax, jax.lax.linalg)
    for each in vars(module).values()
    if isinstance(each, core.Primitive)
)


def is_tracer(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


def evaluate(jaxpr: Any, operands: Sequence[Any]) -> list[Any]:
    """Run a `Hoisted` jaxpr. An array stands in for each reference."""
    pairs = zip(jaxpr.invars, operands, strict=True)
    operands = [jax.new_ref(operand) if _is_reference(var) else operand for var, operand in pairs]
    return jax.core.eval_jaxpr(jaxpr, [], *operands)


def input_types(jaxpr: Any) -> list[Any]:
    return [var.aval.inner_aval if _is_reference(var) else var.aval for var in jaxpr.invars]


def output_types(jaxpr: Any) -> list[Any]:
    return [var.aval for var in jaxpr.outvars]


def writes_to_inputs(jaxpr: Any) -> bool:
    return any(type(effect).__name__ in ("WriteEffect", "AccumEffect") for effect in jaxpr.effects)


def python_operations(jaxpr: Any) -> list[tuple[Any, ...]]:
    """The operations that run Python, each with its parameters."""
    found = (eqn for eqn in _equations(jaxpr) if not _PYTHON_PARAMETERS.isdisjoint(eqn.params))
    return [(eqn.primitive, *eqn.params.items()) for eqn in found]


def embedded_arrays(jaxpr: Any) -> Iterator[Any]:
    """The arrays that a jaxpr holds at any depth."""
    yield from getattr(jaxpr, "consts", ())
    jaxpr = _opened(jaxpr)
    operands = [*(var for eqn in jaxpr.eqns for var in eqn.invars), *jaxpr.outvars]
    yield from (var.val for var in operands if _is_literal(var) and var.aval.shape)
    for eqn in jaxpr.eqns:
        for inner in _inner_jaxprs(eqn):
            yield from embedded_arrays(inner)


def is_plain(jaxpr: Any) -> bool:
    """Whether it holds no array and no function, and only JAX's own operations. Then its `listing` says all."""
    equations = list(_equations(jaxpr))
    if any(eqn.primitive not in _OWN_PRIMITIVES or eqn.effects for eqn in equations):
        return False
    settings = jax.tree.leaves([eqn.params for eqn in equations])
    return not any(map(_is_function, settings)) and not list(embedded_arrays(jaxpr))


def listing(jaxpr: Any) -> Hashable:
    """Every part of a plain jaxpr, with numbers for its variables. JAX too tells operations apart by these parts."""
    jaxpr = _opened(jaxpr)
    numbers: dict[Any, int] = {}

    def atom(var: Any) -> Hashable:
        name = np.asarray(var.val).tobytes() if _is_literal(var) else numbers.setdefault(var, len(numbers))
        return var.aval, name

    def setting(value: Any) -> Any:
        if isinstance(value, tuple):
            return tuple(map(setting, value))
        if hasattr(value, "eqns"):
            return listing(value)
        # 0.0 equals -0.0, but is written differently.
        return type(value), value, repr(value) if isinstance(value, float | complex | np.inexact) else None

    def equation(eqn: Any) -> Hashable:
        params = tuple((name, setting(value)) for name, value in eqn.params.items())
        return eqn.primitive, params, eqn.ctx, tuple(map(atom, eqn.invars)), tuple(map(atom, eqn.outvars))

    return tuple(map(atom, jaxpr.invars)), tuple(map(equation, jaxpr.eqns)), tuple(map(atom, jaxpr.outvars))


def largest_varying(jaxpr: Any, varies: Sequence[bool]) -> int:
    """The size of the largest array that depends on the inputs which vary. `varies` covers the last inputs."""
    jaxpr = _opened(jaxpr)
    varying = {var for var, flag in zip(jaxpr.invars[::-1], varies[::-1], strict=False) if flag}
    sizes = [1]
    for eqn in jaxpr.eqns:
        flags = [not _is_literal(var) and var in varying for var in eqn.invars]
        if not any(flags):
            continue
        varying.update(eqn.outvars)
        arrays = list(eqn.outvars)
        if eqn.primitive.name == "cond" and flags[0]:
            # Where samples take different branches, vmap copies every operand for each.
            arrays += eqn.invars
            flags = [True] * len(flags)
        sizes += [math.prod(getattr(var.aval, "shape", ())) for var in arrays]
        sizes += [largest_varying(inner, flags) for inner in _inner_jaxprs(eqn)]
    return max(sizes)


class Hoisted(NamedTuple):
    """A trace whose data has become arguments. The jaxpr takes `arrays`, then `floats`, then its own inputs.

    Attributes:
        jaxpr: It needs no mesh.
        arrays: What the function closed over.
        floats: The Python floats of its code, in one vector for each dtype.
    """

    jaxpr: Any
    arrays: list[Any]
    floats: list[np.ndarray]


def hoisted(closed: Any, num_varying: int = 0) -> Hoisted:
    """Only those floats are hoisted that meet the last `num_varying` inputs. XLA folds the others away."""
    closed = _without_mesh(closed)
    jaxpr = _opened(closed)
    arrays: dict[Any, Any] = {}
    eqns: list[Any] = []
    outvars = _inline(closed, jaxpr.invars, arrays, eqns)
    eqns, floats = _without_floats(eqns, set(jaxpr.invars[len(jaxpr.invars) - num_varying :]))
    invars = [*arrays, *(var for group in floats.values() for var in group), *jaxpr.invars]
    return Hoisted(
        jaxpr=core.Jaxpr([], invars, outvars, eqns, jaxpr.effects, jaxpr.debug_info.with_unknown_names()),
        arrays=[array[...] if _is_reference(var) else array for var, array in arrays.items()],
        floats=[np.array(list(group.values()), dtype) for dtype, group in floats.items()],
    )


def _inline(closed: Any, operands: Sequence[Any], arrays: dict[Any, Any], eqns: list[Any]) -> list[Any]:
    """Append the equations and constants of `closed` under new names, and return its results."""
    jaxpr = _opened(closed)
    names = dict(zip(jaxpr.invars, operands, strict=True))
    for var, array in zip(jaxpr.constvars, closed.consts, strict=True):
        names[var] = core.Var(var.aval)
        arrays[names[var]] = array

    def read(var: Any) -> Any:
        return var if _is_literal(var) else names[var]

    for eqn in jaxpr.eqns:
        if _holds_data(eqn):
            results = _inline(eqn.params["jaxpr"], list(map(read, eqn.invars)), arrays, eqns)
        else:
            results = [core.Var(var.aval) for var in eqn.outvars]
            eqns.append(eqn.replace(invars=list(map(read, eqn.invars)), outvars=results))
        names.update(zip(eqn.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _holds_data(eqn: Any) -> bool:
    """A jitted closure keeps its arrays inside its own jaxpr."""
    calls = [eqn, *_equations(eqn.params["jaxpr"])] if eqn.primitive.name == "jit" else []
    return any(call.primitive.name == "jit" and call.params["jaxpr"].consts for call in calls)


def _without_floats(eqns: list[Any], varying: set[Any]) -> tuple[list[Any], dict[Any, dict[Any, Any]]]:
    """The equations with variables for their floats, and each variable's value by dtype."""
    floats: dict[Any, dict[Any, Any]] = {}

    def lifted(var: Any) -> Any:
        if not _is_literal(var) or var.aval.shape or var.aval.dtype.kind != "f":
            return var
        new = core.Var(var.aval)
        floats.setdefault(var.aval.dtype, {})[new] = var.val
        return new

    result = []
    for eqn in eqns:
        if any(not _is_literal(var) and var in varying for var in eqn.invars):
            varying.update(eqn.outvars)
            if eqn.primitive.name != "pow":  # XLA simplifies a known exponent.
                eqn = eqn.replace(invars=list(map(lifted, eqn.invars)))
        result.append(eqn)
    return result, floats


def _without_mesh(closed: Any) -> Any:
    """The trace as it would be without a mesh, so that it can run under any.

    A mesh is written into every type, and explicit axes into many operations. The compiler finds the shardings again
    from the arguments'. A trace inside `jax.shard_map`, or with one of its own, needs its mesh and stays as it is.
    """
    jaxpr = _opened(closed)
    context = jax.sharding.get_abstract_mesh()
    meshes = [context, *(var.aval.sharding.mesh for var in [*jaxpr.constvars, *jaxpr.invars])]
    if context.manual_axes or all(mesh.empty for mesh in meshes):
        return closed
    if any(eqn.primitive.name == "shard_map" for eqn in _equations(jaxpr)):
        return closed
    with jax.sharding.use_abstract_mesh(_NO_MESH):
        # A plain equation, as a pattern for the context and in place of those that only move data.
        (plain,) = jax.make_jaxpr(jax.lax.copy_p.bind)(0.0).eqns
        (call,) = jax.make_jaxpr(jax.jit(jax.lax.copy_p.bind))(0.0).eqns
    return _stripped(closed, plain, call)


def _stripped(closed: Any, plain: Any, call: Any) -> Any:
    """`call` is that of a jitted function which leaves all shardings open."""
    jaxpr = _opened(closed)
    names: dict[Any, Any] = {}

    def renamed(var: Any) -> Any:
        aval = _unsharded(var.aval)
        if _is_literal(var):
            return core.Literal(np.array(var.val, aval.dtype), aval)
        return names.setdefault(var, core.Var(aval))

    def setting(value: Any) -> Any:
        if type(value) is tuple:
            return tuple(map(setting, value))
        if hasattr(value, "eqns"):
            return _stripped(value, plain, call)
        return None if isinstance(value, NamedSharding) else value

    eqns = []
    for eqn in jaxpr.eqns:
        params = {name: setting(value) for name, value in eqn.params.items()}
        if eqn.primitive is call.primitive:
            params |= {name: call.params[name] * len(params[name]) for name in ("in_shardings", "out_shardings")}
            params["ctx_mesh"] = call.params["ctx_mesh"]
        own = plain if eqn.primitive.name in _PLACEMENTS else eqn.replace(params=params, ctx=plain.ctx)
        eqns.append(own.replace(invars=list(map(renamed, eqn.invars)), outvars=list(map(renamed, eqn.outvars))))
    constvars, invars, outvars = (list(map(renamed, each)) for each in (jaxpr.constvars, jaxpr.invars, jaxpr.outvars))
    new = core.Jaxpr(constvars, invars, outvars, eqns, jaxpr.effects, jaxpr.debug_info)
    return core.ClosedJaxpr(new, closed.consts) if hasattr(closed, "consts") else new


def _unsharded(aval: Any) -> Any:
    if hasattr(aval, "inner_aval"):
        return aval.update(inner_aval=_unsharded(aval.inner_aval))
    return aval.update(sharding=NamedSharding(_NO_MESH, PartitionSpec())) if hasattr(aval, "sharding") else aval


def _opened(jaxpr: Any) -> Any:
    """Without its constants, where JAX has two types for that."""
    return jaxpr if isinstance(jaxpr, core.Jaxpr) else jaxpr.jaxpr


def _inner_jaxprs(eqn: Any) -> Iterator[Any]:
    for value in eqn.params.values():
        yield from (each for each in (value if isinstance(value, tuple) else [value]) if hasattr(each, "eqns"))


def _equations(jaxpr: Any) -> Iterator[Any]:
    """At every depth."""
    for eqn in jaxpr.eqns:
        yield eqn
        for inner in _inner_jaxprs(eqn):
            yield from _equations(inner)


def _is_function(setting: Any) -> bool:
    is_callable = callable(setting) or hasattr(setting, "call_wrapped")
    return is_callable and not isinstance(setting, jax.sharding.Mesh)


def _is_literal(var: Any) -> bool:
    return isinstance(var, core.Literal)


def _is_reference(var: Any) -> bool:
    return hasattr(var.aval, "inner_aval")
