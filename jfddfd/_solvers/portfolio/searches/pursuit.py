"""Pursuit: for least squares, find a candidate in what the best fit leaves unexplained.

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
from jfddfd._solvers.portfolio.search import Priority, Report, Search, SearchContext, first_priority
from jfddfd._solvers.protocol import Listed
from jfddfd._solvers.quadratic import dot
from jfddfd._solvers.values import Values, tolerance
from jfddfd._space import blocks
from jfddfd._space.blocks import Blocks

# The steps of a turn that pursues. One that scatters takes one.
_STEPS = 12
# The best of a few thousand correlations with noise stays below this many standard errors.
_SIGNIFICANT = 4.5
# A fit that leaves only noise is accepted after this many steps without a better basin, for each dimension.
_PATIENCE = 20
# It counts at least this many dimensions.
_LEAST_DIM = 5
# After this many times as many steps, a problem is hard.
_HARD = 8
# Residuals are white if they are unrelated to this many of their neighbours.
_LAGS = 4
# Then this share of the patience is enough.
_WHITE_SHARE = 0.4
# Fewer residuals than this cannot show it.
_LEAST_WHITE = 50
# Ljung and Box's statistic of noise stays below this.
_WHITE = 10.0


class Pursuing(NamedTuple):
    """The search's state.

    Attributes:
        candidate: The turn's most promising point.
        score: Its cosine, or else minus its value.
        turns: The number of turns that have begun.
        cosine: The greatest since the incumbent last fell.
        incumbent: Its value.
        is_white: Whether its residuals look unrelated to their neighbours.
    """

    candidate: Array
    score: Array
    turns: Array
    cosine: Array
    incumbent: Array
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
            incumbent=zero + jnp.inf,
            is_white=jnp.asarray(False),
        )

    def priority(self, state: Pursuing, context: SearchContext) -> Array:
        found = context.findings
        # Student's t, for one more term in a regression.
        is_noise = (self.freedom - 1) * state.cosine**2 < _SIGNIFICANT**2 * (1 - state.cosine**2)
        patience = _patience(context) * jnp.where(state.is_white, _WHITE_SHARE, 1)
        is_explained = is_noise & (self.freedom > 1) & (found.stale >= patience)
        is_done = found.has_converged & (found.is_confirmed | is_explained)
        return first_priority(
            (found.has_candidate, Priority.NONE), (is_done | context.is_hard, Priority.WILLING), (True, Priority.NEEDED)
        )

    def begin(self, state: Pursuing, context: SearchContext) -> tuple[Pursuing, Blocks]:
        incumbent = context.findings.incumbent.value
        has_fallen = incumbent + tolerance(incumbent) < state.incumbent
        new = self.init(context.x)._replace(
            candidate=context.x,
            turns=state.turns + 1,
            cosine=jnp.where(has_fallen, 0, state.cosine),
            incumbent=incumbent,
        )
        return new, context.metric

    def ask(self, state: Pursuing, context: SearchContext) -> Listed:
        return Listed.lazily(lambda: self._redrawn(state, context), self.rows)

    def _redrawn(self, state: Pursuing, context: SearchContext) -> Array:
        """The best point comes first. The others redraw from about one of its coordinates up to all."""
        assert context.region is not None
        best, seed = context.x, context.stream.seed(Use.SOLVER)
        count, dim = self.rows - 1, len(best)
        coins = random.uniform(random.fold(seed, 1), count, dim)
        shares = np.geomspace(1 / dim, 1, count, dtype=np.float32)[:, None]
        is_drawn = (coins < shares) | (coins == jnp.min(coins, axis=1, keepdims=True)) | ~state.pursues
        return jnp.vstack([best, jnp.where(is_drawn, context.region.scattered(seed, count), best[None])])

    def tell(self, state: Pursuing, context: SearchContext, points: Listed, values: Values) -> tuple[Pursuing, Report]:
        dtype = state.score.dtype
        cosines = _cosines(values.residuals).astype(dtype)
        can_pursue = state.pursues & (state.incumbent < jnp.inf)
        scores = jnp.where(can_pursue, cosines, -values.rows[1:, 0].astype(dtype))
        scores = jnp.where(jnp.isnan(scores), -jnp.inf, scores)
        index = jax.lax.argmax(scores, 0, jnp.int32)
        found = state._replace(candidate=values.at(1 + index[None])[0], score=scores[index])
        state = blocks.where(found.score > state.score, found, state)
        state = state._replace(cosine=jnp.where(can_pursue, jnp.maximum(state.cosine, state.score), state.cosine))
        state = state._replace(is_white=_is_white(values.residuals[0]))
        report = Report(
            ended=~state.pursues | (context.steps + 1 >= _STEPS),
            candidate=state.candidate,
            hands_over=True,
            rugged=context.findings.stale >= _HARD * _patience(context),
        )
        return state, report


def _patience(context: SearchContext) -> int:
    return _PATIENCE * max(len(context.x), _LEAST_DIM)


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
