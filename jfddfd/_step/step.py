"""The one step that `update`, `ask` and `tell`, `minimize` and `sweep` all take: propose, evaluate, learn."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jfddfd._methods import smoothing
from jfddfd._methods.cloud import Cloud
from jfddfd._methods.default.search import Seen
from jfddfd._methods.method import Method
from jfddfd._methods.status import Status
from jfddfd._methods.values import Sighting, Values, better, index_of_best, sighted, summarize
from jfddfd._methods.view import Goal
from jfddfd._space import blocks
from jfddfd._space.blocks import Blocks
from jfddfd._step.optimizer import Setup
from jfddfd._step.proposal import Proposal, propose
from jfddfd._step.state import FDDFDState


class Outcome(NamedTuple):
    """The update, the next state, the step's best sample, and each sample's merit and row."""

    update: Blocks
    state: FDDFDState
    least: Sighting
    merits: Array
    rows: Array


def step(
    setup: Setup,
    state: FDDFDState,
    params: Any,
    x: Blocks,
    evaluate: Callable[[Proposal], Array],
    goal: Goal = Goal(),  # noqa: B008
    best: Sighting | None = None,
) -> Outcome:
    """`x` is `params` as blocks. `evaluate` gives a row for each sample: its value, and then its constraints."""
    proposal = propose(setup, state, params, x, goal)
    rows = evaluate(proposal)
    return learn(proposal, rows, best)


def learn(proposal: Proposal, rows: Array, best: Sighting | None, residuals: Array | None = None) -> Outcome:
    """For least squares, each sample's value is half the sum of the squares of its row of `residuals`."""
    setup, old = proposal.setup, proposal.state
    if not isinstance(proposal.samples, Cloud):
        is_used = jnp.arange(len(rows), dtype=jnp.int32) < proposal.samples.used
        rows = jnp.where(is_used[:, None], rows, rows[:1])
    values = summarize(rows[:, 0], setup.space.layout.dtype)
    least = _least(proposal, sighted(rows), values)
    best = least if best is None else better(least, best)
    state = old._replace(
        count=optax.safe_increment(old.count),
        least_value=jnp.where(values.any_finite, values.least, old.least_value),
        varied=old.varied | ~values.flat,
    )
    merits = rows[:, 0]
    if isinstance(setup.method, Method):
        state, update, merits = _smoothed(proposal, setup.method, state, rows, values, best)
    else:
        samples: Any = proposal.samples
        seen = Seen(rows=rows, best=best, points=proposal.points, varied=state.varied, residuals=residuals)
        memory, update, status = setup.method.learn(old.memory, proposal.view, samples, seen)
        state = state._replace(
            memory=memory, status=status, idle=jnp.where(values.flat, optax.safe_increment(old.idle), 0)
        )
    if rows.shape[1] > 1:
        # If the objective never varies, every feasible point is a solution.
        is_solved = (state.status == int(Status.FLAT)) & (best.violation <= 0) & (best.value < jnp.inf)
        state = state._replace(status=jnp.where(is_solved, int(Status.CONVERGED), state.status))
    state = state._replace(sigma=setup.current_sigma(state.count, state.memory))
    update = setup.space.shortened(proposal.view.x, update)
    return Outcome(
        update=blocks.scale(-1, update) if setup.ascent else update,
        state=optax.tree.cast_like(state, old),
        least=least,
        merits=merits,
        rows=rows,
    )


def _smoothed(
    proposal: Proposal, method: Method, state: FDDFDState, rows: Array, values: Values, best: Sighting
) -> tuple[FDDFDState, Blocks, Array]:
    """The state, the update and the merits of a smoothing method."""
    cloud = proposal.samples
    assert isinstance(cloud, Cloud)
    seen = smoothing.observe(cloud, rows, state.idle, state.varied, best, values)
    move = method.step(state.memory, seen, proposal.view)
    update, status = smoothing.apply(cloud, seen, move, method.radius(move.memory))
    return state._replace(memory=move.memory, status=status, idle=seen.idle), update, seen.merits


def _least(proposal: Proposal, samples: Sighting, values: Values) -> Sighting:
    """The step's best sample. `values` knows it, unless there are constraints."""
    index, least = values.place, Sighting(values.lowest, None, None)
    if samples.violation is not None:
        index = index_of_best(samples)
        least = jax.tree.map(lambda each: each[index], samples)
    point = jax.tree.map(lambda block: block[0], proposal.points(index[None]))
    return least._replace(x=proposal.setup.space.layout.rounded(point))
