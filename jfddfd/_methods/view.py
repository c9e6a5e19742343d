"""What every method knows at a step, before it has seen any value."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jfddfd._directions.chunks import Chunks
from jfddfd._directions.random import Stream
from jfddfd._space import blocks
from jfddfd._space.blocks import Blocks
from jfddfd._space.space import Space


class Goal(NamedTuple):
    """When to stop. The defaults are those of a user's own loop.

    Attributes:
        tol: A search has converged when its radius has shrunk by this factor,
        precision: and is below this share of each coordinate or of `unit`, however large `sigma` was.
        insist: Whether to go on until the budget ends, because a target is not yet reached.
        horizon: The number of steps at which the budget ends.
        unit: The size of the start's least coordinate other than 0, or 0 if it has none.
        evals_left: The evaluations that the user's `max_evals` still allows.
    """

    tol: Any = 0.0
    precision: Any = math.inf
    insist: Any = True
    horizon: Any = math.inf
    unit: Any = 1.0
    evals_left: Any = math.inf

    def unit_at(self, x: Blocks) -> Array:
        """A start at 0 tells no unit, so the iterate does. If that ends at 0 too, any very small one serves."""
        # Two maxima make one kernel on a CPU, where that of the sizes alone makes three.
        extent = jnp.maximum(*blocks.maxima(x, blocks.scale(-1, x)))
        very_small = float(jnp.finfo(extent.dtype).eps) ** 2
        return jnp.where(self.unit > 0, self.unit, jnp.maximum(extent, very_small))


class View(NamedTuple):
    """One restart at one step.

    Attributes:
        x: The iterate, in real lengths.
        sigma: The user's `sigma` for this step, as blocks that may be scalars.
        first_sigma: The same for the first step.
        space: The bounds and integers.
        stream: The step's number and randomness.
        chunks: How many samples may be formed at a time.
        goal: See `Goal`.
    """

    x: Blocks
    sigma: Blocks
    first_sigma: Blocks
    space: Space
    stream: Stream
    chunks: Chunks
    goal: Goal
