"""Random orthogonal rows without a factorization, which would be a loop over the coordinates."""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array

NUM_SOURCES = 3


@functools.lru_cache(maxsize=4)
def _cosines(dim: int, offset: float) -> np.ndarray:
    waves = np.cos(np.pi / dim * np.outer(np.arange(dim) + offset, np.arange(dim) + 0.5))
    return waves / np.linalg.norm(waves, axis=1, keepdims=True)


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
