"""The self-tuning optimizer. docs/adaptive.md gives its rules on one page."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jfddfd._directions.samplers import Directions, Stencil
from jfddfd._methods.adaptive import descent as descending
from jfddfd._methods.adaptive import metric as metrics
from jfddfd._methods.adaptive import monitor as watching
from jfddfd._methods.adaptive import plan as attempting
from jfddfd._methods.adaptive.fit import fit_pairs, radius_factors
from jfddfd._methods.method import Context, Decision, Evidence, Method, Move
from jfddfd._methods.status import has_converged
from jfddfd._space import blocks
from jfddfd._space.blocks import Blocks
from jfddfd._space.layout import Layout

METRICS = ("auto", "full", "diagonal")

# Up to this dimension a step looks along d orthogonal directions, and learns a full metric.
_MOST_FULL_DIM = 128
# The fewest pairs that a step takes by default, and their number in more dimensions than that.
_FEWEST_PAIRS, _HIGH_DIM_PAIRS = 5, 16
# A mean, a rise and one residual need three pairs, which this many samples round up to.
FEWEST_SAMPLES = 5
# Flat steps in a row that end an attempt: at its lowest level, and on a plateau that is being searched.
_FLAT_PATIENCE, _SEARCH_PATIENCE = 3, 40
# The survey widens by this factor a step. On a plateau the factor grows to it by the second number a step,
# so that a hole nearby is not passed over.
_SURVEY_FACTOR, _SEARCH_ACCELERATION = 3.0, 0.1
# The samples' squares stay finite in float32.
_WIDEST = 1e15


class Adaptive(NamedTuple):
    """The optimizer's memory. `flats` counts flat steps in a row."""

    descent: descending.Descent
    watch: watching.Watch
    attempts: attempting.Attempts
    flats: Array


def adaptive_method(
    num_samples: int | None, metric: str, sampler: str, attempts: bool | None, context: Context
) -> Method:
    dim = context.layout.size
    full = dim <= _MOST_FULL_DIM if metric == "auto" else metric == "full"
    pairs = max(dim, _FEWEST_PAIRS) if dim <= _MOST_FULL_DIM else _HIGH_DIM_PAIRS
    pairs = pairs if num_samples is None else math.ceil(num_samples / 2)

    def init(layout: Layout) -> Adaptive:
        # Among many coordinates the center is lowest only at a radius that blurs a network beyond use.
        plan = attempting.begin(layout.dtype, survey=pairs >= dim, haste=descending.first_haste(dim))
        descent = descending.begin(plan.home, plan.careful, metrics.identity(layout.shapes(), full), layout.shapes())
        return Adaptive(descent, watching.begin(layout.dtype), plan, jnp.zeros((), layout.dtype))

    def offsets(memory: Adaptive, directions: Directions, indices: Any) -> Blocks:
        radius = memory.descent.radius
        radii = radius * radius_factors(jnp.asarray(indices), pairs, dim, radius.dtype)
        return jax.vmap(blocks.scale)(radii, metrics.offsets(memory.descent.metric, full, directions, indices))

    return Method(
        stencil=Stencil(sampler, pairs, mirrored=True, center=True, orthogonal=True),
        init=init,
        radius=lambda memory: memory.descent.radius,
        step=_step,
        offsets=offsets,
        follow=_follow if (context.attempts if attempts is None else attempts) else None,
        joined=full,
        directional=True,
    )


def _room(evidence: Evidence) -> Any:
    """The bounds' greatest width."""
    space = evidence.space
    if not space.is_bounded:
        return jnp.inf
    return blocks.maxima(
        jax.tree.map(lambda low, high, unit: (high - low) / unit, space.lower, space.upper, evidence.sigma)
    )[0]


def _step(memory: Adaptive, evidence: Evidence) -> Move:
    values, old, radius = evidence.values, memory.descent, memory.descent.radius
    flat, room = watching.is_flat(values), _room(evidence)
    attempts, survey_failed = attempting.survey(memory.attempts, values, flat, radius, room)
    displacement, descent, watch, over = _advance(memory._replace(attempts=attempts), evidence)

    # Flat values above the attempt's record, or before it has one, are a plateau and not its minimum.
    off_record = (values.least > memory.watch.record) & (radius > watching.FINE_RADIUS)
    lost = flat & ((old.weight == 0) | ~values.any_finite | off_record)
    flats = jnp.where(flat, memory.flats + 1, 0)
    factor = jnp.where(flat, jnp.minimum(1 + _SEARCH_ACCELERATION * flats, _SURVEY_FACTOR), _SURVEY_FACTOR)
    widened = jnp.where(survey_failed, 1, jnp.where(attempts.surveying | lost, factor * radius, radius))
    paused = flat | attempts.surveying | survey_failed
    descent, watch = blocks.where(paused, (old._replace(radius=widened), memory.watch), (descent, watch))
    widest = jnp.minimum(jnp.where(lost, room, attempting.widest(attempts, room)), _WIDEST)
    descent = descent._replace(radius=jnp.clip(descent.radius, math.sqrt(jnp.finfo(radius.dtype).tiny), widest))
    # The survey may go far beyond sigma, where a step could carry the iterate off.
    displacement = jax.tree.map(lambda block: jnp.where(flat | (paused & (radius > 1)), 0, block), displacement)

    settled = (over & ~paused) | (flats >= _SEARCH_PATIENCE) | (~lost & (flats >= _FLAT_PATIENCE))
    return Move(displacement, Adaptive(descent, watch, attempts, flats), settled)


def _advance(memory: Adaptive, evidence: Evidence) -> tuple[Blocks, descending.Descent, watching.Watch, Array]:
    """An ordinary step: the displacement, the new estimates and record, and whether the attempt is over."""
    values, old, attempts = evidence.values, memory.descent, memory.attempts
    dim = blocks.size(old.path)
    fit = fit_pairs(values.relative, dim)
    watch, improving = watching.observe(memory.watch, values, fit.height, old.radius, first=old.weight == 0)
    haste = jnp.where(attempts.careful, attempts.haste, 1)
    pace = descending.Pace(attempts.careful, haste, improving, watch.stalled, watch.noisy, watching.least_change(watch))
    displacement, new = descending.descend(old, fit, evidence.directions, pace)

    futile = watching.futility(watch, old.radius, attempts.home)
    noise = watching.proves_noise(watch, futile)
    new = new._replace(
        radius=jnp.where(noise, attempts.home, watching.dive(new.radius, futile)),
        weight=jnp.where(noise, 0, new.weight),
    )
    watch = watch._replace(noisy=watch.noisy | noise)
    sweeps = min(1, evidence.directions.count / dim)
    best = jnp.inf if evidence.best is None else evidence.best.value.astype(values.least.dtype)
    over = watching.is_over(watch, values, futile, sweeps, best, attempts.patience(values.least))
    return displacement, new, watch, over


def _follow(memory: Adaptive, evidence: Evidence, status: Array) -> Decision:
    assert evidence.best is not None
    best, dtype = evidence.best, memory.flats.dtype
    largest = float(jnp.finfo(dtype).max)
    ending = attempting.Ending(
        best.x, jnp.clip(best.value, -largest, largest).astype(dtype), evidence.values, evidence.seed
    )
    attempts, start, enough = attempting.follow(memory.attempts, ending)
    metric = memory.descent.metric
    metric = blocks.where(start.fresh, metrics.identity(best.x, metrics.is_full(metric, best.x)), metric)
    descent = descending.begin(start.radius, attempts.careful, metric, best.x)
    fresh = Adaptive(descent, watching.begin(dtype), attempts, jnp.zeros((), dtype))
    # Stored, or XLA would compile all that leads to these again for every array that they select.
    status, again = jax.lax.optimization_barrier((status, has_converged(status) & (evidence.goal.insist | ~enough)))
    point = blocks.add(best.x, blocks.times(evidence.sigma, start.displacement))
    return Decision(blocks.where(again, fresh, memory), again, point, jnp.where(again, 0, status))
