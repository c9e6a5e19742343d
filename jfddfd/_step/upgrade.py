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
from jfddfd._step.chain import find_ours, visit
from jfddfd._step.state import FDDFDState

# Pairs of a pattern for today's names and what format 1 called them. What it did not have starts afresh.
_RENAMED = [
    ("memory/(inner/)?search/", "memory/"),
    ("memory/metric", "memory/descent/metric"),
    ("memory/anneal/monitor/", "memory/watch/"),
    ("memory/anneal/base", "memory/attempts/home"),
    ("memory/anneal/survey", "memory/attempts/survey"),
    ("memory/anneal/", "memory/"),
]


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
    layouts = visit(opt, fresh, params, {}, lambda optimizer, state, params: optimizer.layout(state, params))
    try:
        return jax.tree.map(jnp.asarray, restored(fresh, by_name(stored), layouts))
    except Mismatch as error:
        raise ValueError(f"`stored` is no state of `opt` for these parameters: {error}.") from None


def fitted(state: Any, make_fresh: Callable[[], FDDFDState], layout: Layout) -> FDDFDState:
    """A state that `update`, `ask` or `tell` was given, upgraded if need be."""
    if not isinstance(state, FDDFDState):
        raise TypeError(f"`state` must come from opt.init or jfddfd.upgrade, got a {type(state).__name__}.")
    given, needed = ((each.memory, each.reflected) for each in (state, jax.eval_shape(make_fresh)))
    if jax.tree.flatten(jax.tree.map(np.shape, given)) == jax.tree.flatten(jax.tree.map(np.shape, needed)):
        return state
    try:
        return type(state)(*restored(make_fresh(), by_name(state), [layout]))
    except Mismatch as error:
        raise ValueError(f"`state` belongs to another optimizer or other parameters: {error}. Call opt.init.") from None


class Mismatch(Exception):
    """Stored leaves do not fit."""


def by_name(tree: Any, is_leaf: Any = None) -> dict[str, Any]:
    leaves = jax.tree.leaves_with_path(tree, is_leaf)
    return {jax.tree_util.keystr(path, simple=True, separator="/"): leaf for path, leaf in leaves}


def restored(fresh: Any, stored: dict[str, Any], layouts: list[Layout], outer: Layout | None = None) -> Any:
    """`fresh` with the stored leaves. `layouts` has that of each of our states in it, and `outer` that of the rest."""
    ours = [name for name, node in by_name(fresh, lambda node: isinstance(node, FDDFDState)).items() if find_ours(node)]
    prefixes = dict(zip((f"{name}/".lstrip("/") for name in ours), layouts, strict=True))
    older = tuple(
        f"{prefix}{field}"
        for prefix in prefixes
        if f"{prefix}memory/watch/level" in stored
        for field in ("memory/", "reflected")
    )
    unused, leaves = {name for name in stored if not name.startswith(older)}, []
    for name, leaf in by_name(fresh).items():
        layout = next((layout for prefix, layout in prefixes.items() if name.startswith(prefix)), outer)
        may_lack = name.startswith(older) and not name.endswith("shrinkage")
        for pattern, old_name in _RENAMED if may_lack else ():
            name = re.sub(pattern, old_name, name)
        source, value = _find(name, stored, layout)
        unused.discard(source)
        if value is not None and _checks.is_typed_key(leaf):
            value = jax.random.wrap_key_data(_checks.without_typed_key(value), impl=jax.random.key_impl(leaf))
        if value is not None and np.shape(value) == leaf.shape:
            leaves.append(_as_dtype(name, value, leaf.dtype))
        elif may_lack and (value is None or name.endswith("reflected")):
            leaves.append(leaf)
        else:
            found = "nothing" if value is None else f"shape {np.shape(value)}"
            raise Mismatch(f"it has {found} for {name}, where shape {leaf.shape} is needed")
    if unused:
        raise Mismatch(f"it has {min(unused)}, which has no place here")
    return jax.tree.unflatten(jax.tree.structure(fresh), leaves)


def _find(name: str, stored: dict[str, Any], layout: Layout | None) -> tuple[str, Any]:
    """Format 1 held one vector where there are blocks now."""
    whole, _, number = name.rpartition("/")
    whole, number = (whole, number) if name not in stored and number.isdigit() else (name, "0")
    value: Any = stored.get(whole)
    is_vector = layout is not None and layout.apart and np.shape(value)[-1:] == (layout.size,)
    if is_vector and re.search(r"(^|/)(x|best_x|reflected|path|metric)$", whole):
        assert layout is not None
        return whole, jax.tree.leaves(layout.convert(value, layout.joined()))[int(number)].astype(value.dtype)
    return name, stored.get(name)


def _as_dtype(name: str, value: Any, dtype: Any) -> Any:
    value = value if isinstance(value, jax.Array) else np.asarray(value)
    if _checks.is_typed_key(value):
        return value
    if value.dtype != dtype and jnp.promote_types(value.dtype, dtype) != dtype and value.dtype.kind == "f":
        raise Mismatch(f"it has {value.dtype} for {name}, which {dtype} cannot hold")
    return value.astype(dtype)
