"""Whose turn it is: annealing, polishing and evolving each pay for their steps, and whichever has paid least goes next.

Annealing is worth its steps only on a funnel, where its searches end near each other. So one that ends far from the
best point pays dearly.
"""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array


class Turn(enum.IntEnum):
    ANNEAL = 0
    POLISH = 1
    EVOLVE = 2
    # The last step of a run, which looks for a plateau.
    AUDIT = 3


class Paid(NamedTuple):
    """What each has paid, in the order of `Turn`. A step's usual price is 1."""

    annealing: Array
    polishing: Array
    evolving: Array


# Annealing may spend this much before anything else begins.
_HEAD_START = 300.0
# A step of a polish costs this much.
_POLISH_PRICE = 2.0
# An annealing that ends more than this many base radii from the best point pays the second number for a step. A polish
# that is still lowering the best value when its turn ends is in a long valley, and pays as many times less.
_NEAR, _DEAR = 0.3, 16.0
# A quick annealing may take the first number of sweeps, plus the second for each dimension.
_SWEEPS, _SWEEPS_PER_DIM = 60, 3
# A careful one may take this many times as long, over its speed.
_CAREFUL_LENGTH = 6.0
# A polish may take this many steps for each dimension. It is given up if, at its present rate, it would not reach the
# best value in as many again.
_POLISH_STEPS = 5.0
# Later it may take this share of the run so far.
_POLISH_LENGTH = 0.3


def begin(dtype: Any) -> Paid:
    return Paid(*(jnp.asarray(each, dtype) for each in (-_HEAD_START, 0, 0)))


def charged(paid: Paid, turn: Array, steps: Array, square_distance: Array, in_valley: Array) -> Paid:
    costs = (
        jnp.where(square_distance < _NEAR**2, steps, _DEAR * steps),
        jnp.where(in_valley, steps / _DEAR, _POLISH_PRICE * steps),
        steps,
    )
    return Paid(*(paid[each] + jnp.where(turn == each, cost, 0) for each, cost in enumerate(costs)))


def next_turn(paid: Paid, can_polish: Array, can_evolve: bool) -> Array:
    polishing, evolving = jnp.where(can_polish, paid.polishing, jnp.inf), paid.evolving if can_evolve else jnp.inf
    other = jnp.where(polishing <= evolving, jnp.int32(Turn.POLISH), int(Turn.EVOLVE))
    return jnp.where(paid.annealing <= jnp.minimum(polishing, evolving), int(Turn.ANNEAL), other)


def anneal_length(careful: Any, speed: Any, dim: int, pairs: int) -> Array:
    """The most steps of one annealing. By then it has chosen its basin, or there is no funnel to find."""
    sweeps = _SWEEPS + _SWEEPS_PER_DIM * dim
    return sweeps * max(1, dim / pairs) * jnp.where(careful, _CAREFUL_LENGTH / speed, 1)


def polish_length(step: Array, pairs: int) -> Array:
    """The most steps of a polish, `step` steps into the run. One that holds the best point goes on in its next turn."""
    return jnp.maximum(_POLISH_STEPS * pairs, _POLISH_LENGTH * step)


def is_outrun(gap: Array, progress: Array, steps: Array, pairs: int) -> Array:
    """Whether a polish that is `gap` above the best value has lost the race."""
    return (steps > pairs) & (_POLISH_STEPS * pairs * progress < gap)
