"""One search without a scheduler, as in a user's own loop or under noise."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jfddfd._solvers.portfolio import metric
from jfddfd._solvers.portfolio.search import Search, SearchContext
from jfddfd._solvers.protocol import Context, Info, Points
from jfddfd._solvers.smoothing import Sampling
from jfddfd._solvers.values import Values
from jfddfd._space.blocks import Blocks
from jfddfd._space.layout import Layout


class AloneState(NamedTuple):
    """The search's state, its radius and its metric."""

    search: Any
    radius: Array
    metric: Blocks


@dataclasses.dataclass(frozen=True)
class Alone(Sampling):
    """Its metric is a matrix if it is `full`."""

    search: Search
    full: bool

    compiles_slowly = True

    def arranged(self, layout: Layout) -> Layout:
        return layout.joined() if self.full else super().arranged(layout)

    def init(self, layout: Layout) -> AloneState:
        like = layout.shapes()
        return AloneState(self.search.init(like), jnp.ones((), layout.dtype), metric.identity(like, self.full))

    def with_radius(self, state: AloneState, radius: Array, layout: Layout) -> AloneState:
        like = layout.shapes()
        return AloneState(self.search.with_radius(state.search, radius, like), radius, metric.identity(like, self.full))

    def ask(self, state: AloneState, context: Context) -> Points:
        return self.search.ask(state.search, _for_search(state, context))

    def tell(self, state: AloneState, context: Context, points: Points, values: Values) -> tuple[Blocks, Any, Info]:
        search, report = self.search.tell(state.search, _for_search(state, context), points, values)
        new = AloneState(search, report.radius, report.metric)
        return report.update, new, self.info(report.radius, report.status, values)


def _for_search(state: AloneState, context: Context) -> SearchContext:
    return SearchContext(**vars(context), metric=state.metric, region=None, findings=None, steps=context.stream.step)
