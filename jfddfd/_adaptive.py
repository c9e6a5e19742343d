"""The self-tuning optimizer. docs/adaptive.md gives its rules on one page."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from jfddfd import _adaptive_attempts as attempting
from jfddfd import _adaptive_descent as descending
from jfddfd import _adaptive_watch as watching
from jfddfd import _checks, _metric
from jfddfd._adaptive_fit import fit_pairs, radius_factors
from jfddfd._directions import SAMPLERS, Directions, Plan
from jfddfd._method import Ending, Evidence, Method, Move
from jfddfd._transform import transformation

METRICS = ("auto", "full", "diagonal")

# Up to this dimension a step looks along d orthogonal directions, and learns a full metric.
_MOST_FULL_DIM = 128
# The fewest pairs that a step takes by default, and their number in more dimensions than that.
_FEWEST_PAIRS, _HIGH_DIM_PAIRS = 5, 16
# A mean, a rise and one residual need three pairs, which this many samples round up to.
_FEWEST_SAMPLES = 5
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


def adaptive_fd_dfd(
    sigma: Any = 1.0,
    num_samples: int | None = None,
    *,
    key: ArrayLike = 0,
    metric: str = "auto",
    sampler: str = "mirrored",
    value_fn: Callable[..., Any] | None = None,
    batch_size: int | None = None,
    mask: Any = None,
    bounds: tuple[Any, Any] | None = None,
    mesh: Any = None,
) -> optax.GradientTransformationExtraArgs:
    """FD-DFD that learns its step size, its radius and the problem's scaling from the samples.

    This is the default optimizer of `minimize`, which also follows a failed attempt with a wider or a more
    careful one. In a loop of your own it makes one quick attempt. The keywords not listed are those of `fd_dfd`.

    Args:
        sigma: A rough distance from the start to the answer along each coordinate: a number or a pytree
            like the parameters. The first steps widen it if the samples show no bowl.
        num_samples: Samples a step, at least 5; an odd number is rounded up. The iterate is evaluated too.
            By default 2 d, but at least 10, for up to 128 dimensions, and 32 beyond.
        metric: "full" learns correlations, at d^2 memory and d^2 time a sample. "diagonal" learns only
            each coordinate's scale, at a cost linear in d. "auto" is "full" for up to 128 dimensions.
        sampler: The source of the directions, as for `fd_dfd`. They are always made orthogonal and used in
            opposite pairs, so "gaussian" is the same as "mirrored".

    Examples:
        >>> import jax, jax.numpy as jnp, jfddfd, optax
        >>> opt = jfddfd.adaptive_fd_dfd(value_fn=jfddfd.problems.rosenbrock)
        >>> def step(_, carry):
        ...     updates, state = opt.update(None, carry[1], carry[0])
        ...     return optax.apply_updates(carry[0], updates), state
        >>> x = jnp.zeros(3)
        >>> x, state = jax.lax.fori_loop(0, 300, step, (x, opt.init(x)))
        >>> bool(jnp.abs(x - 1).max() < 1e-3)
        True
    """
    _checks.choice("sampler", sampler, SAMPLERS)
    _checks.choice("metric", metric, METRICS)
    if num_samples is not None:
        num_samples = _checks.count("num_samples", num_samples, _FEWEST_SAMPLES)
    method = _method(num_samples, metric, sampler)
    return transformation(
        method, sigma=sigma, key=key, value_fn=value_fn, batch_size=batch_size, mask=mask, bounds=bounds, mesh=mesh
    )


def _method(num_samples: int | None, metric: str, sampler: str) -> Method:
    def pairs(dim: int) -> int:
        if num_samples is not None:
            return math.ceil(num_samples / 2)
        return max(dim, _FEWEST_PAIRS) if dim <= _MOST_FULL_DIM else _HIGH_DIM_PAIRS

    def init(dim: int, dtype: Any) -> Adaptive:
        full = dim <= _MOST_FULL_DIM if metric == "auto" else metric == "full"
        # Among many coordinates the center is lowest only at a radius that blurs a network beyond use.
        attempts = attempting.begin(dtype, survey=pairs(dim) >= dim, haste=descending.first_haste(dim))
        descent = descending.begin(attempts.home, attempts.careful, _metric.identity(dim, dtype, full))
        return Adaptive(descent, watching.begin(dtype), attempts, jnp.zeros((), dtype))

    def offsets(memory: Adaptive, directions: Directions, indices: Any) -> Array:
        radius, metric = memory.descent.radius, memory.descent.metric
        radii = radius * radius_factors(jnp.asarray(indices), directions.count, len(metric), metric.dtype)
        return radii[:, None] * _metric.offsets(metric, directions, indices)

    return Method(
        plan=lambda dim: Plan(sampler, pairs(dim), mirrored=True, center=True, orthogonal=True),
        init=init,
        radius=lambda memory: memory.descent.radius,
        offsets=offsets,
        step=_step,
        retry=_retry,
    )


def _step(memory: Adaptive, evidence: Evidence) -> Move:
    values, old, radius = evidence.values, memory.descent, memory.descent.radius
    flat = watching.is_flat(values)
    attempts, survey_failed = attempting.survey(memory.attempts, values, flat, radius, evidence.room)
    displacement, descent, watch, over = _advance(memory._replace(attempts=attempts), evidence)

    # Flat values above the attempt's record, or before it has one, are a plateau and not its minimum.
    off_record = (values.least > memory.watch.record) & (radius > watching.FINE_RADIUS)
    lost = flat & ((old.weight == 0) | ~values.any_finite | off_record)
    flats = jnp.where(flat, memory.flats + 1, 0)
    factor = jnp.where(flat, jnp.minimum(1 + _SEARCH_ACCELERATION * flats, _SURVEY_FACTOR), _SURVEY_FACTOR)
    widened = jnp.where(survey_failed, 1, jnp.where(attempts.surveying | lost, factor * radius, radius))
    paused = flat | attempts.surveying | survey_failed
    descent, watch = optax.tree.where(paused, (old._replace(radius=widened), memory.watch), (descent, watch))
    widest = jnp.minimum(jnp.where(lost, evidence.room, attempting.widest(attempts, evidence.room)), _WIDEST)
    descent = descent._replace(radius=jnp.clip(descent.radius, math.sqrt(jnp.finfo(radius.dtype).tiny), widest))
    # The survey may go far beyond sigma, where a step could carry the iterate off.
    displacement = jnp.where(flat | (paused & (radius > 1)), 0, displacement)

    settled = (over & ~paused) | (flats >= _SEARCH_PATIENCE) | (~lost & (flats >= _FLAT_PATIENCE))
    return Move(displacement, Adaptive(descent, watch, attempts, flats), settled)


def _advance(memory: Adaptive, evidence: Evidence) -> tuple[Array, descending.Descent, watching.Watch, Array]:
    """An ordinary step: the displacement, the new estimates and record, and whether the attempt is over."""
    values, old, attempts = evidence.values, memory.descent, memory.attempts
    dim = len(old.path)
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
    over = watching.is_over(watch, values, futile, sweeps, evidence.best, attempts.patience(values.least))
    return displacement, new, watch, over


def _retry(memory: Adaptive, ending: Ending) -> Move:
    attempts, start, enough = attempting.follow(memory.attempts, ending)
    metric, dtype = memory.descent.metric, memory.flats.dtype
    metric = jnp.where(start.fresh, _metric.identity(len(metric), dtype, metric.ndim == 2), metric)
    descent = descending.begin(start.radius, attempts.careful, metric)
    fresh = Adaptive(descent, watching.begin(dtype), attempts, jnp.zeros((), dtype))
    return Move(start.displacement, fresh, enough)
