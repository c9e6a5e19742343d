"""The leaves of a user's pytree: how they are read, which of them move, and which are data."""

import contextlib
import dataclasses
import decimal
import fractions
import operator
import sys
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jfddfd import _checks
from jfddfd._jaxprs import is_tracer
from jfddfd._space import hidden, ties
from jfddfd._space.ties import Ties


def is_array(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.generic)


def is_number(leaf: Any) -> bool:
    return is_array(leaf) or isinstance(leaf, int | float | complex)


def is_inexact(leaf: Any) -> bool:
    return isinstance(leaf, float | complex) or (is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.inexact))


def is_foreign(leaf: Any) -> bool:
    """Numbers in a type that JAX does not know, such as a pandas Series."""
    known = is_array(leaf) or isinstance(leaf, type)
    kinds = range | decimal.Decimal | fractions.Fraction
    return not known and (hasattr(leaf, "__array__") or hasattr(leaf, "typecode") or isinstance(leaf, kinds))


def is_number_list(value: Any) -> bool:
    """A list or tuple of plain numbers, possibly nested, which people write for an array."""
    if type(value) not in (list, tuple) or not value:
        return False
    if all(isinstance(item, int | float | complex | np.number) for item in value):
        return True
    return all(map(is_number_list, value)) and len({np.shape(item) for item in value}) == 1


def is_traced_list(value: Any) -> bool:
    """What `jax.jit` makes of a list of numbers."""
    return type(value) in (list, tuple) and bool(value) and all(is_tracer(item) and item.ndim == 0 for item in value)


def with_arrays(tree: Any, like: Any = None) -> Any:
    """Foreign leaves as NumPy arrays. One with the same labels as `like` is first put in their order."""
    labels: Any = getattr(like, "index", None) if is_foreign(like) else None

    def array(leaf: Any) -> Any:
        if not is_foreign(leaf):
            return leaf
        own: Any = getattr(leaf, "columns", getattr(leaf, "index", None))
        if np.ndim(labels) == np.ndim(own) == 1 and len(own) == len(set(own)) and set(own) == set(labels):
            leaf = leaf[list(labels)]
        numbers = np.asarray(leaf)
        return numbers if numbers.dtype.kind in "fc" else numbers.astype(np.float64)

    return jax.tree.map(array, tree) if any(map(is_foreign, jax.tree.leaves(tree))) else tree


def check_labels(name: str, setting: Any, params: Any) -> None:
    """For an optimizer, which sees the labels of the parameters only at `init`."""
    if is_foreign(params):
        pairs = zip(jax.tree.leaves(with_arrays(setting)), jax.tree.leaves(with_arrays(setting, params)), strict=True)
        if not all(given is ordered or np.array_equal(given, ordered) for given, ordered in pairs):
            raise ValueError(f"`{name}` has the labels of `params` in another order. Use .reindex(params.index).")


def as_params(x0: Any, like: Any = None) -> Any:
    """A number, a list of numbers or an integer array becomes a float array. Other pytrees stay."""
    x0 = with_arrays(x0, like)
    if isinstance(x0, int | float | complex) or is_number_list(x0):
        x0 = np.asarray(x0)
    elif is_traced_list(x0):
        x0 = jnp.asarray(x0)
    return x0.astype(jnp.result_type(float)) if is_array(x0) and not is_inexact(x0) and x0.dtype.kind in "biu" else x0


def with_moving_integers(params: Any, integrality: Any) -> Any:
    """An integer leaf that `integrality` names is meant to move, so it becomes a float."""
    if integrality is None or not holds_integers(params) or _checks.is_traced(integrality):
        return params
    skeleton, leaves = split(params, lambda _: True)
    named = [entry is not None and np.any(entry) for entry in per_leaf("integrality", integrality, params)]
    pairs = zip(leaves, named, strict=True)
    return skeleton.fill([as_params(leaf) if flag and _is_integer(leaf) else leaf for leaf, flag in pairs])


def holds_integers(params: Any) -> bool:
    return any(map(_is_integer, jax.tree.leaves(params)))


def _is_integer(leaf: Any) -> bool:
    return isinstance(leaf, int) or (is_array(leaf) and isinstance(leaf.dtype, np.dtype) and leaf.dtype.kind in "biu")


def as_floats(numbers: Any) -> Any:
    """A list of numbers in which none is an integer."""

    def as_float(number: Any) -> Any:
        if is_inexact(number):
            return number
        return number.astype(jnp.result_type(float)) if is_tracer(number) else float(number)

    return jax.tree.map(as_float, numbers)


def zeros_like(params: Any) -> Any:
    """The update that changes nothing; None for a leaf that is no number, as Equinox expects."""
    return jax.tree.map(lambda leaf: jnp.zeros_like(leaf) if is_number(leaf) else None, params)


def per_leaf(name: str, prefix: Any, params: Any) -> list[Any]:
    """One entry of `prefix` for each leaf of `params`; an entry covers the whole subtree below it."""
    for is_entry in (lambda node: node is None, lambda node: node is None or is_number_list(node)):
        with contextlib.suppress(ValueError, TypeError):
            return (_by_path if hidden.has_any(params) else _by_subtree)(with_arrays(prefix), params, is_entry)
    raise ValueError(
        f"`{name}` must be one value or a pytree like the parameters, {jax.tree.structure(params)}, "
        f"got {jax.tree.structure(prefix)}."
    )


def _as_entry(entry: Any) -> Any:
    return np.asarray(entry) if is_number_list(entry) else entry


def _by_subtree(prefix: Any, params: Any, is_entry: Callable[[Any], bool]) -> list[Any]:
    treedef: Any
    entries, treedef = jax.tree.flatten(prefix, is_leaf=is_entry)
    pairs = zip(map(_as_entry, entries), treedef.flatten_up_to(params), strict=True)
    return [entry for entry, subtree in pairs for _ in jax.tree.leaves(subtree)]


def _by_path(prefix: Any, params: Any, is_entry: Callable[[Any], bool]) -> list[Any]:
    """The prefix may have entries for the hidden leaves, or lack them."""
    entries = {path: _as_entry(entry) for path, entry in jax.tree.leaves_with_path(prefix, is_leaf=is_entry)}

    def entry_of(path: tuple[Any, ...]) -> Any:
        (entry,) = [entries[path[:length]] for length in range(len(path) + 1) if path[:length] in entries]
        return entry

    return [entry_of(path) for path, _ in jax.tree.leaves_with_path(params)]


def chosen(params: Any, mask: Any) -> list[bool]:
    """For each leaf, whether it may move. Without a mask, all may but a network's statistics and settings."""
    if mask is None:
        return _trainable(params, in_module=False)
    entries = per_leaf("mask", mask(params) if _checks.is_function(mask) else mask, params)
    if _checks.is_traced(entries) or any(np.ndim(entry) or isinstance(entry, str) for entry in entries):
        raise TypeError("`mask` must hold one Python bool for each leaf. Equal `bounds` fix single elements.")
    return [bool(entry) for entry in entries]


def _children(node: Any) -> list[tuple[Any, Any]]:
    return jax.tree.leaves_with_path(node, is_leaf=lambda child: child is not node)


def _trainable(node: Any, in_module: bool) -> list[bool]:
    nnx = sys.modules.get("flax.nnx")
    if nnx is not None and isinstance(node, nnx.Variable):
        moves = isinstance(node, nnx.Param) or not (in_module or isinstance(node, nnx.BatchStat))
        return [moves] * len(jax.tree.leaves(node))
    if is_array(node) or jax.tree_util.all_leaves([node]):
        return [True]
    in_module = in_module or (nnx is not None and isinstance(node, nnx.Module))
    is_linen = isinstance(node, Mapping) and "params" in node
    is_equinox = type(node).__module__.startswith("equinox.nn")
    found = []
    for (key,), child in _children(node):
        fixed = (is_linen and getattr(key, "key", None) == "batch_stats") or (is_equinox and type(child) is float)
        found += [moves and not fixed for moves in _trainable(child, in_module)]
    return found


def warn_of_integers(name: str, params: Any, mask: Any = None) -> None:
    """A bare integer among the floats of a dict or list is more often a slip than a setting."""
    nodes = jax.tree.leaves(params, is_leaf=lambda node: not isinstance(node, dict | list | tuple))
    is_plain = [leaf is node for node in nodes for leaf in jax.tree.leaves(node)]
    for (path, leaf), plain, moves in zip(
        jax.tree.leaves_with_path(params), is_plain, chosen(params, mask), strict=True
    ):
        if plain and moves and isinstance(leaf, int | np.integer) and not isinstance(leaf, bool):
            _checks.warn(
                f"`{name}` holds the integer {leaf} at x{jax.tree_util.keystr(path)}, which stays fixed. "
                f"Write {leaf}.0 to optimize it, or an integer array to keep it fixed."
            )


def is_data(leaf: Any) -> bool:
    """Numeric arrays and Python floats. Python ints stay in the program, because they are often sizes."""
    if is_array(leaf):
        return not (isinstance(leaf.dtype, np.dtype) and leaf.dtype.kind in "OUSMm")
    return isinstance(leaf, float | complex)


@dataclasses.dataclass(frozen=True, eq=False)
class Skeleton:
    """A pytree without its data. None marks their places. Equal skeletons hold the very same objects."""

    treedef: Any
    rest: tuple[Any, ...]
    shared: Ties

    @property
    def form(self) -> Hashable:
        """All but the objects in it."""
        return self.treedef, self.shared, tuple(leaf is None for leaf in self.rest)

    def __hash__(self) -> int:
        return hash((self.form, *map(id, self.rest)))

    def __eq__(self, other: Any) -> bool:
        return isinstance(other, Skeleton) and self.form == other.form and all(map(operator.is_, self.rest, other.rest))

    def fill(self, data: Sequence[Any]) -> Any:
        if len(data) == len(self.rest) and not self.shared:  # A host objective pays for this at every call.
            return self.treedef.unflatten(data)
        remaining = iter(data)
        leaves = [next(remaining) if leaf is None else leaf for leaf in self.rest]
        return ties.restored(self.treedef.unflatten(leaves), self.shared)


def split(tree: Any, is_data: Callable[[Any], bool] = is_data) -> tuple[Skeleton, list[Any]]:
    leaves, treedef = jax.tree.flatten(tree)
    rest = tuple(None if is_data(leaf) else leaf for leaf in leaves)
    return Skeleton(treedef, rest, ties.find(tree)), [leaf for leaf in leaves if is_data(leaf)]
