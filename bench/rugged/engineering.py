"""Bounded problems with many basins: the share of runs that the default optimizer wins against each of four peers.

    python -m bench.rugged.engineering cec2022
    python -m bench.rugged.engineering gtop

Every solver has its default settings, the bounds, a uniform random start and the same budget. The plan was tuned on
cec2014 and cec2020. The runs are seeded, so `--cache FILE` can keep the peers' between calls.
"""

import argparse
import contextlib
import functools

import minionpy
import numpy as np
import scipy.optimize
from fcmaes import astro, bitecpp

import jfddfd
from bench.common import FIRST_SEED, cached, print_head, print_row, print_setup

CEC_DIM = 10


def cec(suite, count):
    """By name: a function of a batch of points, and its lower and upper bounds."""

    def problem(number):
        function = suite(number, CEC_DIM)
        return lambda points: np.array(function(points.tolist())) - function.f_opt, *np.transpose(function.bounds)

    return {f"F{number}": problem(number) for number in range(1, count + 1)}


def gtop():
    def problem(mission):
        return lambda points: np.array([mission.fun(point) for point in points]), mission.bounds.lb, mission.bounds.ub

    names = ("Cassini1", "Cassini2", "Gtoc1", "Messenger", "MessFull", "Rosetta", "Sagas")
    return {name: problem(getattr(astro, name)()) for name in names} | {"Tandem": problem(astro.Tandem(5))}


SUITES = {
    "cec2022": functools.partial(cec, minionpy.CEC2022Functions, 12),
    "gtop": gtop,
    "cec2014": functools.partial(cec, minionpy.CEC2014Functions, 30),
    "cec2020": functools.partial(cec, minionpy.CEC2020Functions, 10),
}


class Budgeted:
    """The current problem, and its least value within the budget. What a peer evaluates beyond that is not scored."""

    def begin(self, function, budget):
        self.function, self.left, self.least = function, budget, np.inf

    def __call__(self, points):
        values = self.function(np.asarray(points, np.float64))
        self.least = np.fmin.reduce(values[: max(self.left, 0)], initial=self.least)
        self.left -= len(values)
        return values


BUDGETED = Budgeted()


def default(problem, budget, runs):
    """All runs are restarts of one call, which holds each to the budget."""
    function, lower, upper = problem
    starts = np.array([first_point(lower, upper, FIRST_SEED + run) for run in range(runs)])
    options = {"starts": starts, "bounds": (lower, upper), "max_evals": budget, "key": FIRST_SEED}
    ends = jfddfd.minimize(jfddfd.host_objective(function, vectorized=True), starts[0], **options).restarts
    assert ends.nfev.max() <= budget
    return ends.fun


def first_point(lower, upper, seed):
    return np.random.default_rng(seed).uniform(lower, upper)


def minion(algorithm, start, lower, upper, budget, seed):
    box = list(zip(lower, upper, strict=True))
    algorithm(lambda points: BUDGETED(points).tolist(), box, [start.tolist()], maxevals=budget, seed=seed).optimize()


def bite(start, lower, upper, budget, seed):
    box, rng = scipy.optimize.Bounds(lower, upper), np.random.default_rng(seed)
    bitecpp.minimize(lambda x: BUDGETED([x])[0], box, start, max_evaluations=budget, rg=rng)


def differential_evolution(start, lower, upper, budget, seed):
    def objective(x):
        if BUDGETED.left <= 0:
            raise TimeoutError
        return BUDGETED([x])[0]

    # Its default tolerance would end it long before the budget.
    with contextlib.suppress(TimeoutError):
        box = scipy.optimize.Bounds(lower, upper)
        scipy.optimize.differential_evolution(objective, box, x0=start, tol=0, maxiter=budget, rng=seed)


PEERS = {
    "ARRDE": functools.partial(minion, minionpy.ARRDE),
    "BiteOpt": bite,
    "BIPOP-aCMA-ES": functools.partial(minion, minionpy.BIPOP_aCMAES),
    "SciPy DE": differential_evolution,
}


def least_value(solver, problem, budget, seed):
    function, lower, upper = problem
    BUDGETED.begin(function, budget)
    solver(first_point(lower, upper, seed), lower, upper, budget, seed)
    return float(BUDGETED.least)


def share_won(ours, theirs):
    """Of all pairs of one run of each, the share in which ours ends lower. Values that agree to 1e-8 count half."""
    ours, theirs = np.meshgrid(ours, theirs)
    return float(np.mean(np.where(np.isclose(ours, theirs, rtol=1e-8, atol=1e-8), 0.5, ours < theirs)))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suite", choices=SUITES)
    parser.add_argument("--runs", type=int, default=10)
    parser.add_argument("--peer-runs", type=int, nargs=len(PEERS), metavar=tuple(PEERS))
    parser.add_argument("--budget", type=int, default=50_000)
    parser.add_argument("--cache")
    options = parser.parse_args()
    peer_runs = dict(zip(PEERS, options.peer_runs or (), strict=False))

    def peer_values(peer, name, problem):
        seeds = range(FIRST_SEED, FIRST_SEED + peer_runs.get(peer, options.runs))
        keys = {seed: (peer, options.suite, name, options.budget, seed) for seed in seeds}
        return [
            cached(options.cache, key, least_value, PEERS[peer], problem, options.budget, seed)
            for seed, key in keys.items()
        ]

    print_setup("minionpy", "fcmaes", "scipy")
    print_head("median value (share won by jfddfd)", "jfddfd", *PEERS)
    shares = []
    for name, problem in SUITES[options.suite]().items():
        ours = default(problem, options.budget, options.runs)
        theirs = [peer_values(peer, name, problem) for peer in PEERS]
        shares.append([share_won(ours, values) for values in theirs])
        cells = (f"{np.median(values):.5g} ({share:.2f})" for values, share in zip(theirs, shares[-1], strict=True))
        print_row(name, f"{np.median(ours):.5g}", *cells)
    print_row("share won", "", *(f"{share:.2f}" for share in np.mean(shares, axis=0)))


if __name__ == "__main__":
    main()
