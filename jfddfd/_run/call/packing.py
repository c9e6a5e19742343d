"""Many arrays as a few wide ones.

XLA compiles a kernel for every array that a loop carries, and a call from Python pays for every array that it passes.
A run's state has dozens of scalars; packed, they take two arrays. For calls from Python, the vectors join them.
"""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfddfd._checks import is_traced, is_typed_key

# Leaves of up to this many entries come first in a row, and are written by one kernel.
_MOST_SCALARS = 3


class _Slot(NamedTuple):
    """The array that holds a leaf, and its first column there, or None if it is the whole array.

    A typed key is held as its data, and `key_impl` names its generator.
    """

    array: int
    column: int | None
    shape: tuple[int, ...]
    dtype: Any
    key_impl: Any = None

    @property
    def size(self) -> int:
        return math.prod(self.shape)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class PackedTree:
    """Its arrays may gain leading axes, which the leaves then have too."""

    arrays: tuple[Any, ...]
    treedef: Any = dataclasses.field(metadata={"static": True})
    slots: tuple[_Slot, ...] = dataclasses.field(metadata={"static": True})

    def unpack(self) -> Any:
        rows = {index: self._pieces(index) for index in {slot.array for slot in self.slots if slot.column is not None}}
        leaves = [
            _whole_leaf(self.arrays[slot.array], slot)
            if slot.column is None
            else _joined_leaf(rows[slot.array][slot.column], slot)
            for slot in self.slots
        ]
        return self.treedef.unflatten(leaves)

    def with_leaves(self, changed: list[Any]) -> "PackedTree":
        """None stands for a leaf that stays, and costs nothing."""
        arrays = list(self.arrays)
        for index, array in enumerate(arrays):
            own = [(slot, leaf) for slot, leaf in zip(self.slots, changed, strict=True) if slot.array == index]
            if own[0][0].column is not None:
                arrays[index] = _written(array, own)
            elif own[0][1] is not None:
                arrays[index] = _whole_array(jnp.asarray(own[0][1]))
        return PackedTree(tuple(arrays), self.treedef, self.slots)

    def with_arrays(self, changed: list[Any]) -> "PackedTree":
        """None stands for an array that stays."""
        arrays = [old if new is None else new for old, new in zip(self.arrays, changed, strict=True)]
        return PackedTree(tuple(arrays), self.treedef, self.slots)

    def _pieces(self, index: int) -> dict[int, Any]:
        """The columns of each leaf in one array, by the first of them."""
        array = self.arrays[index]
        columns = sorted(slot.column for slot in self.slots if slot.array == index and slot.column is not None)
        pieces: Any
        if is_traced(array):
            pieces = jax.lax.split(array, np.diff([*columns, array.shape[-1]]).tolist(), array.ndim - 1)
        else:  # NumPy splits at once, where JAX would compile first.
            pieces = np.split(np.asarray(array), columns[1:], axis=-1)
        return dict(zip(columns, pieces, strict=True))


def pack(tree: Any, most: int = 0, xp: Any = jnp) -> PackedTree:
    """Besides the scalars, the leaves of up to `most` entries are joined."""
    leaves, treedef = jax.tree.flatten(tree)
    leaves = [leaf if is_typed_key(leaf) else xp.asarray(leaf, jnp.result_type(leaf)) for leaf in leaves]
    storages = [_storage(leaf, max(most, _MOST_SCALARS)) for leaf in leaves]
    rows: dict[Any, list[Array]] = {dtype: [] for dtype in storages if dtype is not None}
    whole: list[Array] = []
    slots = {}
    for place in sorted(range(len(leaves)), key=lambda place: leaves[place].size > _MOST_SCALARS):
        leaf, dtype = leaves[place], storages[place]
        if dtype is None:
            key_impl = jax.random.key_impl(leaf) if is_typed_key(leaf) else None
            slots[place] = _Slot(len(rows) + len(whole), None, leaf.shape, None, key_impl)
            whole.append(_whole_array(leaf))
        else:
            slots[place] = _Slot(list(rows).index(dtype), sum(map(len, rows[dtype])), leaf.shape, leaf.dtype)
            rows[dtype].append(leaf.astype(dtype).ravel())
    structure = treedef, tuple(slots[place] for place in range(len(leaves)))
    return PackedTree((*map(xp.concatenate, rows.values()), *whole), *_shared(structure))


def changes(old: Any, new: Any) -> list[Any]:
    """The leaves of `new`, with None for each that is the very leaf of `old`."""
    treedef: Any
    leaves, treedef = jax.tree.flatten(old)
    return [None if leaf is before else leaf for before, leaf in zip(leaves, treedef.flatten_up_to(new), strict=True)]


@functools.lru_cache(maxsize=256)
def _shared(structure: Any) -> Any:
    """One object for equal structures, which `jax.jit` then need not compare part by part at every call."""
    return structure


def _storage(leaf: Array, most: int) -> Any:
    """The dtype of the array that a leaf joins, or None. Casts between these integers keep every bit."""
    if is_typed_key(leaf) or not 0 < leaf.size <= most:
        return None
    if leaf.dtype in (np.bool_, np.int32, np.uint32):
        return np.dtype(np.int32)
    return leaf.dtype if leaf.dtype in (np.float32, np.float64) else None


def _whole_leaf(array: Any, slot: _Slot) -> Any:
    return array if slot.key_impl is None else jax.random.wrap_key_data(array, impl=slot.key_impl)


def _joined_leaf(columns: Any, slot: _Slot) -> Any:
    shape = columns.shape[:-1] + slot.shape
    leaf = columns.reshape(shape) if isinstance(columns, np.ndarray) else jax.lax.reshape(columns, shape)
    return leaf if leaf.dtype == slot.dtype else leaf.astype(slot.dtype)


def _whole_array(leaf: Array) -> Array:
    """The cast makes a weak type strong."""
    return jax.random.key_data(leaf) if is_typed_key(leaf) else leaf.astype(leaf.dtype)


def _written(row: Array, leaves: list[tuple[_Slot, Any]]) -> Array:
    """Selections all go into one kernel, where XLA would compile one for each update or operand of a concatenation."""
    axis, outer = row.ndim - 1, row.shape[:-1]
    width = sum(slot.size for slot, _ in leaves if slot.size <= _MOST_SCALARS)
    scalars = first = jax.lax.slice_in_dim(row, 0, width, axis=axis)
    for slot, leaf in leaves:
        if leaf is None:
            continue
        assert slot.column is not None
        leaf = jax.lax.convert_element_type(leaf, row.dtype)
        if slot.size > _MOST_SCALARS:
            row = _updated(row, jax.lax.reshape(leaf, (*outer, slot.size)), slot.column)
            continue
        entries = jnp.unstack(jax.lax.reshape(leaf, (*outer, slot.size)), axis=axis) if slot.shape else [leaf]
        for column, entry in enumerate(entries, slot.column):
            spread = jax.lax.broadcast_in_dim(entry, scalars.shape, range(axis))
            scalars = jax.lax.select(np.broadcast_to(np.arange(width) == column, scalars.shape), spread, scalars)
    if scalars is first:
        return row
    return scalars if scalars.shape == row.shape else _updated(row, scalars, 0)


def _updated(row: Array, columns: Array, first: int) -> Array:
    return jax.lax.dynamic_update_slice_in_dim(row, columns, first, row.ndim - 1, allow_negative_indices=False)
