"""The peak memory of a process that makes 100,000 fits of a decay to 100 points each, in float64.

python -m bench.fitting.memory [--count 100000]
"""

import argparse
import resource

import jax

import jfddfd
from bench.common import FIRST_SEED, print_head, print_row, print_setup, seconds
from bench.fitting.models import TUNING


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=100_000)
    count, family, fits = parser.parse_args().count, TUNING["decay"], []
    jax.config.update("jax_enable_x64", True)
    print_setup()
    truth, y = family.datasets(count, FIRST_SEED)

    def solve():
        fits.append(jfddfd.least_squares(family.residuals, family.middle, args=(y,), in_axes=0, bounds=family.bounds))
        return fits

    took = seconds(solve)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    held = y.nbytes + sum(leaf.nbytes for leaf in jax.tree.leaves(fits))
    solved = family.solved(fits[0].x, truth, y).mean()
    print_head("fits", "solved", "seconds", "data and results, GB", "peak, GB")
    print_row(f"{count:,}", f"{solved:.4f}", f"{took:.0f}", f"{held / 1e9:.2f}", f"{peak / 1e9:.2f}")


if __name__ == "__main__":
    main()
