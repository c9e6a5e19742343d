"""Evaluations to the first feasible point within 1e-4 of the least cost, beside SLSQP from repeated random starts.

    python -m bench.ordinary.constrained

One evaluation is the cost and all constraints at one point. Both solvers begin at the same random point in the bounds.
The figure is the evaluations of all runs over the runs that succeeded. SLSQP ends just outside its active constraints,
so for it a violation of 1e-6 counts as feasible.
"""

import contextlib
import warnings

import numpy as np
import scipy.optimize

import jfddfd
from bench.common import FIRST_SEED, cell, expected_cost, geometric_mean, print_head, print_row, print_setup
from bench.ordinary.designs import DESIGNS

RUNS, BUDGET, NEAR = 10, 20_000, 1e-4


class Counted:
    """It counts the points, and stops its solver at the goal or at the budget."""

    def __init__(self, design, least, slack):
        self.design, self.goal, self.slack = design, least + NEAR * abs(least), slack
        self.known, self.solved = {}, False

    def both(self, x):
        if x.tobytes() not in self.known:
            cost, limits = self.known[x.tobytes()] = self.design(x)
            self.solved = bool(cost <= self.goal and np.max(limits) <= self.slack)
            if self.solved or len(self.known) >= BUDGET:
                raise TimeoutError
        return self.known[x.tobytes()]

    def cost(self, x):
        return self.both(x)[0]

    def limits(self, x):
        return np.array(self.both(x)[1])


def default(counted, box, rng):
    options = {"bounds": box, "constraints": counted.limits, "max_evals": BUDGET}
    jfddfd.minimize(jfddfd.host_objective(counted.cost), rng.uniform(box.lb, box.ub), **options)


def slsqp(counted, box, rng):
    options = {"bounds": box, "constraints": {"type": "ineq", "fun": lambda x: -counted.limits(x)}, "tol": 1e-10}
    while True:
        scipy.optimize.minimize(counted.cost, rng.uniform(box.lb, box.ub), method="SLSQP", **options)


def measure(solver, slack, design, lower, upper, least):
    runs = [Counted(design, least, slack) for _ in range(RUNS)]
    for seed, counted in enumerate(runs, FIRST_SEED):
        with contextlib.suppress(TimeoutError), warnings.catch_warnings(action="ignore"):
            solver(counted, scipy.optimize.Bounds(lower, upper), np.random.default_rng(seed))
    solved = [counted.solved for counted in runs]
    return expected_cost([len(counted.known) for counted in runs], solved), f"{sum(solved)}/{RUNS}"


if __name__ == "__main__":
    print_setup("scipy")
    print_head("", "jfddfd", "SLSQP", "ratio")
    ratios = []
    for design, facts in DESIGNS.items():
        ours, theirs = measure(default, 0, design, *facts), measure(slsqp, 1e-6, design, *facts)
        ratios.append(ours[0] / theirs[0])
        print_row(design.__name__.replace("_", " "), cell(*ours), cell(*theirs), f"{ratios[-1]:.2f}")
    print_row("geometric mean", "", "", f"{geometric_mean(ratios):.2f}")
