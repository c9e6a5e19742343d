"""The self-tuning optimizer, as an optax transformation."""

import functools
from collections.abc import Callable
from typing import Any

import optax
from jax.typing import ArrayLike

from jfddfd import _checks
from jfddfd._directions.samplers import SAMPLERS
from jfddfd._methods.adaptive.method import FEWEST_SAMPLES, METRICS, adaptive_method
from jfddfd._step.transform import transformation


def adaptive_fd_dfd(
    sigma: Any = 1.0,
    num_samples: int | None = None,
    *,
    key: ArrayLike = 0,
    metric: str = "auto",
    attempts: bool | None = None,
    sampler: str = "mirrored",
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

    Args:
        sigma: A rough distance from the start to the answer along each coordinate: a number or a pytree
            like the parameters. The first steps widen it if the samples show no bowl.
        num_samples: Samples a step, at least 5; an odd number is rounded up. The iterate is evaluated too.
            By default 2 d, but at least 10, for up to 128 dimensions, and 32 beyond.
        metric: "full" learns correlations, at d^2 memory and d^2 time a sample. "diagonal" learns only
            each coordinate's scale, at a cost linear in d. "auto" is "full" for up to 128 dimensions.
        attempts: Whether a search that has ended is followed by others. By default only `minimize` does that.
            With True, `optax.tree.get(state, "best")` is the best point so far, and "best_value" its value.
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
    _checks.choice("attempts", attempts, (None, True, False))
    num_samples = _checks.optional_count("num_samples", num_samples, FEWEST_SAMPLES)
    method = functools.partial(adaptive_method, num_samples, metric, sampler, attempts)
    return transformation(method, sigma, key, value_fn, batch_size, mask, bounds, integrality, mesh)
