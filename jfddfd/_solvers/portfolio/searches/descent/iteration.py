"""One quasi-Newton iteration: from the gradient at a new anchor, update the Hessian and choose the next direction."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jfddfd._solvers.portfolio import metric as metrics
from jfddfd._solvers.portfolio.search import SearchContext
from jfddfd._solvers.portfolio.searches.descent import sqp
from jfddfd._solvers.portfolio.searches.descent.bfgs import Full, Secant
from jfddfd._solvers.portfolio.searches.descent.sqp import Active, Linearization
from jfddfd._solvers.quadratic import dot, or_one
from jfddfd._solvers.region import Region
from jfddfd._space import blocks

# Where no curvature is known, the first step is this long.
_FIRST_STEP = 0.1
# Where it is, the first step moves no coordinate further than this.
_FIRST_REACH = 5.0
# A step that a bound or a chain has bent by more than this share of its length teaches nothing.
_STRAIGHT = 0.05


class Anchor(NamedTuple):
    """The latest point that the descent has accepted, and its model there.

    Attributes:
        x: The point, in real lengths.
        value: The objective there, or inf.
        violation: The largest of the constraints there, or 0.
        gradient: That of the Lagrangian.
        direction: The step to the model's minimum.
        pull: The gradient that gave that direction, in the form that `hessian` takes.
        slope: The merit's derivative along the direction.
        hessian: `Full` or `Limited`.
        active: See `Active`.
        updates: The number of steps that the Hessian has learned from.
    """

    x: Array
    value: Array
    violation: Array
    gradient: Array
    direction: Array
    pull: Array
    slope: Array
    hessian: Any
    active: Active
    updates: Array


class Measurement(NamedTuple):
    """At `x`: the objective and the constraints, their gradients as columns, and the objective's curvatures."""

    x: Array
    row: Array
    slopes: Array
    curvatures: Array


def begin(like: Any, hessian: Any) -> Anchor:
    """Before the first gradient."""
    origin, zero = blocks.zeros(like), jnp.zeros((), like.dtype)
    return Anchor(
        x=origin,
        value=jnp.full((), jnp.inf, like.dtype),
        violation=zero,
        gradient=origin,
        direction=origin,
        pull=origin,
        slope=zero,
        hessian=hessian,
        active=Active.none(like),
        updates=zero,
    )


def merit_change(anchor: Anchor, row: Array) -> Array:
    """From the anchor to a trial. While the objective fails, the constraints alone show the way."""
    change = row[0] - anchor.value
    if len(row) == 1:
        return change
    penalty = jnp.where(jnp.any(jnp.isnan(row[1:])), jnp.inf, anchor.active.penalty_at(row[1:]))
    return jnp.where(anchor.value == jnp.inf, 0, change) + (penalty - anchor.active.penalty)


def advanced(
    old: Anchor, seen: Measurement, length: Array, afresh: Array, context: SearchContext
) -> tuple[Anchor, Array]:
    """The anchor at `seen`, which lies this far along the old direction, and the new metric."""
    region, space = context.region, context.space
    assert region is not None
    is_free = ~space.is_integer & (region.lower < region.upper)
    scale, first_metric = _first_model(seen, context.metric, afresh, is_free)
    first = old._replace(hessian=old.hessian.restarted(scale)), first_metric
    anchor, metric = blocks.where(old.value == jnp.inf, first, _learned(old, seen, length, context))
    return _moved(anchor, seen, metric, region, is_free, space.is_bounded), metric


def _first_model(seen: Measurement, metric: Array, afresh: Array, is_free: Array) -> tuple[Array, Array]:
    """A first scale and metric. Where central differences have measured each axis's curvature, that decides."""
    gradient, full = seen.slopes[:, 0], metric.ndim == 2
    pull = dot(metric, gradient) if full else metric * gradient
    scale = jnp.sqrt(_FIRST_STEP / or_one(blocks.root_mean_square(pull)))

    curvatures = jnp.maximum(jnp.abs(seen.curvatures), jnp.abs(gradient) / _FIRST_REACH)
    is_measured = afresh & jnp.all((curvatures > 0) | ~is_free) & jnp.any(seen.curvatures != 0) & (len(seen.row) == 1)
    greatest = jnp.max(curvatures)
    measured, size = metrics.from_scales(jnp.where(curvatures > 0, curvatures, greatest) ** -0.5, full)
    return blocks.where(is_measured, (size, measured), (scale, metric))


def _learned(old: Anchor, seen: Measurement, length: Array, context: SearchContext) -> tuple[Anchor, Array]:
    """The anchor and the metric, after the Hessian has learned from the step to `seen`."""
    region, metric, gradient = context.region, context.metric, seen.slopes[:, 0]
    assert region is not None
    if len(seen.row) > 1:
        gradient = old.active.lagrangian_gradient(gradient, seen.slopes[:, 1:])
    change = gradient - old.gradient
    if len(seen.row) == 1 and context.space.is_bounded:
        change = jnp.where(_is_held(old.x, old.direction, region), 0, change)
    secant = Secant(length, old.direction, old.pull, change, constrained=len(seen.row) > 1)
    hessian, new_metric = old.hessian.updated(metric, secant, is_first=old.updates == 0)

    straight = length * old.direction
    bend = (seen.x - old.x) / region.sigma - straight
    spread = metrics.axis_scales(metric)
    square_bend, square_length = blocks.sums((bend / spread) ** 2, (straight / spread) ** 2)
    is_straight = square_bend < _STRAIGHT**2 * square_length
    is_sound = is_straight & (hessian.scale > 0) & (hessian.scale < jnp.inf)
    new = old._replace(hessian=hessian, updates=old.updates + 1)
    return blocks.where(is_sound, (new, new_metric), (old, metric))


def _moved(old: Anchor, seen: Measurement, metric: Array, region: Region, is_free: Array, bounded: bool) -> Anchor:
    """The anchor at `seen`, with the direction from there."""
    value = jnp.where(jnp.isnan(seen.row[0]), jnp.inf, seen.row[0])
    new = old._replace(x=seen.x, value=value, gradient=seen.slopes[:, 0])
    if len(seen.row) > 1:
        return _within_constraints(new, seen, metric, region, is_free, bounded)
    direction, pull = _within_bounds(new, metric, region, is_free, bounded)
    return new._replace(direction=direction, pull=pull, slope=dot(new.gradient, direction))


def _within_bounds(anchor: Anchor, metric: Array, region: Region, is_free: Array, bounded: bool) -> tuple[Array, Array]:
    """A coordinate stays on its bound if the gradient, or else the direction of the others, leads outside."""

    def along(is_free: Array) -> tuple[Array, Array]:
        direction, pull = anchor.hessian.direction(metric, jnp.where(is_free, anchor.gradient, 0))
        return jnp.where(is_free, direction, 0), pull

    if not bounded:
        return along(is_free)
    is_free &= ~_is_blocked(anchor.x, -anchor.gradient, region)
    return along(is_free & ~_is_blocked(anchor.x, along(is_free)[0], region))


def _within_constraints(
    anchor: Anchor, seen: Measurement, metric: Array, region: Region, is_free: Array, bounded: bool
) -> Anchor:
    assert isinstance(anchor.hessian, Full)
    levels, slopes = seen.row[1:], seen.slopes[:, 1:]
    rounding = float(jnp.finfo(levels.dtype).eps) * dot(jnp.abs(seen.x / region.sigma), jnp.abs(slopes))
    model = Linearization(gradient=anchor.gradient, levels=levels, slopes=slopes, rounding=rounding)
    factor = jnp.where(is_free[None], anchor.hessian.scale * metric, 0)
    room = ((seen.x - region.lower) / region.sigma, (region.upper - seen.x) / region.sigma) if bounded else None
    pull, active = sqp.solve(anchor.active, model, factor, room)
    direction = -dot(pull, factor)
    return anchor._replace(
        violation=jnp.max(levels, initial=0),
        gradient=active.lagrangian_gradient(anchor.gradient, slopes),
        direction=direction,
        pull=pull,
        slope=dot(anchor.gradient, direction) - active.penalty,
        active=active,
    )


def _is_blocked(x: Array, direction: Array, region: Region) -> Array:
    return jnp.where(direction > 0, x >= region.upper, (direction < 0) & (x <= region.lower))


def _is_held(x: Array, direction: Array, region: Region) -> Array:
    return (direction == 0) & ((x <= region.lower) | (x >= region.upper))
