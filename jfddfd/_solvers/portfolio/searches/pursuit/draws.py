"""New values for coordinates whose scale was only guessed. Each function gives a row for each of `count` points."""

import math

import jax.numpy as jnp
from jax import Array

from jfddfd._directions import random
from jfddfd._solvers.protocol import Observations
from jfddfd._solvers.region import Region

# A near value is within this factor of the best one.
NEAR = 1.5
# A far one is within this many decades of it or of the start's, and half of them within an eighth of that.
_DECADES = 12


def near(seed: random.Seed, count: int, best: Array) -> Array:
    shares = random.uniform(seed, count, len(best)).astype(best.dtype)
    return best[None] * jnp.exp(math.log(NEAR) * (2 * shares - 1))


def far(seed: random.Seed, best: Array, scattered: Array, region: Region, data: Observations) -> Array:
    """Nothing tells what a parameter means, so each value takes one of the usual meanings at random."""
    uniforms = random.uniform(seed, 4, *scattered.shape).astype(best.dtype)
    shares, axes, picks, coins = (uniforms[index] for index in range(4))
    best, origin = best[None], region.origin[None]
    ranges = jnp.asarray(data.ranges, best.dtype)[(axes * len(data.ranges)).astype(jnp.int32)]
    low, high = ranges[..., 0], ranges[..., 1]

    factor = jnp.exp(math.log(10) * _DECADES * (2 * shares - 1) ** 3)
    place = low + shares * (high - low)
    # From the whole range of an axis down to the distance between two points.
    width = (high - low) * jnp.exp(-shares * jnp.log(jnp.asarray(data.count, best.dtype)))
    sign = jnp.where(origin < 0, -1, 1).astype(best.dtype)
    shifted = best + jnp.where(coins < 0.75, width, -width)
    meanings = jnp.stack(
        [scattered, best * factor, origin * factor, place, sign * width, sign * jnp.pi / width, shifted]
    )
    values = jnp.take_along_axis(meanings, (picks * len(meanings)).astype(jnp.int32)[None], axis=0)[0]

    # A guess that lies on an axis is most likely a place on it. 1 is no guess.
    is_place = (low <= origin) & (origin <= high) & (origin != 1)
    values = jnp.where(is_place & (coins < 0.5), place, values)
    return region.clip(jnp.where(jnp.isfinite(values), values, scattered))
