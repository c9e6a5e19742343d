"""Keeping sharded parameters sharded through a step, which works on one flat vector."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jfddfd._space.leaves import split

Step = Callable[[Any, Any], tuple[Any, Any]]


def keep_sharding(step: Step, state: Any, params: Any) -> tuple[Any, Any]:
    """`step(state, params)`, with each update sharded like its parameter."""
    if jax.device_count() == 1:
        return step(state, params)
    meshes = [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(params) if isinstance(leaf, jax.Array)]
    if any(mesh.explicit_axes for mesh in meshes):
        return _with_explicit_axes(step, state, params, next(mesh for mesh in meshes if mesh.explicit_axes))
    updates, state = step(state, params)
    return jax.tree.map(_like, params, updates), state


def _like(param: Any, update: Any) -> Any:
    if isinstance(update, jax.core.Tracer) and isinstance(param, jax.Array):
        # The compiler gives the operands of one operation one sharding; the barrier keeps it from dropping one.
        return jnp.where(jax.lax.optimization_barrier(jnp.array(True)), update, param)
    if isinstance(param, jax.Array) and not isinstance(param, jax.core.Tracer) and len(param.devices()) > 1:
        return jax.device_put(update, param.sharding)
    return update


def _with_explicit_axes(step: Step, state: Any, params: Any, mesh: Any) -> tuple[Any, Any]:
    """Explicit axes forbid flattening a sharded array, so the compiler chooses the sharding within the step."""
    skeleton, arrays = split(params, lambda leaf: isinstance(leaf, jax.Array))
    treedef: Any
    leaves, treedef = jax.tree.flatten(params)

    def flat_step(state: Any, arrays: list[Any]) -> tuple[list[Any], Any]:
        updates, state = step(state, skeleton.fill(arrays))
        return treedef.flatten_up_to(updates), state

    def sharding(leaf: Any) -> Any:
        spec = jax.typeof(leaf).sharding.spec if isinstance(leaf, jax.Array) else jax.P()
        return jax.NamedSharding(mesh, spec)

    shardings = ([sharding(leaf) for leaf in leaves], jax.tree.map(sharding, state))
    with jax.sharding.use_abstract_mesh(mesh):
        updates, state = jax.sharding.auto_axes(flat_step, out_sharding=shardings)(state, arrays)
    return treedef.unflatten(updates), state
