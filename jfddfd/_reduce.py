"""Several reductions in one kernel. XLA's CPU back end compiles up to three for each separate one."""

import jax
import jax.numpy as jnp
from jax import Array

# One kernel adds in sequence, which is slow and inexact for a longer vector than this.
_LONGEST = 4096


def maxima(*vectors: Array) -> tuple[Array, ...]:
    """The greatest entry of each of two or more equally long vectors. For bools, that is whether any is true."""
    floors = [jnp.asarray(False if vector.dtype == bool else -jnp.inf, vector.dtype) for vector in vectors]
    return tuple(jax.lax.reduce(list(vectors), floors, lambda a, b: list(map(jnp.maximum, a, b)), (0,)))


def sums(*vectors: Array) -> tuple[Array, ...]:
    """The sum of each of two or more equally long vectors."""
    if len(vectors[0]) > _LONGEST:
        return tuple(map(jnp.sum, vectors))
    zeros = [jnp.zeros((), vector.dtype) for vector in vectors]
    return tuple(jax.lax.reduce(list(vectors), zeros, lambda a, b: list(map(jnp.add, a, b)), (0,)))
