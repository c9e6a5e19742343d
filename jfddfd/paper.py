"""The paper's Algorithm 1 in its own symbols, and the settings of its experiments.

The paper's text and the code that made its figures differ; `algorithm_1` follows either.

|              | text                       | code                       |
| ------------ | -------------------------- | -------------------------- |
| radius       | sigma_k^2 = rho^k / lambda | sigma_k = rho^(k-1)/lambda |
| baseline     | the least sample           | f(x_k)                     |
| directions   | Gaussian                   | Halton with RR2 scrambling |
| raw estimate | g                          | sigma_k * g                |
"""

import math
from typing import Any, NamedTuple

import numpy as np
import optax

from jfddfd import _checks
from jfddfd._optax.optimizers import fd_dfd

__all__ = ["MAIN_FIGURE", "STABILITY_FIGURE", "Setting", "algorithm_1", "start_on_sphere"]


def algorithm_1(
    alpha: Any, lam: Any, rho: Any, n: int, *, follow: str = "code", normalize: bool = True, **options: Any
) -> optax.GradientTransformationExtraArgs:
    """Algorithm 1, as an optax transformation.

    Args:
        alpha: The step size.
        lam: The paper's lambda, the inverse of the first radius (code) or of its square (text).
        rho: The contraction factor.
        n: The samples a step.
        follow: "code" reproduces the figures. "text" is the algorithm as printed, which seldom finds
            the global minimum beyond a few dimensions.
        normalize: True for the estimate g-hat, False for g.
        **options: Other keywords of `jfddfd.fd_dfd`; `sampler` and `baseline` override `follow`.

    Examples:
        >>> import jax.numpy as jnp, jfddfd
        >>> opt = jfddfd.paper.algorithm_1(alpha=0.45, lam=2**-0.5, rho=0.9, n=5)
        >>> result = jfddfd.minimize(jfddfd.problems.revised_rastrigin, jnp.array([1.0, -1.0]), optimizer=opt)
        >>> bool(result.fun < 1e-10)
        True
    """
    _checks.choice("follow", follow, ("code", "text"))
    _checks.number("alpha", alpha, lambda value: value >= 0, "a number >= 0")
    _checks.number("lam", lam, lambda value: value > 0, "a positive number")
    _checks.number("rho", rho, lambda value: (value > 0) & (value <= 1), "a number in (0, 1]")
    n = _checks.count("n", n)
    if follow == "text":
        options = {"sampler": "gaussian", "baseline": "min", **options}
        return fd_dfd(alpha, (rho / lam) ** 0.5, rho**0.5, n, normalize=normalize, **options)
    rate = alpha if normalize else lambda count: alpha * rho**count / lam
    return fd_dfd(rate, 1 / lam, rho, n, normalize=normalize, **{"sampler": "halton", **options})


class Setting(NamedTuple):
    """One curve of the paper's figures, on `problems.revised_rastrigin`."""

    dim: int
    steps: int
    alpha: float
    lam: float
    rho: float
    n: int

    def optimizer(self, **options: Any) -> optax.GradientTransformationExtraArgs:
        """`algorithm_1` with this setting and any of its keywords."""
        return algorithm_1(self.alpha, self.lam, self.rho, self.n, **options)


def start_on_sphere(dim: int, seed: int = 0) -> np.ndarray:
    """A random point at distance sqrt(dim) from the minimum, where the main figure's runs start."""
    direction = np.random.default_rng(seed).normal(size=_checks.count("dim", dim))
    return direction * math.sqrt(dim) / np.linalg.norm(direction)


# For each dimension, the number of steps and the decays that go with alpha = 0.35, 0.40 and 0.45.
_PANELS = {
    5: (500, (0.94, 0.92, 0.90)),
    10: (1000, (0.97, 0.96, 0.95)),
    25: (2000, (0.983, 0.980, 0.977)),
    50: (5000, (0.994, 0.992, 0.990)),
    100: (10000, (0.9965, 0.9950, 0.9935)),
    200: (20000, (0.9985, 0.9980, 0.9975)),
    300: (30000, (0.9989, 0.9986, 0.9983)),
    400: (60000, (0.9994, 0.9993, 0.9992)),
    500: (80000, (0.9996, 0.9995, 0.9994)),
}

MAIN_FIGURE = tuple(
    Setting(dim, steps, alpha, dim**-0.5, rho, 20)
    for dim, (steps, decays) in _PANELS.items()
    for alpha, rho in zip((0.35, 0.40, 0.45), decays, strict=True)
)

# It starts from (1, -1), and compares g-hat with g.
STABILITY_FIGURE = Setting(dim=2, steps=150, alpha=0.45, lam=2**-0.5, rho=0.9, n=5)
