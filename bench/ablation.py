"""What each rule of the default optimizer is worth: one figure that it serves, with the rule and without.

python bench/ablation.py [MODULE or MODULE.CONSTANT ...]
"""

import functools
import importlib
import sys
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from cases import cost, error_under_noise, schwefel
from common import FIRST_SEED, expected_cost, print_head, print_row, print_setup

import jfddfd
from jfddfd import _compile


@functools.cache
def evaluations(name, dim=10, sigma=2.0, **options):
    def measure():
        seeds = range(FIRST_SEED, FIRST_SEED + (20 if dim <= 10 else 3))
        return f"{cost(name, dim, seeds, sigma, **options)[0]:,.0f}"

    return f"evaluations: {name}, d = {dim}, sigma {sigma:g}" + ", bounded" * ("box" in options), measure


@functools.cache
def noise(budget, lopsided=0.0):
    title = f"error under noise after {budget:,}" + ", lopsided" * (lopsided > 0)
    return title, lambda: f"{error_under_noise(budget, FIRST_SEED, 20, lopsided):.1e}"


def _network_from_zeros():
    inputs = jnp.asarray(np.random.default_rng(0).normal(size=(256, 7)))

    def loss(x, rows):
        outputs = jnp.tanh(rows @ x[:140].reshape(7, 20)) @ x[140:]
        return jnp.mean((outputs - jnp.sin(rows[:, 0]) - rows[:, 1] * jnp.abs(rows[:, 2])) ** 2)

    def minibatch_loss(x, key):
        return loss(x, inputs[jax.random.randint(key, (16,), 0, 256)])

    answers = jfddfd.minimize(minibatch_loss, np.zeros(160), sigma=0.5, restarts=10, max_evals=20_000, key=FIRST_SEED)
    return f"{np.median([loss(x, inputs) for x in answers.restarts.x]):.3f}"


def _model_fit():
    times, upper = np.linspace(0, 1, 60), np.array([5, 5, 5, 50, 2, 60.0])

    def model(p):
        return p[0] * jnp.exp(-p[1] * times) + p[2] * jnp.exp(-p[3] * times) + p[4] * jnp.cos(p[5] * times)

    def misfit(p):
        return jnp.mean((model(p) - model([2, 1, 3, 15, 0.4, 33])) ** 2)

    starts = np.random.default_rng(FIRST_SEED).uniform(0, upper, (64, 6))
    runs = jfddfd.minimize(misfit, starts[0], starts=starts, bounds=(0, upper), target=1e-3, key=FIRST_SEED).restarts
    return f"{expected_cost(runs.nfev, runs.success):,.0f}"


def _restarts(fun, x0, target, **options):
    runs = jfddfd.minimize(fun, x0, target=target, restarts=16, max_evals=100_000, key=FIRST_SEED, **options).restarts
    return f"{expected_cost(runs.nfev, runs.success):,.0f}"


def _schwefel():
    return _restarts(schwefel, np.zeros(10), 1e-6, bounds=(-500, 500))


def _valley():
    times = np.linspace(3, 6, 40)

    def misfit(p):
        return jnp.mean((p[0] * (times + p[1]) ** -p[2] - 4e4 * (times + 30) ** -1.6) ** 2)

    return _restarts(misfit, np.array([3e4, 40, 1.3]), 1e-12)


def _plateau():
    times = np.linspace(5, 80, 14)

    def model(p):
        return p[0] - p[1] * jnp.exp(-p[2] * times ** p[3])

    return _restarts(
        lambda p: jnp.mean((model(p) - model([70, 62, 1e-4, 2.4])) ** 2), np.array([10, 200, 1e-3, 8]), 1e-12
    )


FIT = "evaluations: fitting two decays and an oscillation", _model_fit
NETWORK = "loss: a network of 160 weights, from zeros, on minibatches", _network_from_zeros
SCHWEFEL = "evaluations: Schwefel's function, d = 10, bounded", _schwefel
VALLEY = "evaluations: fitting a power law", _valley
PLATEAU = "evaluations: fitting a growth curve from afar", _plateau

# Each constant, the value that turns its rule off, and the figure.
RULES = {
    "method._MOST_EVOLVED_DIM": (0, SCHWEFEL),
    "schedule._MOST_CHARGE": (0.5, SCHWEFEL),
    "schedule._LEAST_CHARGE": (4.0, evaluations("lopsided Rastrigin")),
    "schedule._HEAD_START": (1.0, evaluations("lopsided")),
    "schedule._CAREFUL_LENGTH": (1.0, evaluations("lopsided")),
    "schedule._SWEEPS": (1e9, VALLEY),
    "schedule._VALLEY_CHARGE": (1.0, VALLEY),
    "schedule._POLISH_SHARE": (1e-9, FIT),
    "schedule._FORESIGHT": (1e30, FIT),
    "plan._WIDENING": (1.0, evaluations("rastrigin")),
    "plan._MOST_HALVINGS": (0, evaluations("lopsided Rastrigin")),
    "polish._SELF_SCALING": (0.0, VALLEY),
    "polish._DAMPING": (1e-9, VALLEY),
    "population._TOURNAMENT": (1, SCHWEFEL),
    "population._LEARNING": (0.0, SCHWEFEL),
    "scales._MISTAKE": (1.0, PLATEAU),
    "anneal._BOWL_GROWTH": (0.0, evaluations("Griewank", sigma=0.02)),
    "anneal._FIRST_ROOM": (1e6, evaluations("growing", sigma=0.1, box=2.5)),
    "fit._LOG_OFFSET": (1e6, evaluations("ripple squared")),
    "fit._TIED": (0.0, NETWORK),
    "descent._OVERSHOOT": (0.0, evaluations("different powers")),
    "descent._SMOOTH_STRIDE": (0.0, evaluations("Griewank", 2, sigma=0.02)),
    "descent._ANNEALING": (0.0, evaluations("rastrigin")),
    "descent._LEAST_UNCERTAINTY": (1e-32, evaluations("stairs", sigma=200.0)),
    "descent._AGREEMENT": (0.0, evaluations("Rosenbrock")),
    "descent._WIDENING": (0.0, evaluations("stairs", 200, sigma=0.02)),
    "descent._SMOOTH_WIDENING": (0.0, evaluations("sharp ridge")),
    "descent._PATH_RATE": (0.0, evaluations("Rosenbrock")),
    "descent._EVEN_ENOUGH": (1e-9, evaluations("Ackley")),
    "descent._CAREFUL_JITTER": (0.7, evaluations("lopsided")),
    "descent._CROWDED_DIM": (1e9, evaluations("lopsided", 300, budget=4_000_000)),
    "descent._NOISY_FORGETTING": (1.0, noise(1_000_000)),
    "descent._FADING": (0.0, noise(1_000_000, 3.0)),
    "metric._FULL_RATE": (0.0, evaluations("skewed")),
    "metric._AXIS_RATE": (0.0, evaluations("scaled", 100)),
    "monitor.HOPELESS": (0.0, FIT),
    "monitor._DIVE_RATE": (0.0, noise(10_000)),
}


def without(constant, value, measure):
    module, name = constant.split(".")
    with mock.patch.object(importlib.import_module(f"jfddfd._methods.adaptive.{module}"), name, value):
        jax.clear_caches()
        _compile.forget()
        return measure()


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print_setup()
    rules = {name: rule for name, rule in RULES.items() if name.startswith(tuple(sys.argv[1:]) or "")}
    usual = {title: measure() for title, measure in dict.fromkeys(figure for _, figure in rules.values())}
    print_head("constant", "figure", "with", "without")
    for constant, (value, (title, measure)) in rules.items():
        print_row(f"`{constant}`", title, usual[title], without(constant, value, measure))
