"""Opening what earlier releases stored. A stored state is read as its leaves by name, whatever held them."""

import re
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jfddfd import _checks
from jfddfd._space.layout import Layout
from jfddfd._space.leaves import with_arrays
from jfddfd._step import migration
from jfddfd._step.chain import visit
from jfddfd._step.optimizer import Optimizer, Setup
from jfddfd._step.state import FDDFDState


def upgrade(opt: optax.GradientTransformation, stored: Any, params: Any) -> Any:
    """An optimizer's state of this or an earlier release, in today's format.

    Args:
        opt: The optimizer or chain that made it, with the same arguments.
        stored: The unpickled state, or the nested dict that `flax.serialization.msgpack_restore` or Orbax returns.
        params: The parameters that were stored with it.

    Examples:
        >>> import flax.serialization, jax.numpy as jnp, jfddfd
        >>> opt, x = jfddfd.adaptive_fd_dfd(), jnp.zeros(3)
        >>> saved = flax.serialization.to_bytes(opt.init(x))
        >>> state = jfddfd.upgrade(opt, flax.serialization.msgpack_restore(saved), x)
        >>> jfddfd.ask(opt, state, x).shape
        (11, 3)
    """
    params = with_arrays(params)
    fresh = opt.init(params)
    setups = visit(opt, fresh, params, {}, Optimizer.own_setup)
    try:
        return jax.tree.map(jnp.asarray, restored(fresh, by_name(stored), setups))
    except Mismatch as error:
        raise ValueError(f"`stored` is no state of `opt` for these parameters: {error}.") from None


def fitted(state: Any, make_fresh: Callable[[], FDDFDState], setup: Setup) -> FDDFDState:
    """A state that `update`, `ask` or `tell` was given, upgraded if need be."""
    if not isinstance(state, FDDFDState):
        raise TypeError(f"`state` must come from opt.init or jfddfd.upgrade, got a {type(state).__name__}.")
    given, needed = ((each.memory, each.reflected) for each in (state, jax.eval_shape(make_fresh)))
    if jax.tree.flatten(jax.tree.map(np.shape, given)) == jax.tree.flatten(jax.tree.map(np.shape, needed)):
        return state
    try:
        return type(state)(*restored(make_fresh(), by_name(state), [setup]))
    except Mismatch as error:
        raise ValueError(f"`state` belongs to another optimizer or other parameters: {error}. Call opt.init.") from None


class Mismatch(Exception):
    """Stored leaves do not fit."""


def by_name(tree: Any, is_leaf: Any = None) -> dict[str, Any]:
    leaves = jax.tree.leaves_with_path(tree, is_leaf)
    return {jax.tree_util.keystr(path, simple=True, separator="/"): leaf for path, leaf in leaves}


def restored(fresh: Any, stored: dict[str, Any], setups: list[Setup], outer: Layout | None = None) -> Any:
    """`fresh` with the stored leaves. `setups` has that of each of our states in it, and `outer` serves the rest."""
    needed, stored = by_name(fresh), dict(stored)
    layouts = dict.fromkeys(needed, outer)
    # The leaves that a migration may supply or not.
    optional: set[str] = set()
    for prefix, setup in zip(_prefixes(fresh), setups, strict=True):
        own, old = migration.within(needed, prefix), migration.within(stored, prefix)
        layouts |= dict.fromkeys(migration.prefixed(prefix, own), setup.space.layout)
        if migration.is_earlier(old) and "memory/shrinkage" not in own:
            stored = {name: leaf for name, leaf in stored.items() if not name.startswith(prefix)}
            stored |= migration.prefixed(prefix, migration.migrated(old, own, setup.method))
            optional |= {prefix + name for name in own if name.startswith(("memory/", "reflected"))}

    unused, leaves = set(stored), []
    for name, leaf in needed.items():
        source, value = _find(name, stored, layouts[name])
        unused.discard(source)
        leaves.append(leaf if value is None and name in optional else _like(name, value, leaf))
    if unused:
        raise Mismatch(f"it has {min(unused)}, which has no place here")
    return jax.tree.unflatten(jax.tree.structure(fresh), leaves)


def _prefixes(tree: Any) -> list[str]:
    """How the names within each of our states begin."""
    nodes = by_name(tree, lambda node: isinstance(node, FDDFDState))
    return [f"{name}/".lstrip("/") for name, node in nodes.items() if isinstance(node, FDDFDState)]


def _find(name: str, stored: dict[str, Any], layout: Layout | None) -> tuple[str, Any]:
    """Format 1 held one vector where there are blocks now."""
    whole, _, number = name.rpartition("/")
    whole, number = (whole, number) if name not in stored and number.isdigit() else (name, "0")
    value: Any = stored.get(whole)
    is_vector = layout is not None and layout.apart and np.shape(value)[-1:] == (layout.size,)
    if is_vector and re.search(r"(^|/)(x|best_x|path|metric|best_metric)$", whole):
        assert layout is not None
        return whole, jax.tree.leaves(layout.convert(value, layout.joined()))[int(number)].astype(value.dtype)
    return name, stored.get(name)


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
