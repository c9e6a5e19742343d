"""Warm speed beside evosax and beside the objective alone, here on one core.

taskset -c 0 python -m bench.speed.throughput
"""

import contextlib
import functools
import io
import itertools
import sys

import jax
import jax.numpy as jnp
import numpy as np

import jfddfd
from bench.common import objective_alone, print_head, print_row, print_setup, warm_seconds
from bench.speed.sweeps import evosax_sweep
from jfddfd.problems import sphere

RESTARTS, SAMPLES, DIM, STEPS = 256, 20, 100, 200
EVALS = SAMPLES * STEPS
PEERS = ("Open_ES", "SNES", "Sep_CMA_ES", "CR_FM_NES")
FD_DFD = jfddfd.fd_dfd(num_samples=SAMPLES)


def cheap_objective():
    ours = functools.partial(jfddfd.minimize, sphere, jnp.ones(DIM), restarts=RESTARTS)
    keys = jax.random.split(jax.random.key(0), RESTARTS)
    runs = {
        "fd_dfd": lambda: ours(optimizer=FD_DFD, max_steps=STEPS),
        "adaptive_fd_dfd": lambda: ours(max_evals=EVALS, target=-1),
        **{name: functools.partial(evosax_sweep(name, SAMPLES, DIM, STEPS), keys) for name in PEERS},
        "objective alone": objective_alone(sphere, jnp.ones((RESTARTS * SAMPLES // 8, DIM)), 8 * STEPS),
    }
    # The center's evaluation is not credited to fd_dfd, which makes 21 a step.
    evals = dict.fromkeys(runs, RESTARTS * EVALS) | {"adaptive_fd_dfd": runs["adaptive_fd_dfd"]().nfev}
    cost = {name: 1e9 * time / (evals[name] * DIM) for name, time in warm_seconds(runs, repeats=3).items()}
    print_head("sphere, float32", "ns for one coordinate of one sample")
    for name, nanoseconds in cost.items():
        print_row(name, f"{nanoseconds:.2f}")
    fastest = min(cost[name] for name in PEERS)
    print(f"\nOpen_ES / fd_dfd: {cost['Open_ES'] / cost['fd_dfd']:.1f}")
    print(f"evosax's fastest / fd_dfd: {fastest / cost['fd_dfd']:.1f}")
    print(f"CR_FM_NES / adaptive_fd_dfd: {cost['CR_FM_NES'] / cost['adaptive_fd_dfd']:.1f}")
    print(f"fd_dfd / objective alone: {cost['fd_dfd'] / cost['objective alone']:.1f}\n")


def costly_objective(restarts=8, steps=200):
    rng = np.random.default_rng(0)
    rows, labels = jnp.asarray(rng.normal(size=(256, 16)), jnp.float32), jnp.asarray(rng.normal(size=256), jnp.float32)

    def network(x):
        hidden = jnp.tanh(rows @ x[:512].reshape(16, 32) + x[512:544])
        return jnp.mean((hidden @ x[544:] - labels) ** 2)

    ours = functools.partial(jfddfd.minimize, network, jnp.zeros(576), restarts=restarts, max_steps=steps)
    runs = {"fd_dfd": lambda: ours(optimizer=FD_DFD), "adaptive_fd_dfd": ours}
    evals = {name: run().nfev for name, run in runs.items()}
    # The objective alone gets the batch size that suits it best, and its points stored first or not.
    variants = list(itertools.product((8, 21, 33, 64, 168), (lambda points: points, jax.lax.optimization_barrier)))
    for size, store in variants:
        points = jnp.asarray(rng.normal(size=(size, 576)), jnp.float32)
        repeats = evals["fd_dfd"] // size
        runs[size, store] = objective_alone(network, points, repeats, store)
        evals[size, store] = size * repeats
    cost = {name: 1e6 * time / evals[name] for name, time in warm_seconds(runs, repeats=8).items()}
    alone = min(cost[variant] for variant in variants)
    print_head("a 16-32-1 network on 256 rows", "microseconds an evaluation", "over the objective alone")
    for name, each in (("objective alone", alone), *((name, cost[name]) for name in ("fd_dfd", "adaptive_fd_dfd"))):
        print_row(name, f"{each:.1f}", f"{each / alone - 1:+.0%}")
    print()


def extras():
    def run(**options):
        with contextlib.redirect_stderr(io.StringIO()):
            return jfddfd.minimize(sphere, jnp.ones(DIM), optimizer=FD_DFD, restarts=RESTARTS, max_steps=800, **options)

    # One restart starts far away and the others at the target.
    starts = np.zeros((RESTARTS, DIM), np.float32)
    starts[0] = 100
    cases = {
        "nothing": {},
        "history": {"history": True},
        "progress": {"progress": True},
        "callback": {"callback": lambda progress: False},
        "time_limit": {"time_limit": 1e6},
        "255 of 256 restarts finished": {"starts": starts, "target": 0.0},
    }
    times = warm_seconds({name: functools.partial(run, **options) for name, options in cases.items()})
    print_head("with", "time, relative")
    for name, time in times.items():
        print_row(name, f"{time / times['nothing']:.2f}")


if __name__ == "__main__":
    print_setup("evosax")
    tables = {table.__name__: table for table in (cheap_objective, costly_objective, extras)}
    for name in sys.argv[1:] or tables:
        tables[name]()
