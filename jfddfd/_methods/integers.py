"""Integer coordinates, which a radius below one step would freeze.

So each step also probes a few whole steps from the iterate. The method never sees those values, which would spoil its
picture of the smooth coordinates; the iterate simply jumps to a probe that beats it.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jfddfd._directions import random
from jfddfd._directions.samplers import Stencil
from jfddfd._space.space import Space


def num_probes(num_integers: int, stencil: Stencil) -> int:
    """A pair for each integer, but no more than about a quarter of the samples."""
    return 2 * min(num_integers, max(1, stencil.num_directions // 4))


def probes(space: Space, stencil: Stencil, x: Array, seed: random.Seed) -> Array:
    """In opposite pairs, one step along one or two integer coordinates."""
    count = len(space.integers)
    pairs = num_probes(count, stencil) // 2
    first, second, side = random.uniform(seed, 3, pairs, 1)
    places = (np.cumsum(space.is_whole) - 1).astype(np.float32)[None]
    steps = (jnp.floor(count * first) == places).astype(x.dtype)
    steps += jnp.where(jnp.floor(2 * count * second) == places, jnp.sign(side - 0.5), 0).astype(x.dtype) * (1 - steps)
    steps = jnp.where(space.is_whole[None], jnp.concatenate([steps, -steps]), 0)
    return space.snap(x)[None] + steps
