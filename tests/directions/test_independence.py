"""Restarts are independent: over many keys, the number that succeed is binomial."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from support import OPTIMIZERS, sphere

import jfddfd

pytestmark = pytest.mark.slow

KEYS, RESTARTS = 40, 16


def assert_binomial(successes):
    """`successes` is (keys, restarts). Coupled restarts make the counts vary more, and copies make them all alike."""
    counts, share = successes.sum(axis=1), successes.mean()
    assert 0.2 < share < 0.8
    dispersion = np.sum((counts - counts.mean()) ** 2) / (successes.shape[1] * share * (1 - share))
    assert 1e-4 < scipy.stats.chi2.sf(dispersion, len(counts) - 1) < 1 - 1e-4


def rugged(x, weight):
    return weight * jfddfd.problems.revised_rastrigin(x[:1]) + jfddfd.problems.revised_rastrigin(x[1:])


# The optimizers share their samplers, so the first of each kind takes every dimension, and the others one each.
DIMS = (1, 31, 32, 130, 1000)
CASES = [(name, "mirrored", dim) for name in ("fd_dfd", "adaptive_fd_dfd") for dim in DIMS] + [
    ("fd_dfd", "gaussian", 32),
    ("fd_dfd", "random_halton", 31),
    ("scale_by_fd_dfd", "mirrored", 130),
    ("rad", "mirrored", 1000),
    ("adaptive_fd_dfd", "random_halton", 1),
]


@pytest.mark.parametrize(("name", "sampler", "dim"), CASES)
def test_successes_are_binomial_whichever_coordinates_decide(name, sampler, dim, request):
    if dim == 1000:
        request.getfixturevalue("optimized")
    opt = OPTIMIZERS[name](
        sampler=sampler, **({"attempts": False} if name == "adaptive_fd_dfd" else {"num_samples": 4})
    )
    run = {"optimizer": opt, "restarts": RESTARTS, "tile_size": RESTARTS, "max_steps": 5, "target": -1}
    ends = jax.jit(lambda weight, key: jfddfd.minimize(rugged, np.full(dim, 1.3), args=weight, key=key, **run).state.x)
    for weight in (1e6, 1.0):
        values = np.array([ends(weight, key) for key in range(KEYS)])
        values = jfddfd.problems.revised_rastrigin(values[..., : 1 if weight > 1 else dim])
        assert_binomial(values < np.median(values))


def test_a_sweep_that_one_coordinate_decides_is_not_all_or_nothing():
    def fun(x):
        return 1e4 * (x[0] ** 2 + jnp.sin(2.5 * jnp.pi * x[0]) ** 2) + sphere(x[1:])

    run = {"optimizer": jfddfd.fd_dfd(sigma=1, decay=0.8, num_samples=4), "restarts": 64, "max_steps": 60, "target": -1}
    ends = jax.jit(lambda key: jfddfd.minimize(fun, np.full(40, 1.3), key=key, **run).state.x[:, 0])
    assert_binomial(np.abs([ends(key) for key in range(KEYS)]) < 0.2)


@pytest.mark.parametrize("name", ["fd_dfd", "adaptive_fd_dfd"])
def test_halton_is_the_same_for_every_key(name):
    opts, x = [OPTIMIZERS[name](sampler="halton", key=key) for key in (0, 1)], jnp.zeros(3)
    chex.assert_trees_all_equal(*jax.jit(lambda: [jfddfd.ask(opt, opt.init(x), x) for opt in opts])())
