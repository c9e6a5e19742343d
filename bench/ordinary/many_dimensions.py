"""Evaluations from 0 to a value of 1e-6 in many dimensions, beside L-BFGS-B with forward differences.

    python -m bench.ordinary.many_dimensions

The objective is written in JAX, and so pays for every row of a step. The ellipsoid is rotated, with condition 1e4.
"""

import contextlib

import jax
import numpy as np
import scipy.optimize

import jfddfd
from bench.common import FIRST_SEED, print_head, print_row, print_setup

TARGET, BUDGET = 1e-6, 2_000_000
CASES = (("ellipsoid", 100), ("ellipsoid", 200), ("ellipsoid", 500), ("Rosenbrock", 100), ("Rosenbrock", 200))


def objective(name, dim, seed):
    if name == "Rosenbrock":
        return jfddfd.problems.rosenbrock
    instance = jfddfd.problems.funnel("ripple_rot", dim, seed)
    optimum, factor = np.asarray(instance.optimum), np.asarray(instance.rotation) * np.logspace(0, 2, dim)
    return lambda x: (((x - optimum) @ factor) ** 2).sum(axis=-1)


def default(fun, dim, seed):
    result = jfddfd.minimize(fun, np.zeros(dim), target=TARGET, max_evals=BUDGET, key=seed)
    return result.nfev if result.success else np.inf


def l_bfgs(fun, dim):
    """Its differences are SciPy's own, but taken in one batch."""
    gradients = []

    def value_and_gradient(x):
        values = np.asarray(fun(x + 1e-8 * np.eye(dim + 1, dim, -1)))
        if values[0] <= TARGET:
            raise TimeoutError
        gradients.append((values[1:] - values[0]) / 1e-8)
        return values[0], gradients[-1]

    with contextlib.suppress(TimeoutError):
        options = {"ftol": 0, "gtol": 0, "maxiter": BUDGET // dim}
        scipy.optimize.minimize(value_and_gradient, np.zeros(dim), jac=True, method="L-BFGS-B", options=options)
        return np.inf
    return len(gradients) * (dim + 1) + 1


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print_setup("scipy")
    print_head("", "jfddfd", "L-BFGS-B", "ratio")
    for name, dim in CASES:
        fun = objective(name, dim, FIRST_SEED)
        ours, theirs = default(fun, dim, FIRST_SEED), l_bfgs(fun, dim)
        print_row(f"{name}, d = {dim}", f"{ours:,.0f}", f"{theirs:,.0f}", f"{ours / theirs:.2f}")
