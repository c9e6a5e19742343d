"""Random orthogonal rows without a factorization, which would be a loop over the coordinates."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

NUM_SOURCES = 3


@functools.lru_cache(maxsize=4)
def _cosines(dim: int, offset: float) -> np.ndarray:
    waves = np.cos(np.pi / dim * np.outer(np.arange(dim) + offset, np.arange(dim) + 0.5))
    return waves / np.linalg.norm(waves, axis=1, keepdims=True)


@functools.lru_cache(maxsize=4)
def _twice_over(count: int, dim: int) -> np.ndarray:
    normals = np.random.RandomState(dim).normal(size=(-(-count // dim), dim, min(count, dim)))
    rows = np.linalg.qr(normals)[0].swapaxes(1, 2).reshape(-1, dim)[:count]
    return math.sqrt(dim) * np.tile(rows, 2)


def rolled(step: Array, count: int, dim: int, dtype: Any) -> Array:
    """Fixed random rows of length sqrt(d), orthogonal in each run of d, whose columns move on by one at every step.

    The caller gives the columns random signs. Without the roll, a row would favour the same coordinates for ever.
    """
    table = jnp.asarray(_twice_over(count, dim).astype(dtype))
    return jax.lax.dynamic_slice_in_dim(table, jax.lax.rem(step, np.int32(dim)), dim, 1, allow_negative_indices=False)


def scrambled(sources: Array, count: int) -> Array:
    """`count` orthogonal rows of length sqrt(d), from three rows of d normal numbers.

    Two cosine transforms with random signs between them mix all coordinates. They are of types II and IV: two of one
    type would make each row favour its own coordinate. In few dimensions there are few patterns of signs, so a random
    reflection on either side turns the rows by any angle.
    """
    dim, dtype = sources.shape[1], sources.dtype
    normals = sources[1:] * jnp.sqrt(2 / (jnp.sum(sources[1:] ** 2, axis=1, keepdims=True) + 1e-30))
    first, second = (math.sqrt(dim) * _cosines(dim, 0.0)).astype(dtype), _cosines(dim, 0.5).astype(dtype)
    left = first[:count] - normals[0, :count, None] * jnp.sum(normals[0, :, None] * first, axis=0, keepdims=True)
    right = second - jnp.sum(second * normals[1:], axis=1, keepdims=True) * normals[1:]
    return jnp.matmul(jnp.where(sources[:1] < 0, -left, left), right, precision="highest")
