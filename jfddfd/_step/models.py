"""What `value_and_grad` must know of Flax NNX and Equinox to stand in for their own transformations.

Neither is imported: whoever passes one of their objects has done so.
"""

import sys
from typing import Any

import jax


def _is_a(node: Any, module: str, name: str) -> bool:
    library = sys.modules.get(module)
    return library is not None and isinstance(node, getattr(library, name))


def _is_nnx(node: Any) -> bool:
    return _is_a(node, "flax.nnx", "Pytree")


def _holds(tree: Any, is_wanted: Any) -> bool:
    return any(map(is_wanted, jax.tree.leaves(tree, is_leaf=is_wanted)))


def _is_equinox(tree: Any) -> bool:
    return _holds(tree, lambda node: _is_a(node, "equinox", "Module"))


def parameters(model: Any) -> Any:
    """The tree that the library's own gradient is shaped like."""
    if _holds(model, _is_nnx):
        nnx = sys.modules["flax.nnx"]
        return nnx.state(model, nnx.Param)
    if _is_equinox(model):
        equinox = sys.modules["equinox"]
        return equinox.filter(model, equinox.is_inexact_array)
    return model


def with_parameters(model: Any, params: Any) -> Any:
    """An NNX model is changed in place."""
    if _holds(model, _is_nnx):
        sys.modules["flax.nnx"].update(model, params)
        return model
    return sys.modules["equinox"].combine(params, model) if _is_equinox(model) else params


def copied(arguments: Any) -> Any:
    """With a copy of each object that a call changes (NNX's) or uses up (Equinox's `State`)."""

    def is_stateful(node: Any) -> bool:
        return _is_nnx(node) or _is_a(node, "flax.nnx", "Variable") or _is_a(node, "equinox.nn", "State")

    if not _holds(arguments, is_stateful):
        return arguments
    nodes, structure = jax.tree.flatten(arguments, is_leaf=is_stateful)
    # Cloned together, so that what they share stays shared.
    objects = [node for node in nodes if _is_nnx(node)]
    clones = iter(sys.modules["flax.nnx"].clone(objects) if objects else ())
    nodes = [next(clones) if _is_nnx(node) else jax.tree.map(lambda leaf: leaf, node) for node in nodes]
    return jax.tree.unflatten(structure, nodes)
