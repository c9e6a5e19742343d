"""Many small arrays as a few wide ones.

XLA compiles a kernel for every array that a loop carries, and a call from Python pays for every array that it passes.
A run's state has dozens of scalars; packed, they take two arrays.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfddfd._checks import is_typed_key, library

# A leaf with more entries than this is worth a kernel of its own.
_MOST_PACKED = 3


class _Slot(NamedTuple):
    """The array that holds a leaf, and its first column there, or None if it is the whole array.

    A typed key is held as its data, and `key_impl` names its generator.
    """

    array: int
    column: int | None
    shape: tuple[int, ...]
    dtype: Any
    key_impl: Any = None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class PackedTree:
    """Its arrays may gain leading axes, which the leaves then have too."""

    arrays: tuple[Any, ...]
    treedef: Any = dataclasses.field(metadata={"static": True})
    places: tuple[_Slot, ...] = dataclasses.field(metadata={"static": True})

    def with_arrays(self, changed: list[Any]) -> "PackedTree":
        """None stands for an array that stays."""
        arrays = [old if new is None else new for old, new in zip(self.arrays, changed, strict=True)]
        return PackedTree(tuple(arrays), self.treedef, self.places)

    def unpack(self) -> Any:
        shared = {place.array for place in self.places if place.column is not None}
        pieces = {array: self._pieces(array) for array in shared}
        leaves = [
            _whole_leaf(self.arrays[place.array], place)
            if place.column is None
            else _small_leaf(pieces[place.array][place.column], place)
            for place in self.places
        ]
        return self.treedef.unflatten(leaves)

    def updated(self, old: Any, new: Any) -> "PackedTree":
        """With the tree `new`, which came from `old = self.unpack()`. A leaf that is the same in both costs nothing."""
        arrays = list(self.arrays)
        for place, before, leaf in zip(self.places, jax.tree.leaves(old), self.treedef.flatten_up_to(new), strict=True):
            if leaf is before:
                continue
            if place.column is None:
                arrays[place.array] = _whole_array(jnp.asarray(leaf))
            else:
                arrays[place.array] = _written(arrays[place.array], place.column, jnp.asarray(leaf))
        return dataclasses.replace(self, arrays=tuple(arrays))

    def _pieces(self, index: int) -> dict[int, Any]:
        """The columns of each leaf in one array, by the first of them."""
        array = self.arrays[index]
        columns = [place.column for place in self.places if place.array == index and place.column is not None]
        xp = library(array)  # NumPy splits at once, where JAX would compile first.
        return dict(zip(columns, xp.split(xp.asarray(array), columns[1:], axis=-1), strict=True))


def _whole_leaf(array: Any, place: _Slot) -> Any:
    return array if place.key_impl is None else jax.random.wrap_key_data(array, impl=place.key_impl)


def _small_leaf(columns: Any, place: _Slot) -> Any:
    return columns.reshape(columns.shape[:-1] + place.shape).astype(place.dtype)


def _whole_array(leaf: Array) -> Array:
    """The cast makes a weak type strong."""
    return jax.random.key_data(leaf) if is_typed_key(leaf) else leaf.astype(leaf.dtype)


def _written(row: Array, first: int, leaf: Array) -> Array:
    """Selections all go into one kernel, where XLA would compile one for each update or operand of a concatenation."""
    leaf = leaf.astype(row.dtype)
    for column, entry in enumerate([leaf] if leaf.ndim == 0 else leaf.ravel(), first):
        row = jax.lax.select(np.arange(len(row)) == column, jax.lax.broadcast(entry, row.shape), row)
    return row


def _storage(leaf: Array) -> Any:
    """The dtype of the array that a leaf joins, or None. Casts between these integers keep every bit."""
    if is_typed_key(leaf) or not 0 < leaf.size <= _MOST_PACKED:
        return None
    if leaf.dtype in (np.bool_, np.int32, np.uint32):
        return np.dtype(np.int32)
    return leaf.dtype if leaf.dtype in (np.float32, np.float64) else None


def pack(tree: Any, xp: Any = jnp) -> PackedTree:
    leaves, treedef = jax.tree.flatten(tree)
    leaves = [leaf if is_typed_key(leaf) else xp.asarray(leaf, jnp.result_type(leaf)) for leaf in leaves]
    groups: dict[Any, list[Array]] = {dtype: [] for dtype in map(_storage, leaves) if dtype is not None}
    whole: list[Array] = []
    places = []
    for leaf in leaves:
        dtype = _storage(leaf)
        if dtype is None:
            key_impl = jax.random.key_impl(leaf) if is_typed_key(leaf) else None
            own_dtype = leaf.dtype if key_impl is None else None
            places.append(_Slot(len(groups) + len(whole), None, leaf.shape, own_dtype, key_impl))
            whole.append(_whole_array(leaf))
        else:
            column = sum(map(len, groups[dtype]))
            places.append(_Slot(list(groups).index(dtype), column, leaf.shape, leaf.dtype))
            groups[dtype].append(leaf.astype(dtype).ravel())
    return PackedTree((*map(xp.concatenate, groups.values()), *whole), *_shared((treedef, tuple(places))))


@functools.lru_cache(maxsize=256)
def _shared(structure: Any) -> Any:
    """One object for equal structures, which `jax.jit` then need not compare part by part at every call."""
    return structure
