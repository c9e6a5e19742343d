"""Many fits in one call, beside Optimistix's Levenberg-Marquardt from random starts, in float64.

    python -m bench.fitting.batches [--families "two peaks"] [--count 200]

Ours starts from the middle of the bounds and is told nothing else. Optimistix takes at most 60 steps from each start,
under `vmap`. Times are CPU milliseconds a fit, on all cores together, after compiling.
With `--nlsq`, which needs Python 3.12, NLSQ's multistart `curve_fit` takes the datasets one by one.
"""

import argparse
import time

import jax
import jax.numpy as jnp
import numpy as np
import optimistix

import jfddfd
from bench.common import FIRST_SEED, print_head, print_row, print_setup
from bench.fitting.models import REPORTED, TUNING

STARTS = {"two peaks": (4, 128), "oscillations": (1, 4)}


def ours(family):
    def solve(y):
        return jfddfd.least_squares(family.residuals, family.middle, args=(y,), in_axes=0, bounds=family.bounds).x

    return solve


def levenberg_marquardt(family, count):
    starts = np.random.default_rng(0).uniform(*family.bounds, (count, len(family.lower)))
    solver = optimistix.LevenbergMarquardt(rtol=1e-8, atol=1e-8)

    def one(y):
        def descend(start):
            end = optimistix.least_squares(family.residuals, solver, start, y, max_steps=60, throw=False).value
            return end, jnp.sum(family.residuals(end, y) ** 2)

        ends, sums = jax.vmap(descend)(starts)
        return ends[jnp.nanargmin(sums)]

    return jax.jit(lambda y: jax.lax.map(one, y, batch_size=max(200 // count, 1)))


def multistart(family, count):
    import nlsq

    def model(x, *parameters):
        return family.model(jnp.stack(parameters), x)

    def one(y):
        options = {"multistart": True, "n_starts": count, "center_on_p0": False}
        try:
            return nlsq.curve_fit(model, family.x, y, p0=family.middle, bounds=family.bounds, **options).x
        except RuntimeError:
            return family.middle

    return lambda y: np.stack([one(row) for row in y])


def measured(solvers, y, turns):
    """Each solver's fits, and its median CPU milliseconds for one. They take turns, so that load slows all alike."""

    def milliseconds(solve):
        start = time.process_time()
        jax.block_until_ready(solve(y))
        return 1e3 * (time.process_time() - start) / len(y)

    found = [jax.block_until_ready(solve(y)) for solve in solvers]
    return found, np.median([list(map(milliseconds, solvers)) for _ in range(turns)], axis=0)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--families", nargs="+", default=list(REPORTED), choices=REPORTED | TUNING)
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--nlsq", action="store_true")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print_setup("optimistix", *["nlsq"] * options.nlsq)
    print_head("family", "solver", "solved", "CPU ms a fit")
    for name in options.families:
        family = (REPORTED | TUNING)[name]
        truth, y = family.datasets(options.count, FIRST_SEED)
        peers = {f"Optimistix from {count}": levenberg_marquardt(family, count) for count in STARTS.get(name, [16])}
        if options.nlsq:
            peers = {"NLSQ from 20": multistart(family, 20)}
        solvers = {"jfddfd": ours(family)} | peers
        results = measured(solvers.values(), y, turns=9 if name == "oscillations" and not options.nlsq else 1)
        for solver, found, milliseconds in zip(solvers, *results, strict=True):
            print_row(name, solver, f"{family.solved(found, truth, y).mean():.3f}", f"{milliseconds:.1f}")


if __name__ == "__main__":
    main()
