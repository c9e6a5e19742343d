"""NIST's 27 nonlinear regressions (StRD), each from both of its starts, with no `sigma` and no bounds.

    python -m bench.ordinary.nist FOLDER

FOLDER holds the .dat files from https://www.itl.nist.gov/div898/strd/nls/nls_main.shtml. A case is solved at six
digits of the certified sum. `least_squares` and Levenberg-Marquardt see the residuals, and the others their sum of
squares.
"""

import argparse
import pathlib
import re

import numpy as np
import scipy.optimize
from numpy import exp, pi

import jfddfd
from bench.common import FIRST_SEED, print_head, print_row, print_setup

BUDGET = 50_000


def saturation(b, x):
    return b[0] * (1 - exp(-b[1] * x))


def chwirut(b, x):
    return exp(-b[0] * x) / (b[1] + b[2] * x)


def gauss(b, x):
    return b[0] * exp(-b[1] * x) + b[2] * exp(-(((x - b[3]) / b[4]) ** 2)) + b[5] * exp(-(((x - b[6]) / b[7]) ** 2))


def lanczos(b, x):
    return b[0] * exp(-b[1] * x) + b[2] * exp(-b[3] * x) + b[4] * exp(-b[5] * x)


def cubics(b, x):
    return (b[0] + b[1] * x + b[2] * x**2 + b[3] * x**3) / (1 + b[4] * x + b[5] * x**2 + b[6] * x**3)


def enso(b, x):
    waves = [(12, b[1], b[2]), (b[3], b[4], b[5]), (b[6], b[7], b[8])]
    return b[0] + sum(c * np.cos(2 * pi * x / period) + s * np.sin(2 * pi * x / period) for period, c, s in waves)


MODELS = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": saturation,
    "Chwirut1": chwirut,
    "Chwirut2": chwirut,
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": enso,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss1": gauss,
    "Gauss2": gauss,
    "Gauss3": gauss,
    "Hahn1": cubics,
    "Kirby2": lambda b, x: (b[0] + b[1] * x + b[2] * x**2) / (1 + b[3] * x + b[4] * x**2),
    "Lanczos1": lanczos,
    "Lanczos2": lanczos,
    "Lanczos3": lanczos,
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1a": saturation,
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x: b[0] - b[1] * x[0] * exp(-b[2] * x[1]),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - np.arctan(b[2] / (x - b[3])) / pi,
    "Thurber": cubics,
}


class Regression:
    """The current problem. Its `goal` only scores the runs."""

    def load(self, folder, name):
        lines = (folder / f"{name}.dat").read_text().splitlines()
        table = np.array([line.split()[2:6] for line in lines if re.match(r"\s*b\d =", line)], float).T
        self.starts, self.deviations = table[:2], table[3]
        certified = next(float(line.split()[-1]) for line in lines if line.startswith("Residual Sum"))
        # Lanczos1's certified sum is 1e-25, below what its data's rounding allows.
        self.goal = certified * (1 + 1e-6) + 1e-20
        data = np.array([line.split() for line in lines[60:] if line.strip()], float)
        self.model, self.x = MODELS[name], data[:, 1:].T.squeeze()
        self.y = np.log(data[:, 0]) if name == "Nelson" else data[:, 0]

    def residuals(self, b):
        with np.errstate(all="ignore"):
            return self.model(b.T[..., None], self.x) - self.y

    def matches(self, stderr):
        """Some models have terms that can trade places, so the standard errors are compared in order of size."""
        stderr = np.broadcast_to(stderr, self.deviations.shape)
        return np.allclose(np.sort(stderr), np.sort(self.deviations), rtol=0.01, atol=0)

    def __call__(self, b):
        with np.errstate(all="ignore"):
            return np.sum(self.residuals(b) ** 2, axis=-1)


PROBLEM = Regression()
HOSTED = jfddfd.host_objective(PROBLEM, vectorized=True)


def default(start, runs):
    """The answer, whether it is called a success, the evaluations and the standard errors, for each run."""
    ends = jfddfd.minimize(HOSTED, start, max_evals=BUDGET, restarts=runs, key=FIRST_SEED).restarts
    return [(*each, np.nan) for each in zip(ends.x, ends.success, ends.nfev, strict=True)]


def fit(start, runs):
    residuals = jfddfd.host_objective(PROBLEM.residuals, vectorized=True)
    fits = (jfddfd.least_squares(residuals, start, max_evals=BUDGET, key=FIRST_SEED + run) for run in range(runs))
    return [(each.x, each.success, each.nfev, each.stderr) for each in fits]


def nelder_mead(start, runs):
    options = {"adaptive": True, "maxfev": BUDGET, "xatol": 1e-13, "fatol": 1e-22}
    result = scipy.optimize.minimize(PROBLEM, start, method="Nelder-Mead", options=options)
    return [(result.x, result.success, result.nfev, np.nan)]


def levenberg_marquardt(start, runs):
    tolerances = dict.fromkeys(("xtol", "ftol", "gtol"), 1e-15)
    calls = []

    def residuals(b):
        calls.append(b)
        return PROBLEM.residuals(b)

    result = scipy.optimize.least_squares(residuals, start, method="lm", max_nfev=BUDGET, **tolerances)
    variance = 2 * result.cost / (len(result.fun) - len(start))
    stderr = np.sqrt(variance) * np.linalg.norm(np.linalg.pinv(result.jac), axis=1)
    return [(result.x, result.success, len(calls), stderr)]


SOLVERS = {
    "minimize": default,
    "least_squares": fit,
    "Nelder-Mead": nelder_mead,
    "Levenberg-Marquardt": levenberg_marquardt,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=pathlib.Path)
    parser.add_argument("--runs", type=int, default=3, help="of jfddfd; the peers are deterministic")
    parser.add_argument("--solvers", nargs="+", default=list(SOLVERS), choices=SOLVERS)
    options = parser.parse_args()

    def score(solver, start):
        """The shares of the runs that solve the case, wrongly claim to and match its errors, and their evaluations."""
        answers, successes, evaluations, errors = map(np.array, zip(*SOLVERS[solver](start, options.runs), strict=True))
        solved = PROBLEM(answers) <= PROBLEM.goal
        return np.mean([solved, successes & ~solved, list(map(PROBLEM.matches, errors)), evaluations], axis=1)

    print_setup("scipy")
    print_head("share solved, where some run missed", *options.solvers)
    table = []
    for name in MODELS:
        PROBLEM.load(options.folder, name)
        for number, start in enumerate(PROBLEM.starts, 1):
            table.append(np.transpose([score(solver, start) for solver in options.solvers]))
            if table[-1][0].min() < 1:
                print_row(f"{name}, start {number}", *(f"{share:.2f}" for share in table[-1][0]))
    (solved, wrong, matched, _), evaluations = np.sum(table, axis=0), np.median(table, axis=0)[3]
    print_row(f"solved, of {len(table)}", *(f"{count:.1f}" for count in solved))
    print_row("missed, yet reported as a success", *(f"{count:.1f}" for count in wrong))
    print_row("standard deviations within 1%", *(f"{count:.1f}" for count in matched))
    print_row("median evaluations until it stopped", *(f"{count:,.0f}" for count in evaluations))


if __name__ == "__main__":
    main()
