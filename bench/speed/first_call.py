"""Seconds for the first `minimize` in a new process, in ten dimensions, beside an earlier commit.

    python -m bench.speed.first_call [--commit db07fc8]

The commits take turns, and each figure is the median of its runs. The phases are summed over our programs, and overlap,
because one program compiles while the next is traced. Importing JAX and starting its back end are not timed.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile

import numpy as np

from bench.common import print_head, print_row, print_setup

WORKER = """
import collections, json, sys, time
import jax, jax.numpy as jnp, numpy as np
import jfddfd

def bowl(x):
    return ((x - 1) ** 2).sum()

def listen(event, seconds, fun_name="", **details):
    if any(name in fun_name for name in ("start", "advance", "finish")):
        times[event.rpartition("/")[2]] += seconds

objectives = {"jax": bowl, "host": jfddfd.host_objective(bowl), "rugged": jfddfd.problems.revised_rastrigin}
jnp.zeros(1).block_until_ready()
times = collections.Counter()
jax.monitoring.register_event_duration_secs_listener(listen)
for call in ("first", "second"):
    began = time.perf_counter()
    assert jfddfd.minimize(objectives[sys.argv[1]], np.full(10, 3, np.float32)).fun < 1e-6
    times[call] = time.perf_counter() - began
print(json.dumps(times))
"""
COLUMNS = {
    "first call": "first",
    "tracing": "jaxpr_trace_duration",
    "lowering": "jaxpr_to_mlir_module_duration",
    "compiling": "backend_compile_duration",
    "second call": "second",
}
CASES = {"a bowl in JAX": "jax", "a bowl on the host": "host", "ripples in JAX": "rugged"}


def measure(folder, case, **environment):
    """With the package that lies in this folder."""
    command = [sys.executable, "-c", WORKER, case]
    done = subprocess.run(command, cwd=folder, env=os.environ | environment, stdout=subprocess.PIPE, check=True)
    return [json.loads(done.stdout)[key] for key in COLUMNS.values()]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--commit", default="db07fc8")
    parser.add_argument("--runs", type=int, default=3)
    options = parser.parse_args()
    print_setup()
    print_head("", *COLUMNS, f"first call at {options.commit}", "ratio")
    with tempfile.TemporaryDirectory() as earlier, tempfile.TemporaryDirectory() as cache:
        archive = subprocess.run(["git", "archive", options.commit, "jfddfd"], stdout=subprocess.PIPE, check=True)
        subprocess.run(["tar", "-x", "-C", earlier], input=archive.stdout, check=True)
        for title, case in CASES.items():
            runs = [[measure(folder, case) for folder in (".", earlier)] for _ in range(options.runs)]
            now, then = np.median(runs, axis=0)
            print_row(title, *(f"{seconds:.2f}" for seconds in [*now, then[0], now[0] / then[0]]))
        settings = {"JAX_COMPILATION_CACHE_DIR": cache, "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0.1"}
        _, warm = (measure(".", "jax", **settings) for _ in range(2))
        print_row("a bowl in JAX, from the persistent cache", *(f"{seconds:.2f}" for seconds in warm), "", "")


if __name__ == "__main__":
    main()
