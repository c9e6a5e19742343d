"""The smoothness test: is the objective smooth? A few evenly spaced points on a line tell, in any dimension.

Third differences leave nothing of a quadratic, and keep their sign for long on any smooth function. Those of ripples
or of noise alternate, however small these are beside the slope. Moré and Wild estimate noise from the same table.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfddfd._directions import random
from jfddfd._directions.random import Use
from jfddfd._solvers.portfolio.search import Priority, Report, Search, SearchContext, first_priority
from jfddfd._solvers.protocol import Listed
from jfddfd._solvers.values import Values
from jfddfd._space import blocks
from jfddfd._space.blocks import Blocks

_POINTS = 15
# The first line reaches this many `sigma` either way. The others follow once a local search has converged or gone
# far, because ripples look smooth if they are wider than `sigma`, and vanish beside the slope if they are far narrower.
_REACHES = (0.7, 7.0, 70.0, 0.03)
# One peak or kink changes the sign at most three times.
_SIGN_CHANGES = 4
# Differences count from this share of the values' range, and this many of their roundings.
_NOTICEABLE, _ROUNDINGS = 1e-6, 64
# Beside poles, most values lie within this share of the range.
_BULK = 0.03
# It takes at most this share of the evaluations that are left.
_SHARE = 0.25


@dataclasses.dataclass(frozen=True)
class SmoothnessTest(Search):
    """Its state is the number of lines so far. A step has `rows` rows, and with `skips` the unused ones are free."""

    rows: int
    skips: bool

    def init(self, like: Blocks) -> Array:
        return jnp.zeros((), jnp.int32)

    def priority(self, state: Array, context: SearchContext) -> Array:
        found = context.findings
        assert context.region is not None
        is_due = (found.has_converged & ~found.is_unfinished) | context.region.is_far(found.incumbent.x)
        return first_priority(((state < len(_REACHES)) & is_due & ~context.is_hard, Priority.URGENT))

    def ask(self, state: Array, context: SearchContext) -> Listed:
        region, x = context.region, context.x
        assert region is not None
        count: Any = min(_POINTS, self.rows)
        if self.skips:
            count = jnp.clip(_SHARE * jnp.asarray(context.evals_left, x.dtype), 1, count).astype(jnp.int32)
        direction = random.normal(context.stream.seed(Use.SOLVER), x.shape, x.dtype)
        direction /= blocks.root_mean_square(direction)
        length = jax.lax.select_n(jnp.minimum(state, len(_REACHES) - 1), *np.array(_REACHES, x.dtype))
        reach = length * region.sigma * direction
        first, last = region.clip(x - reach), region.clip(x + reach)

        def points(indices: Any) -> Array:
            shares = (indices.astype(x.dtype) + 0.5) / jnp.asarray(count, x.dtype)
            return region.clip(first[None] + shares[:, None] * (last - first)[None])

        return Listed(points, count)

    def tell(self, state: Array, context: SearchContext, points: Listed, values: Values) -> tuple[Array, Report]:
        line = values.rows[:_POINTS, 0]
        line = jnp.where(np.arange(len(line), dtype=np.int32) < points.used, line, jnp.nan)
        rugged = is_rugged(line, eps=max(float(jnp.finfo(each.dtype).eps) for each in (line, context.x)))
        report = Report(ended=True, rugged=rugged, hands_over=~rugged | context.uses_jac)
        # Among poles the lowest point has only been lucky, and the user's start is the better place to descend from.
        starts_anew = (state == 0) & _has_poles(line) & context.favours_descents & context.can_finish
        errand = context.findings.errand._replace(is_open=starts_anew, x=context.x)
        return state + 1, report._replace(errand=blocks.where(starts_anew, errand, context.findings.errand))


def is_rugged(values: Array, eps: float) -> Array:
    """From the values at evenly spaced points. Failed ones are passed over."""
    is_finite = jnp.isfinite(values)
    highest, depth = blocks.maxima(jnp.where(is_finite, values, -jnp.inf), jnp.where(is_finite, -values, -jnp.inf))
    least = _NOTICEABLE * (highest + depth) + _ROUNDINGS * eps * jnp.maximum(highest, depth)
    third, next_third = _third_differences(values[:-1]), _third_differences(values[1:])
    size = jnp.minimum(jnp.abs(third), jnp.abs(next_third))
    changes_sign = ((third > 0) != (next_third > 0)) & (size > least) & jnp.isfinite(third - next_third)
    return (jnp.sum(changes_sign) >= _SIGN_CHANGES) & ~_has_poles(values)


def _has_poles(values: Array) -> Array:
    """Whether a few points make nearly all of the range, as where atoms overlap. No smoothing sees through those."""
    gaps = jnp.abs(values[:, None] - values[None])
    is_close = gaps < _BULK * jnp.max(jnp.where(jnp.isfinite(gaps), gaps, 0))
    return 2 * jnp.max(jnp.sum(is_close, axis=1)) > jnp.sum(jnp.isfinite(values))


def _third_differences(values: Array) -> Array:
    return (values[3:] - values[:-3]) - 3 * (values[2:-1] - values[1:-2])
