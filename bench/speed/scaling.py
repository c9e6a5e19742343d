"""Compile time, growth of time and memory, and two cores against one. Each case is a new process (Linux)."""

import functools
import json
import os
import resource
import subprocess
import sys

import jax
import jax.numpy as jnp
import optax

import jfddfd
from bench.common import print_head, print_row, print_setup, seconds
from jfddfd.problems import sphere

OPTIMIZERS = ("fd_dfd", "adaptive_fd_dfd")


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def tree_sphere(tree):
    return sum(map(sphere, tree))


def case(optimizer, dim=100, leaves=1, restarts=1, steps=10, repeats=2):
    x0 = jnp.ones(dim) if leaves == 1 else [jnp.ones(dim // leaves) for _ in range(leaves)]
    # Neither stops early: one keeps its radius, and the other retries for a target that it cannot reach.
    options = {"optimizer": jfddfd.fd_dfd(decay=1.0)} if optimizer == "fd_dfd" else {"target": -1.0}
    options |= {"restarts": restarts, "max_steps": steps}
    run = functools.partial(jfddfd.minimize, sphere if leaves == 1 else tree_sphere, x0, **options)
    first, warm = seconds(run), min(seconds(run) for _ in range(repeats))
    again = min(seconds(functools.partial(run, max_steps=0)) for _ in range(3))
    return {"compile": first - warm, "warm": warm, "again": 1000 * again, "peak": peak_megabytes()}


def large_step(dim):
    opt = jfddfd.fd_dfd(num_samples=64, batch_size=2, value_fn=sphere)

    def step(x, state):
        updates, state = opt.update(None, state, x)
        return optax.apply_updates(x, updates), state

    compiled = jax.jit(step).lower(shape := jax.ShapeDtypeStruct((dim,), jnp.float32), jax.eval_shape(opt.init, shape))
    compiled, before = compiled.compile(), peak_megabytes()
    x = jnp.ones(dim)
    jax.block_until_ready(compiled(x, opt.init(x)))
    memory = compiled.memory_analysis()
    planned = memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes
    return {"planned": planned / x.nbytes, "measured": (peak_megabytes() - before) * 2**20 / x.nbytes}


def apart(function, cores=None, **options):
    """Run `function` in a new process, on `cores` cores if that is given."""
    command = [sys.executable, "-m", __spec__.name, function.__name__, json.dumps(options)]
    if cores:
        command = ["taskset", "-c", ",".join(map(str, sorted(os.sched_getaffinity(0))[:cores])), *command]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)


def least(*cases, rounds=3):
    """For each set of options, the least of each figure. They take turns, so that a busy machine slows all alike."""
    runs = [[apart(case, **options) for options in cases] for _ in range(rounds)]
    return [{name: min(run[name] for run in each) for name in each[0]} for each in zip(*runs, strict=True)]


def compile_times():
    print_head("minimize: seconds to compile, milliseconds for a repeated call", *OPTIMIZERS)
    cases = {
        "a vector": {},
        "1,000 restarts": {"restarts": 1000, "steps": 1},
        **{f"{leaves:,} leaves": {"leaves": leaves, "dim": 20 * leaves} for leaves in (10, 100, 1000)},
    }
    every = [{"optimizer": each, "repeats": 1, **options} for options in cases.values() for each in OPTIMIZERS]
    figures = iter(least(*every, rounds=1))
    for name in cases:
        print_row(name, *("{compile:.1f}, {again:.0f}".format(**next(figures)) for _ in OPTIMIZERS))


def growth():
    print_head("ten times the", *(f"{each}: time, peak memory" for each in OPTIMIZERS))
    cases = {
        "restarts (10,000 to 100,000, d = 10)": ("restarts", {"restarts": 10_000, "dim": 10}),
        "dimension (1,000 to 10,000)": ("dim", {"dim": 1000, "restarts": 8, "steps": 50}),
        "dimension (10,000 to 100,000)": ("dim", {"dim": 10_000, "steps": 40}),
        "steps (1,000 to 10,000)": ("steps", {"steps": 1000, "restarts": 8, "dim": 10}),
    }
    for name, (grown, options) in cases.items():
        cells = []
        for optimizer in OPTIMIZERS:
            sizes = ({**options, "optimizer": optimizer, grown: factor * options[grown]} for factor in (1, 10))
            small, large = least(*sizes, rounds=2)
            cells.append(f"{large['warm'] / small['warm']:.1f} x, {large['peak'] / small['peak']:.1f} x")
        print_row(name, *cells)


def large_model():
    ratios = apart(large_step, dim=10_000_000)
    print("One step of fd_dfd at d = 10 million, 64 samples, batch_size=2, in multiples of the parameters' bytes:")
    print(f"{ratios['planned']:.1f} in XLA's plan, {ratios['measured']:.1f} more peak memory in the process")


def two_cores():
    print_head("two cores against one", "speed")
    for optimizer, steps in zip(OPTIMIZERS, (2000, 40), strict=True):
        options = {"optimizer": optimizer, "restarts": 256, "steps": steps, "repeats": 5}
        one, two = least({"cores": 1, **options}, {"cores": 2, **options}, rounds=2)
        print_row(optimizer, f"{one['warm'] / two['warm']:.2f} x")


if __name__ == "__main__":
    tables = {table.__name__: table for table in (compile_times, growth, large_model, two_cores)}
    if sys.argv[1:2] in (["case"], ["large_step"]):
        print(json.dumps(globals()[sys.argv[1]](**json.loads(sys.argv[2]))))
    else:
        print_setup()
        for name in sys.argv[1:] or tables:
            tables[name]()
            print()
