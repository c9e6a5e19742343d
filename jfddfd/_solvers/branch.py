"""A branch that is skipped unless some restart takes it. Under `vmap`, `jax.lax.cond` would always compute it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jfddfd import _meshes
from jfddfd._space import blocks


@jax.custom_batching.custom_vmap
def anywhere(condition: Array) -> Array:
    """Under `vmap`, whether it holds for any row."""
    return condition


@anywhere.def_vmap
def _over_restarts(size: int, batched: Any, condition: Array) -> tuple[Array, bool]:
    return anywhere(jnp.any(condition)), False


@jax.jit
def _is_needed(condition: Array) -> Array:
    """An accelerator would have to ask the host which branch to take, so it always takes this one."""
    return anywhere(condition) | jax.lax.platform_dependent(cpu=lambda: False, default=lambda: True)


def selected(condition: Any, compute: Callable[[], Any], otherwise: Any) -> Any:
    """`compute()` if the condition holds, without a branch."""
    new = jax.tree.map(lambda new, old: new if new is old else jnp.asarray(new, old.dtype), compute(), otherwise)
    return new if condition is True else blocks.where(condition, new, otherwise)


def either(condition: Any, compute: Callable[[], Any], otherwise: Any) -> Any:
    """The same behind a branch. Leaves that `compute` hands on unchanged stay out of it."""
    if condition is True:
        return selected(condition, compute, otherwise)
    treedef: Any
    leaves, treedef = jax.tree.flatten(otherwise)
    changed: list[int] = []
    axes = _meshes.varying_axes((condition, otherwise))

    def taken() -> list[Array]:
        results = treedef.flatten_up_to(compute())
        changed[:] = [index for index, leaf in enumerate(leaves) if results[index] is not leaf]
        old = [leaves[index] for index in changed]
        new = [results[index].astype(leaves[index].dtype) for index in changed]
        return _meshes.varying(blocks.where(condition, new, old), axes)

    def skipped() -> list[Array]:
        return _meshes.varying([leaves[index] for index in changed], axes)

    # `vmap` goes through a branch four times, but through a jitted function once.
    results = jax.lax.cond(_is_needed(condition), jax.jit(taken), skipped)
    chosen = list(leaves)
    for index, result in zip(changed, results, strict=True):
        chosen[index] = result
    return treedef.unflatten(chosen)
