"""Pursuit: for least squares, find a candidate in what the best fit leaves unexplained.

It draws some of the best point's coordinates anew, and keeps the point whose change in the residuals lines up best with
the residuals themselves, as in matching pursuit. That finds a peak or a frequency that the fit has missed, whatever its
amplitude. If no point lines up better than it would with noise, there is nothing left to find. Every other turn offers
the lowest of some scattered points instead, whose descent owes nothing to the best one.

Where neither bounds nor the user's `sigma` say how far to look, a `Diagnosis` of each new best fit does.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfddfd._directions import random
from jfddfd._directions.random import Use
from jfddfd._solvers import branch
from jfddfd._solvers.portfolio.search import Priority, Report, Search, SearchContext, first_priority
from jfddfd._solvers.portfolio.searches.pursuit import diagnosis, draws
from jfddfd._solvers.portfolio.searches.pursuit.diagnosis import Diagnosis
from jfddfd._solvers.protocol import Listed
from jfddfd._solvers.quadratic import dot
from jfddfd._solvers.status import first_true
from jfddfd._solvers.values import Values
from jfddfd._space import blocks
from jfddfd._space.blocks import Blocks

# The steps of a turn that pursues. One that scatters takes one.
_STEPS = 12
# Those of a look near the best point, with its diagnosis.
_NEAR_STEPS = 3
# The best of a few thousand correlations with noise stays below this many standard errors.
_SIGNIFICANT = 4.5
# A fit that leaves only noise is accepted after this many steps without a better basin, for each dimension.
_PATIENCE = 20
# It counts at least this many dimensions.
_LEAST_DIM = 5
# After this many times as many steps, a problem is hard.
_HARD = 8
# If the residuals are white, this share of the patience is enough.
_WHITE_SHARE = 0.4
# If they have structure, the look goes on for this many times the patience.
_THOROUGH = 3
# An incumbent that has fallen by this share is a new one.
_FALL = 1e-6


class Pursuing(NamedTuple):
    """The search's state.

    Attributes:
        candidate: The turn's most promising point.
        score: Its cosine, or else minus its value.
        turns: The number of turns that have begun.
        cosine: The greatest since the incumbent last fell.
        incumbent: Its value.
        is_white: Whether its residuals look unrelated to their neighbours.
        diagnosis: Their `Diagnosis`.
    """

    candidate: Array
    score: Array
    turns: Array
    cosine: Array
    incumbent: Array
    is_white: Array
    diagnosis: Array

    def shows(self, diagnosis: Diagnosis) -> Array:
        return self.diagnosis == int(diagnosis)

    @property
    def pursues(self) -> Array:
        return self.turns % 2 == 1


@dataclasses.dataclass(frozen=True)
class Pursuit(Search):
    """A step has `rows` rows, which are more than twice the coordinates."""

    rows: int

    def init(self, like: Blocks) -> Pursuing:
        zero = jnp.zeros((), like.dtype)
        return Pursuing(
            blocks.zeros(like),
            score=zero - jnp.inf,
            turns=jnp.zeros((), jnp.int32),
            cosine=zero,
            incumbent=zero + jnp.inf,
            is_white=jnp.asarray(False),
            diagnosis=jnp.int32(Diagnosis.DOUBT),
        )

    def priority(self, state: Pursuing, context: SearchContext) -> Array:
        found, state = context.findings, state._replace(diagnosis=_latest_diagnosis(state, context))
        patience = _patience(context) * jnp.where(state.is_white, _WHITE_SHARE, 1)
        has_looked = found.is_confirmed | (_is_chance(state.cosine, context) & (found.stale >= patience))
        # With structure that the model cannot have, any smooth change lines up and no look is ever enough.
        is_thorough = found.stale >= _THOROUGH * _patience(context)
        has_looked = jnp.where(state.shows(Diagnosis.STRUCTURE), is_thorough, has_looked)
        is_done = found.has_converged & ~state.shows(Diagnosis.DUE) & (has_looked | state.shows(Diagnosis.NOISE))
        return first_priority(
            (found.has_candidate, Priority.NONE), (is_done | context.is_hard, Priority.WILLING), (True, Priority.NEEDED)
        )

    def begin(self, state: Pursuing, context: SearchContext) -> tuple[Pursuing, Blocks]:
        """A run that has gone on after a near look wants more than another."""
        latest = _latest_diagnosis(state, context)
        new = self.init(context.x)._replace(
            candidate=context.x,
            turns=state.turns + 1,
            cosine=jnp.where(_has_fallen(state, context), 0, state.cosine),
            incumbent=context.findings.incumbent.value,
            diagnosis=first_true((latest == int(Diagnosis.NOISE), Diagnosis.DOUBT), otherwise=latest),
        )
        return new, context.metric

    def ask(self, state: Pursuing, context: SearchContext) -> Listed:
        used = jnp.where(state.shows(Diagnosis.DUE), 1 + 2 * len(context.x), self.rows).astype(np.int32)
        return Listed.lazily(lambda: jnp.vstack([context.x, self._others(state, context)]), used)

    def _others(self, state: Pursuing, context: SearchContext) -> Array:
        """The points after the best one. They redraw from about one of its coordinates up to all."""
        region, best, seed = context.region, context.x, context.stream.seed(Use.SOLVER)
        assert region is not None
        count, dim = self.rows - 1, len(best)
        coins = random.uniform(random.fold(seed, 1), count, dim)
        shares = np.geomspace(1 / dim, 1, count, dtype=np.float32)[:, None]
        is_drawn = (coins < shares) | (coins == jnp.min(coins, axis=1, keepdims=True)) | ~state.pursues
        scattered = region.scattered(seed, count)
        in_region = jnp.where(is_drawn, scattered, best[None])

        def as_diagnosed() -> Array:
            near = jnp.where(is_drawn, region.clip(draws.near(random.fold(seed, 2), count, best)), best[None])
            far = draws.far(random.fold(seed, 2), best, scattered, region, context.observations)
            # A descent that has found nothing may have spoilt the guesses that were good.
            kept = jnp.where((np.arange(count) % 2 == 1)[:, None], region.origin[None], best[None])
            drawn = jnp.where(state.shows(Diagnosis.NOISE), near, jnp.where(is_drawn, far, kept))
            points = jnp.where(region.guessed[None], drawn, in_region)
            probes = diagnosis.probes(best, region, context.space)
            return jnp.where(state.shows(Diagnosis.DUE), points.at[: len(probes)].set(probes), points)

        return branch.either(_is_open(context), as_diagnosed, in_region)

    def tell(self, state: Pursuing, context: SearchContext, points: Listed, values: Values) -> tuple[Pursuing, Report]:
        region, count, was_due = context.region, context.observations.count, state.shows(Diagnosis.DUE)
        assert region is not None
        state = blocks.where(was_due, state, self._with_candidate(state, context, values))
        diagnosed = functools.partial(diagnosis.diagnosed, values.residuals, count, region.lower < region.upper)
        latest = branch.either(was_due, diagnosed, state.diagnosis)
        has_clue = state.shows(Diagnosis.NOISE) & ~_is_chance(state.cosine, context)
        state = state._replace(
            is_white=diagnosis.is_white(values.residuals[0], count),
            diagnosis=first_true((has_clue, Diagnosis.DOUBT), otherwise=latest),
        )
        steps = jnp.where(state.shows(Diagnosis.NOISE), _NEAR_STEPS, _STEPS)
        report = Report(
            ended=~was_due & (~state.pursues | (context.steps + 1 >= steps)),
            candidate=state.candidate,
            hands_over=True,
            rugged=context.findings.stale >= _HARD * _patience(context),
        )
        return state, report

    def _with_candidate(self, state: Pursuing, context: SearchContext, values: Values) -> Pursuing:
        dtype = state.score.dtype
        can_pursue = state.pursues & (state.incumbent < jnp.inf)
        scores = jnp.where(can_pursue, _cosines(values.residuals, context), -values.rows[1:, 0]).astype(dtype)
        scores = jnp.where(jnp.isnan(scores), -jnp.inf, scores)
        index = jax.lax.argmax(scores, 0, jnp.int32)
        found = state._replace(candidate=values.at(1 + index[None])[0], score=scores[index])
        state = blocks.where(found.score > state.score, found, state)
        return state._replace(cosine=jnp.where(can_pursue, jnp.maximum(state.cosine, state.score), state.cosine))


def _is_open(context: SearchContext) -> Array:
    """Whether nothing says how far to look along some coordinate."""
    assert context.region is not None
    return jnp.any(context.region.guessed)


def _has_fallen(state: Pursuing, context: SearchContext) -> Array:
    return context.findings.incumbent.value < (1 - _FALL) * state.incumbent


def _latest_diagnosis(state: Pursuing, context: SearchContext) -> Array:
    return first_true((_has_fallen(state, context) & _is_open(context), Diagnosis.DUE), otherwise=state.diagnosis)


def _patience(context: SearchContext) -> int:
    return _PATIENCE * max(len(context.x), _LEAST_DIM)


def _is_chance(cosine: Array, context: SearchContext) -> Array:
    """Whether noise may line up so well: Student's t, for one more term in a regression."""
    freedom = (context.observations.count - len(context.x) - 1).astype(cosine.dtype)
    return (freedom > 0) & (freedom * cosine**2 < _SIGNIFICANT**2 * (1 - cosine**2))


def _cosines(residuals: Array, context: SearchContext) -> Array:
    """Between the way from the first row to each of the others, and its way to 0.

    Without bounds, a descent can mend the sign and the level of a term that has the right shape.
    """
    is_open = _is_open(context)
    residuals = branch.either(is_open, lambda: diagnosis.centered(residuals, context.observations.count), residuals)
    left = residuals[0] / jnp.linalg.norm(residuals[0])
    changes = residuals[1:] - residuals[:1]
    cosines = -dot(changes, left) / jnp.linalg.norm(changes, axis=1)
    return jnp.where(is_open, jnp.abs(cosines), cosines)
