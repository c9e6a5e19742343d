"""The last check of a run: has it slid onto a plateau, where some coordinate could go on for ever without harm?"""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jfddfd._solvers.portfolio import findings
from jfddfd._solvers.portfolio.search import Priority, Report, Search, SearchContext, first_priority
from jfddfd._solvers.protocol import Listed
from jfddfd._solvers.region import Region
from jfddfd._solvers.status import Status, first_true
from jfddfd._solvers.values import Evaluated, Values, beats, evaluated, tolerance
from jfddfd._space.blocks import Blocks

# It looks this many times as far beyond the best point as that lies from the start.
_BEYOND = 10.0


@dataclasses.dataclass(frozen=True)
class PlateauCheck(Search):
    """It moves each coordinate far on, and then back to the start. Its state is the best value that has passed."""

    def init(self, like: Blocks) -> Array:
        return jnp.full((), jnp.inf, like.dtype)

    def priority(self, state: Array, context: SearchContext) -> Array:
        return first_priority((context.findings.incumbent.value != state, Priority.LAST))

    def ask(self, state: Array, context: SearchContext) -> Listed:
        region, x = context.region, context.x
        assert region is not None
        return Listed.lazily(lambda: _onward_and_back(x, region), 2 * len(x))

    def tell(self, state: Array, context: SearchContext, points: Listed, values: Values) -> tuple[Array, Report]:
        assert context.region is not None
        incumbent = context.findings.incumbent
        gained = findings.change(incumbent, context.best, context, values.rows.dtype).gained
        seen = findings.comparable(evaluated(values.rows[: points.used]), state.dtype)
        has_slid = ~gained & _has_slid(incumbent, seen, context.region, values.rows.dtype)
        status = first_true((has_slid, Status.STALLED), otherwise=Status.RUNNING)
        return incumbent.value, Report(ended=True, status=status)


def _onward_and_back(x: Array, region: Region) -> Array:
    axes = np.eye(len(x), dtype=bool)
    onward = jnp.where(axes, _onward(x, region)[None], x[None])
    back = jnp.where(axes, region.origin[None], x[None])
    return region.clip(jnp.concatenate([onward, back]))


def _has_slid(best: Evaluated, seen: Evaluated, region: Region, value_dtype: Any) -> Array:
    """Whether going back hurts where going on does not. A loss of 0 may be a hinge's minimum."""
    hurts = beats(best._replace(value=best.value + tolerance(best.value, value_dtype)), seen)
    onward_hurts, back_hurts = jnp.split(hurts, 2)
    onward = _onward(best.x, region)
    is_free = (region.lower < onward) & (onward < region.upper)
    return jnp.any(is_free & ~onward_hurts & back_hurts) & (best.value != 0)


def _onward(best: Array, region: Region) -> Array:
    return best + _BEYOND * (best - region.origin)
