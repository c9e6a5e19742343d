"""COCO's BBOB suite in 10 dimensions: the share of the 51 targets from 1e2 to 1e-8 that each solver reaches.

    python -m bench.rugged.bbob

`--cache FILE` keeps the peer's runs between calls.
"""

import argparse

import cocoex
import numpy as np

import jfddfd
from bench.common import cached, print_head, print_row, print_setup
from bench.rugged.peers import SOLVERS

DIM, BUDGETS, TARGETS = 10, (10_000, 100_000), np.logspace(2, -8, 51)
COMPARED = ("jfddfd", "IPOP-CMA-ES")


class Logged:
    """The current problem's distance from its minimum, which only the stopping rule and the score may use."""

    def begin(self, function, instance):
        self.problem, self.values = cocoex.BareProblem("bbob", function, DIM, instance), []
        self.least = self.problem.best_value()

    def __call__(self, points):
        values = np.array([self.problem(point) for point in points]) - self.least
        self.values.extend(values)
        return values


LOGGED = Logged()
OBJECTIVES = {"jfddfd": jfddfd.host_objective(LOGGED, vectorized=True), "IPOP-CMA-ES": LOGGED}


def shares(solver, function, instance):
    LOGGED.begin(function, instance)
    SOLVERS[solver](OBJECTIVES[solver], DIM, max(BUDGETS), instance)
    return [float(np.mean(np.nanmin(LOGGED.values[:budget]) <= TARGETS)) for budget in BUDGETS]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--instances", type=int, default=5, help="no default was tuned on instances 1 to 5")
    parser.add_argument("--solvers", nargs="+", default=COMPARED, choices=COMPARED)
    parser.add_argument("--cache")
    options = parser.parse_args()

    def mean_shares(solver, function):
        cache = None if solver == "jfddfd" else options.cache
        runs = [(solver, function, instance) for instance in range(1, options.instances + 1)]
        return np.mean([cached(cache, run, shares, *run) for run in runs], axis=0)

    print_setup("cma", "coco-experiment")
    print_head("function", *(f"{solver}, {budget:,}" for budget in BUDGETS for solver in options.solvers))
    table = []
    for function in range(1, 25):
        table.append(np.transpose([mean_shares(solver, function) for solver in options.solvers]).ravel())
        print_row(f"f{function}", *(f"{share:.2f}" for share in table[-1]))
    for name, rows in (("f15 to f19", table[14:19]), ("all 24", table)):
        print_row(name, *(f"{share:.3f}" for share in np.mean(rows, axis=0)))


if __name__ == "__main__":
    main()
