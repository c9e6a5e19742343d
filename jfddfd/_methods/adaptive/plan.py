"""Where each attempt starts, how wide, and how carefully.

The first attempt is quick, and begins with a survey for its radius. The second is quick and very wide: from
far enough away most funnels are smooth bowls. After them careful attempts, each slower than the last,
take turns with scouts: quick attempts from random points near the best, for landscapes that are not one funnel.
A careful attempt that only finds the best again is followed by another wide one, in case the first was too narrow.
An attempt that ends above one of its own samples is followed by a chase: a quick, narrow attempt from that sample.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jfddfd._directions import random
from jfddfd._methods.adaptive.monitor import ROUNDINGS
from jfddfd._methods.values import Values
from jfddfd._space.blocks import Blocks

# The survey gives up beyond this radius, and no careful attempt starts wider.
_WIDEST_HOME = 300.0
# In a bowl each widening raises the values' range by at least this factor; on a plateau it does not.
_BOWL_GROWTH = 2.0
# Samples that fold back at the bounds hide the bowl, so the radius stays below these shares of the bounds' width:
# in the first attempt, and in the later ones, which must see the whole box.
_FIRST_ROOM, _LATER_ROOM = 0.14, 0.25
# A wide attempt starts this many times as wide as home.
_WIDE = 100.0
# A careful attempt that fell back into the best minimum was too narrow: the next is this much wider.
_ESCAPE = 10.0
# Each careful attempt has this share of the last one's haste, down to the second number.
_SLOWING, _LEAST_HASTE = 0.5, 1e-3
# The scouts' share of the steps, and their narrowest radius; the widest is the home radius.
_SCOUT_SHARE, _NARROWEST_SCOUT = 0.3, 0.01
# A scout starts up to this many of its radii from the best point along each coordinate, too far to fall back.
_HOP = 5.0
# Sweeps without progress that end an attempt that has not beaten the best: a quick one, and the first careful one.
_SCOUT_PATIENCE, _CAREFUL_PATIENCE = 20, 1000
# The radius, as a share of home, at which a lucky sample is followed up.
_CHASE = 0.1
# Two values this close, as a share of the surveyed range, belong to the same minimum.
_SAME = 1e-10
# After a careful attempt that only found the best again, the scouts get this many more steps.
_SCOUT_BONUS = 100
# Without a target, the run ends after this many careful attempts without gain. Finding the best again counts twice.
_MOST_MISSES = 2


class Attempts(NamedTuple):
    """What outlasts an attempt.

    Attributes:
        ended: The number of attempts that have ended, less those that a chase carried on.
        careful: Whether this attempt is a careful one.
        haste: That of the next careful attempt, or of this one.
        home: The radius at which careful attempts start.
        surveying: Whether `home` is still being sought.
        surveyed: The values' range at the survey's last step.
        credit: How many steps the scouts are owed.
        best: The best value of the attempts that have ended.
        misses: See `_MOST_MISSES`.
    """

    ended: Array
    careful: Array
    haste: Array
    home: Array
    surveying: Array
    surveyed: Array
    credit: Array
    best: Array
    misses: Array

    @property
    def scouting(self) -> Array:
        return (self.ended > 0) & ~self.careful

    def patience(self, least: Array) -> Array:
        """The sweeps without progress that end an attempt whose values reach down to `least`."""
        sweeps = jnp.where(self.careful, _CAREFUL_PATIENCE / self.haste, _SCOUT_PATIENCE)
        return jnp.where(least < self.best, jnp.inf, sweeps)


class Ending(NamedTuple):
    """An attempt that has ended: the run's best point and value, its own last values, and randomness."""

    best: Blocks
    best_value: Array
    values: Values
    seed: random.Seed


class Start(NamedTuple):
    """The next attempt's displacement from the best point, its radius, and whether it forgets the metric."""

    displacement: Blocks
    radius: Array
    fresh: Array


def begin(dtype: Any, survey: bool, haste: float) -> Attempts:
    zero, one, first, largest = (jnp.asarray(value, dtype) for value in (0, 1, haste, jnp.finfo(dtype).max))
    return Attempts(zero, jnp.zeros((), bool), first, one, jnp.asarray(survey, bool), zero, zero, largest, zero)


def widest(attempts: Attempts, room: Any) -> Array:
    """The widest radius within bounds that are `room` wide."""
    return jnp.where(attempts.ended == 0, _FIRST_ROOM * room, _LATER_ROOM * room)


def survey(old: Attempts, values: Values, flat: Array, radius: Array, room: Any) -> tuple[Attempts, Array]:
    """Widen until the center lies below every sample, or the bounds are filled. Also says if that has just failed."""
    bowl = (values.relative[-1] == 0) & (values.spread >= _BOWL_GROWTH * old.surveyed)
    filled = radius >= widest(old, room)
    found = old.surveying & ~flat & (bowl | filled)
    failed = old.surveying & ~flat & ~found & (radius > _WIDEST_HOME)
    new = old._replace(
        home=jnp.where(found, jnp.where(filled, _LATER_ROOM * room, radius), old.home),
        surveying=old.surveying & ~found & ~failed,
        surveyed=jnp.where(old.surveying, values.spread, old.surveyed),
        credit=old.credit + _SCOUT_SHARE - old.scouting.astype(radius.dtype),
    )
    return new, failed


def follow(old: Attempts, ending: Ending) -> tuple[Attempts, Start, Array]:
    """The next attempt, and whether it is unlikely to find anything better."""
    dtype = old.home.dtype
    tolerance = _SAME * old.surveyed + 2 * ROUNDINGS * float(jnp.finfo(dtype).eps) * jnp.abs(ending.best_value)
    gained = ending.best_value < old.best - tolerance
    repeated = old.careful & (jnp.abs(ending.values.least - old.best) <= tolerance)
    misses = jnp.where(gained, 0, old.misses + old.careful.astype(dtype) + repeated.astype(dtype))
    credit = jnp.where(repeated, jnp.maximum(old.credit, 0) + _SCOUT_BONUS, old.credit)
    home = jnp.where(repeated & (_ESCAPE * old.home <= _WIDEST_HOME), _ESCAPE * old.home, old.home)
    haste = jnp.where(old.careful, jnp.maximum(_SLOWING * old.haste, _LEAST_HASTE), old.haste)

    chase = gained & (ending.values.spread + tolerance < ending.values.least - ending.best_value)
    wide = ~chase & ((old.ended == 0) | repeated)
    scout = ~chase & ~wide & (old.ended > 1) & (credit > 0)
    draw = random.uniform(ending.seed).astype(dtype)
    radius = home * jnp.where(scout, (_NARROWEST_SCOUT / home) ** draw, jnp.where(wide, _WIDE, jnp.ones((), dtype)))
    radius = jnp.where(chase, _CHASE * home, radius)
    reach = jnp.where(scout, _HOP * radius, 0)
    hop = jax.tree.map(
        lambda block: (
            reach * (2 * random.uniform(random.fold(ending.seed, block.size), *block.shape).astype(dtype) - 1)
        ),
        ending.best,
    )
    new = old._replace(
        ended=jnp.where(chase, old.ended, old.ended + 1),
        careful=~wide & ~scout & ~chase,
        haste=haste,
        home=home,
        surveying=jnp.zeros((), bool),
        credit=credit,
        best=ending.best_value,
        misses=misses,
    )
    return new, Start(hop, radius, scout), new.careful & (misses >= _MOST_MISSES)
