"""The search space: which leaves move, within which box, and which coordinates are integers."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfddfd import _checks
from jfddfd._space.blocks import Blocks
from jfddfd._space.bounds import Limits
from jfddfd._space.layout import Layout

Integers = dict[str, np.ndarray]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Space:
    """Where the parameters may go. It is a pytree whose leaves are the limits.

    Attributes:
        layout: The leaves that move. With integers, they are all in one vector.
        lower: Blocks of lower limits, or None if there are no bounds.
        upper: Likewise.
        integers: The indices of the coordinates that are integers.
    """

    layout: Layout = dataclasses.field(metadata={"static": True})
    lower: Blocks = None
    upper: Blocks = None
    integers: tuple[int, ...] = dataclasses.field(default=(), metadata={"static": True})

    @classmethod
    def of(cls, layout: Layout, boxes: Sequence[Limits] = (), integers: Sequence[Integers] = ()) -> "Space":
        """The space within all of these boxes, with all of these integers."""
        whole = [
            np.any(np.broadcast_arrays(False, *(each.get(slot.path, False) for each in integers)), axis=0)
            for slot in layout.slots
        ]
        indices: tuple[int, ...] = ()
        if any(map(np.any, whole)):
            layout = layout.joined()
            indices = tuple(np.flatnonzero(np.broadcast_to(layout.spread(whole), layout.size)).tolist())
        if not any(boxes):
            return cls(layout, integers=indices)
        xp, lowers, uppers = _checks.library(boxes), [], []
        for slot, is_integer in zip(layout.slots, whole, strict=True):
            lower, upper = np.array(-np.inf, slot.real_dtype), np.array(np.inf, slot.real_dtype)
            for low, high in (box[slot.path] for box in boxes if slot.path in box):
                lower, upper = xp.maximum(lower, low), xp.minimum(upper, high)
            if np.any(is_integer):
                lower, upper = xp.where(is_integer, xp.ceil(lower), lower), xp.where(is_integer, xp.floor(upper), upper)
                if xp is np and np.any(lower > upper):
                    raise ValueError(f"`bounds` for {slot.path} hold no whole number, but `integrality` asks for one.")
            lowers.append(lower)
            uppers.append(upper)
        return cls(layout, layout.spread(lowers), layout.spread(uppers), indices)

    @property
    def is_bounded(self) -> bool:
        return self.lower is not None

    @property
    def is_integer(self) -> np.ndarray:
        return np.isin(np.arange(self.layout.size), self.integers)

    @property
    def integer_entries(self) -> Integers:
        """As `read_integrality` gives them."""
        if not self.integers:
            return {}
        flags = self.layout.select(self.layout.tree(self.is_integer.astype(self.layout.dtype)))
        return {slot.path: flag != 0 for slot, flag in zip(self.layout.slots, flags, strict=True)}

    def clip(self, x: Blocks) -> Blocks:
        return jax.tree.map(jnp.clip, x, self.lower, self.upper) if self.is_bounded else x

    def shortened(self, x: Blocks, update: Blocks) -> Blocks:
        """Shorten an update by a few roundings where adding it to `x` could round to beyond a bound."""

        def block(x: Array, update: Array, eps: Any, lower: Array, upper: Array) -> Array:
            # A leaf narrower than `x` has its update rounded once more, before it is added.
            moved = x + update * (1 + jnp.where(eps > jnp.finfo(x.dtype).eps, eps, 0))
            return jnp.where((moved < lower) | (moved > upper), update * (1 - 2 * eps), update)

        return jax.tree.map(block, x, update, self.layout.eps, self.lower, self.upper) if self.is_bounded else update

    def snap(self, x: Blocks) -> Blocks:
        """The point that the objective sees. The iterate itself moves freely between integers."""
        # Adding 0 turns -0 into 0.
        return jnp.where(self.is_integer, jnp.round(x) + 0, x) if self.integers else x

    def within(self, layout: Layout) -> "Space":
        """The part of this space in which another layout of the same parameters moves."""
        if layout == self.layout:
            return self
        indices: tuple[int, ...] = ()
        if self.integers:
            whole = layout.joined().convert(self.is_integer, self.layout)
            indices = tuple(np.flatnonzero(whole).tolist())
            layout = layout.joined() if indices else layout

        def convert(limits: Blocks) -> Blocks:
            full = jax.tree.map(lambda limit, like: jnp.broadcast_to(limit, like.shape), limits, self.layout.shapes())
            return layout.convert(full, self.layout)

        lower, upper = map(convert, (self.lower, self.upper)) if self.is_bounded else (None, None)
        return Space(layout, lower, upper, indices)


def read_integrality(integrality: Any, layout: Layout) -> Integers:
    """For each moving leaf, which of its entries are integers."""
    if integrality is None:
        return {}
    if _checks.is_traced(integrality):
        raise TypeError("`integrality` must not be traced. With optax.inject_hyperparams, list it in static_args.")
    _checks.numbers("integrality", integrality, lambda flag: np.isin(flag, (0, 1)), "True, or booleans like x")
    entries = zip(layout.slots, layout.entries("integrality", integrality), strict=True)
    return {slot.path: np.asarray(entry, bool) for slot, entry in entries if entry is not None and np.any(entry)}


def leaf_sigmas(sigma: Any, layout: Layout) -> list[Any]:
    """The user's `sigma` for each moving leaf."""
    return [sigma] * len(layout.slots) if _is_number(sigma) else layout.entries("sigma", sigma)


def radii(sigma: Any, layout: Layout) -> Blocks:
    """The user's `sigma` as blocks."""
    entries = leaf_sigmas(sigma, layout)
    info = np.finfo(layout.dtype)
    for slot, entry in zip(layout.slots, entries, strict=True):
        if entry is None:
            raise ValueError(f"`sigma` for {slot.path} must be a number or an array, got None.")
        if not isinstance(entry, jax.Array) and np.any(
            (np.float64(entry) < info.tiny) | (np.float64(entry) > info.max)
        ):
            raise ValueError(f"`sigma` must be within the range of {layout.dtype}, got {entry}. Use jax_enable_x64.")
    return layout.spread(entries)


def _is_number(value: Any) -> bool:
    return jax.tree_util.all_leaves([value]) and np.ndim(value) == 0
