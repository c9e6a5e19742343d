"""Annealing: descend the smoothed objective while the radius shrinks, which sees through the ripples of a funnel.

The first search begins with a survey, which widens the radius until the samples show a bowl.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jfddfd._methods.adaptive import descent, monitor
from jfddfd._methods.adaptive.descent import Descent, Pace
from jfddfd._methods.adaptive.fit import fit_pairs
from jfddfd._methods.adaptive.metric import Lesson
from jfddfd._methods.adaptive.monitor import Monitor
from jfddfd._methods.adaptive.scales import MISTAKE, SIGMA_PER_WIDTH
from jfddfd._methods.method import Evidence
from jfddfd._methods.values import Values
from jfddfd._space import blocks
from jfddfd._space.blocks import Blocks

# The survey widens by this factor a step, and gives up a step beyond any mistake in `sigma`.
_SURVEY_FACTOR = 3.0
WIDEST_BASE = _SURVEY_FACTOR * MISTAKE
# Samples that fold back at the bounds hide the bowl, so the radius of the first search stays below this share of their
# width. Later ones must see the whole box.
_FIRST_ROOM = 0.14
# Flat steps in a row that end a search: at its lowest level, and on a plateau whose edge is being sought.
_FLAT_PATIENCE, _PLATEAU_PATIENCE = 3, 40


class Anneal(NamedTuple):
    """One search's memory.

    Attributes:
        descent: Its estimates.
        monitor: Its record.
        speed: How fast it shrinks the radius; see `Pace`.
        careful: Likewise.
        base: The radius at which the objective looks like a bowl.
        first: Whether it is the run's first search.
        surveying: Whether `base` is still being sought.
        flats: The number of flat steps in a row.
    """

    descent: Descent
    monitor: Monitor
    speed: Array
    careful: Array
    base: Array
    first: Array
    surveying: Array
    flats: Array


def begin(radius: Array, speed: Array, careful: Array, base: Array, like: Blocks) -> Anneal:
    zero, no = jnp.zeros_like(radius), jnp.zeros((), bool)
    return Anneal(descent.begin(radius, careful, like), monitor.begin(radius.dtype), speed, careful, base, no, no, zero)


def room(evidence: Evidence) -> Any:
    """The bounds' greatest width."""
    space = evidence.space
    if not space.is_bounded:
        return jnp.inf
    return blocks.maxima(
        jax.tree.map(lambda low, high, unit: (high - low) / unit, space.lower, space.upper, evidence.sigma)
    )[0]


def limited(radius: Array, widest: Any) -> Array:
    """The samples' squares must stay within the range of the dtype."""
    info = jnp.finfo(radius.dtype)
    return jnp.clip(radius, math.sqrt(info.tiny), jnp.minimum(widest, float(info.max) ** 0.4))


def step(old: Anneal, evidence: Evidence) -> tuple[Lesson, Anneal, Array]:
    """The lesson, the new memory, and whether the search is over."""
    values, radius, width = evidence.values, old.descent.radius, room(evidence)
    flat, widest = monitor.is_flat(values), jnp.where(old.first, _FIRST_ROOM * width, SIGMA_PER_WIDTH * width)
    surveyed, survey_failed = _survey(old, values, flat, radius >= widest, width)
    lesson, advanced, over = _advance(surveyed, evidence)

    # Flat values above the search's record, or before it has one, are a plateau and not its minimum.
    off_record = (
        (values.least > old.monitor.record) & (radius > monitor.FINE_RADIUS) & (evidence.samples.violation is None)
    )
    lost = flat & ((old.descent.weight == 0) | ~values.any_finite | off_record)
    flats = jnp.where(flat, old.flats + 1, 0)
    # On a plateau the widening gathers pace slowly, so that a hole nearby is not passed over.
    factor = jnp.where(
        flat, jnp.minimum(1 + 2 * (_SURVEY_FACTOR - 1) * flats / _PLATEAU_PATIENCE, _SURVEY_FACTOR), _SURVEY_FACTOR
    )
    widened = jnp.where(survey_failed, 1, jnp.where(surveyed.surveying | lost, factor * radius, radius))
    paused = flat | surveyed.surveying | survey_failed
    new = blocks.where(paused, with_radius(surveyed, widened), advanced)._replace(flats=flats)
    new = with_radius(new, limited(new.descent.radius, jnp.where(lost, width, widest)))

    # The survey may go far beyond sigma, where a step could carry the iterate off.
    still = flat | (paused & (radius > 1))
    move, excess, weights = (
        jax.tree.map(lambda block, off=off: jnp.where(off, 0, block), part)
        for part, off in ((lesson.step, still), (lesson.excess, paused), (lesson.weights, paused))
    )
    settled = (over & ~paused) | (flats >= jnp.where(lost, _PLATEAU_PATIENCE, _FLAT_PATIENCE))
    return Lesson(move, excess, new.descent.path, weights), new, settled


def with_radius(anneal: Anneal, radius: Array) -> Anneal:
    return anneal._replace(descent=anneal.descent._replace(radius=radius))


def _survey(old: Anneal, values: Values, flat: Array, filled: Array, width: Any) -> tuple[Anneal, Array]:
    """Widen until the center lies below every sample, or the bounds are filled. Also says if that has just failed."""
    bowl = values.relative[-1] == 0
    found = old.surveying & ~flat & (bowl | filled)
    failed = old.surveying & ~flat & ~found & (old.descent.radius > WIDEST_BASE)
    new = old._replace(
        base=jnp.where(found, jnp.where(filled, SIGMA_PER_WIDTH * width, old.descent.radius), old.base),
        surveying=old.surveying & ~found & ~failed,
    )
    return new, failed


def _advance(old: Anneal, evidence: Evidence) -> tuple[Lesson, Anneal, Array]:
    """An ordinary step, and whether the search is over."""
    values, radius, dim = evidence.values, old.descent.radius, blocks.size(old.descent.path)
    fit = fit_pairs(values.relative, dim)
    seen, improving = monitor.observe(
        old.monitor, values, fit.height, radius, old.descent.weight == 0, evidence.samples.violation is None
    )
    pace = Pace(old.careful, old.speed, improving, seen.stalled, seen.noisy, monitor.least_change(seen))
    lesson, new = descent.descend(old.descent, fit, evidence.directions, pace)

    futile = monitor.futility(seen, radius, old.base)
    noise = monitor.proves_noise(seen, futile)
    new = new._replace(
        radius=jnp.where(noise, old.base, monitor.dive(new.radius, futile)), weight=jnp.where(noise, 0, new.weight)
    )
    seen = seen._replace(noisy=seen.noisy | noise)
    over = monitor.is_over(seen, values, futile, min(1, evidence.directions.count / dim), _to_beat(evidence))
    return lesson, old._replace(descent=new, monitor=seen), over


def _to_beat(evidence: Evidence) -> Any:
    """The run's best value, if that point is feasible and a plan could start another search."""
    best = evidence.best
    if best is None:
        return jnp.inf
    value = best.value if best.violation is None else jnp.where(best.violation > 0, jnp.inf, best.value)
    return value.astype(evidence.values.least.dtype)
