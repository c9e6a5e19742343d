"""Pursuit: for least squares, find a lead in what the best fit leaves unexplained.

It draws some of the best point's coordinates anew, and keeps the point whose change in the residuals lines up best with
the residuals themselves, as in matching pursuit. That finds a peak or a frequency that the fit has missed, whatever its
amplitude. If no point lines up better than it would with noise, there is nothing left to find. Every other turn offers
the lowest of some scattered points instead, whose descent owes nothing to the best one.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfddfd._directions import random
from jfddfd._directions.random import Use
from jfddfd._methods.default.search import Points, Report, Scene, Search, Wish, wished
from jfddfd._methods.quadratic import dot
from jfddfd._methods.values import tolerance
from jfddfd._space import blocks
from jfddfd._space.blocks import Blocks

# The steps of a turn that pursues. One that scatters takes one.
_STEPS = 12
# The best of a few thousand correlations with noise stays below this many standard errors.
_SIGNIFICANT = 4.5
# A fit that leaves only noise is accepted after this many steps without a better basin for each dimension, of which
# at least the second number count. After the third number of times as many, a problem is hard.
_PATIENCE, _LEAST_DIM, _HARD = 20, 5, 8
# Residuals that are unrelated to this many of their neighbours need only the second number's share of the patience.
_LAGS, _WHITE_SHARE = 4, 0.4
# Fewer residuals than this cannot show it. Ljung and Box's statistic of noise stays below the second number.
_LEAST_WHITE, _WHITE = 50, 10.0


class Pursuing(NamedTuple):
    """The search's state.

    Attributes:
        lead: The turn's most promising point.
        score: Its cosine, or else minus its value.
        turns: The number of turns that have begun.
        cosine: The greatest since the record last fell.
        record: The value of that record.
        is_white: Whether its residuals look unrelated to their neighbours.
    """

    lead: Array
    score: Array
    turns: Array
    cosine: Array
    record: Array
    is_white: Array

    @property
    def pursues(self) -> Array:
        return self.turns % 2 == 1


@dataclasses.dataclass(frozen=True)
class Pursuit(Search):
    """A step has `rows` rows. The residuals outnumber the coordinates by `freedom`."""

    rows: int
    freedom: int

    def init(self, like: Blocks) -> Pursuing:
        zero = jnp.zeros((), like.dtype)
        turns = jnp.zeros((), jnp.int32)
        return Pursuing(
            blocks.zeros(like),
            score=zero - jnp.inf,
            turns=turns,
            cosine=zero,
            record=zero + jnp.inf,
            is_white=jnp.asarray(False),
        )

    def wish(self, state: Pursuing, scene: Scene) -> Array:
        found = scene.findings
        # Student's t, for one more term in a regression.
        is_noise = (self.freedom - 1) * state.cosine**2 < _SIGNIFICANT**2 * (1 - state.cosine**2)
        patience = _patience(scene) * jnp.where(state.is_white, _WHITE_SHARE, 1)
        is_explained = is_noise & (self.freedom > 1) & (found.stale >= patience)
        is_done = found.converged & (found.is_confirmed | is_explained)
        return wished((found.has_lead, Wish.NONE), (is_done | scene.is_hard, Wish.WILLING), (True, Wish.NEEDED))

    def begin(self, state: Pursuing, scene: Scene) -> tuple[Pursuing, Blocks]:
        record = scene.findings.record.value
        has_fallen = record + tolerance(record) < state.record
        new = self.init(scene.view.x)._replace(
            lead=scene.view.x,
            turns=state.turns + 1,
            cosine=jnp.where(has_fallen, 0, state.cosine),
            record=record,
        )
        return new, scene.metric

    def propose(self, state: Pursuing, scene: Scene) -> Points:
        """The best point comes first. The others redraw from about one of its coordinates up to all."""
        assert scene.region is not None
        best, seed = scene.view.x, scene.view.stream.seed(Use.METHOD)
        count, dim = self.rows - 1, len(best)
        coins = random.uniform(random.fold(seed, 1), count, dim)
        shares = np.geomspace(1 / dim, 1, count, dtype=np.float32)[:, None]
        is_drawn = (coins < shares) | (coins == jnp.min(coins, axis=1, keepdims=True)) | ~state.pursues
        return Points.of(jnp.vstack([best, jnp.where(is_drawn, scene.region.scattered(seed, count), best[None])]))

    def learn(self, state: Pursuing, scene: Scene, samples: Points, rows: Array) -> tuple[Pursuing, Report]:
        dtype = state.score.dtype
        cosines = _cosines(scene.residuals).astype(dtype)
        can_pursue = state.pursues & (state.record < jnp.inf)
        scores = jnp.where(can_pursue, cosines, -rows[1:, 0].astype(dtype))
        scores = jnp.where(jnp.isnan(scores), -jnp.inf, scores)
        index = jax.lax.argmax(scores, 0, jnp.int32)
        found = state._replace(lead=samples.points(1 + index[None])[0], score=scores[index])
        state = blocks.where(found.score > state.score, found, state)
        state = state._replace(cosine=jnp.where(can_pursue, jnp.maximum(state.cosine, state.score), state.cosine))
        state = state._replace(is_white=_is_white(scene.residuals[0]))
        report = Report(
            ended=~state.pursues | (scene.steps + 1 >= _STEPS),
            lead=state.lead,
            abandoned=True,
            rugged=scene.findings.stale >= _HARD * _patience(scene),
        )
        return state, report


def _patience(scene: Scene) -> int:
    return _PATIENCE * max(len(scene.view.x), _LEAST_DIM)


def _is_white(residuals: Array) -> Array:
    """A missed peak or frequency leaves neighbouring residuals alike, if the data is in order."""
    if len(residuals) < _LEAST_WHITE:
        return jnp.asarray(False)
    unit = residuals / jnp.linalg.norm(residuals)
    correlations = jnp.stack([dot(unit[lag:], unit[:-lag]) for lag in range(1, 1 + _LAGS)])
    return len(unit) * dot(correlations, correlations) < _WHITE


def _cosines(residuals: Array) -> Array:
    """Between the way from the first row to each of the others, and its way to 0."""
    left = residuals[0] / jnp.linalg.norm(residuals[0])
    changes = residuals[1:] - residuals[:1]
    return -dot(changes, left) / jnp.linalg.norm(changes, axis=1)
