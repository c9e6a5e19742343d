"""Evaluations to the global minimum of the nine funnels, for every solver.

    python -m bench.rugged.funnels 10 --runs 10
    python -m bench.rugged.funnels 100 --runs 10 --peer-runs 2

The counts are seeded, so `--cache FILE` can keep the peers' runs between calls. Ours always run again.
"""

import argparse

import jax
import numpy as np

from bench.common import FIRST_SEED, cached, cell, expected_cost, geometric_mean, print_head, print_row, print_setup
from bench.rugged.peers import EVOSAX, SOLVERS
from jfddfd import problems

OURS = ("jfddfd", "fd_dfd")


def measure(solver, name, dim, runs, budget, cache):
    def run(seed):
        return SOLVERS[solver](problems.funnel(name, dim, seed), dim, budget, seed)

    seeds = range(FIRST_SEED, FIRST_SEED + runs)
    cache = None if solver in OURS else cache
    evals, solved = np.transpose([cached(cache, (solver, name, dim, budget, seed), run, seed) for seed in seeds])
    return expected_cost(evals, solved), f"{solved.sum()}/{runs}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("dim", type=int)
    parser.add_argument("--runs", type=int, default=10)
    parser.add_argument("--peer-runs", type=int)
    parser.add_argument("--solvers", nargs="+", default=[*(name for name in SOLVERS if name not in EVOSAX), "evosax"])
    parser.add_argument("--cache")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    dim, budget = options.dim, 100_000 if options.dim <= 10 else 2_000_000

    def column(solver, name):
        runs = options.runs if solver in OURS else options.peer_runs or options.runs
        if solver != "evosax":
            return measure(solver, name, dim, runs, budget, options.cache)
        outcomes = {each: measure(each, name, dim, runs, budget, options.cache) for each in EVOSAX}
        best = min(outcomes, key=lambda each: outcomes[each][0])
        return outcomes[best][0], f"{outcomes[best][1]}, {best}"

    print_setup("cma", "evosax", "scipy")
    print_head("problem", *options.solvers)
    costs = []
    for name in problems.FUNNELS:
        row = [column(solver, name) for solver in options.solvers]
        print_row(name, *(cell(*outcome) for outcome in row))
        costs.append([cost for cost, _ in row])
    # A solver that never succeeded is charged only one budget, which flatters it.
    charged = np.where(np.isfinite(costs), costs, budget)
    print_row("geometric mean", *(f"{geometric_mean(each):,.0f}" for each in charged.T))
    print_row(f"ratio to {options.solvers[0]}", *(f"{geometric_mean(each / charged[:, 0]):.1f}" for each in charged.T))


if __name__ == "__main__":
    main()
