"""Check known answers and time the main jobs, on whatever device JAX finds.

    python -m bench.device

It needs the package and SciPy. evosax and Optimistix are timed too if they are installed. It exits with 1 if an
answer is wrong.
"""

import sys
import time
import traceback

import jax
import numpy as np

from bench.common import print_head, print_row, print_setup, warm_seconds
from bench.device.answers import CHECKS
from bench.device.timings import TIMINGS

# An accelerator gets this many times the restarts and the fits of a CPU.
SCALE = 16


def is_right(title, check):
    began = time.perf_counter()
    try:
        error = check()
    except Exception:
        traceback.print_exc()
        error = np.inf
    print_row(title, "right" if error <= 1 else "WRONG", f"{error:.2f}", f"{time.perf_counter() - began:.1f}")
    return error <= 1


def time_each(timing, scale):
    title, runs, work = timing(scale)
    costs = {name: 1e6 * seconds / work[name] for name, seconds in warm_seconds(runs, repeats=3).items()}
    for name, cost in costs.items():
        print_row(title, name, f"{cost:,.3f}", f"{cost / next(iter(costs.values())):.1f}")
        title = ""


def main():
    began, device = time.perf_counter(), jax.devices()[0]
    print_setup("optax", "scipy")
    print_head(f"Known answers on {device.device_kind}", "", "error over the allowed", "seconds, with compiling")
    are_right = [is_right(*each) for each in CHECKS.items()]
    print()
    print_head(f"Warm on {device.device_kind}", "", "µs", "over the objective alone")
    for timing in TIMINGS:
        time_each(timing, scale=1 if device.platform == "cpu" else SCALE)
    print(f"\n{sum(are_right)} of {len(are_right)} answers are right. It took {time.perf_counter() - began:.0f} s.")
    return 0 if all(are_right) else 1


if __name__ == "__main__":
    sys.exit(main())
