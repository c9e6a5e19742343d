"""Random numbers as a hash of (seed, row, column).

Any row can be drawn again on any device, so nothing need be stored or exchanged. The hash is a few
vectorized integer operations, several times cheaper on a CPU than JAX's threefry generator.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

# sqrt(2) erfinv(x) / x as a ratio of polynomials in -log(1 - x^2), highest power first.
# A minimax fit over all that `uniform` gives; its relative error is below 1e-5.
_NUMERATOR = (1.8644313e-06, 0.008132569, 0.075959455, 0.42256867, 1.2533051)
_DENOMINATOR = (0.00043629171, 0.028215469, 0.075235033, 1.0)


class Seed(NamedTuple):
    """Two uint32 words; they broadcast against each other."""

    high: Array
    low: Array


def check_key(key: Any) -> None:
    dtype, shape = getattr(key, "dtype", None), np.shape(key)
    if dtype is None:
        valid = isinstance(key, int) and not isinstance(key, bool)
    elif jnp.issubdtype(dtype, jax.dtypes.prng_key):
        valid = shape == ()
    else:
        valid = jnp.issubdtype(dtype, jnp.integer) and shape in ((), (2,), (4,))
    if not valid:
        raise TypeError(f"`key` must be an int or one JAX key (typed or legacy), got {key!r}.")


def key_data(key: Any) -> Any:
    """Two uint32 words, the same for an int and for the typed and legacy keys of that seed."""
    if isinstance(key, int):
        return np.array([max(key, 0) >> 32 & 0xFFFFFFFF, key & 0xFFFFFFFF], np.uint32)
    if jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        key = jax.random.key_data(key)
    elif key.ndim == 0:
        key = jax.random.key_data(jax.random.key(key, impl="threefry2x32"))
    words = key.astype(np.uint32)
    return words if words.shape == (2,) else words[:2] + words[2:]


def _mix(word: Array) -> Array:
    """A bijection in which every input bit flips about half the output bits (MurmurHash3's multipliers)."""
    for shift, multiplier in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
        word = (word ^ (word >> shift)) * np.uint32(multiplier)
    return word ^ (word >> 16)


def fold(seed: Seed, *words: Any) -> Seed:
    """A new seed for each sequence of integers: two polynomial hashes, which `bits` then scrambles.

    Scrambling here too would nest the mixer deeply, and XLA's compile time explodes with that depth.
    """
    high, low = seed
    for word in words:
        word = jnp.asarray(word).astype(jnp.uint32)
        # Odd numbers near 2^32 times the fractional parts of the golden ratio and of sqrt(2).
        high, low = high * np.uint32(0x9E3779B1) + word, low * np.uint32(0x6A09E667) + word
    return Seed(high, low)


def bits(seed: Seed, size: int) -> Array:
    """`size` words for each seed, along a new last axis."""
    columns = jax.lax.broadcasted_iota(jnp.uint32, (*seed.high.shape, size), seed.high.ndim)
    return _mix(_mix(columns + _mix(seed.high)[..., None]) ^ _mix(seed.low)[..., None])


def uniform(seed: Seed, size: int) -> Array:
    """Midpoints of 2^23 equal cells of (0, 1): exact in float32, and never 0 or 1."""
    return ((bits(seed, size) >> 9).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-23


def normal(seed: Seed, size: int, dtype: Any) -> Array:
    """Drawn in float32 for every dtype: a direction needs no more digits, and a seed means one run.

    The quantile is a fitted rational function, several times cheaper than `erf_inv`. Ending on a division
    also makes XLA store the result, where it would compute a polynomial again for every use.
    """
    centered = 2 * uniform(seed, size) - 1
    tail = -jnp.log((1 - centered) * (1 + centered))

    def polynomial(coefficients: tuple[Any, ...]) -> Any:
        return functools.reduce(lambda total, coefficient: total * tail + coefficient, coefficients)

    return (centered * polynomial(_NUMERATOR) / polynomial(_DENOMINATOR)).astype(dtype)


def signs(seed: Seed, size: int, dtype: Any) -> Array:
    """They too end on a division, so that XLA stores them."""
    nonzero = (bits(seed, size) | 1).astype(jnp.int32).astype(jnp.float32)
    return (nonzero / jnp.abs(nonzero)).astype(dtype)


def to_key(seed: Seed) -> Array:
    return jax.random.wrap_key_data(jnp.stack(seed), impl="threefry2x32")
