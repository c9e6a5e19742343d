"""The self-tuning optimizer, as an optax transformation."""

import functools
from collections.abc import Callable
from typing import Any

import optax
from jax.typing import ArrayLike

from jfddfd import _checks
from jfddfd._directions.samplers import SAMPLERS
from jfddfd._objective.calling import takes_key
from jfddfd._optax.optimizers import checked_rank
from jfddfd._optax.transformation import transformation
from jfddfd._solvers.noise import noise_solver
from jfddfd._solvers.portfolio.choice import FEWEST_SAMPLES, METRICS, self_tuning_solver
from jfddfd._solvers.protocol import Solver, Traits
from jfddfd._solvers.scales import needs_training
from jfddfd._solvers.tracking import tracking_solver


class _Default(float):
    """A number that the user did not choose. With None instead, `optax.inject_hyperparams` would drop it."""


_NO_SIGMA = _Default(1.0)


def adaptive_fd_dfd(
    sigma: Any = _NO_SIGMA,
    num_samples: int | None = None,
    *,
    key: ArrayLike = 0,
    metric: str = "auto",
    attempts: bool | None = None,
    track: bool = False,
    sampler: str = "mirrored",
    rank: int | None = None,
    value_fn: Callable[..., Any] | None = None,
    batch_size: int | None = None,
    mask: Any = None,
    bounds: Any = None,
    integrality: Any = None,
    mesh: Any = None,
) -> optax.GradientTransformationExtraArgs:
    """FD-DFD that learns its step size, its radius and the problem's scaling from the samples.

    This is the default optimizer of `minimize`, which also follows a failed attempt with a wider or a more
    careful one. The keywords not listed are those of `fd_dfd`.

    Networks and large noisy problems get a method that ranks its samples and averages over many steps
    (docs/noise.md). Your own loop gets it with `sampler="low_rank"`, and for a network: a tree of several leaves, one
    a matrix, with more than 128 numbers. If `value_fn` is given here and takes a `key`, it also serves networks from
    33 numbers on, and any parameters from 129 on. Naming a `metric`, or `attempts=True`, declines it.

    Args:
        sigma: A rough distance from the start to the answer along each coordinate: a number or a pytree
            like the parameters. The first steps widen it if the samples show no bowl. If none is given, the
            method for noise takes each leaf's from its values.
        num_samples: Samples a step, at least 5; an odd number is rounded up. The iterate is evaluated too.
            By default 2 d, but at least 10, for up to 128 dimensions, and 32 beyond. The method for noise takes 24.
        metric: "full" learns correlations, at d^2 memory and d^2 time a sample. "diagonal" learns only
            each coordinate's scale, at a cost linear in d. "auto" is "full" for up to 128 dimensions.
        attempts: Whether a search that has ended is followed by others. By default only `minimize` does that.
            With True, `optax.tree.get(state, "best")` is the best point so far, and "best_value" its value.
        track: Follow an objective that may change between any two steps, as in model-predictive control
            (docs/tracking.md). You may move the parameters too. It never ends, takes any `num_samples`, by default
            62, and with `bounds` needs no `sigma`.
        sampler: The source of the directions, as for `fd_dfd`. The method decides whether they come in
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
    _checks.choice("attempts", attempts, (None, True, False))
    _checks.choice("track", track, (True, False))
    if track and (attempts or metric != "auto" or sampler == "low_rank"):
        raise ValueError('`track` takes no `attempts`, no `metric` and no sampler="low_rank". Leave those out.')
    num_samples = _checks.optional_count("num_samples", num_samples, 1 if track else FEWEST_SAMPLES)
    keyed, measure = callable(value_fn) and takes_key(value_fn), sigma is _NO_SIGMA
    rank, sigma = checked_rank(rank, sampler), 1.0 if measure else sigma
    make_solver = functools.partial(_solver, num_samples, metric, sampler, rank, attempts, keyed, measure)
    if track:
        make_solver = functools.partial(tracking_solver, num_samples, sampler, measure)
    return transformation(make_solver, sigma, key, value_fn, batch_size, mask, bounds, integrality, mesh)


def _solver(
    num_samples: int | None,
    metric: str,
    sampler: str,
    rank: int,
    attempts: bool | None,
    keyed: bool,
    measure: bool,
    traits: Traits,
) -> Solver:
    # Only `minimize` knows that an objective is free of noise, and then it asks for attempts.
    suits = not traits.attempts and needs_training(traits.layout, traits.noisy or keyed)
    if metric == "auto" and not attempts and (suits or sampler == "low_rank"):
        return noise_solver(num_samples, sampler, rank, measure, traits)
    return self_tuning_solver(num_samples, metric, sampler, rank, attempts, traits)
