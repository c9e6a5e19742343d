"""The default optimizer's method for networks and large noisy problems."""

import dataclasses

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import bowl, train

import jfddfd
from jfddfd import Status, minimize
from jfddfd._solvers import scales
from jfddfd._space.layout import Layout

DIM = 40
ZEROS = np.zeros(DIM, np.float32)
LAYERS = (ZEROS[:4], ZEROS[4:].reshape(6, 6))
TEACHER = np.random.default_rng(0).normal(size=(40, 3)).astype(np.float32)


def network(width):
    random = np.random.default_rng(1)
    first, second = (random.normal(size=shape) / shape[0] ** 0.5 for shape in ((40, width), (width, 3)))
    return jax.tree.map(jnp.float32, {"first": first, "bias": np.zeros(width), "second": second})


def logits_and_labels(params, key, rows):
    inputs = jax.random.normal(key, (rows, 40))
    return jnp.tanh(inputs @ params["first"] + params["bias"]) @ params["second"], (inputs @ TEACHER).argmax(1)


def loss(params, key):
    logits, labels = logits_and_labels(params, key, 32)
    return -jnp.mean(jax.nn.log_softmax(logits)[jnp.arange(32), labels])


def accuracy(params):
    logits, labels = logits_and_labels(params, jax.random.key(9), 1000)
    return np.mean(logits.argmax(1) == labels)


def shaped(layers, weights, noise, ceiling, wall, penalty, key):
    """A bowl with noise of each sample's own, a plateau at `ceiling`, and `penalty` where x[0] passes `wall`."""
    x = jnp.concatenate([leaf.ravel() for leaf in layers])
    own = jax.random.fold_in(key, jnp.sum(jax.lax.bitcast_convert_type(x, jnp.uint32)))
    value = jnp.minimum(jnp.sum(weights * (x - 1) ** 2), ceiling) + noise * jax.random.normal(own)
    return jnp.where(x[0] > wall, penalty, value)


def solve(weights=1.0, noise=0.0, ceiling=np.inf, wall=np.inf, penalty=0.0, sigma=1.0, max_evals=20_000):
    """All of these share one compilation."""
    args = jax.tree.map(np.float32, (weights + ZEROS, noise, ceiling, wall, penalty))
    result = minimize(shaped, LAYERS, args=args, sigma=sigma, max_evals=max_evals)
    return dataclasses.replace(result, x=np.concatenate([leaf.ravel() for leaf in result.x]))


@pytest.mark.slow
def test_a_network_learns_with_no_sigma_from_low_rank_directions():
    start = network(128)
    result = minimize(loss, start, max_evals=8000)
    assert accuracy(start) < 0.5 < 0.8 < accuracy(result.x)
    assert 8000 - 25 <= result.nfev <= 8000
    # A step along dense directions would move the matrix in all 40 of its dimensions, and 24 of rank one cannot.
    later = minimize(loss, start, max_steps=1, state=result.state).x
    singular = np.linalg.svd(later["first"] - result.x["first"], compute_uv=False)
    assert singular[24] < 0.05 * singular[0]


def test_a_network_learns_in_a_loop_of_ones_own():
    params, _ = train(jfddfd.adaptive_fd_dfd(), loss, network(8), 400)
    assert accuracy(params) > 0.8


@pytest.mark.slow
def test_the_error_falls_with_the_budget():
    small, large = (bowl(solve(noise=1.0, max_evals=budget).x) for budget in (5000, 100_000))
    assert large < small / 2 < 0.5


@pytest.mark.parametrize("sigma", [1e-5, 1e3])
def test_a_sigma_that_is_far_off_is_corrected(sigma):
    assert bowl(solve(sigma=sigma).x) < 1e-3


def test_each_coordinate_learns_its_scale():
    assert bowl(solve(weights=np.logspace(0, 4, DIM), max_evals=40_000).x) < 0.1


@pytest.mark.parametrize("penalty", [np.nan, np.finfo(np.float32).max])
def test_failed_samples_do_not_hide_the_others_order(penalty):
    assert bowl(solve(weights=1e-3, wall=1.1, penalty=penalty).x) < 1e-3


def test_a_plateau_is_searched():
    assert bowl(solve(weights=np.arange(DIM) < 2, ceiling=1.0, sigma=1e-3).x[:2]) < 1e-3


def test_values_that_tell_nothing_end_the_run_where_it_began():
    for result, status in ((solve(weights=0.0), Status.FLAT), (solve(weights=np.nan), Status.NOT_FINITE)):
        assert (result.status, result.nit) == (status, 100)
        np.testing.assert_array_equal(result.x, ZEROS)


def test_pure_noise_does_not_carry_the_radius_off():
    # Half the samples succeed, which alone would widen it e-fold every 33 steps.
    assert solve(weights=0.0, noise=1.0).state.opt_state.sigma < 10


def test_bounds_hold_even_a_huge_sigma():
    bounds = (-1, np.tile([0.5, 2], 70))
    result = minimize(lambda x, key: bowl(x), np.zeros(140), sigma=1e3, bounds=bounds, max_evals=40_000)
    np.testing.assert_allclose(result.x, np.tile([0.5, 1], 70), atol=0.01)


@pytest.mark.parametrize(
    ("params", "options", "chosen"),
    [
        (np.zeros(129), {"value_fn": lambda x, key: 0.0}, True),
        (np.zeros(128), {"value_fn": lambda x, key: 0.0}, False),
        (LAYERS, {"value_fn": lambda x, key: 0.0}, True),
        (LAYERS, {"value_fn": lambda x: 0.0}, False),
        ((ZEROS[:7], np.zeros((5, 5))), {"value_fn": lambda x, key: 0.0}, False),
        (np.zeros((20, 20)), {}, False),
        (np.zeros((20, 20)), {"sampler": "low_rank", "rank": 2}, True),
        (network(8), {}, True),
        (network(8), {"metric": "diagonal"}, False),
        (network(8), {"attempts": True}, False),
    ],
)
def test_when_a_loop_gets_this_method(params, options, chosen):
    assert ("fade" in jax.eval_shape(jfddfd.adaptive_fd_dfd(**options).init, params).memory) == chosen


def test_each_leaf_has_a_radius_of_its_own_size():
    def radii(*sizes):
        leaves = [np.full(100, size, np.float32) for size in sizes]
        return np.array(scales.leaf_radii(leaves, Layout.of(leaves)))

    # 400 coordinates halve the radius. Zeros take the others' mean size, or 1 if all are zeros.
    chex.assert_trees_all_close(radii(2e30, -4e30, 0, 0), np.float32([1e30, 2e30, 1.5e30, 1.5e30]), rtol=1e-5)
    chex.assert_trees_all_close(radii(0, 0, 0, 0), np.full(4, 0.5, np.float32))
