"""The Halton sequence with RR2 scrambling (Kocis and Whiten, 1997), computed on the device."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_LAST_INDEX = 2**32 - 1
# Small bases need many digits and large ones few, so they are computed apart.
_BASE_GROUPS = (8, 41, 256)


@functools.lru_cache(maxsize=8)
def _primes(count: int) -> np.ndarray:
    # Rosser's bound on the n-th prime, which holds from n = 6.
    limit = max(12, int(count * (math.log(count + 2) + math.log(math.log(count + 2)))))
    is_prime = np.arange(limit + 1) >= 2
    for factor in range(2, math.isqrt(limit) + 1):
        if is_prime[factor]:
            is_prime[factor * factor :: factor] = False
    return np.flatnonzero(is_prime)[:count]


def _permute(digits: Array, bases: np.ndarray) -> Array:
    """RR2 without a table: the `digits`-th number below the base, in bit-reversed order.

    That order lists the even numbers before the odd ones, and so on for each higher bit.
    """
    rank, permuted = digits, jnp.zeros_like(digits)
    remaining = jnp.broadcast_to(jnp.asarray(bases, jnp.uint32), digits.shape)
    for bit in range(int(bases.max() - 1).bit_length()):
        evens = (remaining + 1) >> 1
        odd = rank >= evens
        permuted = jnp.where(odd, permuted + (1 << bit), permuted)
        rank, remaining = jnp.where(odd, rank - evens, rank), jnp.where(odd, remaining - evens, evens)
    return permuted


def _radical_inverse(indices: Array, bases: np.ndarray, dtype: Any) -> Array:
    num_digits = int(math.log(_LAST_INDEX, bases[0])) + 1
    places = bases.astype(np.float64)[None, :] ** np.arange(num_digits)[:, None]
    weights = np.where(places <= _LAST_INDEX, 1 / (places * bases), 0).astype(dtype)
    quotients = indices[:, None, None] // np.minimum(places, _LAST_INDEX).astype(np.uint32)[None]
    digits = quotients % bases.astype(np.uint32)[None, None]
    return jnp.sum(_permute(digits, bases).astype(dtype) * weights[None], axis=1)


@functools.partial(jax.jit, static_argnums=(1, 2))
def halton(indices: Array, dim: int, dtype: Any) -> Array:
    """The points of [0, 1)^dim with these uint32 indices, one to a row."""
    primes = _primes(dim)
    groups = np.split(primes, np.searchsorted(primes, _BASE_GROUPS))
    return jnp.concatenate([_radical_inverse(indices, bases, dtype) for bases in groups if bases.size], axis=1)
