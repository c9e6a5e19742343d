"""Evaluations until a run stops by itself, with no target and no budget.

    python -m bench.ordinary.stopping

The figure is the median of ten starts, and the count is of the runs that report success below 1e-12. A JAX objective
pays for every row of a step. COBYQA is only local, and does not look for another basin.
"""

import jax
import numpy as np
import scipy.optimize

import jfddfd
from bench.common import FIRST_SEED, cell, print_head, print_row, print_setup

RUNS, GOAL = 10, 1e-12


def bowl(x):
    return ((x - 1) ** 2).sum()


def rosenbrock(x):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


PROBLEMS = {"a bowl, d = 2": (bowl, 2), "a bowl, d = 10": (bowl, 10), "Rosenbrock, d = 2": (rosenbrock, 2)}
SOLVERS = {
    "jfddfd, host objective": lambda fun, x0, seed: jfddfd.minimize(jfddfd.host_objective(fun), x0, key=seed),
    "jfddfd, JAX objective": lambda fun, x0, seed: jfddfd.minimize(fun, x0, key=seed),
    "COBYQA": lambda fun, x0, seed: scipy.optimize.minimize(fun, x0, method="COBYQA", tol=1e-8),
}


def measure(solver, fun, dim, first_seed=FIRST_SEED):
    seeds = range(first_seed, first_seed + RUNS)
    results = [SOLVERS[solver](fun, np.random.default_rng(seed).uniform(-2, 2, dim), seed) for seed in seeds]
    solved = sum(bool(result.success and result.fun < GOAL) for result in results)
    return cell(np.median([result.nfev for result in results]), f"{solved}/{RUNS}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print_setup("scipy")
    print_head("", *SOLVERS)
    for name, problem in PROBLEMS.items():
        print_row(name, *(measure(solver, *problem) for solver in SOLVERS))
