"""Where to look for other basins: in the box, or else around the start."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jfddfd._directions import random
from jfddfd._solvers.scales import MISTAKE, SIGMA_PER_WIDTH
from jfddfd._space.space import Space

# In units of `sigma`.
_FAR = 3.0


class Region(NamedTuple):
    """Vectors in real lengths.

    Attributes:
        origin: The run's start.
        sigma: The scale of each coordinate.
        lower: The bounds, which are finite numbers here.
        upper: Likewise.
        is_boxed: Which coordinates have two bounds near enough to search all that lies between.
        guessed: Which of the others have a `sigma` that was guessed.
    """

    origin: Array
    sigma: Array
    lower: Array
    upper: Array
    is_boxed: Array
    guessed: Array

    @classmethod
    def around(cls, origin: Array, sigma: Any, space: Space, guessed: bool) -> "Region":
        def vector(value: Array | float) -> Array:
            return jnp.broadcast_to(jnp.asarray(value, origin.dtype), origin.shape)

        info = jnp.finfo(origin.dtype)
        sigma = vector(sigma)
        lower = vector(space.lower if space.is_bounded else -jnp.inf)
        upper = vector(space.upper if space.is_bounded else jnp.inf)
        is_boxed = (upper - lower) * float(info.eps) ** 0.5 < sigma
        far = float(info.max) / 8
        return cls(origin, sigma, jnp.maximum(lower, -far), jnp.minimum(upper, far), is_boxed, guessed & ~is_boxed)

    def clip(self, points: Array) -> Array:
        lower, upper = (jnp.broadcast_to(side, points.shape) for side in (self.lower, self.upper))
        return jnp.clip(points, lower, upper)

    def scattered(self, seed: random.Seed, count: int) -> Array:
        """Uniform points in the box, or within two `sigma` of the start.

        Where the scale was guessed, every other point has the start's coordinate times a random factor.
        """
        shares = random.uniform(seed, count, len(self.origin)).astype(self.origin.dtype)
        reach = self.sigma / (2 * SIGMA_PER_WIDTH)
        low = jnp.where(self.is_boxed, self.lower, jnp.maximum(self.lower, self.origin - reach))
        high = jnp.where(self.is_boxed, self.upper, jnp.minimum(self.upper, self.origin + reach))
        uniform = low[None] + shares * (high - low)[None]
        # A CPU takes many times as long for a power.
        scaled = self.origin[None] * jnp.exp(math.log(MISTAKE) * (2 * shares - 1))
        is_scaled = (self.guessed & (self.origin != 0))[None] & (np.arange(count) % 2 == 1)[:, None]
        return self.clip(jnp.where(is_scaled, scaled, uniform))

    def is_far(self, point: Array) -> Array:
        """Whether it lies so far from the start that `sigma` must have been too small."""
        return jnp.mean(((point - self.origin) / self.sigma) ** 2) > _FAR**2

    def relative_scales(self, point: Array) -> Array:
        """The reading that each coordinate's scale is its size at this point, in units of `sigma`."""
        known = self.guessed & (jnp.abs(point) > float(jnp.finfo(point.dtype).eps) * self.sigma)
        return jnp.where(known, jnp.abs(point) / self.sigma, 1)

    def ordinary_scales(self) -> Array:
        """The reading that a small coordinate merely starts near 0, in units of `sigma`."""
        return jnp.where(self.guessed, jnp.maximum(1 / self.sigma, 1), 1)
