"""Many small arrays as a few wide ones.

XLA compiles a kernel for every array that a loop carries, gathers or scatters, and compile time
goes by the kernel. A run's state has dozens of scalars; packed, they take two arrays.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfddfd._checks import is_traced, is_typed_key

# A leaf with more entries than this is worth a kernel of its own.
_MOST_PACKED = 3


class _Place(NamedTuple):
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
class Packed:
    """A packed pytree. Its arrays may gain leading axes, which the leaves then have too."""

    arrays: tuple[Any, ...]
    treedef: Any = dataclasses.field(metadata={"static": True})
    places: tuple[_Place, ...] = dataclasses.field(metadata={"static": True})

    def unpack(self) -> Any:
        return self.treedef.unflatten(_leaf(self.arrays[place.array], place) for place in self.places)


def _leaf(array: Any, place: _Place) -> Any:
    if place.key_impl is not None:
        return jax.random.wrap_key_data(array, impl=place.key_impl)
    if place.column is None:
        return array
    end, shape = place.column + math.prod(place.shape), array.shape[:-1] + place.shape
    if not is_traced(array):  # NumPy slices at once, where JAX would compile each slice.
        return np.asarray(array)[..., place.column : end].reshape(shape).astype(place.dtype)
    columns = jax.lax.slice_in_dim(array, place.column, end, axis=-1)
    return jax.lax.convert_element_type(jax.lax.reshape(columns, shape), place.dtype)


def _storage(leaf: Array) -> Any:
    """The dtype of the array that a leaf joins, or None. Casts between these integers keep every bit."""
    if is_typed_key(leaf) or not 0 < leaf.size <= _MOST_PACKED:
        return None
    if leaf.dtype in (np.bool_, np.int32, np.uint32):
        return np.dtype(np.int32)
    return leaf.dtype if leaf.dtype in (np.float32, np.float64) else None


def _side_by_side(vectors: list[Array]) -> Array:
    """`jnp.concatenate` as one kernel. XLA would compile one for each operand, with all that leads to it."""
    entries = [vector[index] for vector in vectors for index in range(len(vector))]
    row = jnp.broadcast_to(entries[0], len(entries))
    for column, entry in enumerate(entries[1:], 1):
        row = jax.lax.select(np.arange(len(entries)) == column, jnp.broadcast_to(entry, row.shape), row)
    return row


def pack(tree: Any) -> Packed:
    leaves, treedef = jax.tree.flatten(tree)
    leaves = [jnp.asarray(leaf) for leaf in leaves]
    groups: dict[Any, list[Array]] = {dtype: [] for dtype in map(_storage, leaves) if dtype is not None}
    whole: list[Array] = []
    places = []
    for leaf in leaves:
        dtype = _storage(leaf)
        if is_typed_key(leaf):
            places.append(_Place(len(groups) + len(whole), None, leaf.shape, None, jax.random.key_impl(leaf)))
            whole.append(jax.random.key_data(leaf))
        elif dtype is None:
            places.append(_Place(len(groups) + len(whole), None, leaf.shape, leaf.dtype))
            whole.append(leaf.astype(leaf.dtype))
        else:
            column = sum(map(len, groups[dtype]))
            places.append(_Place(list(groups).index(dtype), column, leaf.shape, leaf.dtype))
            groups[dtype].append(leaf.astype(dtype).ravel())
    return Packed((*map(_side_by_side, groups.values()), *whole), treedef, tuple(places))
