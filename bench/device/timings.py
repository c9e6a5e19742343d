"""The main jobs, to be timed. Each gives a title, its runs with the baseline first, and the work in each run."""

import functools
import importlib.util

import jax
import jax.numpy as jnp
import numpy as np

import jfddfd
from bench.common import objective_alone
from bench.device.answers import decay, decays
from jfddfd.problems import sphere

SAMPLES, DIM, STEPS = 20, 100, 200
WIDTH, LAYERS, ROWS, TRAINING_SAMPLES = 512, 4, 8, 128


def is_installed(package):
    return importlib.util.find_spec(package) is not None


def sweeps(scale):
    restarts, evals = 256 * scale, SAMPLES * STEPS
    ours = functools.partial(jfddfd.minimize, sphere, jnp.ones(DIM), restarts=restarts)
    runs = {
        "the objective alone": objective_alone(sphere, jnp.ones((restarts * SAMPLES, DIM)), STEPS),
        "`fd_dfd`": functools.partial(ours, optimizer=jfddfd.fd_dfd(num_samples=SAMPLES), max_evals=evals),
        "the default optimizer": functools.partial(ours, max_evals=evals, target=-1),
    }
    work = {name: run().nfev for name, run in list(runs.items())[1:]}
    if is_installed("evosax"):
        from bench.speed.sweeps import evosax_sweep

        keys = jax.random.split(jax.random.key(0), restarts)
        for name in ("Open_ES", "CR_FM_NES"):
            runs[f"evosax's {name}"] = functools.partial(evosax_sweep(name, SAMPLES, DIM, STEPS), keys)
    return f"An evaluation in {restarts:,} restarts, d = {DIM}", runs, dict.fromkeys(runs, restarts * evals) | work


def fits(scale):
    count = 1024 * scale
    t, y = map(jnp.asarray, decays(count))
    ours = functools.partial(jfddfd.least_squares, decay, jnp.ones(2), args=(t, y), in_axes=(None, 0))
    repeats = int(np.mean(ours().nfev))

    def costs(y):
        def evaluate(_, last):
            return jax.vmap(lambda shift, y: jnp.sum(decay(jnp.ones(2) + 1e-9 * shift, t, y) ** 2))(last, y)

        return jax.lax.fori_loop(0, repeats, evaluate, y[:, 0])

    runs = {f"the objective alone, {repeats} times": functools.partial(jax.jit(costs), y), "`least_squares`": ours}
    if is_installed("optimistix"):
        import optimistix

        def one(y):
            solver = optimistix.LevenbergMarquardt(rtol=1e-5, atol=1e-5)
            return optimistix.least_squares(lambda p, y: decay(p, t, y), solver, jnp.ones(2), y, throw=False).value

        runs["Optimistix's Levenberg-Marquardt, from one start"] = functools.partial(jax.jit(jax.vmap(one)), y)
    return f"One of {count:,} fits of a decay", runs, dict.fromkeys(runs, count)


def training(scale):
    del scale
    weights = list(jax.random.normal(jax.random.key(0), (LAYERS, WIDTH, WIDTH)) / WIDTH**0.5)
    batches = jax.random.normal(jax.random.key(1), (TRAINING_SAMPLES, ROWS, WIDTH))

    def loss(weights, rows):
        return jnp.mean(functools.reduce(lambda rows, matrix: jnp.tanh(rows @ matrix), weights, rows) ** 2)

    def step(weights, rows, key):
        grads = jfddfd.grad(loss, key=key, num_samples=TRAINING_SAMPLES)(weights, rows)
        return jax.tree.map(lambda matrix, grad: matrix - 0.01 * grad, weights, grads)

    runs = {
        "the objective alone": functools.partial(jax.jit(jax.vmap(loss, (None, 0))), weights, batches),
        "`grad`, with low-rank directions": functools.partial(jax.jit(step), weights, batches[0], jax.random.key(2)),
    }
    title = f"A training step of {TRAINING_SAMPLES} samples, {LAYERS * WIDTH**2:,} weights"
    return title, runs, dict.fromkeys(runs, 1)


TIMINGS = sweeps, fits, training
