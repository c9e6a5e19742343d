"""The plan's part in few dimensions: it tends a population, and chooses the points that are worth a polish."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jfddfd._directions import random
from jfddfd._methods.adaptive import branch, metric, population, scales, verdict
from jfddfd._methods.adaptive.population import Population
from jfddfd._methods.adaptive.scales import Region
from jfddfd._methods.method import Evidence
from jfddfd._methods.values import index_of_best


class Explorer(NamedTuple):
    """Its memory.

    Attributes:
        population: See `Population`.
        origin: The run's start.
        owes_origin: Whether a polish from there is still due. A wide radius may have slid from it onto a plateau.
        leader: The value of the last leader to be polished.
        metric: That of the search that found the best point, with no coordinate reversed by a bound.
    """

    population: Population
    origin: Array
    owes_origin: Array
    leader: Array
    metric: Array


def begin(like: Any, num_trials: int, full: bool, guessed: bool) -> Explorer:
    members, origin = population.begin(like.size, num_trials, like.dtype), jnp.zeros(like.shape, like.dtype)
    worst = jnp.full((), jnp.inf, like.dtype)
    return Explorer(members, origin, jnp.asarray(guessed, bool), worst, metric.identity(like, full))


def evolve(old: Explorer, evidence: Evidence, guessed: bool, evolving: Array, first: Array) -> Explorer:
    """One generation if it is `evolving`. The run's `first` step only draws the first trials."""

    def generation() -> Population:
        samples, best = (verdict.comparable(each, old.origin.dtype) for each in (evidence.samples, evidence.best))
        members, region = (
            population.select(old.population, samples, evolving),
            scales.region(old.origin, evidence, guessed),
        )
        return population.breed(population.renewed(members, region, best), region, best.x, evidence.seed)

    members = branch.either(evolving | first, generation, old.population)
    return old._replace(population=members, leader=jnp.where(population.is_full(members), old.leader, jnp.inf))


def candidate(old: Explorer, region: Region, seed: random.Seed) -> tuple[Explorer, Array, Array]:
    """The memory once the next point has been taken, that point, and whether it is more than a random member."""
    members, at_origin = old.population.members, old.owes_origin & jnp.any(region.guessed)
    index = index_of_best(members)
    value = population.member(old.population, index).value
    leads = ~at_origin & (value < old.leader)
    index = jnp.where(leads, index, (len(members.value) * random.uniform(seed)).astype(jnp.int32))
    point = jnp.where(at_origin, old.origin, population.member(old.population, index).x)
    new = old._replace(owes_origin=jnp.zeros((), bool), leader=jnp.where(leads, value, old.leader))
    return new, point, at_origin | leads
