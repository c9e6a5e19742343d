"""COCO's suites with integers and with constraints, in 10 dimensions, beside pycma with restarts.

    python -m bench.rugged.coco bbob-mixint
    python -m bench.rugged.coco bbob-constrained

The score is the share of the 51 targets from 1e2 to 1e-8 that a feasible point reaches. One evaluation is the
objective and all constraints at one point.
"""

import argparse
import concurrent.futures
import contextlib
import functools
import itertools
import multiprocessing
import pathlib
import re
import tempfile
import warnings

import cma
import cocoex
import numpy as np

import jfddfd
from bench.common import print_head, print_row, print_setup

DIM, BUDGETS, TARGETS = 10, (3_000, 10_000), np.logspace(2, -8, 51)


class Done(Exception):
    pass


class Logged:
    """A problem that stops its solver at the last target or the budget. Only this and the score know the minimum."""

    def __init__(self, suite, function, instance):
        self.suite = cocoex.Suite(suite, f"instances: {instance}", f"dimensions: {DIM} function_indices: {function}")
        self.least = least_value(self.suite)
        self.problem, self.errors = self.suite[0], []
        self.box = self.problem.lower_bounds, self.problem.upper_bounds
        self.integers = np.arange(DIM) < self.problem.number_of_integer_variables

    def constraints(self, x):
        return self.problem.constraint(x)

    def __call__(self, x):
        if len(self.errors) >= max(BUDGETS) or (self.errors and self.errors[-1] <= TARGETS[-1]):
            raise Done
        value = self.problem(x)
        feasible = not self.problem.number_of_constraints or np.all(self.constraints(x) <= 0)
        self.errors.append(value - self.least if feasible else np.inf)
        return value


def least_value(suite):
    """COCO tells it only in the files of an observer."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        problem = suite.get_problem(0, cocoex.Observer("bbob", ""))
        problem(problem.initial_solution)
        problem.free()
        return float(re.search(r"Fopt \((.*?)\)", next(pathlib.Path().rglob("*.dat")).read_text())[1])


def ours(logged, seed):
    constraints = logged.constraints if logged.problem.number_of_constraints else None
    options = {"bounds": logged.box, "integrality": logged.integers, "constraints": constraints, "target": -np.inf}
    jfddfd.minimize(jfddfd.host_objective(logged), logged.problem.initial_solution, key=seed, **options)


def ipop_cma_es(logged, seed):
    """With pycma's own handling of integers and bounds, and its augmented Lagrangian."""
    lower, upper = logged.box
    for number in range(max(BUDGETS)):
        options = {"bounds": [lower, upper], "CMA_stds": (upper - lower) / 5, "seed": 1 + 1000 * seed + number}
        options |= {"popsize_factor": 2**number, "integer_variables": np.flatnonzero(logged.integers).tolist()}
        strategy = cma.CMAEvolutionStrategy(logged.problem.initial_solution, 1.0, {**options, "verbose": -9})
        if logged.problem.number_of_constraints:
            fun = cma.ConstrainedFitnessAL(logged, logged.constraints, logging=0)
            strategy.opts.set({"tolstagnation": 0})
            strategy.optimize(fun, callback=fun.update)
        else:
            strategy.optimize(logged)


SOLVERS = {"jfddfd": ours, "IPOP-CMA-ES": ipop_cma_es}


def shares(suite, function, solver, instance):
    cocoex.log_level("warning")
    logged = Logged(suite, function, instance)
    with contextlib.suppress(Done), warnings.catch_warnings(action="ignore"):
        SOLVERS[solver](logged, instance)
    return [float(np.mean(np.nanmin(logged.errors[:budget]) <= TARGETS)) for budget in BUDGETS]


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("suite", choices=["bbob-mixint", "bbob-constrained"])
    parser.add_argument("--instances", type=int, nargs="+", default=[1], help="nothing was tuned on 1 to 5")
    parser.add_argument("--functions", type=int, nargs="+")
    parser.add_argument("--solvers", nargs="+", default=list(SOLVERS), choices=SOLVERS)
    options = parser.parse_args()
    functions = options.functions or range(1, 25 if options.suite == "bbob-mixint" else 55)
    runs = list(itertools.product(functions, options.solvers, options.instances))

    print_setup("cma", "coco-experiment")
    with concurrent.futures.ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        scores = list(pool.map(functools.partial(shares, options.suite), *zip(*runs, strict=True)))
    table = np.reshape(scores, (len(functions), len(options.solvers), -1, len(BUDGETS))).mean(axis=2)
    print_head("function", *(f"{solver}, {budget:,}" for budget in BUDGETS for solver in options.solvers))
    for function, row in zip(functions, table, strict=True):
        print_row(f"f{function}", *(f"{share:.2f}" for share in row.T.ravel()))
    print_row("all", *(f"{share:.3f}" for share in table.mean(axis=0).T.ravel()))


if __name__ == "__main__":
    main()
