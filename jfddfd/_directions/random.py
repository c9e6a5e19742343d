"""Random numbers as a hash of (seed, row, column).

Any row can be drawn again on any device, so nothing need be stored or exchanged. The hash is a few
vectorized integer operations, several times cheaper on a CPU than JAX's threefry generator.
"""

import enum
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

# sqrt(2) erfinv(x) / x as a ratio of polynomials in -log(1 - x^2), highest power first.
# A minimax fit over all that `uniform` gives; its relative error is below 1e-5.
_NUMERATOR = (1.8644313e-06, 0.008132569, 0.075959455, 0.42256867, 1.2533051)
_DENOMINATOR = (0.00043629171, 0.028215469, 0.075235033, 1.0)
# The cycle of `windows` has 2 to this power entries, which fit in a core's cache.
_CYCLE_BITS = 14


class Use(enum.Enum):
    """Labels that keep the uses of one key apart."""

    ROWS, SIGNS, LENGTH, SHIFT, OBJECTIVE, SOLVER, INTEGERS = range(1, 8)


class Seed(NamedTuple):
    """Two uint32 words; they broadcast against each other."""

    high: Any
    low: Any


def check_key(key: Any) -> None:
    dtype, shape = getattr(key, "dtype", None), np.shape(key)
    if dtype is None:
        valid = isinstance(key, int) and not isinstance(key, bool) and -(2**31) <= key < 2**64
    elif jnp.issubdtype(dtype, jax.dtypes.prng_key):
        valid = shape == ()
    else:
        valid = jnp.issubdtype(dtype, jnp.integer) and shape in ((), (2,), (4,))
    if not valid:
        raise TypeError(f"`key` must be an int of at most 64 bits or one JAX key (typed or legacy), got {key!r}.")


def key_data(key: Any) -> Any:
    """Two uint32 words, the same for an int and for the typed and legacy keys of that seed."""
    if isinstance(key, int | np.integer):
        key = int(key)
        return np.array([max(key, 0) >> 32 & 0xFFFFFFFF, key & 0xFFFFFFFF], np.uint32)
    if jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        key = jax.random.key_data(key)
    elif key.ndim == 0:
        key = jax.random.key_data(jax.random.key(key, impl="threefry2x32"))
    words = key.astype(np.uint32)
    return words if words.shape == (2,) else words[:2] + words[2:]


def mixed(word: Array) -> Array:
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


def bits(seed: Seed, *shape: int) -> Array:
    """An array of words for each seed, along new last axes. It is elementwise, so it takes any sharding."""
    if max(shape, default=0) > 2**32:
        rows = bits(seed, -(-math.prod(shape) // 2**16), 2**16).reshape(*seed.high.shape, -1)
        return rows[..., : math.prod(shape)].reshape(seed.high.shape + shape)
    counter: Any
    full, stride, counter = seed.high.shape + shape, 1, np.uint32(0)
    high, low = (jnp.expand_dims(word, tuple(range(-len(shape), 0))) for word in seed)
    for axis in reversed(range(seed.high.ndim, len(full))):
        index = jax.lax.broadcasted_iota(jnp.uint32, full, axis)
        if stride * full[axis] <= 2**32:
            counter = counter + index * np.uint32(stride % 2**32)
        else:  # The counter would wrap, so the outer axes get seeds of their own.
            high, low = fold(Seed(high, low), index)
        stride *= full[axis]
    return mixed(mixed(counter + mixed(high)) ^ mixed(low))


def uniform(seed: Seed, *shape: int) -> Array:
    """Midpoints of 2^23 equal cells of (0, 1): exact in float32, and never 0 or 1."""
    return _midpoint(bits(seed, *shape) >> 9, 23)


def _midpoint(cell: Any, num_bits: int) -> Any:
    return (cell.astype(np.int32).astype(np.float32) + 0.5) * 2.0**-num_bits


def _quantile(share: Any, log: Any = jnp.log) -> Any:
    """A fitted rational function, several times cheaper than `erf_inv`.

    Ending on a division also makes XLA store the result, where it would compute a polynomial again for every use.
    """
    centered = 2 * share - 1
    tail = -log((1 - centered) * (1 + centered))

    def polynomial(coefficients: tuple[Any, ...]) -> Any:
        return functools.reduce(lambda total, coefficient: total * tail + coefficient, coefficients)

    return centered * polynomial(_NUMERATOR) / polynomial(_DENOMINATOR)


def normal(seed: Seed, shape: tuple[int, ...], dtype: Any) -> Array:
    """Drawn in float32 for every dtype: a direction needs no more digits, and a seed means one run."""
    share = uniform(seed, *shape)
    # No share is 0. The selection keeps the arithmetic in one loop, where a CPU's library for a sum that follows
    # would take it over and store every intermediate array.
    return jnp.where(share > 0, _quantile(share), 0).astype(dtype)


def _cycle(index: Any, log: Any) -> Any:
    """The normal distribution's quantiles in a shuffled order, repeated for ever."""
    for multiplier in (0x2C95, 0x1B47, 0x35A9):
        index = (index * np.uint32(multiplier) + np.uint32(multiplier)) & np.uint32(2**_CYCLE_BITS - 1)
        index = index ^ (index >> (_CYCLE_BITS // 2))
    return _quantile(_midpoint(index, _CYCLE_BITS), log)


def places(seed: Seed) -> Array:
    """A random place in the cycle for each of a vector of seeds, as a column."""
    return bits(seed, 1) >> (32 - _CYCLE_BITS)


def windows(starts: Array, size: int, dtype: Any) -> Array:
    """Standard normal rows, each a run of one fixed cycle from one of these `places`.

    The cycle is a constant, so rows of different places are independent. A CPU copies them from a table, in a fifth of
    the time that `normal` takes. A TPU would do that in a loop over the rows, so accelerators compute the same numbers.
    """

    def copied(starts: Array) -> Array:
        table = jnp.asarray(_cycle(np.arange(2**_CYCLE_BITS + size, dtype=np.uint32), np.log))
        numbers = jax.lax.GatherDimensionNumbers(offset_dims=(1,), collapsed_slice_dims=(), start_index_map=(0,))
        return jax.lax.gather(table, starts.astype(jnp.int32), numbers, (size,), mode="promise_in_bounds")

    def computed(starts: Array) -> Array:
        return _cycle(starts + np.arange(size, dtype=np.uint32)[None], jnp.log)

    return jax.lax.platform_dependent(starts, cpu=copied, default=computed).astype(dtype)


def signs(seed: Seed, size: int, dtype: Any) -> Array:
    """They too end on a division, so that XLA stores them."""
    nonzero = (bits(seed, size) | 1).astype(jnp.int32).astype(jnp.float32)
    return (nonzero / jnp.abs(nonzero)).astype(dtype)


class Stream(NamedTuple):
    """Where a step is in its random numbers. Restarts differ in `index` alone."""

    key: Array
    index: Array  # type: ignore[assignment]
    step: Array

    def seed(self, use: Use, step: Any = None) -> Seed:
        return fold(Seed(self.key[0], self.key[1]), use.value, self.step if step is None else step, self.index)

    def objective_key(self) -> Array:
        """The data of a threefry key."""
        return jnp.stack(self.seed(Use.OBJECTIVE))
