"""Between a pytree of parameters and the blocks that the methods work on.

A large leaf is a block of its own, in its own shape, so it is never copied into a vector and keeps its sharding.
The small leaves are joined in one block, because each block costs kernels to compile and to launch.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jfddfd import _checks
from jfddfd._space import ties
from jfddfd._space.blocks import Blocks
from jfddfd._space.leaves import chosen, is_foreign, is_inexact, per_leaf
from jfddfd._space.ties import Ties

MOST_JOINED = 4096


@dataclasses.dataclass(frozen=True)
class Slot:
    """A leaf that moves. Its `part` is real: a complex leaf gains a first axis for its two halves."""

    index: int
    path: str
    shape: tuple[int, ...]
    dtype: np.dtype

    @functools.cached_property
    def real_dtype(self) -> np.dtype:
        return np.dtype(jnp.finfo(self.dtype).dtype)

    @property
    def part_shape(self) -> tuple[int, ...]:
        return self.shape if self.dtype == self.real_dtype else (2, *self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.part_shape)

    def to_part(self, leaf: Any) -> Any:
        if self.dtype == self.real_dtype:
            return leaf
        return _library(leaf).stack([leaf.real, leaf.imag], axis=leaf.ndim - len(self.shape))

    def to_leaf(self, part: Any) -> Any:
        if self.real_dtype != part.dtype and isinstance(part, jax.Array):
            # XLA may skip a plain narrowing cast, and then the objective would see a point that cannot be stored.
            part = jax.lax.reduce_precision(part, jnp.finfo(part.dtype).nexp, jnp.finfo(self.real_dtype).nmant)
        part = part.astype(self.real_dtype)
        if self.dtype == self.real_dtype:
            return part
        real, imaginary = _library(part).moveaxis(part, -len(self.part_shape), 0)
        return jax.lax.complex(real, imaginary) if isinstance(part, jax.Array) else real + 1j * imaginary


@dataclasses.dataclass(frozen=True)
class Layout:
    """Which leaves move, and how they are grouped. Leaves and blocks may have leading axes, in NumPy or in JAX.

    Attributes:
        treedef: The structure of all the parameters.
        slots: The leaves that move.
        apart: The indices of the leaves that are blocks of their own. These follow the joined block.
        shared: The layers that have several names. They move under the first.
    """

    treedef: Any
    slots: tuple[Slot, ...]
    apart: frozenset[int] = frozenset()
    shared: Ties = ()

    @classmethod
    def of(cls, params: Any, mask: Any = None) -> "Layout":
        leaves, treedef = jax.tree.flatten_with_path(params)
        shared = ties.find(params)
        slots = []
        for index, ((path, leaf), moves) in enumerate(zip(leaves, chosen(params, mask), strict=True)):
            name = f"x{jax.tree_util.keystr(path)}"
            if moves and (is_foreign(leaf) or isinstance(leaf, np.ma.MaskedArray)):
                raise TypeError(f"The parameter {name} must be an array, got a {type(leaf).__name__}. Use np.asarray.")
            if moves and is_inexact(leaf) and not ties.is_alias(path, shared):
                slots.append(Slot(index, name, np.shape(leaf), _dtype(leaf)))
        return cls(treedef, tuple(slots), shared=shared).grouped(lambda slot: slot.size > MOST_JOINED)

    def grouped(self, is_apart: Callable[[Slot], bool]) -> "Layout":
        return dataclasses.replace(self, apart=frozenset(slot.index for slot in self.slots if is_apart(slot)))

    def moving(self) -> "Layout":
        """That of the tree with None for the leaves that do not move."""
        slots = tuple(dataclasses.replace(slot, index=index) for index, slot in enumerate(self.slots))
        apart = frozenset(index for index, slot in enumerate(self.slots) if slot.index in self.apart)
        return Layout(jax.tree.structure(self.place([0] * len(slots))), slots, apart)

    def joined(self) -> "Layout":
        """With all leaves in one vector."""
        return dataclasses.replace(self, apart=frozenset())

    @functools.cached_property
    def groups(self) -> list[list[Slot]]:
        """The slots of each block."""
        small = [slot for slot in self.slots if slot.index not in self.apart]
        return [small] * bool(small or not self.apart) + [[slot] for slot in self.slots if slot.index in self.apart]

    @functools.cached_property
    def size(self) -> int:
        return sum(slot.size for slot in self.slots)

    @functools.cached_property
    def dtype(self) -> np.dtype:
        """At least float32, so that sums over half-precision leaves keep their digits."""
        return np.dtype(np.float64 if any(slot.real_dtype == np.float64 for slot in self.slots) else np.float32)

    @property
    def is_mixed(self) -> bool:
        """Whether some leaf is narrower than the blocks."""
        return any(slot.real_dtype != self.dtype for slot in self.slots)

    def shapes(self) -> Blocks:
        """Each block's shape and dtype."""

        def shape(group: list[Slot]) -> tuple[int, ...]:
            return group[0].part_shape if self.is_apart(group) else (sum(slot.size for slot in group),)

        return self.each(lambda group: jax.ShapeDtypeStruct(shape(group), self.dtype))

    def is_apart(self, group: list[Slot]) -> bool:
        return bool(group) and group[0].index in self.apart

    def each(self, function: Callable[[list[Slot]], Any]) -> Blocks:
        blocks = tuple(map(function, self.groups))
        return blocks[0] if len(blocks) == 1 else blocks

    def describe(self) -> list[str]:
        return [f"{slot.path} {slot.dtype}{list(slot.shape)}" for slot in self.slots]

    def select(self, tree: Any) -> list[Any]:
        """The entry of `tree` for each slot."""
        leaves = self.treedef.flatten_up_to(tree)
        return [leaves[slot.index] for slot in self.slots]

    def place(self, entries: Sequence[Any], others: Any = None) -> Any:
        """The tree with one entry in each slot. The other leaves come from the tree `others`, or are None."""
        leaves = [None] * self.treedef.num_leaves if others is None else self.treedef.flatten_up_to(others)
        for slot, entry in zip(self.slots, entries, strict=True):
            leaves[slot.index] = entry
        return ties.restored(self.treedef.unflatten(leaves), () if others is None else self.shared)

    def for_every_leaf(self, radii: Sequence[Any]) -> Any:
        """The tree of one radius a slot. The other leaves get 1, since `init` takes a list's integers for floats."""
        return self.place(radii, self.treedef.unflatten([1.0] * self.treedef.num_leaves))

    def blocks(self, tree: Any) -> Blocks:
        leaves = zip(self.slots, self.select(tree), strict=True)
        return self._glue({slot.path: slot.to_part(_library(leaf).asarray(leaf)) for slot, leaf in leaves})

    def tree(self, blocks: Blocks, others: Any = None) -> Any:
        parts = self._cut(blocks)
        return self.place([slot.to_leaf(parts[slot.path]) for slot in self.slots], others)

    @property
    def eps(self) -> Blocks:
        """The precision of each coordinate."""
        return self.spread([jnp.finfo(slot.real_dtype).eps for slot in self.slots])

    def rounded(self, blocks: Blocks) -> Blocks:
        """The nearest point that the leaves' dtypes can hold."""
        return self.blocks(self.tree(blocks)) if self.is_mixed else blocks

    def convert(self, blocks: Blocks, source: "Layout", others: Blocks = None) -> Blocks:
        """From the blocks of another layout of the same parameters. `others`, in this one, has what they lack."""
        if (source.slots, source.apart) == (self.slots, self.apart):
            return blocks
        return self._glue({**({} if others is None else self._cut(others)), **source._cut(blocks)})

    def entries(self, name: str, prefix: Any) -> list[Any]:
        """The entry of a user's setting for each slot, with its shape checked."""
        every = per_leaf(name, prefix, self.treedef.unflatten([0] * self.treedef.num_leaves))
        for slot in self.slots:
            shape = np.shape(every[slot.index])
            trailing = zip(shape[::-1], slot.shape[::-1], strict=False)
            if len(shape) > len(slot.shape) or any(given not in (1, needed) for given, needed in trailing):
                raise ValueError(f"`{name}` for {slot.path} must be a number or have shape {slot.shape}, got {shape}.")
        return [every[slot.index] for slot in self.slots]

    def spread(self, entries: Sequence[Any]) -> Blocks:
        """Blocks from one number or array a slot. Where a whole block has one number, it stays a scalar."""
        by_path = {slot.path: entry for slot, entry in zip(self.slots, entries, strict=True)}

        def block(group: list[Slot]) -> Any:
            own = [by_path[slot.path] for slot in group]
            xp = _library(own[0]) if self.is_apart(group) else _checks.library(own)
            if own and np.ndim(own[0]) == 0 and all(entry is own[0] for entry in own):
                return xp.asarray(own[0]).astype(self.dtype)
            arrays = (xp.asarray(entry).astype(self.dtype) for entry in own)
            return self._join(group, list(map(xp.broadcast_to, arrays, (slot.part_shape for slot in group))))

        return self.each(block)

    def _glue(self, parts: dict[str, Any]) -> Blocks:
        return self.each(lambda group: self._join(group, [parts[slot.path] for slot in group]))

    def _join(self, group: list[Slot], parts: list[Any]) -> Any:
        if self.is_apart(group):
            return parts[0].astype(self.dtype)
        xp = _checks.library(parts)
        runs = [
            xp.asarray(part).astype(self.dtype).reshape(*part.shape[: part.ndim - len(slot.part_shape)], slot.size)
            for slot, part in zip(group, parts, strict=True)
        ]
        return xp.concatenate(runs, axis=-1) if runs else np.zeros(0, self.dtype)

    def _cut(self, blocks: Blocks) -> dict[str, Any]:
        parts = {}
        for group, block in zip(self.groups, jax.tree.leaves(blocks), strict=True):
            if self.is_apart(group):
                parts[group[0].path] = block
                continue
            sizes = [slot.size for slot in group]
            runs: Any
            if _checks.is_traced(block):
                runs = jax.lax.split(block, sizes, block.ndim - 1)
            else:
                block, ends = np.asarray(block), itertools.accumulate(sizes, initial=0)
                runs = [block[..., first:last] for first, last in itertools.pairwise(ends)]
            for slot, run in zip(group, runs, strict=False):
                parts[slot.path] = run.reshape(run.shape[:-1] + slot.part_shape)
        return parts


def _dtype(leaf: Any) -> np.dtype:
    """A weakly typed float32 stays float32, even where float64 is allowed."""
    return jax.dtypes.canonicalize_dtype(leaf.dtype) if hasattr(leaf, "dtype") else jnp.result_type(leaf)


def _library(array: Any) -> Any:
    return jnp if isinstance(array, jax.Array) else np
