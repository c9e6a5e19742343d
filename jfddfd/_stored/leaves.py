"""A stored state is read as its leaves by name, whatever held them, and is written in plain containers."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jfddfd import _checks
from jfddfd._solvers.protocol import Solver
from jfddfd._space.layout import Layout
from jfddfd._stored import migrations
from jfddfd._stored.migrations import Leaves, prefixed, within
from jfddfd.states import FDDFDState


class Mismatch(Exception):
    """Stored leaves do not fit."""


def by_name(tree: Any, is_leaf: Any = None) -> Leaves:
    leaves = jax.tree.leaves_with_path(tree, is_leaf)
    return {jax.tree_util.keystr(path, simple=True, separator="/"): leaf for path, leaf in leaves}


def plain(tree: Any) -> Any:
    """With a dict for each of our private named tuples. The leaves keep their names."""

    def is_private(node: Any) -> bool:
        return isinstance(node, tuple) and type(node).__module__.startswith("jfddfd._")

    return jax.tree.map(lambda node: plain(node._asdict()) if is_private(node) else node, tree, is_leaf=is_private)


def typed(state: FDDFDState, make_fresh: Callable[[], FDDFDState], solver: Solver, layout: Layout) -> FDDFDState:
    """The inverse of `plain`, for a state that a user hands back. One of an earlier format is migrated."""
    like = jax.eval_shape(make_fresh)
    given, needed = (by_name((each.memory, each.varied, each.reflected)) for each in (state, like))
    if given.keys() != needed.keys() or any(np.shape(given[name]) != leaf.shape for name, leaf in needed.items()):
        return type(state)(*restored(make_fresh(), by_name(state), [(solver, layout)]))
    leaves = [given[name] != 0 if leaf.dtype == np.bool_ else given[name] for name, leaf in needed.items()]
    memory, varied, _ = jax.tree.unflatten(jax.tree.structure((like.memory, like.varied, like.reflected)), leaves)
    return state._replace(memory=memory, varied=varied)


def restored(fresh: Any, stored: Leaves, solvers: list[tuple[Solver, Layout]], outer: Layout | None = None) -> Any:
    """`fresh` with the stored leaves. `solvers` has that of each of our states in it, and `outer` serves the rest."""
    needed = by_name(fresh)
    layouts = dict.fromkeys(needed, outer)
    for prefix, (solver, layout) in zip(_prefixes(fresh), solvers, strict=True):
        own = within(needed, prefix)
        layouts |= dict.fromkeys(prefixed(prefix, own), layout)
        others = {name: leaf for name, leaf in stored.items() if not name.startswith(prefix)}
        stored = others | prefixed(prefix, migrations.optimizer_state(within(stored, prefix), own, solver))

    unused, leaves = set(stored), []
    for name, leaf in needed.items():
        source, value = migrations.block_of(name, stored, layouts[name])
        unused.discard(source)
        leaves.append(_like(name, value, leaf))
    if unused:
        raise Mismatch(f"it has {min(unused)}, which has no place here")
    return jax.tree.unflatten(jax.tree.structure(fresh), leaves)


def _prefixes(tree: Any) -> list[str]:
    """How the names within each of our states begin."""
    nodes = by_name(tree, lambda node: isinstance(node, FDDFDState))
    return [f"{name}/".lstrip("/") for name, node in nodes.items() if isinstance(node, FDDFDState)]


def _like(name: str, value: Any, leaf: Any) -> Any:
    """A stored value, with the type of the leaf whose place it takes."""
    if value is not None and _checks.is_typed_key(leaf):
        value = jax.random.wrap_key_data(_checks.without_typed_key(value), impl=jax.random.key_impl(leaf))
    if value is None or np.shape(value) != leaf.shape:
        found = "nothing" if value is None else f"shape {np.shape(value)}"
        raise Mismatch(f"it has {found} for {name}, where shape {leaf.shape} is needed")
    if _checks.is_typed_key(value):
        return value
    value = value if isinstance(value, jax.Array) else np.asarray(value)
    if (
        value.dtype.kind == "f"
        and value.dtype != leaf.dtype
        and jnp.promote_types(value.dtype, leaf.dtype) != leaf.dtype
    ):
        raise Mismatch(f"it has {value.dtype} for {name}, which {leaf.dtype} cannot hold")
    return value.astype(leaf.dtype)
