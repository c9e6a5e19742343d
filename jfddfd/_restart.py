"""One restart of `minimize`: its start, its step and its outcome. The loop maps these over restarts."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.sharding import Mesh

from jfddfd import _objective, _random
from jfddfd._bounds import to_box
from jfddfd._directions import Randomness
from jfddfd._history import History
from jfddfd._host import HostObjective
from jfddfd._layout import Layout
from jfddfd._reduce import maxima
from jfddfd._result import Restarts, RunState
from jfddfd._skeleton import Skeleton, Static
from jfddfd._state import Retries, Sighting, Supervisor, find_ours, replace_ours
from jfddfd._status import Status
from jfddfd._step import first_true
from jfddfd._supervise import supervised_update
from jfddfd._values import worst_if_nan

# A path of this many coordinates can be drawn, so the history keeps it.
_MOST_DRAWN_COORDINATES = 3


class Inputs(NamedTuple):
    """What may change between calls without another compilation."""

    objective: list[Any]
    fixed: list[Any]
    bounds: Any
    target: Any
    has_target: Any
    tol: Any
    session: Any


@dataclasses.dataclass(frozen=True)
class Problem:
    """What a compiled program depends on.

    Attributes:
        objective: The pair (fun, args) without its arrays.
        takes_key: Whether the objective gets a key.
        noisy: Whether its values are noisy.
        layout: The parameters' layout.
        fixed: The parameters' leaves, without arrays and with None for those that move.
        build: From one restart's settings, its optimizer.
        batch_size: Replaces the optimizer's.
        sample_mesh: The devices over which each step's samples are spread.
        record: A function of the iterate for the history, or None.
    """

    objective: Skeleton
    takes_key: bool
    noisy: bool
    layout: Layout
    fixed: Skeleton
    build: Static
    batch_size: int | None
    sample_mesh: Mesh | None
    record: Static

    def supervisor(self, **settings: Any) -> Supervisor:
        return Supervisor(batch_size=self.batch_size, mesh=self.sample_mesh, **settings)

    def whole(self, inputs: Inputs, params: Any) -> Any:
        """The optimizer sees None for the leaves that never move; the objective sees them all."""
        moving, fixed = self.layout.treedef.flatten_up_to(params), self.fixed.fill(inputs.fixed)
        return self.layout.treedef.unflatten(a if b is None else b for a, b in zip(moving, fixed, strict=True))

    def value(self, inputs: Inputs, params: Any, key: Array, active: Any) -> Array:
        fun, args = self.objective.fill(inputs.objective)
        x, kwargs = self.whole(inputs, params), {"key": key} if self.takes_key else {}
        if isinstance(fun, HostObjective):
            return fun.traced(x, args, kwargs, active, inputs.session)
        return _objective.call(fun, x, *args, **kwargs)

    def project(self, inputs: Inputs, x: Array) -> Array:
        return x if inputs.bounds is None else to_box(inputs.bounds, self.layout).clip(x)


def start(problem: Problem, inputs: Inputs, x: Array, settings: Any, key: Array, stream: Array, spend: Any) -> RunState:
    """A restart before its first step. It evaluates the start, if there is an evaluation to `spend`."""
    x = problem.project(inputs, x)
    opt_state = problem.build.value(settings).init(problem.layout.unflatten(x))
    keyed = [
        ours._replace(key=jnp.stack(_random.fold(_random.Seed(*ours.key), key[0], key[1], index)), stream=stream)
        for index, ours in enumerate(find_ours(opt_state))
    ]
    opt_state, zero = replace_ours(opt_state, keyed), jnp.zeros((), jnp.int32)
    value = _evaluate_iterate(problem, inputs, x, opt_state, spend)
    return RunState(x, x, value, zero, jnp.asarray(spend, jnp.int32), zero, settings, opt_state, None)


def reached_target(inputs: Inputs, value: Array) -> Array:
    return inputs.has_target & (value <= jnp.asarray(inputs.target).astype(value.dtype))


def is_running(inputs: Inputs, run: RunState, last_step: Array) -> Array:
    return (run.status == int(Status.RUNNING)) & ~reached_target(inputs, run.best_value) & (run.nit < last_step)


class Cost(NamedTuple):
    """The evaluations of one restart's step, and whether each computes nothing larger than its point."""

    evals_per_step: int
    cheap: bool


def step(
    problem: Problem, cost: Cost, inputs: Inputs, keys: list[Array], clock: Array, run: RunState, active: Array
) -> RunState:
    """One step. The caller discards it unless `active`, so a host objective is then not called.

    Every active restart has taken `clock` steps and has these `keys`. They are passed apart from its
    state so that `vmap` leaves them unbatched, and with them the block of directions.
    """
    layout = problem.layout
    params = layout.unflatten(run.x)
    in_step = [ours._replace(count=clock, key=key) for ours, key in zip(find_ours(run.opt_state), keys, strict=True)]
    retries = Retries(layout.unflatten(run.best_x), run.best_value, inputs.has_target)
    supervisor = problem.supervisor(
        evaluate=lambda point, key: problem.value(inputs, point, key, active),
        fuse=cost.cheap,
        bounds=inputs.bounds,
        tol=inputs.tol,
        # Noise makes attempts incomparable, and the answer is the iterate, which a retry would throw away.
        retries=None if problem.noisy else retries,
    )
    best = Sighting(run.best_value, run.best_x)
    updates, opt_state, sightings = supervised_update(
        problem.build.value(run.settings), replace_ours(run.opt_state, in_step), params, supervisor, {}, best
    )
    for sighting in sightings:
        best = optax.tree.where(sighting.value < best.value, sighting, best)
    # One addition, and then each leaf's rounding. An addition for each leaf would take long to compile.
    x = problem.project(inputs, layout.flatten(layout.unflatten(run.x + layout.flatten(updates))))
    overflowed = jnp.logical_or(*maxima(jnp.isnan(x), jnp.isinf(x)))
    status = first_true(
        (overflowed | (best.value == -jnp.inf), Status.DIVERGED), otherwise=find_ours(opt_state)[-1].status
    )
    return run._replace(
        x=jnp.where(overflowed, run.x, x),
        best_x=best.x,
        best_value=best.value,
        nit=run.nit + 1,
        nfev=run.nfev + cost.evals_per_step,
        status=status,
        opt_state=optax.tree.cast_like(opt_state, run.opt_state),
    )


def finish(problem: Problem, inputs: Inputs, run: RunState, spend: Array, budget_status: Array) -> Restarts:
    """Evaluate the last iterate, which is often better than every sample, and say why the restart stopped."""
    spend = spend & (problem.noisy | ~reached_target(inputs, run.best_value))
    last = Sighting(_evaluate_iterate(problem, inputs, run.x, run.opt_state, spend), run.x)
    better = spend if problem.noisy else last.value < run.best_value
    value, x = optax.tree.where(better, last, Sighting(run.best_value, run.best_x))
    reached = reached_target(inputs, jnp.minimum(value, run.best_value))
    status = first_true(
        (reached, Status.TARGET),
        (jnp.minimum(value, run.best_value) == jnp.inf, jnp.where(run.nit > 0, int(Status.NOT_FINITE), budget_status)),
        (run.status == int(Status.RUNNING), budget_status),
        otherwise=run.status,
    )
    converged = (status == int(Status.CONVERGED)) | (status == int(Status.RESOLUTION))
    success = jnp.where(inputs.has_target, reached, converged)
    return Restarts(x, value, run.nfev + spend.astype(jnp.int32), run.nit, status, success)


def radius(opt_state: Any) -> Array:
    leaves = jax.tree.leaves(find_ours(opt_state)[-1].sigma)
    return jnp.max(jnp.concatenate([leaf.ravel() for leaf in leaves]))


def history_row(problem: Problem, inputs: Inputs, run: RunState) -> History:
    params = problem.layout.unflatten(run.x)
    record: Callable[[Any], Any] | None = problem.record.value
    return History(
        step=run.nit,
        nfev=run.nfev,
        fun=run.best_value,
        sigma=radius(run.opt_state),
        x=params if problem.layout.size <= _MOST_DRAWN_COORDINATES else None,
        record=None if record is None else jax.tree.map(jnp.asarray, record(problem.whole(inputs, params))),
    )


def _evaluate_iterate(problem: Problem, inputs: Inputs, x: Array, opt_state: Any, spend: Any) -> Array:
    ours = find_ours(opt_state)[0]
    # A step number that no step has, so that this value's noise is new.
    key = Randomness(ours.key, ours.stream, -1 - ours.count).objective_key()
    return jnp.where(spend, worst_if_nan(problem.value(inputs, problem.layout.unflatten(x), key, spend)), jnp.inf)
