"""How long a user waits for the default optimizer, beside an earlier commit.

    python -m bench.speed.wait [--commit ae71453] [--runs 3] [CASE ...]

Each case runs in a new process. The commits take turns, and each figure is the median of its runs. Importing JAX and
starting its back end are not timed.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time

import jax
import jax.numpy as jnp
import numpy as np

import jfddfd
from bench.common import print_head, print_row, print_setup

# With a budget, the warm runs of any two commits are equally long.
WARM_EVALS = 40_000


def rugged(x, xp=jnp):
    """The README's."""
    return xp.sum((x - 1) ** 2 + xp.sin(8 * (x - 1)) ** 2)


def edited(x):
    return jnp.sum((x - 1) ** 2 + 1 - jnp.cos(16 * (x - 1)))


def timed(fun, dim, repeats=1, **options):
    """The least seconds of a call, and its result."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        result = jax.block_until_ready(jfddfd.minimize(fun, np.zeros(dim, np.float32), **options))
        times.append(time.perf_counter() - began)
    return min(times), result


def lone():
    first, _ = timed(rugged, 10, sigma=2.0)
    after_edit, _ = timed(edited, 10, sigma=2.0)
    warm, result = timed(rugged, 10, repeats=3, sigma=2.0, max_evals=WARM_EVALS)
    return {
        "the first call, rugged, d = 10, s": first,
        "the next, after an edit, s": after_edit,
        "a step of a warm run, µs": 1e6 * warm / result.nit,
    }


def bowl():
    first, _ = timed(lambda x: jnp.sum((x - 1) ** 2), 10)
    after_edit, _ = timed(lambda x: jnp.sum((x - 1) ** 4), 10, max_steps=50)
    return {"the first call, a bowl, s": first, "the next, after an edit, for 50 steps, s": after_edit}


def readme():
    first, _ = timed(rugged, 20, sigma=2.0, restarts=8)
    after_edit, _ = timed(edited, 20, sigma=2.0, restarts=8)
    return {"the README's first example, with 8 restarts, s": first, "the same after an edit, s": after_edit}


def host():
    spent = []

    def fun(x):
        began = time.perf_counter()
        value = rugged(x, np)
        spent.append(time.perf_counter() - began)
        return value

    first, _ = timed(jfddfd.host_objective(fun), 10, sigma=2.0)
    timed(jfddfd.host_objective(fun), 10, sigma=2.0, max_evals=WARM_EVALS)
    spent.clear()
    warm, result = timed(jfddfd.host_objective(fun), 10, sigma=2.0, max_evals=WARM_EVALS)
    return {
        "the first call, rugged, in NumPy, s": first,
        "what each of its calls pays, warm, µs": 1e6 * (warm - sum(spent)) / result.nfev,
    }


def sweep():
    warm, result = timed(lambda x: jnp.sum((x - 1) ** 2), 100, repeats=6, restarts=256, max_evals=4000, target=-1)
    return {"an evaluation in a warm sweep, 256 restarts, d = 100, ns": 1e9 * warm / result.nfev}


CASES = {case.__name__: case for case in (lone, bowl, readme, host, sweep)}


def measure(folder, case):
    """With the package that lies in this folder."""
    paths = os.pathsep.join([folder, os.getcwd()])
    command = [sys.executable, "-P", "-m", "bench.speed.wait", "--here", case]
    done = subprocess.run(command, env=os.environ | {"PYTHONPATH": paths}, stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout)


def compare(commit, cases, runs):
    print_setup()
    print_head("", "now", commit, "ratio")
    with tempfile.TemporaryDirectory() as earlier:
        archive = subprocess.run(["git", "archive", commit, "jfddfd"], stdout=subprocess.PIPE, check=True)
        subprocess.run(["tar", "-x", "-C", earlier], input=archive.stdout, check=True)
        for case in cases:
            pairs = [[measure(folder, case) for folder in (os.getcwd(), earlier)] for _ in range(runs)]
            for title in pairs[0][0]:
                now, then = np.median([[each[title] for each in pair] for pair in pairs], axis=0)
                print_row(title, f"{now:.3g}", f"{then:.3g}", f"{now / then:.2f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"of {', '.join(CASES)}")
    parser.add_argument("--commit", default="ae71453")
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--here", choices=CASES, help="measure this case in this process")
    options = parser.parse_args()
    if options.here:
        jnp.zeros(1).block_until_ready()
        print(json.dumps(CASES[options.here]()))
    else:
        compare(options.commit, options.cases or CASES, options.runs)
