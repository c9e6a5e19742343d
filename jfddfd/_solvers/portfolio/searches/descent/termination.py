"""When a descent is over: it has converged, is stuck, or has nothing to add to the run's best point."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jfddfd._solvers.portfolio import findings
from jfddfd._solvers.portfolio.search import SearchContext
from jfddfd._solvers.portfolio.searches.descent.iteration import Anchor
from jfddfd._solvers.portfolio.searches.descent.line_search import Line
from jfddfd._solvers.quadratic import dot
from jfddfd._solvers.scales import MISTAKE
from jfddfd._solvers.values import tolerance

# It has returned to the best point when its slope is that of a quadratic around the best point, to within this share.
_QUADRATIC = 0.02
# An errand ends when its pace is below this share of its distance from the incumbent's value, plus `_SLACKS` slacks.
_ROUGH, _SLACKS = 0.005, 30
# The pace is at most `FULL_PACE`, and falls to no less than this share a step.
FULL_PACE, _FADING = 0.1, 0.7


class Halt(NamedTuple):
    """Why the line search cannot go on.

    Attributes:
        at_bottom: A new model promises nothing.
        stuck: Its trials fail down to a step that is too short to tell anything.
        near_bottom: What the model promises is within the accuracy to which a minimum can be found at all.
    """

    at_bottom: Array
    stuck: Array
    near_bottom: Array


def halt(anchor: Anchor, line: Line, is_new: Array, context: SearchContext) -> Halt:
    """`is_new` says whether this step has completed the anchor's gradient."""
    eps = float(jnp.finfo(anchor.value.dtype).eps)
    is_feasible = anchor.violation <= 0
    whole_step = anchor.direction * context.sigma
    promises = -line.length * anchor.slope > eps * jnp.abs(anchor.value)
    is_spent = is_feasible & (~promises | findings.is_negligible(line.length * whole_step, anchor.x, context))
    has_failed = ~is_new & ~line.accepted & (line.best_length == 0)

    size = jnp.maximum(jnp.abs(anchor.x), jnp.minimum(context.unit_at(anchor.x), context.sigma))
    is_short = jnp.all(jnp.abs(whole_step) <= eps**0.5 * size)
    return Halt(
        at_bottom=is_new & is_spent & (line.length == 1),
        stuck=has_failed & (is_spent | (line.length <= line.shortest)),
        near_bottom=is_feasible & (is_short | (-anchor.slope <= tolerance(anchor.value))),
    )


def is_at_resolution(anchor: Anchor, context: SearchContext) -> Array:
    """Whether the dtype of the parameters limits the answer, and neither that of the values nor the user's `tol`."""
    eps = float(jnp.finfo(anchor.value.dtype).eps)
    blur = anchor.hessian.spread(context.metric) * context.sigma * jnp.sqrt(eps * jnp.abs(anchor.value))
    return jnp.all(blur <= 2 * eps * jnp.abs(anchor.x)) & (context.tol <= eps)


def is_blind(anchor: Anchor, changes: Array, is_first: Array, central: Array, context: SearchContext) -> Array:
    """Whether a new gradient shows no way, because of a plateau, failed values, or a scale that is far off."""
    assert context.region is not None
    ahead, behind = jnp.split(jnp.abs(changes), 2)
    is_flat = ~jnp.any((ahead > 0) | (behind > 0))
    # A tiny coordinate that changes nothing may be an ordinary one that merely starts near 0.
    is_tiny = context.region.ordinary_scales() > MISTAKE
    is_idle = is_tiny & (jnp.maximum(ahead, behind) <= tolerance(anchor.value))
    is_lost = is_idle | (~jnp.isfinite(ahead) & ~jnp.isfinite(behind))
    shows_nothing = (anchor.value == jnp.inf) | (central & is_first & (is_flat | jnp.any(is_lost)))
    return ~jnp.isfinite(anchor.slope) | ((anchor.violation <= 0) & shows_nothing)


def has_strayed(anchor: Anchor, context: SearchContext) -> Array:
    """Whether this turn is the first to take the run far from its start."""
    assert context.region is not None
    return context.region.is_far(anchor.x) & ~context.region.is_far(context.findings.incumbent.x)


def _gap(anchor: Anchor, context: SearchContext) -> Array:
    """How far its merit lies above the incumbent, or NaN if that is no feasible point."""
    incumbent = context.findings.incumbent
    return jnp.where(incumbent.violation <= 0, anchor.value + anchor.active.penalty - incumbent.value, jnp.nan)


def has_returned(anchor: Anchor, context: SearchContext) -> Array:
    """Whether it is only coming back to the incumbent."""
    assert context.region is not None
    incumbent, height = context.findings.incumbent, _gap(anchor, context)
    distance = findings.square_distance(anchor.x, incumbent.x, context)
    outward_slope = dot(anchor.gradient, (anchor.x - incumbent.x) / context.sigma)
    is_in_bowl = jnp.abs(outward_slope - 2 * height) < _QUADRATIC * height

    margin = tolerance(incumbent.value)
    is_level = (height <= margin) | (distance <= findings.square_nearness(context))
    is_there = is_level & (height >= -margin) & (anchor.violation <= 0)
    return is_in_bowl | is_there


def paced(pace: Array, gain: Array, anchor: Anchor, context: SearchContext) -> Array:
    """The greatest of its recent gains, as a share of its distance from the incumbent's value."""
    scale = jnp.abs(_gap(anchor, context)) + _SLACKS * context.findings.errand.slack
    return jnp.fmax(_FADING * pace, jnp.minimum(gain / scale, FULL_PACE))


def is_roughly_there(anchor: Anchor, pace: Array, context: SearchContext) -> Array:
    """Whether going on would hardly change how its basin compares with the incumbent's."""
    return (pace < _ROUGH) & (anchor.violation <= 0)


def landed(anchor: Anchor, has_returned: Array, context: SearchContext) -> findings.Errand:
    """The latest errand, with its height if it is this descent."""
    errand, gap = context.findings.errand, _gap(anchor, context)
    height = jnp.where(has_returned, 0, jnp.where(jnp.isnan(gap), jnp.inf, gap))
    return errand._replace(height=jnp.where(errand.is_open, height, errand.height))
