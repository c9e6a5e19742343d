"""The scheduler: between two turns it books what the last has found, and chooses the next search and its start.

It knows no search by name. An urgent one goes first, and otherwise whichever of the willing has paid least. The end of
a budget is kept for a descent from the best point.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jfddfd._solvers.portfolio.findings import Change, Findings, Phase
from jfddfd._solvers.portfolio.search import Priority, Report, SearchContext
from jfddfd._solvers.status import first_true, has_converged
from jfddfd._space import blocks

# The reserve pays for this many gradients, and more for each dimension, but is at most a share of the budget.
_GRADIENTS, _GRADIENTS_PER_DIM, _MOST_RESERVED = 20, 1, 0.12


def reserve(context: SearchContext, rows: int) -> Array:
    """For a descent from the best point, and for the final check."""
    dim = len(context.x)
    descent = (_GRADIENTS + _GRADIENTS_PER_DIM * dim) * jnp.where(context.uses_jac, 2, max(rows, dim + 1))
    return jnp.minimum(descent + 2 * rows, _MOST_RESERVED * (context.evals_left + context.evals_made))


def must_yield(context: SearchContext, change: Change, is_local: Array) -> Array:
    """Whether the turn must end, so that the reserve goes to the best point."""
    found = context.findings
    is_there = is_local & (found.from_best | change.gained)
    return context.is_closing & (change.gained | found.is_unfinished) & ~is_there


def booked(old: Findings, report: Report, change: Change, best: Any, was_local: Any) -> Findings:
    """The findings after a turn."""
    converged = has_converged(report.status)
    has_descended = was_local & old.from_best
    # A descent that has paused for a second look need not hurry on among ripples.
    is_called_off = report.rugged & ~report.hands_over & old.is_urgent
    is_news = change.matters | has_descended | is_called_off
    has_returned = report.returned & ~change.moved
    holds_best = converged & (change.gained | has_descended | has_returned) & (best.violation <= 0)

    def count(flag: Array) -> Array:
        return (report.explored & flag).astype(old.returns.dtype)

    return old._replace(
        incumbent=blocks.where(is_news | change.gained, best, old.incumbent),
        phase=jnp.where(is_news, _phase(converged, report, change), old.phase),
        convergence=jnp.where(holds_best, report.status, old.convergence),
        stale=jnp.where(change.moved, 0, old.stale),
        returns=jnp.where(change.moved, 0, old.returns + count(has_returned)),
        other_minima=old.other_minima + count(~has_returned),
        rugged=old.rugged | report.rugged,
        errand=old.errand._replace(is_open=old.errand.is_open & ~was_local),
        agreements=jnp.where(change.moved, 0, old.agreements + report.agrees.astype(old.agreements.dtype)),
    )


def _phase(converged: Array, report: Report, change: Change) -> Array:
    """After a turn that has improved on the incumbent, or descended from it."""
    hands_over = report.hands_over
    return first_true(
        (converged & report.is_exact, Phase.CONFIRMED),
        (converged & change.matters & hands_over, Phase.NEEDS_CONFIRMATION_NOW),
        (converged & change.matters, Phase.NEEDS_CONFIRMATION),
        (converged, Phase.CONFIRMED),
        (change.gained & hands_over, Phase.NEEDS_DESCENT_NOW),
        (change.gained, Phase.NEEDS_DESCENT),
        otherwise=Phase.STUCK,
    )


def chosen(priorities: Array, costs: Array, has_target: Any) -> tuple[Array, Array]:
    """Whose turn it is, and whether the run may end instead."""
    is_needed, is_willing = priorities == int(Priority.NEEDED), priorities == int(Priority.WILLING)
    competes = (is_needed | is_willing) & (jnp.any(is_needed) | has_target)
    # The search of the least rank goes next. One of rank inf never does.
    ranks = jnp.where(competes, costs, jnp.inf)
    ranks = jnp.where(priorities == int(Priority.URGENT), -jnp.inf, ranks)
    return jax.lax.argmin(ranks, 0, jnp.int32), jnp.min(ranks) == jnp.inf


def at_start(context: SearchContext, candidate: Any, is_local: Array) -> SearchContext:
    """With the iterate at the next turn's start. Where descents are slow, the incumbent and candidates take turns."""
    found, start = context.findings, context.best.x
    if candidate is not None:
        is_slow = context.is_hard | (found.was_interrupted & context.has_residuals)
        may_wait = found.from_best & is_slow & ~found.is_urgent
        explores = is_local & found.has_candidate & (~found.is_unfinished | may_wait)
        explores &= ~found.errand.is_open & ~(context.is_closing & found.is_unfinished)
        start = jnp.where(found.errand.is_open, found.errand.x, jnp.where(explores, candidate, start))
        found = found._replace(
            has_candidate=found.has_candidate & ~explores,
            from_best=jnp.where(is_local, ~explores & ~found.errand.is_open, found.from_best),
        )
    return dataclasses.replace(context, x=context.space.clip(start), findings=found)
