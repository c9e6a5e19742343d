"""What the benchmarks share: a header, tables, timing and the cost measure."""

import functools
import importlib.metadata
import json
import os
import pathlib
import platform
import time

import jax
import numpy as np

# No default was tuned on an instance from this seed on.
FIRST_SEED = 100


def print_setup(*packages):
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in ("jax", *packages))
    devices = jax.devices()
    print(
        f"{len(devices)} x {devices[0].device_kind}, {cores} core(s), Python {platform.python_version()}, {versions}\n"
    )


def print_row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def print_head(*names):
    print_row(*names)
    print_row(*["---"] * len(names))


def cell(cost, tally):
    return f"{cost:,.0f} ({tally})" if np.isfinite(cost) else f"none ({tally})"


def seconds(function):
    start = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - start


def warm_seconds(functions, repeats=5):
    """The least time of each function. They take turns, so that a busy machine slows all alike."""
    for function in functions.values():
        seconds(function)
    rounds = [{name: seconds(function) for name, function in functions.items()} for _ in range(repeats)]
    return {name: min(times[name] for times in rounds) for name in functions}


def objective_alone(fun, points, repeats, store=lambda points: points):
    """The objective on points that cost one addition, which keeps XLA from evaluating them only once."""

    def run(points):
        def evaluate(_, last):
            return jax.vmap(fun)(store(points + 1e-9 * last[0]))

        return jax.lax.fori_loop(0, repeats, evaluate, points[:, 0])

    return functools.partial(jax.jit(run), points)


def cached(path, key, function, *args):
    """`function(*args)`, remembered under `key` in the JSON file `path`, if there is one."""
    if path is None:
        return function(*args)
    path = pathlib.Path(path)
    known = json.loads(path.read_text()) if path.exists() else {}
    if str(key) not in known:
        known[str(key)] = function(*args)
        path.write_text(json.dumps(known))
    return known[str(key)]


def expected_cost(costs, solved):
    """The cost of all runs divided by the number that succeeded."""
    return np.sum(costs) / np.sum(solved) if np.any(solved) else np.inf


def geometric_mean(values):
    return float(np.exp(np.mean(np.log(values))))
