"""What each constant of the method for noise is worth, on problems like those that it was tuned on. Lower is better.

python -m bench.constants.learning_ablation [CONSTANT ...] [--cache FILE]
"""

import argparse
import functools
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jfddfd
from bench.common import cached, print_head, print_row, print_setup
from bench.training.learning import first_of, forward, network
from jfddfd._solvers import noise, scales

RUNS, LAYERS = 8, (np.zeros(4, np.float32), np.zeros((6, 6), np.float32))
TEACHER = np.random.default_rng(0).normal(size=(16, 4)).astype(np.float32) / 3


def _joined(layers):
    return jnp.concatenate([leaf.ravel() for leaf in layers])


def _own_noise(x, key):
    return jax.random.normal(jax.random.fold_in(key, jnp.sum(jax.lax.bitcast_convert_type(x, jnp.uint32))))


def _bowl(layers, weights, noise, ceiling, key):
    x = _joined(layers)
    return jnp.minimum(jnp.sum(weights * (x - 1) ** 2), ceiling) + noise * _own_noise(x, key)


def _waves(layers, noise, key):
    x = _joined(layers)
    return jnp.sum(1 + jnp.sin(x)) + noise * _own_noise(x, key)


def waves(noise=0.0):
    """The median value, without noise, of a sum of 40 sines. At a large radius all is chance, as in a network."""
    result = jfddfd.minimize(_waves, LAYERS, args=(np.float32(noise),), sigma=0.3, max_evals=10_000, restarts=RUNS)
    return np.median(jax.vmap(lambda layers: _waves(layers, 0.0, jax.random.key(0)))(result.restarts.x))


def bowl(weights=1.0, noise=0.0, ceiling=np.inf, sigma=1.0, evals=10_000, bounds=None):
    """The median value at the answer, without noise, of a bowl in 40 dimensions."""
    args = jax.tree.map(np.float32, (weights + np.zeros(40), noise, ceiling))
    x = jfddfd.minimize(_bowl, LAYERS, args=args, sigma=sigma, max_evals=evals, restarts=RUNS, bounds=bounds).restarts.x
    return np.median(np.sum(args[0] * (np.hstack([np.reshape(leaf, (RUNS, -1)) for leaf in x]) - 1) ** 2, axis=1))


def _misfit(layers, key, rows=16):
    inputs = jax.random.normal(key, (rows, 16))
    return jnp.mean((forward(layers, inputs) - jnp.sin(inputs @ TEACHER)) ** 2)


def student(sigma=None, evals=10_000, loop=False):
    """The median error of a 16-24-4 network that learns a function from minibatches."""
    start = network(jax.random.key(0), (16, 24, 4))

    def looped(key):
        opt = jfddfd.adaptive_fd_dfd(key=key, value_fn=_misfit)

        def step(_, carry):
            updates, state = opt.update(None, carry[1], carry[0])
            return optax.apply_updates(carry[0], updates), state

        return jax.lax.fori_loop(0, evals // 25, step, (start, opt.init(start)))[0]

    if loop:
        answers = jax.jit(jax.vmap(looped))(jnp.arange(RUNS))
    else:
        answers = jfddfd.minimize(_misfit, start, sigma=sigma, max_evals=evals, restarts=RUNS).restarts.x
    return np.median(jax.vmap(lambda layers: _misfit(layers, jax.random.key(1), 2000))(answers))


def _distance(policy, key, episodes=2):
    """From the ridge between two wells, on which a weak force must balance a ball."""

    def step(state, _):
        force = jnp.clip(forward(policy, state)[:, 0], -1, 1)
        place, speed = state.T
        speed += 0.06 * (8 * place * (1 - place**2) - 0.1 * speed + force)
        return jnp.stack([place + 0.06 * speed, speed], axis=1), jnp.abs(place)

    states = jax.random.uniform(key, (episodes, 2), minval=-1) * jnp.array([[1.5, 1]])
    return jax.lax.scan(step, states, length=150)[1].mean()


def control(cost, widths, runs):
    """The mean cost of the policies found, on new episodes."""
    starts = jax.vmap(lambda seed: network(jax.random.key(seed), widths, 0.1))(jnp.arange(runs))
    answers = jfddfd.minimize(cost, first_of(starts), starts=starts, sigma=0.5, max_evals=6000).restarts.x
    return np.mean(jax.vmap(lambda policy: cost(policy, jax.random.key(1), 64))(answers))


CASES = {
    "bowl": bowl,
    "bowl, `sigma=1e-5`": functools.partial(bowl, sigma=1e-5),
    "bowl, `sigma=1000` from a corner": functools.partial(bowl, sigma=1e3, bounds=(0, 1.5), evals=3000),
    "bowl in a plateau": functools.partial(bowl, weights=np.arange(40) < 2, ceiling=1.0, sigma=1e-3),
    "bowl, badly scaled": functools.partial(bowl, weights=np.logspace(0, 4, 40)),
    "bowl, own noise, 200,000 evaluations": functools.partial(bowl, noise=1.0, evals=200_000),
    "waves": waves,
    "waves, own noise": functools.partial(waves, noise=10.0),
    "student": student,
    "student, `sigma=10`": functools.partial(student, sigma=10.0),
    "student, in a loop": functools.partial(student, loop=True),
    "ridge": functools.partial(control, _distance, (2, 16, 1), 3 * RUNS),
}
# Each constant, a value that switches its rule off or is far from the chosen one, and a case that shows it.
CHANGES = [
    ("_STRIDE", 0.15, "ridge"),
    ("_STRIDE", 1.35, "student"),
    ("_FADING_STEPS", np.inf, "bowl, own noise, 200,000 evaluations"),
    ("_OPEN_FADING_STEPS", 1000, "student, in a loop"),
    ("_LAST_SPREAD", 0.0, "bowl, own noise, 200,000 evaluations"),
    ("_LAST_SPREAD", 1.0, "student"),
    ("_SUCCESS", 0.05, "student"),
    ("_SUCCESS", 0.4, "bowl, own noise, 200,000 evaluations"),
    ("_RADIUS_RATE", 0.0, "bowl"),
    ("_TETHER", 0.0, "waves, own noise"),
    ("_SCALE_RATE", 0.0, "bowl, badly scaled"),
    ("_SCALE_FORGETTING", 0.0, "bowl, own noise, 200,000 evaluations"),
    ("_EACH_SIDE", 1.0, "bowl, `sigma=1e-5`"),
    ("_STEEPNESS", 0.0, "waves"),
    ("_NARROWEST", 1.0, "student, `sigma=10`"),
    ("_ON_PLATEAU", 1.0, "bowl in a plateau"),
    ("_ROOM", np.inf, "bowl, `sigma=1000` from a corner"),
    ("_FULL_SIZE_DIM", 50_000, "student"),
    ("_FULL_SIZE_DIM", 0.05, "student"),
]


def changed(constant, value, case):
    jax.clear_caches()
    jfddfd._compile.forget()
    try:
        with mock.patch.object(noise if hasattr(noise, constant) else scales, constant, value):
            return float(CASES[case]())
    finally:
        jax.clear_caches()
        jfddfd._compile.forget()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("constants", nargs="*")
    parser.add_argument("--cache", help="a JSON file that keeps the results")
    options = parser.parse_args()
    print_setup()
    print_head("constant", "changed to", "case", "as it is", "changed")
    unchanged = functools.cache(lambda case: float(CASES[case]()))
    for constant, value, case in CHANGES:
        if constant in (options.constants or [constant]):
            before = cached(options.cache, case, unchanged, case)
            after = cached(options.cache, (constant, value, case), changed, constant, value, case)
            print_row(f"`{constant}`", f"{value:g}", case, f"{before:.2g}", f"{after:.2g}")


if __name__ == "__main__":
    main()
