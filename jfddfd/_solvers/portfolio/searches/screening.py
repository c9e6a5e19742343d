"""Screening: scatter points over the region, and offer the most promising as a candidate for a local search.

Until a second basin is known, that is the point which lies lowest for its distance from the best one. On a single
bowl none stands out, but one on the slope of another basin does, even if it is far above the best value.
"""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfddfd._directions.random import Use
from jfddfd._solvers.portfolio import findings
from jfddfd._solvers.portfolio.search import Priority, Report, Search, SearchContext, first_priority
from jfddfd._solvers.protocol import Listed
from jfddfd._solvers.values import Evaluated, Values, better, evaluated, index_of_best
from jfddfd._space import blocks
from jfddfd._space.blocks import Blocks

# A turn has `_POINTS`, and more for each dimension.
_POINTS, _POINTS_PER_DIM, _MOST_POINTS = 35, 10, 200


@dataclasses.dataclass(frozen=True)
class Screening(Search):
    """Its state is the turn's most promising point, with its score for a value. A step has `rows` rows."""

    rows: int

    def serves(self, context: SearchContext) -> bool:
        return context.can_finish

    def init(self, like: Blocks) -> Evaluated:
        worst = jnp.full((), jnp.inf, like.dtype)
        return Evaluated(value=worst, violation=worst, x=blocks.zeros(like))

    def priority(self, state: Evaluated, context: SearchContext) -> Array:
        found = context.findings
        return first_priority((~context.is_hard & ~found.is_confirmed & ~found.has_candidate, Priority.NEEDED))

    def begin(self, state: Evaluated, context: SearchContext) -> tuple[Evaluated, Blocks]:
        return self.init(context.x)._replace(x=context.x), context.metric

    def ask(self, state: Evaluated, context: SearchContext) -> Listed:
        region = context.region
        assert region is not None
        return Listed.lazily(lambda: region.scattered(context.stream.seed(Use.SOLVER), self.rows), self.rows)

    def tell(
        self, state: Evaluated, context: SearchContext, points: Listed, values: Values
    ) -> tuple[Evaluated, Report]:
        x = values.at(np.arange(self.rows, dtype=np.int32))
        seen = evaluated(values.rows.astype(x.dtype), x)
        scored = seen._replace(value=_scores(seen, context))
        index = index_of_best(scored)
        state = better(jax.tree.map(lambda each: each[index], scored), state)
        wanted = min(_POINTS + _POINTS_PER_DIM * len(state.x), _MOST_POINTS)
        return state, Report(ended=context.steps + 1 >= math.ceil(wanted / self.rows), candidate=state.x)


def _scores(seen: Evaluated, context: SearchContext) -> Array:
    incumbent = context.findings.incumbent
    distances = jax.vmap(lambda point: findings.square_distance(point, incumbent.x, context))(seen.x)
    steepness = (seen.value - incumbent.value) / distances
    return jnp.where((context.findings.other_minima == 0) & ~jnp.isnan(steepness), steepness, seen.value)
