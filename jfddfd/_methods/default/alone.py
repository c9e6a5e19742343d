"""One search without a plan, as in a user's own loop or under noise."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jfddfd._directions.samplers import Stencil
from jfddfd._methods.default import metric
from jfddfd._methods.default.search import Samples, Scene, Search, Seen
from jfddfd._methods.view import View
from jfddfd._space.blocks import Blocks
from jfddfd._space.layout import Layout


class Solo(NamedTuple):
    """The search's state, the length at which it looks, and its metric."""

    search: Any
    radius: Array
    metric: Blocks


@dataclasses.dataclass(frozen=True)
class Alone:
    """It stands in for a `Plan`, and has its fields."""

    search: Search
    stencil: Stencil
    full: bool

    def init(self, layout: Layout) -> Solo:
        like = layout.shapes()
        return Solo(self.search.init(like), jnp.ones((), layout.dtype), metric.identity(like, self.full))

    def radius(self, solo: Solo) -> Array:
        return solo.radius

    def propose(self, solo: Solo, view: View) -> Samples:
        return self.search.propose(solo.search, _scene(solo, view))

    def learn(self, solo: Solo, view: View, samples: Samples, seen: Seen) -> tuple[Solo, Blocks, Array]:
        state, report = self.search.learn(solo.search, seen.told(_scene(solo, view)), samples, seen.rows)
        return Solo(state, report.radius, report.metric), report.update, report.status


def _scene(solo: Solo, view: View) -> Scene:
    return Scene(view=view, metric=solo.metric, region=None, findings=None, steps=view.stream.step)
