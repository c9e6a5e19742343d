"""Moré and Wild's 53 problems: the share that each solver has solved within k (d + 1) evaluations.

    python -m bench.ordinary.more_wild [--plot docs/profiles.png] [--residuals]

Each solver gets the sum of squares or the residuals, the start and a budget of 500 (d + 1). A problem is solved to t
once a value has closed all but the share t of the gap from the start to the minimum. The descent was tuned on every
other problem, and that for residuals with all of them in view.
"""

import argparse
import contextlib
import warnings

import dfols
import numpy as np
import optimagic
import scipy.optimize

import jfddfd
from bench.common import print_head, print_row, print_setup

BUDGET, MOST_DIM = 500, 12
COLUMNS = ((1e-3, 25), (1e-6, 25), (1e-6, 50), (1e-6, 100), (1e-6, 500))


class Enough(BaseException):
    """It ends a run. A fit would take an ordinary error for one failed point."""


class Logged:
    """A sum of squares that keeps its values, and stops its solver at the budget or at the last goal."""

    def __init__(self, problem):
        self.residuals, self.start = problem["noise_free_fun"], np.array(problem["inputs"]["params"], float)
        self.budget, self.values = BUDGET * (len(self.start) + 1), []
        least = problem["solution"]["value"]
        self.goals = {tolerance: least + tolerance * (self.value(self.start) - least) for tolerance, _ in COLUMNS}

    def value(self, x):
        with warnings.catch_warnings(action="ignore"):
            return np.sum(np.square(self.residuals(x)))

    def logged_residuals(self, x):
        with warnings.catch_warnings(action="ignore"):
            residuals = self.residuals(x)
            self.values.append(np.sum(np.square(residuals)))
        if len(self.values) >= self.budget or self.values[-1] <= min(self.goals.values()):
            raise Enough
        return residuals

    def __call__(self, x):
        self.logged_residuals(x)
        return self.values[-1]

    def cost(self, tolerance):
        """In units of d + 1 evaluations."""
        solved = np.flatnonzero(np.array(self.values) <= self.goals[tolerance])
        return (solved[0] + 1) / (len(self.start) + 1) if len(solved) else np.inf


def problems():
    every = optimagic.get_benchmark_problems("more_wild")
    return {name: problem for name, problem in every.items() if len(problem["inputs"]["params"]) <= MOST_DIM}


def default(logged):
    jfddfd.minimize(jfddfd.host_objective(logged), logged.start, max_evals=logged.budget)


def peer(method, **options):
    def solve(logged):
        with warnings.catch_warnings(action="ignore"):
            scipy.optimize.minimize(logged, logged.start, method=method, options={"maxiter": 10**6, **options})

    return solve


SOLVERS = {
    "jfddfd": default,
    "COBYQA": peer("COBYQA", maxfev=10**6, final_tr_radius=1e-10),
    "BFGS": peer("BFGS", gtol=1e-12),
    "Nelder-Mead": peer("Nelder-Mead", adaptive=True, xatol=0, fatol=0),
}


def fit(logged):
    jfddfd.least_squares(jfddfd.host_objective(logged.logged_residuals), logged.start, max_evals=logged.budget)


def levenberg_marquardt(logged):
    tolerances = dict.fromkeys(("xtol", "ftol", "gtol"), 1e-15)
    scipy.optimize.least_squares(logged.logged_residuals, logged.start, method="lm", max_nfev=10**6, **tolerances)


def dfo_ls(logged):
    with warnings.catch_warnings(action="ignore"):
        dfols.solve(logged.logged_residuals, logged.start, maxfun=logged.budget, rhoend=1e-12)


FITTERS = {"jfddfd": fit, "Levenberg-Marquardt": levenberg_marquardt, "DFO-LS": dfo_ls}


def costs(solve):
    """By tolerance, the cost of each problem."""
    runs = [Logged(problem) for problem in problems().values()]
    for logged in runs:
        with contextlib.suppress(Enough):
            solve(logged)
    return {tolerance: np.array([logged.cost(tolerance) for logged in runs]) for tolerance, _ in COLUMNS}


def plot(table, path):
    import matplotlib.pyplot as plt

    figure, panels = plt.subplots(1, 2, figsize=(9, 3.4), sharey=True, layout="constrained")
    budgets = np.geomspace(1, BUDGET, 400)
    for panel, tolerance in zip(panels, (1e-3, 1e-6), strict=True):
        for solver, own in table.items():
            shares = np.mean(own[tolerance][:, None] <= budgets, axis=0)
            panel.semilogx(budgets, shares, label=solver, linewidth=2.5 if solver == "jfddfd" else 1.2)
        panel.set(title=f"Solved to {tolerance:.0e}", xlabel="evaluations / (d + 1)", ylim=(0, 1.02))
    panels[0].set_ylabel("share of the 53 problems")
    panels[0].legend(loc="lower right")
    figure.savefig(path, dpi=90)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS | FITTERS)
    parser.add_argument("--residuals", action="store_true", help="compare the solvers that are given the residuals")
    parser.add_argument("--plot", help="a file for the data profiles")
    options = parser.parse_args()
    print_setup("scipy", "optimagic", "DFO-LS")
    solvers = FITTERS if options.residuals else SOLVERS
    table = {solver: costs(solvers[solver]) for solver in options.solvers or solvers}
    parts = {"all 53": slice(None)}
    if not options.residuals:
        parts["the 26 not tuned on"] = slice(1, None, 2)
    for title, part in parts.items():
        print_head(title, *(f"{tolerance:.0e} in {budget}" for tolerance, budget in COLUMNS))
        for solver, own in table.items():
            print_row(solver, *(f"{np.mean(own[tolerance][part] <= budget):.2f}" for tolerance, budget in COLUMNS))
        print()
    if options.plot:
        plot(table, options.plot)


if __name__ == "__main__":
    main()
