"""What `value_and_grad` must know of Flax NNX and Equinox to stand in for their own transformations.

Neither is imported: whoever passes one of their objects has done so.
"""

import inspect
import sys
import types
from typing import Any

import jax


def _is_a(node: Any, module: str, name: str) -> bool:
    library = sys.modules.get(module)
    return library is not None and isinstance(node, getattr(library, name))


def _is_nnx(node: Any) -> bool:
    return _is_a(node, "flax.nnx", "Pytree")


def _is_variable(node: Any) -> bool:
    return _is_a(node, "flax.nnx", "Variable")


def _holds(tree: Any, is_wanted: Any) -> bool:
    return any(map(is_wanted, jax.tree.leaves(tree, is_leaf=is_wanted)))


def _is_equinox(tree: Any) -> bool:
    return _holds(tree, lambda node: _is_a(node, "equinox", "Module"))


def position(entry: Any) -> Any:
    """Of an entry of `argnums`."""
    return entry.argnum if _is_a(entry, "flax.nnx", "DiffState") else entry


def filter_of(entry: Any, wrt: Any) -> Any:
    """What an entry of `argnums` and the filter given as `mask` both select. None if neither is a filter."""
    if not _is_a(entry, "flax.nnx", "DiffState"):
        return wrt
    return entry.filter if wrt is None else sys.modules["flax.nnx"].All(entry.filter, wrt)


def is_filter(mask: Any) -> bool:
    """Whether it is an NNX filter. A bool is one too, but means the same as a mask."""
    if "flax.nnx" not in sys.modules:
        return False
    if type(mask) in (tuple, list):
        return any(map(is_filter, mask))
    if isinstance(mask, type | str | types.EllipsisType) or type(mask).__module__ == "flax.nnx.filterlib":
        return True
    # A filter takes a path and a variable, where a mask takes the parameters.
    arguments = inspect.signature(mask).parameters.values() if inspect.isfunction(mask) else ()
    return sum(each.default is each.empty and each.kind <= each.POSITIONAL_OR_KEYWORD for each in arguments) == 2


def _selected(model: Any, wrt: Any) -> Any:
    nnx = sys.modules["flax.nnx"]
    state = nnx.state(model, wrt) if _holds(model, _is_variable) else None
    if not jax.tree.leaves(state):
        raise ValueError(
            f"The filter {wrt!r} of `mask` or `argnums` selects no NNX variable of this {type(model).__name__}. "
            "Check the filter, or give `mask` a pytree of bools."
        )
    return state


def parameters(model: Any, wrt: Any = None) -> Any:
    """The tree that the library's own gradient is shaped like. `wrt` is an NNX filter."""
    if wrt is not None:
        return _selected(model, wrt)
    if _holds(model, _is_nnx):
        nnx = sys.modules["flax.nnx"]
        return nnx.state(model, nnx.Param)
    if _is_equinox(model):
        equinox = sys.modules["equinox"]
        return equinox.filter(model, equinox.is_inexact_array)
    return model


def with_parameters(model: Any, params: Any, wrt: Any = None) -> Any:
    """An NNX model is changed in place."""
    if wrt is not None or _holds(model, _is_nnx):
        sys.modules["flax.nnx"].update(model, params)
        return model
    return sys.modules["equinox"].combine(params, model) if _is_equinox(model) else params


def copied(arguments: Any) -> Any:
    """With a copy of each object that a call changes (NNX's) or uses up (Equinox's `State`)."""

    def is_stateful(node: Any) -> bool:
        return _is_nnx(node) or _is_variable(node) or _is_a(node, "equinox.nn", "State")

    if not _holds(arguments, is_stateful):
        return arguments
    nodes, structure = jax.tree.flatten(arguments, is_leaf=is_stateful)
    # Cloned together, so that what they share stays shared.
    objects = [node for node in nodes if _is_nnx(node)]
    clones = iter(sys.modules["flax.nnx"].clone(objects) if objects else ())
    nodes = [next(clones) if _is_nnx(node) else jax.tree.map(lambda leaf: leaf, node) for node in nodes]
    return jax.tree.unflatten(structure, nodes)
