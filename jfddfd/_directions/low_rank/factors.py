"""Low-rank directions: how they are drawn, formed and summed."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jfddfd._directions import random
from jfddfd._directions.low_rank.shifted import Shifted, factor_dtype, matrix_shape
from jfddfd._space.layout import Slot


def suits(slot: Slot, rank: int) -> bool:
    """Whether the leaf is real, and its factors are much smaller than it is."""
    is_matrix = len(slot.shape) > 1 and slot.dtype == slot.real_dtype
    return is_matrix and 0 < 4 * rank * sum(matrix_shape(slot.shape)) <= slot.size


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Factors:
    """The block (left.T @ right).reshape(shape), perhaps with a leading axis of samples."""

    left: Array  # (rank, rows)
    right: Array  # (rank, columns)
    shape: tuple[int, ...] = dataclasses.field(metadata={"static": True})

    @classmethod
    def drawn(cls, seed: random.Seed, shape: tuple[int, ...], rank: int, dtype: Any) -> "Factors":
        """With identity covariance. The factors are signs: normal ones would vary in length, and so add variance."""
        left, right = (
            random.signs(random.fold(seed, side), rank * length, dtype).reshape(-1, rank, length)
            for side, length in enumerate(matrix_shape(shape))
        )
        return cls(left / math.sqrt(rank), right, shape)

    def scaled(self, number: Array) -> "Factors":
        return Factors(number * self.left, self.right, self.shape)

    def formed(self) -> Array:
        terms = self.left[..., :, None] * self.right[..., None, :]
        return terms.sum(-3).reshape(*self.left.shape[:-2], *self.shape)

    def weighted_sum(self, weights: Array) -> Array:
        """Over the samples, in one matrix product."""
        left = weights[:, None, None] * self.left
        return jnp.tensordot(left, self.right, ((0, 1), (0, 1)), precision="highest").reshape(self.shape)

    def added_to(self, leaf: Array) -> Shifted:
        return Shifted(leaf, *(factor.T.astype(factor_dtype(leaf.dtype)) for factor in (self.left, self.right)))


def is_factors(block: Any) -> bool:
    return isinstance(block, Factors)


def all_formed(blocks: Any) -> Any:
    return jax.tree.map(lambda block: block.formed() if is_factors(block) else block, blocks, is_leaf=is_factors)
