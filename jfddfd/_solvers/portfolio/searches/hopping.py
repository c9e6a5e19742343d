"""Basin hopping, after Wales and Doye: move a little from the best minimum, and send a rough descent down from there.

It keeps only hops that gain. Their length grows while the descents come back, and shrinks while they land higher.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfddfd._directions import random
from jfddfd._directions.random import Use
from jfddfd._solvers.portfolio.findings import Errand
from jfddfd._solvers.portfolio.search import Priority, Report, Search, SearchContext, first_priority
from jfddfd._solvers.protocol import Demand, Listed
from jfddfd._solvers.quadratic import dot
from jfddfd._solvers.values import Evaluated, Values, better, evaluated, index_of_best, tolerance
from jfddfd._space import blocks
from jfddfd._space.blocks import Blocks

# In units of `sigma`: the first length of a hop of all coordinates and of a few, and the limits of both.
_FIRST_LENGTHS, _SHORTEST, _LONGEST = (0.3, 1.2), 1e-3, 2.0
# A hop of a few moves up to this many that follow each other, as those of one atom do.
_FEW = 3
# A length's factors after a descent that came back, and after one that landed higher.
_LONGER, _SHORTER = 1.2, 0.93
# With gradients, a hop is the lowest of this many tries.
_TRIES = 4
# Landings that differ by this share of their typical height are the same.
_SAME = 0.02
# The typical height moves this share of the way to each new one, which counts for at most `_WILDEST` times as much.
_LEARNING, _WILDEST = 0.2, 3.0
# Where descents are favoured, this many hops look for a second basin at once.
_SCOUTS = 5
# Once one has found it, hopping may spend this much for each dimension before other searches have a turn,
_HEAD_START = 16.0
# and this much more after each gain.
_REWARD = 8.0
# Its descents cost this much more after as many misses in a row as there are dimensions.
_DEARER = 4.0
# On a rugged problem they cost this many times as much, and earn nothing.
_UNSUITED = 4.0
# After a gain, the run may not end within this many hops for each dimension.
_PATIENCE = 2


class Hops(NamedTuple):
    """The search's state.

    Attributes:
        lengths: That of a hop of all coordinates, and of one of a few.
        kind: Which of the two the latest hop is, or -1 before the first.
        height: How far above the incumbent a descent that lands elsewhere typically ends.
        misses: The number of hops since the last gain.
        has_gained: Whether there was one.
        credit: What it has earned for this turn.
        lowest: Of this turn's tries.
    """

    lengths: Array
    kind: Array
    height: Array
    misses: Array
    has_gained: Array
    credit: Array
    lowest: Evaluated


@dataclasses.dataclass(frozen=True)
class Hopping(Search):
    """A turn tries some points, and the lowest is the hop. A step has `rows` rows; see `Traits` for the rest."""

    rows: int
    skips: bool
    halves: bool

    def serves(self, context: SearchContext) -> bool:
        return context.can_finish

    def init(self, like: Blocks) -> Hops:
        zero = jnp.zeros((), like.dtype)
        return Hops(
            lengths=jnp.array(_FIRST_LENGTHS, like.dtype),
            kind=jnp.int32(-1),
            height=zero,
            misses=zero,
            has_gained=jnp.asarray(False),
            credit=zero,
            lowest=Evaluated(value=zero + jnp.inf, violation=zero + jnp.inf, x=blocks.zeros(like)),
        )

    def priority(self, state: Hops, context: SearchContext) -> Array:
        found, landed = context.findings, _landed(state, context)
        is_scouting = context.favours_descents & (state.height == 0) & (state.misses < _SCOUTS)
        is_due = (found.other_minima > 0) | context.is_hard | (state.height > 0) | is_scouting
        can_hop = (found.has_converged | (state.kind >= 0)) & (found.incumbent.violation <= 0)
        return first_priority(
            (~(is_due & can_hop) | context.is_agreed, Priority.NONE),
            (is_scouting, Priority.URGENT),
            (landed.has_gained & (landed.misses < _PATIENCE * len(context.x)), Priority.NEEDED),
            (True, Priority.WILLING),
        )

    def begin(self, state: Hops, context: SearchContext) -> tuple[Hops, Blocks]:
        new = _landed(state, context)
        is_second_basin = (state.height == 0) & (new.height > 0)
        earned = jnp.where(is_second_basin, _HEAD_START, jnp.where(new.misses == 0, _REWARD, 0)) * len(context.x)
        credit = jnp.where(_is_suited(context), earned, 0)
        coin = random.uniform(random.fold(context.stream.seed(Use.SOLVER), 1))
        lowest = self.init(context.x).lowest._replace(x=context.x)
        return new._replace(kind=(coin < 0.5).astype(jnp.int32), credit=credit, lowest=lowest), context.metric

    def demand(self, state: Hops, context: SearchContext) -> Demand:
        """Beside a descent on gradients, even half a step would be dear."""
        return Demand(gradient=jnp.asarray(context.uses_jac), half=jnp.asarray(self.halves))

    def ask(self, state: Hops, context: SearchContext) -> Listed:
        count = self.rows // 2 + 1 if self.skips or self.halves else self.rows
        used = jnp.where(context.uses_jac, 1, count).astype(jnp.int32)
        return Listed.lazily(lambda: self._tries(state, context), used)

    def _tries(self, state: Hops, context: SearchContext) -> Array:
        """A hop of all coordinates has the shape of the incumbent's basin, and so goes where its walls are lowest."""
        assert context.region is not None
        x, seed, metric = context.x, context.stream.seed(Use.SOLVER), context.metric
        draws = random.uniform(seed, self.rows, 1 + len(x)).astype(x.dtype)
        # Uniform numbers of variance 1.
        moves, firsts = 12**0.5 * (draws[:, 1:] - 0.5), (len(x) * draws[:, :1]).astype(jnp.int32)
        is_moved = (np.arange(len(x), dtype=np.int32)[None] - firsts) % len(x) < min(_FEW, math.ceil(len(x) / 4))
        of_all = state.lengths[0] * (dot(moves, metric) if metric.ndim == 2 else moves * metric[None])
        offsets = jnp.where(state.kind == 0, of_all, jnp.where(is_moved, state.lengths[1] * moves, 0))
        return context.region.clip(x[None] + offsets * context.region.sigma[None])

    def tell(self, state: Hops, context: SearchContext, points: Listed, values: Values) -> tuple[Hops, Report]:
        seen = evaluated(values.rows)
        index = index_of_best(seen)
        lowest = jax.tree.map(lambda each: each[index], seen)._replace(x=values.at(index[None])[0])
        state = state._replace(lowest=better(lowest, state.lowest))
        ended = context.steps + 1 >= jnp.where(context.uses_jac, _TRIES, 1)
        price = (1 + _DEARER * state.misses / len(context.x)) * jnp.where(_is_suited(context), 1, _UNSUITED)
        errand = Errand(ended, state.lowest.x, price, slack=_SAME * state.height, height=jnp.full_like(price, jnp.inf))
        return state, Report(ended=ended, errand=errand, refund=jnp.where(ended, state.credit, 0))


def _is_suited(context: SearchContext) -> Array:
    return context.favours_descents | ~context.findings.rugged


def _landed(old: Hops, context: SearchContext) -> Hops:
    """With what the last hop has taught."""
    errand = context.findings.errand
    margin = errand.slack + tolerance(context.findings.incumbent.value)
    landing = jnp.where(old.kind < 0, 0, errand.height)
    has_gained, is_higher = landing < -margin, landing > margin
    factor = jnp.where(has_gained, 1, jnp.where(is_higher, _SHORTER, _LONGER)).astype(old.lengths.dtype)
    lengths = jnp.where(np.arange(2, dtype=np.int32) == old.kind, factor * old.lengths, old.lengths)

    size = jnp.abs(errand.height)
    height = old.height + _LEARNING * (jnp.minimum(size, _WILDEST * old.height) - old.height)
    is_elsewhere = (has_gained | is_higher) & (size < jnp.inf)
    return old._replace(
        lengths=jnp.clip(lengths, _SHORTEST, _LONGEST),
        height=jnp.where(is_elsewhere, jnp.where(old.height > 0, height, size), old.height),
        misses=jnp.where(has_gained, 0, old.misses + 1),
        has_gained=old.has_gained | has_gained,
    )
