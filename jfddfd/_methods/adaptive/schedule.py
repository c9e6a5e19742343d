"""Whose turn it is: annealing, polishing and evolving share the steps, and the one furthest behind its share goes next.

Annealing pays only on a funnel, where its searches end near each other. So it is charged more for a search that ends
far from the best point, and less for one that ends near it or beats it.
"""

import enum
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


class Turn(enum.IntEnum):
    ANNEAL = 0
    POLISH = 1
    EVOLVE = 2
    # The last step of a run, which looks for a plateau.
    AUDIT = 3


# The shares of annealing and of polishing. Evolving has the rest.
_ANNEAL_SHARE, _POLISH_SHARE = 0.3, 0.2
# Annealing may spend this many steps before anything else begins.
_HEAD_START = 100.0
# A search is charged its steps times its squared distance from the best point, in units of this many base radii,
_NEAR = 0.3
# but within these limits.
_LEAST_CHARGE, _MOST_CHARGE = 0.5, 4.0
# A polish that is still lowering the best value when its turn ends is in a long valley, and is charged this share.
_VALLEY_CHARGE = 0.1
# A quick annealing may take the first number of sweeps, plus the second for each dimension.
_SWEEPS, _SWEEPS_PER_DIM = 60, 3
# A careful one may take this many times as long, over its speed.
_CAREFUL_LENGTH = 6.0
# A polish may take this many steps for each dimension, or this share of the run so far.
_POLISH_STEPS_PER_DIM, _POLISH_LENGTH = 5, 0.3
# It is given up if, at its present rate, it would not reach the best value in this many steps for each dimension.
_FORESIGHT = 5.0


def begin(dtype: Any) -> Array:
    """The steps that each has been charged."""
    return jnp.array([-_HEAD_START, 0, 0], dtype)


def charged(spent: Array, turn: Array, steps: Array, square_distance: Array, in_valley: Array) -> Array:
    rate = jnp.where(turn == int(Turn.ANNEAL), jnp.clip(square_distance / _NEAR**2, _LEAST_CHARGE, _MOST_CHARGE), 1)
    rate = jnp.where(in_valley, _VALLEY_CHARGE, rate)
    return spent + jnp.where(jnp.arange(len(spent), dtype=jnp.int32) == turn, rate * steps, 0)


def next_turn(spent: Array, can_polish: Array, can_evolve: bool) -> Array:
    shares = np.array([_ANNEAL_SHARE, _POLISH_SHARE, 1 - _ANNEAL_SHARE - _POLISH_SHARE], spent.dtype)
    able = jnp.stack([True, can_polish, can_evolve])
    return jax.lax.argmin(jnp.where(able, spent / shares, jnp.inf), 0, jnp.int32)


def anneal_length(careful: Any, speed: Any, dim: int, pairs: int) -> Array:
    """The most steps of one annealing. By then it has chosen its basin, or there is no funnel to find."""
    sweeps = _SWEEPS + _SWEEPS_PER_DIM * dim
    return sweeps * max(1, dim / pairs) * jnp.where(careful, _CAREFUL_LENGTH / speed, 1)


def polish_length(step: Array, pairs: int) -> Array:
    """The most steps of a polish, `step` steps into the run. One that holds the best point goes on in its next turn."""
    return jnp.maximum(_POLISH_STEPS_PER_DIM * pairs, _POLISH_LENGTH * step)


def is_outrun(gap: Array, progress: Array, steps: Array, pairs: int) -> Array:
    """Whether a polish that is `gap` above the best value has lost the race."""
    return (steps > pairs) & (_FORESIGHT * pairs * progress < gap)
