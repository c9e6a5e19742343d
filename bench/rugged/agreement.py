"""What it costs until the default optimizer stops by itself on the nine funnels, at d = 10.

    python -m bench.rugged.agreement

A cell is the median of 8 runs from 0 with sigma 2, with no target and no budget. The last line times whole runs on
the NumPy "ripple" funnel, once compiled, beside SciPy's `dual_annealing` in the box.
"""

import jax
import numpy as np
import scipy.optimize

import jfddfd
from bench.common import FIRST_SEED, cell, geometric_mean, print_head, print_row, print_setup, seconds
from jfddfd import problems

DIM, SEEDS, BOX, NEAR = 10, range(FIRST_SEED, FIRST_SEED + 8), (-5, 5), 1e-6


def run(name, seed, bounds=None, wrap=lambda fun: fun):
    return jfddfd.minimize(wrap(problems.funnel(name, DIM, seed)), np.zeros(DIM), sigma=2.0, bounds=bounds, key=seed)


def evaluations():
    print_head("problem", "without bounds", "within [-5, 5]")
    medians, found = [], []
    for name in problems.FUNNELS:
        cells = []
        for bounds in (None, BOX):
            results = [run(name, seed, bounds) for seed in SEEDS]
            medians.append(np.median([result.nfev for result in results]))
            found.append(sum(bool(result.fun < NEAR) for result in results))
            cells.append(cell(medians[-1], f"{found[-1]}/{len(SEEDS)}"))
        print_row(name, *cells)
    print_row("geometric mean", *(f"{geometric_mean(medians[side::2]):,.0f}" for side in (0, 1)))
    print(f"\nOver both: {geometric_mean(medians):,.0f}, and {np.mean(found) / len(SEEDS):.1%} at the global minimum.")


def times(seed):
    ripple = problems.funnel("ripple", DIM, seed)
    ours = seconds(lambda: run("ripple", seed, wrap=jfddfd.host_objective))
    return ours, seconds(lambda: scipy.optimize.dual_annealing(ripple, [BOX] * DIM, rng=seed).fun)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print_setup("scipy")
    evaluations()
    run("ripple", 0, wrap=jfddfd.host_objective)
    ours, theirs = np.median([times(seed) for seed in SEEDS], axis=0)
    print(f"On the NumPy ripple: {ours:.2f} s, and dual_annealing {theirs:.2f} s.")
