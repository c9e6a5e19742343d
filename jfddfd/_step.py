"""The second half of a step: from the values to the update and the next state."""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jfddfd._bounds import step_within
from jfddfd._method import Ending, Evidence, Move
from jfddfd._reduce import maxima
from jfddfd._sampling import Samples, Sampling
from jfddfd._state import FDDFDState, Retries, Supervisor
from jfddfd._status import Status
from jfddfd._values import Values, summarize


def first_true(*cases: tuple[Any, Any], otherwise: Any) -> Array:
    """The status of the first case whose condition holds."""
    status = jnp.asarray(otherwise, jnp.int32)
    for condition, code in reversed(cases):
        status = jnp.where(condition, jnp.asarray(code, jnp.int32), status)
    return status


def current_sigma(sampling: Sampling, count: Any, memory: Any, dtype: Any) -> Any:
    radius = sampling.method.radius(memory)
    return jax.tree.map(lambda first: jnp.asarray(first).astype(dtype) * radius, sampling.sigma_at(count))


def take_step(sampling: Sampling, samples: Samples, raw: Array, supervisor: Supervisor) -> tuple[Array, FDDFDState]:
    """The flat update and the next state."""
    state, method = samples.state, sampling.method
    values = summarize(raw, samples.layout.dtype)
    idle = jnp.where(values.flat, optax.safe_increment(state.idle), 0)
    varied = state.varied | ~values.flat
    box = None if samples.fold is None else samples.fold.box
    room = jnp.inf if box is None else jnp.max((box.upper - box.lower) / samples.sigma)
    best = jnp.inf if supervisor.retries is None else supervisor.retries.best_value.astype(values.least.dtype)
    evidence = Evidence(samples.plan, samples.directions, values, state.count, idle, samples.sigma, room, best)
    move = method.step(state.memory, evidence)
    status = _status(samples, move, values, varied, supervisor.tol)
    if method.retry is not None and supervisor.retries is not None:
        again = method.retry(move.memory, _ending(samples, values, supervisor.retries))
        ended = (status == int(Status.CONVERGED)) | (status == int(Status.RESOLUTION))
        # Stored, or XLA would compile all that leads to these again for every array that they select.
        status, retrying = jax.lax.optimization_barrier((status, ended & (supervisor.retries.insist | ~again.settled)))
        move = optax.tree.where(retrying, again, move)
        status, idle = jnp.where(retrying, 0, status), jnp.where(retrying, 0, idle)

    step = jnp.where(status == int(Status.DIVERGED), 0, samples.unit * move.displacement)
    update, reflected = _fold_back(samples, step)
    count = optax.safe_increment(state.count)
    return update, state._replace(
        count=count,
        sigma=current_sigma(sampling, count, move.memory, samples.layout.dtype),
        least_value=jnp.where(values.any_finite, values.least, state.least_value),
        status=status,
        idle=idle,
        varied=varied,
        reflected=reflected,
        memory=move.memory,
    )


def _status(samples: Samples, move: Move, values: Values, varied: Array, tol: Any) -> Array:
    info = jnp.finfo(samples.layout.dtype)
    radius = samples.method.radius(move.memory)
    spacing = float(info.eps) / 4 * jnp.abs(samples.position) + float(info.tiny)
    resolved, overflowed = maxima(
        samples.sigma * radius > spacing, ~jnp.isfinite(samples.position + samples.unit * move.displacement)
    )
    coarse = radius >= jnp.asarray(tol).astype(radius.dtype)
    return first_true(
        (overflowed, Status.DIVERGED),
        (varied & ~resolved, Status.RESOLUTION),
        (varied & (move.settled | ~coarse), Status.CONVERGED),
        (move.settled & values.any_finite, Status.FLAT),
        (move.settled, Status.NOT_FINITE),
        otherwise=Status.RUNNING,
    )


def _ending(samples: Samples, values: Values, retries: Retries) -> Ending:
    to_best = (samples.to_position(samples.layout.flatten(retries.best)) - samples.position) / samples.unit
    largest = float(jnp.finfo(values.least.dtype).max)
    best_value = jnp.clip(retries.best_value, -largest, largest).astype(values.least.dtype)
    return Ending(to_best, best_value, values, samples.randomness.method_seed())


def _fold_back(samples: Samples, step: Array) -> tuple[Array, Array]:
    """The update of x for a step of the position, and which coordinates are reversed after it."""
    fold, layout, reflected = samples.fold, samples.layout, samples.state.reflected
    if fold is None:
        return step, reflected
    position = samples.position + step
    point = fold.to_point(position)
    # Away from the walls the step itself is more exact than a difference of points.
    untouched = (step == 0) | ((point == position) & (samples.position == samples.x))
    update = jnp.where(untouched, step, point - samples.x)
    eps = layout.spread([jnp.finfo(slot.dtype).eps for slot in layout.slots])
    update = step_within(fold.box, samples.x, update, eps)
    return update, reflected if samples.method.offsets is None else reflected ^ fold.reflect(position)[1]
