"""The default optimizer as people call it: with no target, on clusters, and under noise that samples do not share."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jfddfd
from jfddfd import Status, host_objective, minimize, problems

pytestmark = pytest.mark.slow


def test_a_funnel_ends_when_annealings_agree_unless_a_budget_is_given(x64):
    funnel = problems.funnel("ripple_rot", 10)
    results = [minimize(funnel, np.zeros(10), sigma=2.0, key=key) for key in range(5)]
    assert all(each.success and each.fun < 1e-12 for each in results)
    assert np.median([each.nfev for each in results]) < 6000
    assert "searches from different starts agree" in results[0].message
    assert minimize(funnel, np.zeros(10), sigma=2.0, max_evals=12_000).nfev > 11_000


def cluster(x):
    atoms, (first, second) = x.reshape(-1, 3), np.triu_indices(13, 1)
    attraction = jnp.sum((atoms[first] - atoms[second]) ** 2, axis=1) ** -3
    return 4 * jnp.sum(attraction**2 - attraction)


def gas(seed):
    return np.random.default_rng(seed).uniform(-1.2, 1.2, 39)


def test_a_small_budget_ends_at_a_minimum(x64):
    """Nine runs in ten do, and rounding decides which. Most of the rest have found a lower basin too late."""
    results = [minimize(cluster, gas(seed), max_evals=10_000) for seed in range(16)]
    assert sum(each.fun < -35 and np.abs(jax.grad(cluster)(each.x)).max() < 0.05 for each in results) >= 10


def test_hopping_with_gradients_finds_the_lowest_cluster(x64):
    """Nearly nine runs in ten do."""
    gradient = jax.grad(cluster)
    ends = [minimize(cluster, gas(seed), jac=gradient, max_evals=3000).fun for seed in range(12)]
    assert np.sum(np.isclose(ends, -44.3268, rtol=1e-5)) >= 7


def test_a_budget_that_interrupts_an_annealing_ends_with_a_descent():
    """The annealing's best sample is at about 35 by then."""
    funnel = host_objective(problems.funnel("rastrigin", 10))
    assert max(minimize(funnel, np.zeros(10), sigma=2.0, max_evals=700, key=key).fun for key in range(4)) < 15


def test_restarts_list_their_distinct_minima():
    def heights(p):
        x, y = p["x"], p["y"]
        return -((x**2 + y - 11) ** 2) - (x + y**2 - 7) ** 2

    starts = dict(zip("xy", np.random.default_rng(0).uniform(-5, 5, (2, 32)).astype(np.float32), strict=True))
    local = jfddfd.adaptive_fd_dfd(0.3, attempts=False)
    result = minimize(heights, {"x": 0.0, "y": 0.0}, starts=starts, optimizer=local, maximize=True)
    minima = result.minima()
    np.testing.assert_allclose(np.sort(minima.x["x"]), [-3.7793, -2.8051, 3, 3.5844], atol=1e-3)
    assert minima.count.sum() == 32 and minima.fun[0] == result.fun
    assert result.minima(by="fun").count.tolist() == [32]
    with pytest.raises(ValueError, match="`by`"):
        result.minima("value")


def test_a_flat_minimum_is_one_and_wells_of_nearly_equal_depth_are_two(x64):
    starts, local = np.linspace(-1.2, 1.2, 12)[:, None], jfddfd.adaptive_fd_dfd(0.1, attempts=False)

    def minima(apart, tilt, by):
        def fun(x, apart, tilt):
            return 1 + (x[0] ** 2 - apart) ** 2 + tilt * x[0]

        return minimize(fun, [0.0], args=(apart, tilt), starts=starts, optimizer=local).minima(by)

    assert minima(0.0, 0.0, "x").count.tolist() == [12]
    np.testing.assert_allclose(minima(1.0, 1e-6, "fun").x, [[-1], [1]], atol=1e-5)


def test_a_guessed_radius_that_smooths_a_periodic_function_flat_costs_a_few_steps():
    def energy(x):
        return np.sum(1 - np.cos(2 * x) * np.cos(2 * np.roll(x, 1)))

    def error(seed):
        rng = np.random.default_rng(seed)
        noisy = host_objective(lambda x: energy(x) + 0.3 * rng.normal())
        return np.abs(minimize(noisy, rng.uniform(-4, 4, 16), noisy=True, max_evals=2000).x)

    # Every minimum lies where each sine of 2 x is 0, and elsewhere its mean square is a half.
    assert np.median([np.mean(np.sin(2 * error(seed)) ** 2) for seed in range(5)]) < 0.15


def test_ties_among_wins_and_losses_are_no_convergence():
    def run(seed):
        rng = np.random.default_rng(seed)
        loses = host_objective(lambda x: int(rng.random() > 0.3 * np.exp(-np.sum((x - 1) ** 2) / 2)))
        return minimize(loses, [0.0, 0.0], bounds=(-3, 3), max_evals=5000, noisy=True)

    results = list(map(run, range(5)))
    assert [each.status for each in results] == [Status.MAX_EVALS] * 5
    assert np.median([np.linalg.norm(each.x - 1) for each in results]) < 0.4


@pytest.mark.parametrize("wrap", [lambda run: run, jax.jit], ids=["plain", "jit"])
def test_under_noise_fun_is_an_average_with_its_standard_error(wrap):
    def noisy(x, key):
        return jnp.sum((x - 1) ** 2) + jax.random.normal(key)

    result = wrap(lambda x0: minimize(noisy, x0, sigma=1.0, max_evals=5000, restarts=16, tol=1e-2))(jnp.zeros(2))
    assert 0.07 < np.sqrt(np.mean(result.restarts.fun**2)) < 0.2
    assert float(re.search(r"standard error of (\d\.\d+)", result.message)[1]) == pytest.approx(1 / 8, rel=0.3)
