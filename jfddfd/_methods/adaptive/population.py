"""Evolving: differential evolution, which finds new basins from the differences between good points.

The mutation and the learning of its two settings follow Zhang and Sanderson's JADE. The members stand in a queue. In
each step those at its head meet a trial each, and the winners go to its end. Points are in real lengths.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfddfd._directions import random
from jfddfd._directions.random import Use
from jfddfd._methods.adaptive import findings
from jfddfd._methods.adaptive.region import Region
from jfddfd._methods.adaptive.search import Points, Report, Search, Wish, wished
from jfddfd._methods.values import Sighting, beats, index_of_best, sighted, tolerance
from jfddfd._space import blocks

# The number of members, unless a step has more trials.
_SIZE = 64
# A mutation starts from the parent, or else from the better of two random members. The chance of that rises to 1 in
# this many generations, so that a population which has explored for long settles on one basin.
_LIFE = 200
# It has settled when most members lie within this many `sigma` of the leader, and their values within this share of
# the leader's gap to the run's best. One that may yet beat the best goes on, for a polish cannot finish a rough basin.
_SETTLED = 0.02
# A trial moves towards the best of this many random members.
_TOURNAMENT = 10
# The settings scatter by this much about their means, which move this share of the way to the successful ones a step.
_SCATTER, _LEARNING = 0.1, 0.1


class Population(NamedTuple):
    """Its memory.

    Attributes:
        members: Their values, violations and points. Those not yet evaluated are infinitely bad.
        tried: The number of trials so far, up to `_LIFE` for each member.
        trials: The points of its next step.
        settings: For each trial, the length of its mutation and the share of its coordinates that mutate.
        means: The means of those two.
        inherits: Whether its first members take half of their coordinates from the run's best point.
    """

    members: Sighting
    tried: Array
    trials: Array
    settings: Array
    means: Array
    inherits: Array


def begin(dim: int, num_trials: int, dtype: Any) -> Population:
    size = max(_SIZE, num_trials)
    worst, tried = jnp.full(size, jnp.inf, dtype), jnp.zeros((), jnp.int32)
    trials, settings = jnp.zeros((num_trials, dim), dtype), jnp.zeros((2, num_trials), dtype)
    members = Sighting(worst, worst, jnp.zeros((size, dim), dtype))
    return Population(members, tried, trials, settings, jnp.full(2, 0.5, dtype), jnp.zeros((), bool))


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
        members=members, tried=jnp.minimum(old.tried + count * counts.astype(jnp.int32), _LIFE * size), means=means
    )


def renewed(old: Population, region: Region, best: Sighting) -> Population:
    """Once it has settled, or most members have the leader's value, nothing new will come of them.

    The next population starts afresh, and the one after that from what the best point has taught, and so on in turn.
    """
    members, size = old.members, len(old.members.value)
    leader = member(old, index_of_best(members))
    near = jnp.mean(((members.x - leader.x[None]) / region.sigma[None]) ** 2, axis=1) < _SETTLED**2
    behind = members.value - leader.value < _SETTLED * (leader.value - best.value)
    near &= behind | (leader.violation > best.violation)
    tied = members.value <= leader.value + tolerance(leader.value)
    settled = (old.tried >= 2 * size) & (2 * jnp.sum(near | (tied & (members.violation == leader.violation))) > size)
    fresh = begin(members.x.shape[1], len(old.trials), members.x.dtype)._replace(inherits=~old.inherits)
    fresh = fresh._replace(members=fresh.members._replace(x=members.x), trials=old.trials, settings=old.settings)
    return blocks.where(settled, fresh, old)


def breed(old: Population, region: Region, best: Array, seed: random.Seed) -> Population:
    """With new trials: scattered over the region until every member has a value, and then mutations of the members."""
    members, (count, dim), size = old.members, old.trials.shape, len(old.members.value)
    draws = random.uniform(seed, count, 2 * dim + _TOURNAMENT + 8).astype(members.x.dtype)
    coins, places, picks, settings = jnp.split(draws, [dim, 2 * dim, draws.shape[1] - 4], axis=1)
    length, share, forced, age = settings.T
    length = jnp.minimum(jnp.abs(old.means[0] + _SCATTER * jnp.tan(np.pi * (length - 0.5))), 1)
    # A logistic variable, of deviation 1.
    share = jnp.clip(old.means[1] + _SCATTER * 3**0.5 / np.pi * jnp.log(share / (1 - share)), 0, 1)

    picks, own = (size * picks).astype(jnp.int32), jnp.arange(count, dtype=jnp.int32)
    entrants = member(old._replace(members=members._replace(x=None)), picks)
    winner = jax.vmap(index_of_best)(jax.tree.map(lambda each: each[:, :_TOURNAMENT], entrants))
    leader = jax.vmap(_pick)(picks, winner)

    def better_of_two(at: int) -> Array:
        first, second = (jax.tree.map(lambda each, column=column: each[:, column], entrants) for column in (at, at + 1))
        return jnp.where(beats(first, second), picks[:, at], picks[:, at + 1])

    base = jnp.where(age * (_LIFE * size) < old.tried.astype(age.dtype), better_of_two(-4), own)
    # The better of two members, less a third, points downhill more often than any difference would.
    good, other = better_of_two(-2), jnp.roll(picks[:, -1], -1)
    parents, (base, leader, good, other) = members.x[:count], _pick(members.x, jnp.stack([base, leader, good, other]))
    mutates = (coins < share[:, None]) | (jnp.floor(dim * forced)[:, None] == jnp.arange(dim, dtype=forced.dtype)[None])
    trials = jnp.where(mutates, base + length[:, None] * (leader - base + good - other), parents)
    # Halfway to the wall, since clipping would pile the members up on it.
    inside = jnp.clip(trials, region.lower[None], region.upper[None])
    trials = jnp.where(inside == trials, trials, parents / 2 + inside / 2)
    first = jnp.where(old.inherits & (coins < 0.5), best[None], region.scattered(random.fold(seed, 2), count))
    trials = jnp.where(is_full(old), trials, first)
    return old._replace(trials=trials, settings=jnp.stack([length, share]))


def _pick(rows: Array, indices: Array) -> Array:
    return rows.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


class Evolving(NamedTuple):
    population: Population
    bred: Array
    offered: Array
    leader: Array
    owes_origin: Array


@dataclasses.dataclass(frozen=True)
class Evolution(Search):
    rows: int
    is_rare = True

    def init(self, like):
        worst = jnp.full((), jnp.inf, like.dtype)
        return Evolving(begin(like.size, self.rows, like.dtype), jnp.asarray(False), worst, worst, jnp.asarray(True))

    def wish(self, state, scene):
        found = scene.findings
        needed = ~found.is_confirmed & (found.stale < 400 * min(len(scene.view.x), 10))
        return wished((~scene.is_hard, Wish.NONE), (needed, Wish.NEEDED), (True, Wish.WILLING))

    def propose(self, state, scene):
        return Points.of(
            jnp.where(
                state.bred,
                state.population.trials,
                scene.region.scattered(scene.view.stream.seed(Use.METHOD), self.rows),
            )
        )

    def learn(self, state, scene, samples, rows):
        region, seed = scene.region, scene.view.stream.seed(Use.METHOD)
        trials = samples.points(np.arange(self.rows))
        new = select(
            state.population._replace(trials=trials),
            findings.comparable(sighted(rows), trials.dtype),
            jnp.asarray(True),
        )
        new = breed(renewed(new, region, scene.best), region, scene.best.x, random.fold(seed, 3))
        taken = ~scene.findings.has_lead & (scene.steps == 0) & state.bred
        leader = jnp.where(is_full(new), jnp.where(taken, state.offered, state.leader), jnp.inf)
        owes = state.owes_origin & ~taken & jnp.any(region.guessed)
        index = index_of_best(new.members)
        value = member(new, index).value
        leads = ~owes & (value < leader)
        index = jnp.where(
            leads, index, (len(new.members.value) * random.uniform(random.fold(seed, 1))).astype(jnp.int32)
        )
        lead = jnp.where(owes, region.origin, member(new, index).x)
        state = Evolving(new, jnp.asarray(True), jnp.where(leads, value, leader), leader, owes)
        return state, Report(ended=(scene.steps >= 7) & is_full(new), lead=lead)
