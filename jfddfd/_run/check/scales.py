"""What a restart's start, `sigma` and chain say about its answer: which coordinates may move, and what is near."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jfddfd._optax.chain import find_ours
from jfddfd._run.call.program import Inputs, Program
from jfddfd._run.loops import step
from jfddfd._space import blocks
from jfddfd._space.blocks import Blocks
from jfddfd._space.space import Space, radii
from jfddfd.states import RunState


class Scales(NamedTuple):
    """At an answer.

    Attributes:
        sigma: The first radius of each coordinate, or 0 if no optimizer moves it.
        sizes: That, unless it dwarfs both the start and the answer.
        travel: The most that any coordinate has moved, in units of `sigma`.
        eps: The precision of each coordinate.
    """

    sigma: Blocks
    sizes: Blocks
    travel: Array
    eps: Blocks

    @classmethod
    def at(cls, x: Blocks, program: Program, first: RunState) -> "Scales":
        """`first` is the restart as it was at its start."""
        sigma = blocks.zeros(x)
        for state, layout in zip(find_ours(first.opt_state), program.chain.layouts, strict=True):
            own = blocks.add(radii(state.sigma, layout), blocks.zeros(layout.shapes()))
            sigma = program.layout.convert(own, layout, sigma)

        def distance(x: Array, start: Array, sigma: Array) -> Array:
            return jnp.abs(x - start) / jnp.where(sigma > 0, sigma, 1)

        extent, travel = blocks.maxima(jax.tree.map(jnp.abs, x), jax.tree.map(distance, x, first.x, sigma))
        unit = jnp.where(first.statistics.unit > 0, first.statistics.unit, jnp.where(extent > 0, extent, jnp.inf))
        sizes = jax.tree.map(lambda x, sigma: jnp.minimum(sigma, jnp.maximum(jnp.abs(x), unit)), x, sigma)
        return cls(sigma, sizes, travel, program.layout.eps)

    def are_near(self, x: Blocks, other: Blocks) -> Array:
        """Whether two points agree to half of the digits of the coordinates' sizes, and of the way from the start."""

        def is_far(x: Array, other: Array, size: Array, sigma: Array, eps: Any) -> Array:
            return jnp.abs(x - other) > eps**0.5 * jnp.minimum(size, self.travel * sigma) + 4 * eps * jnp.abs(x)

        return ~blocks.maxima(jax.tree.map(is_far, x, other, self.sizes, self.sigma, self.eps))[0]


def is_free(program: Program, inputs: Inputs, run: RunState, first: RunState, scales: Scales) -> Blocks:
    """For each coordinate: whether no mask, bounds or chain hold it at its start."""
    free, space = jax.tree.map(lambda sigma: sigma > 0, scales.sigma), inputs.space
    if space.is_bounded:
        free = jax.tree.map(lambda free, lower, upper: free & (lower < upper), free, space.lower, space.upper)
    if program.chain.is_bare:
        return free
    # A chain freezes what has stayed while others moved, and what it does not pass on from a step at the origin.
    has_moved = jax.tree.map(jnp.not_equal, run.x, first.x)
    unbounded = inputs._replace(space=Space(space.layout, integers=space.integers))
    passed = step.chained(program, unbounded, first._replace(x=blocks.zeros(first.x)), jnp.ones_like)
    (any_moved,) = blocks.maxima(has_moved)
    return jax.tree.map(lambda free, moved, by: free & (moved | (by != 0) | ~any_moved), free, has_moved, passed)


def is_left_alone(x: Blocks, program: Program, inputs: Inputs, first: RunState, scales: Scales) -> Array:
    """Whether the user's chain lets the iterate stay at this point. A projection may not."""
    if program.chain.is_bare:
        return jnp.asarray(True)
    return scales.are_near(x, step.chained(program, inputs, first._replace(x=x), jnp.zeros_like))
