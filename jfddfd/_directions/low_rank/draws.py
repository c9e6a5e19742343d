"""Low-rank directions: how they are drawn, formed and summed."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfddfd._directions import random
from jfddfd._directions.low_rank.shifted import Shifted, factor_dtype, matrix_shape
from jfddfd._space.layout import Slot

_BITS = 32


def suits(slot: Slot, rank: int) -> bool:
    """Whether the leaf is real, and its factors are much smaller than it is."""
    is_matrix = len(slot.shape) > 1 and slot.dtype == slot.real_dtype
    return is_matrix and 0 < 4 * rank * sum(matrix_shape(slot.shape)) <= slot.size


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Factors:
    """The block scale * (left.T @ right).reshape(shape), perhaps with a leading axis of samples.

    The factors are signs: normal ones would vary in length, and so add variance. They are kept 32 to a word,
    which is nearly free to draw, to copy and to store.
    """

    scale: Array
    words: tuple[Array, ...]  # (rank, rows / 32) and (rank, columns / 32)
    shape: tuple[int, ...] = dataclasses.field(metadata={"static": True})

    @classmethod
    def drawn(cls, seed: random.Seed, shape: tuple[int, ...], rank: int, dtype: Any) -> "Factors":
        """With identity covariance."""
        words = (
            random.bits(random.fold(seed, side), rank, -(-length // _BITS))
            for side, length in enumerate(matrix_shape(shape))
        )
        return cls(jnp.full(seed.high.shape, rank**-0.5, dtype), tuple(map(_stored, words)), shape)

    def scaled(self, number: Array) -> "Factors":
        return Factors(number * self.scale, self.words, self.shape)

    def formed(self) -> Array:
        left, right = self._unpacked()
        return jnp.sum(left[..., :, None] * right[..., None, :], axis=-3).reshape(*self.scale.shape, *self.shape)

    def weighted_sum(self, weights: Array) -> Array:
        """Over the samples, in one matrix product."""
        left, right = self.scaled(weights)._unpacked()
        return jnp.tensordot(left, right, ((0, 1), (0, 1)), precision="highest").reshape(self.shape)

    def added_to(self, leaf: Array) -> Shifted:
        return Shifted(leaf, *(factor.T.astype(factor_dtype(leaf.dtype)) for factor in self._unpacked()))

    def _unpacked(self) -> list[Array]:
        def signs(words: Array, length: int, size: Array) -> Array:
            masks = jax.lax.broadcast_to_rank(np.uint32(1) << np.arange(_BITS, dtype=np.uint32), words.ndim + 1)
            size = _stored(size)[..., None, None, None]
            return jax.lax.collapse(jnp.where(words[..., None] & masks != 0, size, -size), -2)[..., :length]

        return list(map(signs, self.words, matrix_shape(self.shape), (self.scale, jnp.ones_like(self.scale))))


def _stored(array: Array) -> Array:
    """Divided by 1. XLA stores a quotient, where it would compute the array again for each entry that reads it."""
    return jax.lax.div(array, (array | 1) & 1 if array.dtype == np.uint32 else 0 * array + 1)


def numbers_unpacked(blocks: Any) -> int:
    return sum(leaf.size * (_BITS if leaf.dtype == np.uint32 else 1) for leaf in jax.tree.leaves(blocks))


def is_factors(block: Any) -> bool:
    return isinstance(block, Factors)


def all_formed(blocks: Any) -> Any:
    return jax.tree.map(lambda block: block.formed() if is_factors(block) else block, blocks, is_leaf=is_factors)
