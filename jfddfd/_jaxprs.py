"""Walking a trace, and freeing it from the mesh under which it was made."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.extend import core
from jax.sharding import NamedSharding, PartitionSpec

_NO_MESH = jax.sharding.AbstractMesh((), ())


def opened(jaxpr: Any) -> Any:
    """Without its constants, where JAX has two types for that."""
    return jaxpr if isinstance(jaxpr, core.Jaxpr) else jaxpr.jaxpr


def inner_jaxprs(eqn: Any) -> Iterator[Any]:
    for value in eqn.params.values():
        yield from (each for each in (value if isinstance(value, tuple) else [value]) if hasattr(each, "eqns"))


def equations(jaxpr: Any) -> Iterator[Any]:
    """At every depth."""
    for eqn in jaxpr.eqns:
        yield eqn
        for inner in inner_jaxprs(eqn):
            yield from equations(inner)


def without_mesh(closed: Any) -> Any:
    """The trace as it would be without a mesh, so that it can run under any.

    A mesh is written into every type, and explicit axes into many operations. The compiler finds the shardings again
    from the arguments'. A trace inside `jax.shard_map`, or with one of its own, needs its mesh and stays as it is.
    """
    jaxpr, context = opened(closed), jax.sharding.get_abstract_mesh()
    meshes = [context, *(var.aval.sharding.mesh for var in [*jaxpr.constvars, *jaxpr.invars])]
    if context.manual_axes or all(mesh.empty for mesh in meshes):
        return closed
    if any(eqn.primitive.name == "shard_map" for eqn in equations(jaxpr)):
        return closed
    with jax.sharding.use_abstract_mesh(_NO_MESH):
        # A plain equation, as a pattern for the context and in place of those that only move data.
        (plain,) = jax.make_jaxpr(jax.lax.copy_p.bind)(0.0).eqns
    return _stripped(closed, plain)


def _stripped(closed: Any, plain: Any) -> Any:
    jaxpr, names = opened(closed), dict[Any, Any]()

    def renamed(var: Any) -> Any:
        aval = var.aval
        if hasattr(aval, "sharding"):
            aval = aval.update(sharding=NamedSharding(_NO_MESH, PartitionSpec()))
        if isinstance(var, core.Literal):
            return core.Literal(np.array(var.val, aval.dtype), aval)
        return names.setdefault(var, core.Var(aval))

    def setting(value: Any) -> Any:
        if type(value) is tuple:
            return tuple(map(setting, value))
        return (
            _stripped(value, plain) if hasattr(value, "eqns") else None if isinstance(value, NamedSharding) else value
        )

    eqns = []
    for eqn in jaxpr.eqns:
        params = {name: setting(value) for name, value in eqn.params.items()}
        own = plain if eqn.primitive.name == "reshard" else eqn.replace(params=params, ctx=plain.ctx)
        eqns.append(own.replace(invars=list(map(renamed, eqn.invars)), outvars=list(map(renamed, eqn.outvars))))
    constvars, invars, outvars = (list(map(renamed, each)) for each in (jaxpr.constvars, jaxpr.invars, jaxpr.outvars))
    new = core.Jaxpr(constvars, invars, outvars, eqns, jaxpr.effects, jaxpr.debug_info)
    return core.ClosedJaxpr(new, closed.consts) if hasattr(closed, "consts") else new
