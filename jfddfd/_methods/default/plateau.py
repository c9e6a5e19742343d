"""The last check of a run: has it slid onto a plateau, where some coordinate could go on for ever without harm?"""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jfddfd._methods.default import findings
from jfddfd._methods.default.region import Region
from jfddfd._methods.default.search import Points, Report, Scene, Search, Wish, wished
from jfddfd._methods.status import Status, first_true
from jfddfd._methods.values import Sighting, beats, sighted, tolerance
from jfddfd._space.blocks import Blocks

# It looks this many times as far beyond the best point as that lies from the start.
_BEYOND = 10.0


@dataclasses.dataclass(frozen=True)
class PlateauCheck(Search):
    """It moves each coordinate far on, and then back to the start. Its state is the best value that has passed."""

    def init(self, like: Blocks) -> Array:
        return jnp.full((), jnp.inf, like.dtype)

    def wish(self, state: Array, scene: Scene) -> Array:
        return wished((scene.findings.record.value != state, Wish.LAST))

    def propose(self, state: Array, scene: Scene) -> Points:
        region, x = scene.region, scene.view.x
        assert region is not None
        axes = np.eye(len(x), dtype=bool)
        onward = jnp.where(axes, _onward(x, region)[None], x[None])
        back = jnp.where(axes, region.origin[None], x[None])
        return Points.of(region.clip(jnp.concatenate([onward, back])))

    def learn(self, state: Array, scene: Scene, samples: Points, rows: Array) -> tuple[Array, Report]:
        assert scene.region is not None
        record = scene.findings.record
        gained = findings.change(record, scene.best, scene.view, rows.dtype).gained
        seen = findings.comparable(sighted(rows[: samples.used]), state.dtype)
        has_slid = ~gained & _has_slid(record, seen, scene.region, rows.dtype)
        status = first_true((has_slid, Status.STALLED), otherwise=Status.RUNNING)
        return record.value, Report(ended=True, status=status)


def _has_slid(best: Sighting, seen: Sighting, region: Region, value_dtype: Any) -> Array:
    """Whether going back hurts where going on does not. A loss of 0 may be a hinge's minimum."""
    hurts = beats(best._replace(value=best.value + tolerance(best.value, value_dtype)), seen)
    onward_hurts, back_hurts = jnp.split(hurts, 2)
    onward = _onward(best.x, region)
    is_free = (region.lower < onward) & (onward < region.upper)
    return jnp.any(is_free & ~onward_hurts & back_hurts) & (best.value != 0)


def _onward(best: Array, region: Region) -> Array:
    return best + _BEYOND * (best - region.origin)
