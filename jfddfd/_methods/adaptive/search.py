"""The local search: it anneals or polishes from one start, and both learn the same metric."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jfddfd._directions.samplers import Directions
from jfddfd._methods.adaptive import anneal, branch, metric, polish
from jfddfd._methods.adaptive.anneal import Anneal
from jfddfd._methods.adaptive.fit import radius_factors
from jfddfd._methods.adaptive.polish import Polish
from jfddfd._methods.method import Evidence, Move
from jfddfd._space import blocks
from jfddfd._space.blocks import Blocks


class Search(NamedTuple):
    """Its memory. `polish` is None if it only ever anneals."""

    metric: Blocks
    anneal: Anneal
    polish: Polish | None
    polishing: Array


class Start(NamedTuple):
    """How a search begins. `speed`, `careful` and `base` are those of `Anneal`."""

    polishing: Array
    radius: Array
    metric: Blocks
    speed: Array
    careful: Array
    base: Array


class Summary(NamedTuple):
    """All that a plan learns of a search.

    Attributes:
        metric: The metric that it has learned.
        base: The radius at which the objective looks like a bowl.
        noisy: Whether the values have proved to be noise, so that it should never end.
        stalled: The number of steps since an annealing last made progress.
        value: How low a polish has come.
        progress: How much that falls in a step.
    """

    metric: Blocks
    base: Array
    noisy: Array
    stalled: Array
    value: Any
    progress: Any


def first(like: Blocks, full: bool, surveys: bool, polishes: bool) -> Search:
    one, no = jnp.ones((), jax.tree.leaves(like)[0].dtype), jnp.zeros((), bool)
    search = begin(Start(no, one, metric.identity(like, full), one, no, one), like, polishes)
    return search._replace(anneal=search.anneal._replace(first=~no, surveying=jnp.asarray(surveys, bool)))


def begin(start: Start, like: Blocks, polishes: bool) -> Search:
    annealing = anneal.begin(start.radius, start.speed, start.careful, start.base, like)
    return Search(start.metric, annealing, polish.begin(start.radius, like) if polishes else None, start.polishing)


def summary(search: Search) -> Summary:
    value, progress = (jnp.inf, 0) if search.polish is None else (search.polish.value, search.polish.progress)
    noisy = search.anneal.monitor.noisy & ~search.polishing
    return Summary(search.metric, search.anneal.base, noisy, search.anneal.monitor.stalled, value, progress)


def radius(search: Search) -> Array:
    annealing = search.anneal.descent.radius
    return annealing if search.polish is None else jnp.where(search.polishing, search.polish.radius, annealing)


def offsets(search: Search, full: bool, directions: Directions, indices: Any) -> Blocks:
    size, dim = radius(search), blocks.size(search.anneal.descent.path)
    if search.polish is not None:
        size = jnp.where(search.polishing, polish.closeness(size.dtype) * size, size)
    radii = size * radius_factors(indices, directions.count, dim, size.dtype)
    return jax.vmap(blocks.scale)(radii, metric.offsets(search.metric, full, directions, indices))


def step(old: Search, evidence: Evidence) -> Move:
    (lesson, annealed, settled), polished = anneal.step(old.anneal, evidence), old.polish
    if old.polish is not None:
        lesson, polished, settled = branch.either(
            old.polishing, functools.partial(polish.step, old.polish, evidence), (lesson, polished, settled)
        )
    displacement, learned, growth = metric.learn(old.metric, evidence.directions, lesson)
    if polished is not None:
        polished = polished._replace(radius=growth * polished.radius, scale=growth * polished.scale)
    new = Search(learned, anneal.with_radius(annealed, growth * annealed.descent.radius), polished, old.polishing)
    return Move(displacement, new, settled)
