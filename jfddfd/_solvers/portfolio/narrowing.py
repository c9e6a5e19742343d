"""Under noise, a guessed `sigma` is tested before the first move.

A radius is too wide if a far narrower one gives values that scatter as much: the smoothed objective is then flat, as a
periodic one is. Values that scatter alike at every radius are only noise, and then `sigma` stands.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jfddfd._solvers.portfolio.alone import Alone, AloneState
from jfddfd._solvers.protocol import Context, Info, Points
from jfddfd._solvers.status import Status
from jfddfd._solvers.values import Values
from jfddfd._space import blocks
from jfddfd._space.blocks import Blocks
from jfddfd._space.layout import Layout

# Each trial's radius is this share of the last one's.
_NARROWER = 0.25
# The trials, after which `trial` stays at this number.
TRIALS = 4
# A radius resolves the objective if the values' deviation is below this share of the first.
_RESOLVED = 0.55


class Narrowed(NamedTuple):
    """The fields of `AloneState`, the number of trials so far, and the deviation of the first one's values."""

    search: Any
    radius: Array
    metric: Blocks
    trial: Array
    deviation: Array

    @property
    def alone(self) -> AloneState:
        return AloneState(self.search, self.radius, self.metric)


@dataclasses.dataclass(frozen=True)
class Narrowing(Alone):
    def init(self, layout: Layout) -> Any:
        return Narrowed(*super().init(layout), trial=jnp.int32(0), deviation=jnp.zeros((), layout.dtype))

    def with_radius(self, state: Any, radius: Array, layout: Layout) -> Any:
        return Narrowed(*super().with_radius(state.alone, radius, layout), jnp.int32(TRIALS), state.deviation)

    def ask(self, state: Any, context: Context) -> Points:
        trying = super().with_radius(state.alone, _radius(state), context.space.layout)
        return super().ask(blocks.where(state.trial < TRIALS, trying, state.alone), context)

    def tell(self, state: Any, context: Context, points: Points, values: Values) -> tuple[Blocks, Any, Info]:
        update, stepped, info = super().tell(state.alone, context, points, values)
        moved = state._replace(**stepped._asdict())
        is_trying, tried = state.trial < TRIALS, self._tried(state, context, values)
        new = blocks.where(is_trying, tried, moved)
        radius = jnp.where(new.trial < TRIALS, _radius(new), new.radius)
        info = info._replace(radius=radius, status=jnp.where(is_trying, int(Status.RUNNING), info.status))
        return blocks.where(is_trying, blocks.zeros(update), update), new, info

    def _tried(self, old: Narrowed, context: Context, values: Values) -> Narrowed:
        summary = values.summary
        deviation = summary.spread * jnp.std(jnp.minimum(summary.relative, 1))
        first = jnp.where(old.trial == 0, deviation, old.deviation)
        is_resolved = deviation < _RESOLVED * first
        # The deviation of values that tie, such as wins and losses, is mostly chance.
        is_too_wide = is_resolved & (old.trial > 1) & (jnp.sum((summary.relative == 0) | (summary.relative == 1)) == 2)
        new = old._replace(trial=jnp.where(is_resolved, TRIALS, old.trial + 1), deviation=first)
        return blocks.where(is_too_wide, self.with_radius(new, 2 * _radius(old), context.space.layout), new)


def _radius(state: Narrowed) -> Array:
    return _NARROWER ** state.trial.astype(state.radius.dtype)
