"""The paper's optimizers, as optax transformations."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import optax
from jax.typing import ArrayLike

from jfddfd import _checks
from jfddfd._directions.samplers import MIRRORED, SAMPLERS, Stencil
from jfddfd._optax.transformation import transformation
from jfddfd._solvers.paper import PAPER_LEARNING_RATE, fd_dfd_solver, rad_solver


def fd_dfd(
    learning_rate: optax.ScalarOrSchedule = PAPER_LEARNING_RATE,
    sigma: Any = 1.0,
    decay: ArrayLike | None = None,
    num_samples: int = 20,
    *,
    key: ArrayLike = 0,
    sampler: str = "mirrored",
    rank: int | None = None,
    baseline: str = "center",
    normalize: bool = True,
    value_fn: Callable[..., Any] | None = None,
    batch_size: int | None = None,
    mask: Any = None,
    bounds: Any = None,
    integrality: Any = None,
    mesh: Any = None,
) -> optax.GradientTransformationExtraArgs:
    """FD-DFD: descend the Gaussian-smoothed objective while the smoothing shrinks.

    Call `update(None, state, params, value_fn=f, **extra)`. Incoming updates are ignored. Extra
    arguments that `f` names reach it, the same for every sample of the step. If `f` has a parameter
    `key` and none is passed, it gets a new key at each step.

    Args:
        learning_rate: The step size alpha: a number or an optax schedule.
        sigma: The first sampling radius, a standard deviation: a number, a pytree like the
            parameters, or a schedule.
        decay: The factor by which each step shrinks the radius. None derives it from the dimension,
            `num_samples` and the step size, or leaves a schedule for `sigma` as it is.
        num_samples: Samples a step. The samplers of opposite pairs round an odd number up.
        key: An int, a typed key or a legacy key.
        sampler: "mirrored" (Gaussian, in opposite pairs), "gaussian", "halton" (the paper's exact
            sequence, which ignores `key`), "random_halton" (that sequence, randomly shifted) or "low_rank"
            (opposite pairs in which each matrix moves by a low-rank one, which is far faster for a network).
        rank: That of the low-rank matrices, by default 1.
        baseline: "center" subtracts the value at the iterate, at the cost of one more evaluation.
            "min" subtracts the least sample, which biases the estimate unless it is mirrored.
        normalize: True gives the paper's g-hat, which does not depend on the values' scale. False
            gives its raw g, an estimate of the smoothed objective's gradient.
        value_fn: The objective, for callers that cannot pass it to `update`.
        batch_size: How many samples are evaluated at a time. It caps memory and does not change
            the result.
        mask: Which leaves move: a pytree of bools, or a function from the parameters to one. The
            objective always sees the whole tree.
        bounds: `(lower, upper)`, each a number, None or a pytree like the parameters; or SciPy's list of
            (min, max) pairs or `Bounds`. The objective sees no point outside them.
        integrality: True, or booleans like the parameters. The objective sees integers there. The parameters
            themselves move freely, so round them at the end.
        mesh: A `jax.sharding.Mesh` or a list of devices, over which the samples are spread.

    Examples:
        >>> import jax, jax.numpy as jnp, jfddfd, optax
        >>> opt = jfddfd.fd_dfd(sigma=2.0, value_fn=jfddfd.problems.revised_rastrigin)
        >>> def step(_, carry):
        ...     updates, state = opt.update(None, carry[1], carry[0])
        ...     return optax.apply_updates(carry[0], updates), state
        >>> x = jnp.ones(4)
        >>> x, state = jax.lax.fori_loop(0, 1000, step, (x, opt.init(x)))
        >>> bool(jnp.abs(x).max() < 1e-4)
        True

    References:
        Luo, Xu and Dong, "Derivative-free global minimization for a class of multiple minima problems".
    """
    if not callable(learning_rate):
        allowed = "a finite number >= 0 or a schedule"
        _checks.number("learning_rate", learning_rate, lambda rate: (rate >= 0) & np.isfinite(rate), allowed)
    make_solver = _fd_dfd(learning_rate, sigma, decay, num_samples, sampler, rank, baseline, normalize)
    return transformation(make_solver, sigma, key, value_fn, batch_size, mask, bounds, integrality, mesh)


def scale_by_fd_dfd(
    sigma: Any = 1.0,
    decay: ArrayLike | None = None,
    num_samples: int = 20,
    *,
    key: ArrayLike = 0,
    sampler: str = "mirrored",
    rank: int | None = None,
    baseline: str = "center",
    normalize: bool = True,
    value_fn: Callable[..., Any] | None = None,
    batch_size: int | None = None,
    mask: Any = None,
    bounds: Any = None,
    integrality: Any = None,
    mesh: Any = None,
) -> optax.GradientTransformationExtraArgs:
    """The FD-DFD estimate alone, signed like a gradient, for the head of an optax chain.

    The arguments are those of `fd_dfd`. `decay=None` assumes that optimizer's default step size;
    `decay=1` keeps the radius. With `bounds` the samples stay inside them, but the rest of the chain
    decides where the parameters go, so project them afterwards.

    Examples:
        >>> import jax.numpy as jnp, jfddfd
        >>> opt = jfddfd.scale_by_fd_dfd(sigma=0.1, num_samples=20_000, normalize=False)
        >>> x = jnp.array([1.0, -2.0])
        >>> gradient, _ = opt.update(None, opt.init(x), x, value_fn=lambda x: x @ x)
        >>> gradient.round().tolist()
        [2.0, -4.0]
    """
    make_solver = _fd_dfd(None, sigma, decay, num_samples, sampler, rank, baseline, normalize)
    return transformation(make_solver, sigma, key, value_fn, batch_size, mask, bounds, integrality, mesh, ascent=True)


def rad(
    sigma: Any = 1.0,
    decay: ArrayLike | None = None,
    num_samples: int = 20,
    *,
    key: ArrayLike = 0,
    sampler: str = "mirrored",
    rank: int | None = None,
    value_fn: Callable[..., Any] | None = None,
    batch_size: int | None = None,
    mask: Any = None,
    bounds: Any = None,
    integrality: Any = None,
    mesh: Any = None,
) -> optax.GradientTransformationExtraArgs:
    """Regularized asymptotic descent, the paper's comparison: move to a weighted mean of the samples.

    It has no step size, and needs more samples as the dimension grows. The arguments are those of
    `fd_dfd`.

    Examples:
        >>> import jax.numpy as jnp, jfddfd
        >>> result = jfddfd.minimize(jfddfd.problems.revised_rastrigin, jnp.ones(4), optimizer=jfddfd.rad(2.0))
        >>> bool(result.fun < 1e-8)
        True
    """
    make_solver = functools.partial(
        rad_solver, _stencil(sampler, rank, num_samples, center=False), _decay(decay, sigma)
    )
    return transformation(make_solver, sigma, key, value_fn, batch_size, mask, bounds, integrality, mesh)


def _fd_dfd(
    learning_rate: Any,
    sigma: Any,
    decay: Any,
    num_samples: int,
    sampler: str,
    rank: Any,
    baseline: str,
    normalize: bool,
) -> functools.partial[Any]:
    _checks.choice("baseline", baseline, ("center", "min"))
    _checks.choice("normalize", normalize, (True, False))
    stencil = _stencil(sampler, rank, num_samples, center=baseline == "center")
    return functools.partial(fd_dfd_solver, stencil, learning_rate, _decay(decay, sigma), normalize)


def _stencil(sampler: str, rank: Any, num_samples: int, center: bool) -> Stencil:
    _checks.choice("sampler", sampler, SAMPLERS)
    num_samples = _checks.count("num_samples", num_samples)
    mirrored = sampler in MIRRORED
    count = math.ceil(num_samples / 2) if mirrored else num_samples
    stencil = Stencil(sampler, count, mirrored, center, rank=checked_rank(rank, sampler))
    if stencil.num_evals < 2:
        raise ValueError("`num_samples` must be at least 2 when the least sample is the baseline, got 1.")
    return stencil


def checked_rank(rank: Any, sampler: str) -> int:
    """None stands for 1, because `optax.inject_hyperparams` would trace a number and add it to stored states."""
    rank = _checks.optional_count("rank", rank) or 1
    if sampler != "low_rank" and rank != 1:
        raise ValueError(f'`rank` needs sampler="low_rank", got rank={rank} with sampler={sampler!r}.')
    return rank


def _decay(decay: Any, sigma: Any) -> Any:
    if decay is None:
        return 1.0 if _checks.is_function(sigma) else None
    _checks.number("decay", decay, lambda factor: (factor > 0) & (factor <= 1), "a number in (0, 1] or None")
    return decay
