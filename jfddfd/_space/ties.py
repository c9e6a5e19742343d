"""Layers that a Flax NNX model holds under several names. A pytree would make a separate layer of each name."""

import sys
from typing import Any

import jax

Path = tuple[Any, ...]
# Pairs of a later path to a shared object, and the first path to it.
Ties = tuple[tuple[Path, Path], ...]


def find(tree: Any) -> Ties:
    nnx = sys.modules.get("flax.nnx")
    if nnx is None:
        return ()
    first_paths: dict[int, Path] = {}
    ties: dict[Path, Path] = {}

    def is_alias(path: Path, node: Any) -> bool:
        if isinstance(node, nnx.Variable | nnx.Pytree) and first_paths.setdefault(id(node), path) != path:
            ties[path] = first_paths[id(node)]
        return path in ties

    jax.tree.flatten_with_path(tree, is_alias, is_leaf_takes_path=True)
    return tuple(ties.items())


def is_alias(path: Path, ties: Ties) -> bool:
    return any(_starts_with(path, alias) for alias, _ in ties)


def restored(tree: Any, ties: Ties) -> Any:
    """`tree` with the object at each first path in place of its aliases."""
    if not ties:
        return tree
    first_paths = dict(ties)
    made: dict[Path, Any] = {}

    def rebuilt(path: Path, node: Any) -> Any:
        if path in first_paths:
            return made[first_paths[path]]
        if any(end != path and _starts_with(end, path) for tie in ties for end in tie):
            treedef: Any
            children, treedef = jax.tree.flatten_with_path(node, lambda child: child is not node)
            made[path] = treedef.unflatten([rebuilt(path + key, child) for key, child in children])
        return made.setdefault(path, node)

    return rebuilt((), tree)


def _starts_with(path: Path, start: Path) -> bool:
    return path[: len(start)] == start
