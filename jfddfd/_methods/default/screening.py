"""Screening: scatter points over the region, and offer the most promising as a lead for a local search.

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
from jfddfd._methods.default import findings
from jfddfd._methods.default.search import Points, Report, Scene, Search, Wish, wished
from jfddfd._methods.values import Sighting, better, index_of_best, sighted
from jfddfd._space import blocks
from jfddfd._space.blocks import Blocks

# A turn has the first number of points and the second for each dimension, but no more than the third.
_POINTS, _POINTS_PER_DIM, _MOST_POINTS = 35, 10, 200


@dataclasses.dataclass(frozen=True)
class Screening(Search):
    """Its state is the turn's most promising point, with its score for a value. A step has `rows` rows."""

    rows: int

    def serves(self, scene: Scene) -> bool:
        return scene.can_finish

    def init(self, like: Blocks) -> Sighting:
        worst = jnp.full((), jnp.inf, like.dtype)
        return Sighting(value=worst, violation=worst, x=blocks.zeros(like))

    def wish(self, state: Sighting, scene: Scene) -> Array:
        found = scene.findings
        return wished((~scene.is_hard & ~found.is_confirmed & ~found.has_lead, Wish.NEEDED))

    def begin(self, state: Sighting, scene: Scene) -> tuple[Sighting, Blocks]:
        return self.init(scene.view.x)._replace(x=scene.view.x), scene.metric

    def propose(self, state: Sighting, scene: Scene) -> Points:
        assert scene.region is not None
        return Points.of(scene.region.scattered(scene.view.stream.seed(Use.METHOD), self.rows))

    def learn(self, state: Sighting, scene: Scene, samples: Points, rows: Array) -> tuple[Sighting, Report]:
        # Those of `samples` are the same, but would have to be stored a second time.
        points = scene.points(np.arange(self.rows, dtype=np.int32))
        seen = sighted(rows.astype(points.dtype), points)
        scored = seen._replace(value=_scores(seen, scene))
        index = index_of_best(scored)
        state = better(jax.tree.map(lambda each: each[index], scored), state)
        wanted = min(_POINTS + _POINTS_PER_DIM * len(state.x), _MOST_POINTS)
        return state, Report(ended=scene.steps + 1 >= math.ceil(wanted / self.rows), lead=state.x)


def _scores(seen: Sighting, scene: Scene) -> Array:
    record = scene.findings.record
    distances = jax.vmap(lambda point: findings.square_distance(point, record.x, scene.view))(seen.x)
    steepness = (seen.value - record.value) / distances
    return jnp.where((scene.findings.rivals == 0) & ~jnp.isnan(steepness), steepness, seen.value)
