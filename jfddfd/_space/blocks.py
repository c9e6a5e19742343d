"""Arithmetic on blocks: the real arrays that stand for the moving leaves. One block is a bare array, more a tuple.

XLA's CPU back end compiles up to three kernels for each reduction, so those that go together are made in one.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

Blocks = Any

# One kernel adds in sequence, which is slow and inexact for a larger block than this.
_LONGEST = 4096


def size(blocks: Blocks) -> int:
    return sum(block.size for block in jax.tree.leaves(blocks))


def zeros(like: Blocks) -> Blocks:
    return jax.tree.map(lambda block: jnp.zeros(block.shape, block.dtype), like)


def subtract(first: Blocks, second: Blocks) -> Blocks:
    return jax.tree.map(jnp.subtract, first, second)


def add(first: Blocks, second: Blocks) -> Blocks:
    return jax.tree.map(jnp.add, first, second)


def times(first: Blocks, second: Blocks) -> Blocks:
    return jax.tree.map(jnp.multiply, first, second)


def scale(factor: Any, blocks: Blocks) -> Blocks:
    return jax.tree.map(lambda block: factor * block, blocks)


def where(condition: Any, first: Any, second: Any) -> Any:
    """For any two pytrees. A leaf that is the same in both costs nothing."""
    return jax.tree.map(lambda a, b: a if a is b else _select(condition, a, b), first, second)


def _select(condition: Any, first: Any, second: Any) -> Array:
    """`jnp.where` is a function of its own in the program, which takes longer to trace, lower and compile."""
    is_plain = np.ndim(condition) == 0 and jax.typeof(first) == jax.typeof(second)
    return (jax.lax.select if is_plain else jnp.where)(condition, first, second)


def maxima(*each: Blocks) -> tuple[Array, ...]:
    """The greatest entry of each of several equally shaped blocks. For bools, that is whether any is true."""
    return _reduce(jnp.maximum, jnp.max, lambda dtype: False if dtype == np.bool_ else -jnp.inf, each)


def sums(*each: Blocks) -> tuple[Array, ...]:
    """The sum of each of several equally shaped blocks."""
    return _reduce(jnp.add, jnp.sum, lambda dtype: 0, each)


def _reduce(pair: Any, whole: Any, neutral: Callable[[Any], Any], each: tuple[Blocks, ...]) -> tuple[Array, ...]:
    def one_block(arrays: tuple[Array, ...]) -> Any:
        if len(arrays) == 1 or arrays[0].ndim != 1 or arrays[0].size > _LONGEST:
            return map(whole, arrays)
        starts = [jnp.asarray(neutral(array.dtype), array.dtype) for array in arrays]
        return jax.lax.reduce(list(arrays), starts, lambda a, b: list(map(pair, a, b)), (0,))

    parts = map(one_block, zip(*map(jax.tree.leaves, each), strict=True))
    return tuple(functools.reduce(pair, column) for column in zip(*parts, strict=True))


def root_mean_square(vector: Array) -> Array:
    """In one pass and without overflow, as in LAPACK: each part keeps its largest entry, and its squares over that."""

    def join(one: Any, other: Any) -> list[Array]:
        largest = jnp.maximum(one[0], other[0])
        unit = jnp.maximum(largest, float(jnp.finfo(vector.dtype).tiny))
        return [largest, one[1] * (one[0] / unit) ** 2 + other[1] * (other[0] / unit) ** 2]

    zero = jnp.zeros((), vector.dtype)
    largest, squares = jax.lax.reduce([jnp.abs(vector), jnp.ones_like(vector)], [zero, zero], join, (0,))
    return largest * jnp.sqrt(squares / len(vector))
