"""Seconds to the global minimum of the 100-dimensional funnels, compilation included.

    python -m bench.speed.wall_time [--cache FILE]

evosax runs with its best strategy and population for each funnel. Choosing them is not timed, and
`--cache` can take the choice from bench/rugged/funnels.py.
"""

import argparse
import time

import jax
import numpy as np

from bench.common import FIRST_SEED, geometric_mean, print_head, print_row, print_setup
from bench.rugged.funnels import measure
from bench.rugged.peers import EVOSAX, SOLVERS
from jfddfd import _compile, problems

DIM, BUDGET = 100, 2_000_000


def cold_seconds(solver, name):
    problem = problems.funnel(name, DIM, FIRST_SEED)
    jax.clear_caches()
    _compile.forget()
    start = time.perf_counter()
    _, solved = SOLVERS[solver](problem, DIM, BUDGET, FIRST_SEED)
    return time.perf_counter() - start, solved


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cache")
    parser.add_argument("--without-cma", action="store_true", help="it takes minutes, and does not use JAX")
    options = parser.parse_args()
    peers = [] if options.without_cma else ["IPOP-CMA-ES"]
    jax.config.update("jax_enable_x64", True)
    print_setup("cma", "evosax")
    print_head("problem", "jfddfd", "jfddfd, compiled", *peers, "evosax")
    table = []
    for name in problems.FUNNELS:
        best = min(EVOSAX, key=lambda each: measure(each, name, DIM, 2, BUDGET, options.cache)[0])
        row = [cold_seconds("jfddfd", name)]
        start = time.perf_counter()
        _, solved = SOLVERS["jfddfd"](problems.funnel(name, DIM, FIRST_SEED + 1), DIM, BUDGET, FIRST_SEED + 1)
        row += [(time.perf_counter() - start, solved), *(cold_seconds(peer, name) for peer in (*peers, best))]
        print_row(name, *(f"{seconds:.2f}" + " (failed)" * (not solved) for seconds, solved in row))
        table.append([seconds for seconds, _ in row])
    print_row("geometric mean", *(f"{geometric_mean(column):.2f}" for column in np.transpose(table)))


if __name__ == "__main__":
    main()
