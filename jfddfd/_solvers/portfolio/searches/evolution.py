"""Differential evolution, which finds new basins from the differences between good points.

The mutation and the learning of its two settings follow Zhang and Sanderson's JADE. As in Tanabe and Fukunaga's
L-SHADE, a population shrinks as it ages, so that it first explores and then settles. Points are in real lengths.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfddfd._directions import random
from jfddfd._directions.random import Use
from jfddfd._solvers.portfolio import findings
from jfddfd._solvers.portfolio.search import Priority, Report, Search, SearchContext, first_priority
from jfddfd._solvers.protocol import Listed
from jfddfd._solvers.region import Region
from jfddfd._solvers.values import Evaluated, Values, beats, evaluated, tolerance
from jfddfd._space import blocks
from jfddfd._space.blocks import Blocks

# The first population has this many members, unless a step has more rows.
_SIZE = 64
# With a budget, later ones have up to this many.
_LARGE_SIZE = 128
# A population is old after this many trials for each of its first members, or when the budget ends.
_LIFE = 200
# It has settled when most members lie within this many `sigma` of the leader, and their values within this share of
# the leader's gap to the run's best. One that may yet beat the best goes on, for a descent cannot finish a rough basin.
_SETTLED = 0.02
# A trial moves towards the best of this many random members.
_TOURNAMENT = 10
# The settings scatter by this much about their means, which move this share of the way to the successful ones a step.
_SCATTER, _LEARNING = 0.1, 0.1
# The steps of one turn.
_TURN = 8
# A hard run may end after this many steps without a new basin for each dimension, up to `_MOST_DIM` of them.
_PATIENCE, _MOST_DIM = 400, 10
# Where there are several basins, it may end sooner only after this many populations.
_LEAST_POPULATIONS = 2
# Where annealings agree, this many steps still look for a basin that is too narrow for them.
_LOOK = 32
# Only in few dimensions is one likely to be found, so the run also takes this many over the squared dimension.
_LOW_DIM_LOOK = 2000
# A population around the best point has a random radius between these many `sigma`.
_NARROWEST, _WIDEST = 0.01, 0.3


class Population(NamedTuple):
    """The search's state.

    Attributes:
        members: Their values, violations and points, the best first. Those not yet evaluated are infinitely bad.
        first_size: How many of them took part at first.
        tried: The number of trials so far.
        budget: The evaluations that the run had left when this population began.
        means: Those of a mutation's length, and of the share of the coordinates that mutate.
        number: How many populations there were before.
        offered: The value of the last leader that was offered as a candidate.
        taken: That of the last one from which a local search did start.
    """

    members: Evaluated
    first_size: Array
    tried: Array
    budget: Array
    means: Array
    number: Array
    offered: Array
    taken: Array


class Trials(NamedTuple):
    """Each is to replace the member that is its parent, and was made with its own length and share."""

    x: Array
    parents: Array
    settings: Array


@dataclasses.dataclass(frozen=True)
class Evolution(Search):
    """A step has `rows` trials."""

    rows: int

    is_light = False

    def init(self, like: Blocks) -> Population:
        room, dtype = max(_LARGE_SIZE, self.rows), like.dtype
        worst, zero = jnp.full(room, jnp.inf, dtype), jnp.zeros((), dtype)
        return Population(
            members=Evaluated(value=worst, violation=worst, x=jnp.zeros((room, like.size), dtype)),
            first_size=zero + max(_SIZE, self.rows),
            tried=zero,
            budget=zero + jnp.inf,
            means=jnp.full(2, 0.5, dtype),
            number=jnp.zeros((), jnp.int32),
            offered=zero + jnp.inf,
            taken=zero + jnp.inf,
        )

    def priority(self, state: Population, context: SearchContext) -> Array:
        found = context.findings
        is_patient = found.stale < _PATIENCE * min(len(context.x), _MOST_DIM)
        # The candidates of one population share its basin, so their return confirms little.
        is_early = state.number < _LEAST_POPULATIONS
        looks_harder = (found.other_minima > 0) & (is_early | (context.evals_left < jnp.inf))
        is_needed = is_patient & (looks_harder | ~found.is_confirmed)
        has_looked = (state.number > 0) | (state.tried >= _LOOK * self.rows)
        has_looked &= found.stale >= _LOW_DIM_LOOK / len(context.x) ** 2
        is_needed = jnp.where(context.is_agreed, ~has_looked, is_needed)
        return first_priority((~context.is_hard, Priority.NONE), (is_needed, Priority.NEEDED), (True, Priority.WILLING))

    def begin(self, state: Population, context: SearchContext) -> tuple[Population, Blocks]:
        return state._replace(
            taken=jnp.where(context.findings.has_candidate, state.taken, state.offered)
        ), context.metric

    def ask(self, state: Population, context: SearchContext) -> Listed:
        return Listed.lazily(lambda: self._trials(state, context).x, self.rows)

    def _trials(self, state: Population, context: SearchContext) -> Trials:
        """Scattered over the region until every member has a value, and then mutations of the members."""
        assert context.region is not None
        seed, age = context.stream.seed(Use.SOLVER), _age(state, context)
        mutants = _mutants(state, self._size(state, age), age, context.region, self.rows, random.fold(seed, 1))
        newcomers = _newcomers(state, context, self.rows, seed)
        first_place = jnp.minimum(state.tried.astype(jnp.int32), len(state.members.x) - self.rows)
        places = first_place + np.arange(self.rows, dtype=np.int32)
        x, parents = blocks.where(state.tried < state.first_size, (newcomers, places), (mutants.x, mutants.parents))
        return Trials(x=x, parents=parents, settings=mutants.settings)

    def tell(
        self, state: Population, context: SearchContext, points: Listed, values: Values
    ) -> tuple[Population, Report]:
        assert context.region is not None
        trials = self._trials(state, context)
        if not context.space.integers:  # Then the evaluated points are the same, and need not be bred again.
            trials = trials._replace(x=values.at(np.arange(self.rows, dtype=np.int32)))
        state = _selected(
            state, findings.comparable(evaluated(values.rows, trials.x), trials.x.dtype), trials, values.constrained
        )
        left = jnp.asarray(context.evals_left, state.budget.dtype)
        state = state._replace(budget=jnp.where(state.tried == self.rows, left, state.budget))
        size = self._size(state, _age(state, context))
        state = blocks.where(_has_settled(state, size, context), self._next(state, left), state)

        # A rough value says little about a basin's depth, so a leader that is not new gives way to any member.
        leader = state.members.value[0]
        is_new = leader < state.taken
        draw = random.uniform(random.fold(context.stream.seed(Use.SOLVER), 3))
        anyone = (size * draw.astype(size.dtype)).astype(jnp.int32)
        candidate = state.members.x[jnp.where(is_new, 0, anyone)]
        state = state._replace(offered=jnp.minimum(leader, state.taken))
        return state, Report(
            ended=(context.steps + 1 >= _TURN) & (state.tried >= state.first_size), candidate=candidate
        )

    def _size(self, state: Population, age: Array) -> Array:
        """How many of the best members still take part."""
        return jnp.floor(state.first_size + age * (self.rows - state.first_size))

    def _next(self, old: Population, evals_left: Array) -> Population:
        new = self.init(old.members.x[0])
        affordable = jnp.clip(jnp.floor(evals_left / _LIFE), new.first_size, len(old.members.x))
        first_size = jnp.where(evals_left < jnp.inf, affordable, new.first_size)
        return new._replace(first_size=first_size, number=old.number + 1)


def _age(state: Population, context: SearchContext) -> Array:
    """From 0 to 1."""
    left = jnp.asarray(context.evals_left, state.budget.dtype)
    spent = jnp.where(state.budget < jnp.inf, 1 - left / state.budget, 0)
    return jnp.minimum(jnp.maximum(state.tried / (_LIFE * state.first_size), spent), 1)


def _member(state: Population, index: Array | int) -> Evaluated:
    return jax.tree.map(lambda each: each[index], state.members)


def _newcomers(state: Population, context: SearchContext, count: int, seed: random.Seed) -> Array:
    """Populations take turns: anywhere, with half of the best point's coordinates, and close around that point."""
    region, best = context.region, context.x[None]
    assert region is not None
    anywhere = region.scattered(seed, count)
    coins = random.uniform(random.fold(seed, 2), *anywhere.shape).astype(best.dtype)
    draw = random.uniform(context.stream.seed(Use.SOLVER, step=state.number)).astype(best.dtype)
    radius = _WIDEST * (_NARROWEST / _WIDEST) ** draw
    # Uniform numbers of variance 1.
    around = region.clip(best + radius * region.sigma[None] * 12**0.5 * (coins - 0.5))
    kind = state.number % 3
    return jnp.where(kind == 2, around, jnp.where((kind == 1) & (coins < 0.5), best, anywhere))


def _mutants(state: Population, size: Array, age: Array, region: Region, count: int, seed: random.Seed) -> Trials:
    points = state.members.x
    draws = random.uniform(seed, 9 + points.shape[1], count).astype(points.dtype)
    (start, leader, good, other, base, is_old, forced, length, share), coins = draws[:9], draws[9:].T

    def best_of(entrants: int, draw: Array) -> Array:
        """The members are in order, so the winner of a tournament takes one draw."""
        return points[(size * (1 - draw ** (1 / entrants))).astype(jnp.int32)]

    parents = ((np.arange(count, dtype=points.dtype) + start[0]) * (size / count)).astype(jnp.int32)
    own = points[parents]
    # Cauchy's distribution, and a logistic one.
    length = jnp.minimum(jnp.abs(state.means[0] + _SCATTER * jnp.tan(np.pi * (length - 0.5))), 1)
    share = jnp.clip(state.means[1] + _SCATTER * 3**0.5 / np.pi * jnp.log(share / (1 - share)), 0, 1)

    # With age, ever more mutations start from a better member than their parent.
    base = jnp.where((is_old < age)[:, None], best_of(2, base), own)
    # The better of two members, less a third, points downhill more often than any difference would.
    mutated = base + length[:, None] * (best_of(_TOURNAMENT, leader) - base + best_of(2, good) - best_of(1, other))
    is_forced = jnp.floor(own.shape[1] * forced)[:, None] == np.arange(own.shape[1], dtype=points.dtype)[None]
    crossed = jnp.where((coins < share[:, None]) | is_forced, mutated, own)
    # Halfway to the bound, since clipping would pile the members up on it.
    inside = region.clip(crossed)
    x = jnp.where(inside == crossed, crossed, own / 2 + inside / 2)
    return Trials(x=x, parents=parents, settings=jnp.stack([length, share]))


def _selected(old: Population, offspring: Evaluated, trials: Trials, constrained: bool) -> Population:
    """A trial wins a tie, so members drift across plateaus."""
    parents = _member(old, trials.parents)
    winners = jax.vmap(blocks.where)(beats(parents, offspring), parents, offspring)
    # The parents drop out at the end of the order. Writing over them would take a loop on a CPU.
    room = len(old.members.value)
    is_parent = jnp.any(np.arange(room, dtype=np.int32)[:, None] == trials.parents[None], axis=1)
    members = jax.tree.map(lambda *both: jnp.concatenate(both), winners, old.members)
    order = _best_first(members, jnp.pad(is_parent, (len(trials.x), 0)), room, constrained)

    # Weighting by the gain, and again by the setting itself, offsets the more frequent success of timid trials.
    is_level = parents.violation == winners.violation
    gain = jnp.where(is_level, parents.value - winners.value, parents.violation - winners.violation)
    gain = jnp.where(jnp.isfinite(gain), gain, 0)
    weights = (gain / jnp.maximum(jnp.max(gain), jnp.finfo(gain.dtype).tiny))[None] * trials.settings
    total, weighted = jnp.sum(jnp.stack([weights, weights * trials.settings]), axis=2)
    return old._replace(
        members=jax.tree.map(lambda each: each[order], members),
        tried=old.tried + len(trials.x),
        means=jnp.where(total > 0, old.means + _LEARNING * (weighted / total - old.means), old.means),
    )


def _best_first(members: Evaluated, is_dropped: Array, count: int, constrained: bool) -> Array:
    """The indices of the best. On a CPU, one key takes a fraction of the time of two."""
    if constrained:
        return jnp.lexsort((members.value, jnp.where(is_dropped, jnp.nan, members.violation)))[:count]
    merits = jnp.maximum(-members.value, jnp.finfo(members.value.dtype).min)
    return jax.lax.top_k(jnp.where(is_dropped, -jnp.inf, merits), count)[1]


def _has_settled(state: Population, size: Array, context: SearchContext) -> Array:
    """Whether nothing new will come of its members, also because most have the leader's value."""
    assert context.region is not None
    members, leader, best = state.members, _member(state, 0), context.best
    distances = jnp.mean(((members.x - leader.x[None]) / context.region.sigma[None]) ** 2, axis=1)
    is_behind = members.value - leader.value < _SETTLED * (leader.value - best.value)
    is_near = (distances < _SETTLED**2) & (is_behind | (leader.violation > best.violation))
    is_tied = (members.value <= leader.value + tolerance(leader.value)) & (members.violation == leader.violation)
    takes_part = np.arange(len(distances), dtype=size.dtype) < size
    num_settled = jnp.sum((is_near | is_tied) & takes_part, dtype=size.dtype)
    return (state.tried >= 2 * state.first_size) & (2 * num_settled > size)
