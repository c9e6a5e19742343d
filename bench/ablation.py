"""What each rule of the default optimizer is worth: one figure that it serves, with the rule and without.

python bench/ablation.py [CONSTANT ...]
"""

import functools
import sys
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from cases import cost, error_under_noise
from common import FIRST_SEED, expected_cost, print_head, print_row, print_setup

import jfddfd
from jfddfd import _compile
from jfddfd._methods.adaptive import descent, fit, method, metric, monitor, plan

MODULES = (descent, fit, method, metric, monitor, plan)


@functools.cache
def evaluations(name, dim=10, sigma=2.0, **options):
    def measure():
        seeds = range(FIRST_SEED, FIRST_SEED + (40 if dim <= 10 else 8))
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


FIT = "evaluations: fitting two decays and an oscillation", _model_fit
NETWORK = "loss: a network of 160 weights, from zeros, on minibatches", _network_from_zeros

# Each constant, the value that turns its rule off, and the figure.
RULES = {
    "_LOG_OFFSET": (1e6, evaluations("ripple squared")),
    "_TIED": (0.0, NETWORK),
    "_OVERSHOOT": (0.0, evaluations("different powers")),
    "_SMOOTH_STRIDE": (0.0, evaluations("Griewank", 2, sigma=0.02)),
    "_ANNEALING": (0.0, evaluations("rastrigin")),
    "_LEAST_UNCERTAINTY": (1e-32, evaluations("stairs", sigma=200.0)),
    "_AGREEMENT": (0.0, evaluations("Rosenbrock")),
    "_WIDENING": (0.0, evaluations("stairs", 200, sigma=0.02)),
    "_SMOOTH_WIDENING": (0.0, evaluations("sharp ridge")),
    "_FULL_RATE": (0.0, evaluations("skewed")),
    "_AXIS_RATE": (0.0, evaluations("scaled", 100)),
    "_PATH_RATE": (0.0, evaluations("Rosenbrock")),
    "_EVEN_ENOUGH": (1e-9, evaluations("Ackley")),
    "_BOWL_GROWTH": (0.0, evaluations("Griewank", sigma=0.02)),
    "_FIRST_ROOM": (1e6, evaluations("growing", sigma=0.1, box=2.5)),
    "_WIDE": (1.0, evaluations("rastrigin")),
    "_CAREFUL_JITTER": (0.7, evaluations("lopsided")),
    "_CROWDED_DIM": (1e9, evaluations("lopsided", 300, budget=4_000_000)),
    "_SLOWING": (1.0, evaluations("lopsided Rastrigin", budget=300_000)),
    "_ESCAPE": (1.0, evaluations("Griewank")),
    "_SCOUT_SHARE": (0.0, evaluations("skewed Ackley")),
    "_CHASE": (1.0, FIT),
    "_HOPELESS": (0.0, FIT),
    "_DIVE_RATE": (0.0, noise(10_000)),
    "_NOISY_FORGETTING": (1.0, noise(1_000_000)),
    "_FADING": (0.0, noise(1_000_000, 3.0)),
}


def forget_programs():
    jax.clear_caches()
    _compile.forget()


def without(constant, value, measure):
    (module,) = (module for module in MODULES if hasattr(module, constant))
    with mock.patch.object(module, constant, value):
        forget_programs()
        return measure()


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print_setup()
    rules = {constant: RULES[constant] for constant in sys.argv[1:] or RULES}
    usual = {title: measure() for title, measure in {figure for _, figure in rules.values()}}
    print_head("constant", "figure", "with", "without")
    for constant, (value, (title, measure)) in rules.items():
        print_row(f"`{constant}`", title, usual[title], without(constant, value, measure))
