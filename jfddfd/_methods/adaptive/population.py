"""Evolving: differential evolution, which finds new basins from the differences between good points.

The mutation and the learning of its two settings follow Zhang and Sanderson's JADE. The members stand in a queue. In
each step those at its head meet a trial each, and the winners go to its end. Points are in real lengths.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfddfd._directions import random
from jfddfd._methods.adaptive.scales import Region, scattered
from jfddfd._methods.values import Sighting, beats, index_of_best
from jfddfd._space import blocks

# The number of members is the first number plus the second for each dimension.
_SIZE, _SIZE_PER_DIM = 40, 2
# A trial moves towards the best of this many random members.
_TOURNAMENT = 10
# The settings scatter by this much about their means, which move this share of the way to the successful ones a step.
_SCATTER, _LEARNING = 0.1, 0.1


class Population(NamedTuple):
    """Its memory.

    Attributes:
        members: Their values, violations and points. Those not yet evaluated are infinitely bad.
        tried: The number of trials so far, up to twice the number of members.
        trials: The points of its next step.
        settings: For each trial, the length of its mutation and the share of its coordinates that mutate.
        means: The means of those two.
    """

    members: Sighting
    tried: Array
    trials: Array
    settings: Array
    means: Array


def begin(dim: int, num_trials: int, dtype: Any) -> Population:
    size = max(_SIZE + _SIZE_PER_DIM * dim, num_trials)
    worst, tried = jnp.full(size, jnp.inf, dtype), jnp.zeros((), jnp.int32)
    trials, settings = jnp.zeros((num_trials, dim), dtype), jnp.zeros((2, num_trials), dtype)
    members = Sighting(worst, worst, jnp.zeros((size, dim), dtype))
    return Population(members, tried, trials, settings, jnp.full(2, 0.5, dtype))


def is_full(population: Population) -> Array:
    return population.tried >= len(population.members.value)


def member(population: Population, index: Array) -> Sighting:
    return jax.tree.map(lambda each: _pick(each, index), population.members)


def select(old: Population, samples: Sighting, counts: Array) -> Population:
    """`samples` has the trials' values, if the step `counts`. A trial wins a tie, so members drift across plateaus."""
    count, size = len(old.trials), len(old.members.value)
    value, violation = (jnp.where(counts, each[:count], jnp.inf) for each in samples[:2])
    trials = Sighting(value, violation, old.trials)
    parents = jax.tree.map(lambda each: each[:count], old.members)
    winners = jax.vmap(blocks.where)(beats(parents, trials), parents, trials)
    members = jax.tree.map(lambda each, new: jnp.concatenate([each[count:], new]), old.members, winners)

    # Weighting by the gain, and again by the setting itself, offsets the more frequent success of timid trials.
    gain = jnp.where(
        parents.violation == winners.violation, parents.value - winners.value, parents.violation - winners.violation
    )
    gain = jnp.where(jnp.isfinite(gain), gain, 0)
    weights = (gain / jnp.maximum(jnp.max(gain), jnp.finfo(gain.dtype).tiny))[None] * old.settings
    total, weighted = jnp.sum(jnp.stack([weights, weights * old.settings]), axis=2)
    means = jnp.where(total > 0, old.means + _LEARNING * (weighted / total - old.means), old.means)
    return old._replace(
        members=members, tried=jnp.minimum(old.tried + count * counts.astype(jnp.int32), 2 * size), means=means
    )


def renewed(old: Population, tolerance: Array) -> Population:
    """Once most members are within `tolerance` of the leader's value, nothing new will come of them: start afresh."""
    members, size = old.members, len(old.members.value)
    near = jnp.sum(members.value <= member(old, index_of_best(members)).value + tolerance)
    collapsed = (old.tried >= 2 * size) & (2 * near > size)
    fresh = begin(members.x.shape[1], len(old.trials), members.x.dtype)
    fresh = fresh._replace(members=fresh.members._replace(x=members.x), trials=old.trials, settings=old.settings)
    return blocks.where(collapsed, fresh, old)


def breed(old: Population, region: Region, seed: random.Seed) -> Population:
    """With new trials: scattered over the region until every member has a value, and then mutations of the members."""
    members, (count, dim), size = old.members, old.trials.shape, len(old.members.value)
    draws = random.uniform(seed, count, dim + _TOURNAMENT + 5).astype(members.x.dtype)
    coins, picks, (length, share, forced) = draws[:, :dim], draws[:, dim:-3], draws[:, -3:].T
    length = jnp.minimum(jnp.abs(old.means[0] + _SCATTER * jnp.tan(np.pi * (length - 0.5))), 1)
    # A logistic variable, of deviation 1.
    share = jnp.clip(old.means[1] + _SCATTER * 3**0.5 / np.pi * jnp.log(share / (1 - share)), 0, 1)

    picks = (size * picks).astype(jnp.int32)
    entrants = member(old._replace(members=members._replace(x=None)), picks)
    winner = jax.vmap(index_of_best)(jax.tree.map(lambda each: each[:, :_TOURNAMENT], entrants))
    leader = jax.vmap(_pick)(picks, winner)
    # The better of two members, less a third, points downhill more often than any difference would.
    first, second = (jax.tree.map(lambda each, at=at: each[:, at], entrants) for at in (-2, -1))
    good = jnp.where(beats(first, second), picks[:, -2], picks[:, -1])
    other = _pick(picks[:, -1], (jnp.arange(count, dtype=jnp.int32) + 1) % count)

    parents = members.x[:count]
    pull = _pick(members.x, leader) - parents + _pick(members.x, good) - _pick(members.x, other)
    mutates = (coins < share[:, None]) | (jnp.floor(dim * forced)[:, None] == jnp.arange(dim, dtype=forced.dtype)[None])
    trials = jnp.where(mutates, parents + length[:, None] * pull, parents)
    # Halfway to the wall, since clipping would pile the members up on it.
    inside = jnp.clip(trials, region.lower[None], region.upper[None])
    trials = jnp.where(inside == trials, trials, parents / 2 + inside / 2)
    trials = jnp.where(is_full(old), trials, scattered(region, coins))
    return old._replace(trials=trials, settings=jnp.stack([length, share]))


def _pick(rows: Array, indices: Array) -> Array:
    return rows.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)
