"""The default optimizer with a wrong sigma, on other shapes, in few and many dimensions, within bounds and under noise.

python -m bench.rugged.forgiveness [TABLE ...]
"""

import argparse

import jax
import numpy as np

from bench.common import FIRST_SEED, cell, print_head, print_row, print_setup
from bench.rugged.cases import SHAPES, cost, error_under_noise
from jfddfd.problems import FUNNELS


def measured(name, dim, seeds, **options):
    evals, solved = cost(name, dim, seeds, **options)
    return cell(evals, f"{solved}/{len(seeds)}")


def wrong_sigma(seeds):
    columns = [(10, seeds), (100, seeds[:10])]
    print_head("cost over that with sigma 2", *(f"d = {dim}, sigma {s}" for dim, _ in columns for s in (0.02, 200)))
    for name in FUNNELS:
        costs = [[cost(name, dim, some, sigma=sigma)[0] for sigma in (2.0, 0.02, 200.0)] for dim, some in columns]
        print_row(name, *(f"{wrong / right:.2f}" for right, *others in costs for wrong in others))


def shapes(seeds):
    print_head("d = 10", "evaluations")
    for name in SHAPES:
        print_row(name, measured(name, 10, seeds))


def small(seeds):
    print_head("problem", "d = 1", "d = 2", "d = 10, float32")
    for name in FUNNELS:
        print_row(name, measured(name, 1, seeds), measured(name, 2, seeds), measured(name, 10, seeds, dtype=np.float32))


def bounded(seeds):
    print_head("d = 10, no sigma", "within 5", "within 2.5")
    for name in FUNNELS:
        print_row(name, *(measured(name, 10, seeds, sigma=None, box=box) for box in (5.0, 2.5)))


def noise(seeds):
    print_head("evaluations", "median error")
    for budget in (10**3, 10**4, 10**5, 10**6):
        print_row(f"{budget:,}", f"{error_under_noise(budget, seeds[0], len(seeds)):.1e}")


def large(seeds):
    print_head("d = 1,000", "evaluations")
    for name in ("ripple_rot", "growing", "lopsided"):
        print_row(name, measured(name, 1000, seeds[:2], budget=10_000_000))


if __name__ == "__main__":
    tables = {table.__name__: table for table in (wrong_sigma, shapes, small, bounded, noise, large)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=tables, help=f"some of {', '.join(tables)}")
    parser.add_argument("--runs", type=int, default=20)
    parser.add_argument("--first-seed", type=int, default=FIRST_SEED)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print_setup()
    for name in options.tables:
        tables[name](range(options.first_seed, options.first_seed + options.runs))
        print()
