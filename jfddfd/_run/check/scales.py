"""What a restart's start, `sigma` and chain say about its answer: which coordinates may move, and what is near."""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfddfd._directions import random
from jfddfd._optax.chain import find_ours
from jfddfd._run.call.program import Inputs, Program
from jfddfd._run.loops import step
from jfddfd._space import blocks
from jfddfd._space.blocks import Blocks
from jfddfd._space.space import Space, radii
from jfddfd.states import RunState

# The random updates with which a chain is tried.
_TRIALS = 24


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
    if not program.links.restrict:
        return free
    # A chain freezes what has stayed while others moved, and what it does not pass on.
    has_moved = jax.tree.map(jnp.not_equal, run.x, first.x)
    passed = _response(program, inputs, first, jax.tree.map(jnp.ones_like, first.x))
    (any_moved,) = blocks.maxima(has_moved)
    return jax.tree.map(lambda free, moved, by: free & (moved | (by != 0) | ~any_moved), free, has_moved, passed)


def can_reach(x: Blocks, answer: Blocks, program: Program, inputs: Inputs, first: RunState) -> Array:
    """Whether the user's chain could take the iterate from the answer to this point.

    It must not project it elsewhere, and each coordinate in which they differ must follow its own update.
    """
    if not program.links.restrict:
        return jnp.asarray(True)

    def with_trial(trial: Array, agreement: Blocks) -> Blocks:
        seeds = (random.fold(random.Seed(np.uint32(0), np.uint32(0)), trial, index) for index in itertools.count())
        # Cubes differ so much in size that a coordinate which is tied to another often follows that one.
        update = jax.tree.map(lambda block: random.normal(next(seeds), block.shape, block.dtype) ** 3, x)
        signs = jax.tree.map(jnp.sign, blocks.times(update, _response(program, inputs, first, update)))
        return blocks.add(agreement, signs)

    agreement = jax.lax.fori_loop(np.int32(0), np.int32(_TRIALS), with_trial, blocks.scale(0, x))
    is_tied = jax.tree.map(lambda x, answer, count: (x != answer) & (jnp.abs(count) < _TRIALS), x, answer, agreement)
    return ~blocks.maxima(is_tied)[0] & ~step.is_forbidden(program, inputs, first, x)


def _response(program: Program, inputs: Inputs, first: RunState, update: Blocks) -> Blocks:
    """How much further the chain takes the origin with this update than with its opposite."""
    unbounded = inputs._replace(space=Space(program.layout, integers=inputs.space.integers))
    origin = first._replace(x=blocks.zeros(first.x))
    return blocks.subtract(*(step.chained(program, unbounded, origin, blocks.scale(sign, update)) for sign in (1, -1)))
