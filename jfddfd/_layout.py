"""Between a pytree of parameters and the flat real vector that the methods work on."""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jfddfd import _checks


def is_array(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.generic)


def is_inexact(leaf: Any) -> bool:
    return isinstance(leaf, float | complex) or (is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.inexact))


def zeros_like(params: Any) -> Any:
    """The update that changes nothing; None for a leaf that is no number, as Equinox expects."""

    def zeros(leaf: Any) -> Array | None:
        return jnp.zeros_like(leaf) if is_array(leaf) or isinstance(leaf, int | float | complex) else None

    return jax.tree.map(zeros, params)


def is_number_list(value: Any) -> bool:
    """A list or tuple of plain numbers, possibly nested, which people write for an array."""
    if type(value) not in (list, tuple) or not value:
        return False
    if all(isinstance(item, int | float | complex | np.number) for item in value):
        return True
    return all(map(is_number_list, value)) and len({np.shape(item) for item in value}) == 1


def per_leaf(name: str, prefix: Any, params: Any) -> list[Any]:
    """One entry of `prefix` for each leaf of `params`; an entry covers the whole subtree below it."""
    treedef: Any
    for is_entry in (lambda node: node is None, lambda node: node is None or is_number_list(node)):
        entries, treedef = jax.tree.flatten(prefix, is_leaf=is_entry)
        try:
            subtrees = treedef.flatten_up_to(params)
        except (ValueError, TypeError):
            continue
        entries = [np.asarray(entry) if is_number_list(entry) else entry for entry in entries]
        return [entry for entry, subtree in zip(entries, subtrees, strict=True) for _ in jax.tree.leaves(subtree)]
    raise ValueError(
        f"`{name}` must be one value or a pytree like the parameters, {jax.tree.structure(params)}, "
        f"got {jax.tree.structure(prefix)}."
    )


@dataclasses.dataclass(frozen=True)
class Slot:
    """A leaf that moves. A complex one takes two runs of the vector: real parts, then imaginary."""

    index: int
    path: str
    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def parts(self) -> int:
        return 2 if jnp.issubdtype(self.dtype, jnp.complexfloating) else 1

    @property
    def real_dtype(self) -> np.dtype:
        return np.dtype(jnp.finfo(self.dtype).dtype)

    @property
    def size(self) -> int:
        return self.parts * math.prod(self.shape)

    def check_shape(self, name: str, entry: Any) -> None:
        shape = np.shape(entry)
        trailing = zip(shape[::-1], self.shape[::-1], strict=False)
        if len(shape) > len(self.shape) or any(given not in (1, needed) for given, needed in trailing):
            raise ValueError(f"`{name}` for {self.path} must be a number or have shape {self.shape}, got {shape}.")

    def restore(self, run: Array) -> Array:
        if self.real_dtype != run.dtype:
            # XLA may skip a plain narrowing cast, and then the objective would see a point that cannot be stored.
            info = jnp.finfo(self.real_dtype)
            exponent_bits = jnp.finfo(run.dtype).nexp
            run = jax.lax.reduce_precision(run, exponent_bits, info.nmant).astype(self.real_dtype)
        if self.parts == 2:
            run = jax.lax.complex(*jnp.split(run, 2))
        return run.reshape(self.shape)

    def restore_rows(self, runs: Any) -> Any:
        """`restore` for rows that are rounded already, in NumPy or in JAX."""
        if self.parts == 2:
            runs = runs[..., : self.size // 2] + 1j * runs[..., self.size // 2 :]
        return runs.astype(self.dtype).reshape(runs.shape[:-1] + self.shape)


@dataclasses.dataclass(frozen=True)
class Layout:
    """Where each moving leaf lies in the flat vector."""

    treedef: Any
    slots: tuple[Slot, ...]

    @classmethod
    def of(cls, params: Any, mask: Any = None) -> "Layout":
        _refuse_holes(params)
        leaves, treedef = jax.tree.flatten_with_path(params)
        slots = (
            Slot(index, f"x{jax.tree_util.keystr(path)}", np.shape(leaf), jnp.result_type(leaf))
            for index, ((path, leaf), chosen) in enumerate(zip(leaves, _chosen(params, mask), strict=True))
            if chosen and is_inexact(leaf)
        )
        return cls(treedef, tuple(slots))

    @property
    def size(self) -> int:
        return sum(slot.size for slot in self.slots)

    @property
    def dtype(self) -> np.dtype:
        """At least float32, so that sums over half-precision leaves keep their digits."""
        return np.dtype(np.float64 if any(slot.real_dtype == np.float64 for slot in self.slots) else np.float32)

    def describe(self) -> str:
        return "\n".join(f"{slot.path} {slot.dtype}{list(slot.shape)}" for slot in self.slots)

    def flatten(self, tree: Any) -> Array:
        leaves = self.treedef.flatten_up_to(tree)
        runs = []
        for slot in self.slots:
            leaf = jnp.ravel(jnp.asarray(leaves[slot.index]))
            runs += [leaf.real, leaf.imag] if slot.parts == 2 else [leaf]
        return self._join(runs)

    def unflatten(self, flat: Array, others: Sequence[Any] | None = None) -> Any:
        """The tree for `flat`. The leaves that do not move come from `others`, or are None."""
        leaves = [None] * self.treedef.num_leaves if others is None else list(others)
        for slot, run in zip(self.slots, jax.lax.split(flat, [slot.size for slot in self.slots]), strict=True):
            leaves[slot.index] = slot.restore(run)
        return self.treedef.unflatten(leaves)

    def unflatten_rows(self, rows: Any) -> Any:
        """The tree with the leading axes of `rows`, which hold points that a run has visited."""
        ends = itertools.accumulate(slot.size for slot in self.slots)
        runs = zip(self.slots, ends, strict=True)
        return self.place([slot.restore_rows(rows[..., end - slot.size : end]) for slot, end in runs])

    def place(self, entries: Sequence[Any]) -> Any:
        """The tree with one entry in each slot, and None elsewhere."""
        leaves = [None] * self.treedef.num_leaves
        for slot, entry in zip(self.slots, entries, strict=True):
            leaves[slot.index] = entry
        return self.treedef.unflatten(leaves)

    def entries(self, name: str, prefix: Any) -> list[Any]:
        """The entry of `prefix` for each slot, with its shape checked."""
        every = per_leaf(name, prefix, self.treedef.unflatten([0] * self.treedef.num_leaves))
        for slot in self.slots:
            slot.check_shape(name, every[slot.index])
        return [every[slot.index] for slot in self.slots]

    def spread(self, entries: Sequence[Any]) -> Any:
        """A flat vector from one number or array a slot; NumPy, unless an entry is on a device."""
        xp: Any = jnp if any(isinstance(entry, jax.Array) for entry in entries) else np
        runs = [
            xp.broadcast_to(xp.asarray(entry).astype(self.dtype), (slot.parts, *slot.shape)).ravel()
            for slot, entry in zip(self.slots, entries, strict=True)
        ]
        return xp.concatenate(runs)

    def coordinatewise(self, name: str, prefix: Any) -> Array:
        """A setting for each coordinate. A single number stays a scalar."""
        if jax.tree_util.all_leaves([prefix]) and np.ndim(prefix) == 0:
            return jnp.asarray(prefix).astype(self.dtype)
        entries = self.entries(name, prefix)
        for slot, entry in zip(self.slots, entries, strict=True):
            if entry is None:
                raise ValueError(f"`{name}` for {slot.path} must be a number or an array, got None.")
        return jnp.asarray(self.spread(entries))

    def _join(self, runs: Sequence[Array]) -> Array:
        return jnp.concatenate([run.astype(self.dtype) for run in runs]) if runs else jnp.zeros(0, self.dtype)


def _chosen(params: Any, mask: Any) -> list[bool]:
    if mask is None:
        return [True] * len(jax.tree.leaves(params))
    entries = per_leaf("mask", mask(params) if _checks.is_function(mask) else mask, params)
    if _checks.is_traced(entries) or any(np.ndim(entry) for entry in entries):
        raise TypeError("`mask` must hold one Python bool for each leaf. Equal `bounds` fix single elements.")
    return [bool(entry) for entry in entries]


def _refuse_holes(params: Any) -> None:
    nodes = jax.tree.leaves(params, is_leaf=lambda node: isinstance(node, optax.MaskedNode))
    if any(isinstance(node, optax.MaskedNode) for node in nodes):
        raise ValueError(
            "optax.masked and optax.partition hide leaves that the objective needs. "
            "Pass `mask=` to the jfddfd optimizer instead."
        )
