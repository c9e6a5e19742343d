"""Each search runs alone, in a portfolio that holds no other."""

from unittest import mock

import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import bowl, train

import jfddfd
from jfddfd._solvers.portfolio import choice
from jfddfd._solvers.portfolio.searches.smoothness import is_rugged

LISTED = choice.searches


def alone(name, fun, steps, **options):
    """The best point of three coordinates."""
    with mock.patch.object(choice, "searches", lambda *arguments: {name: LISTED(*arguments)[name]}):
        _, state = train(jfddfd.adaptive_fd_dfd(attempts=True, **options), fun, jnp.zeros(3), steps)
    return optax.tree.get(state, "best")


def test_the_descent_follows_a_valley():
    np.testing.assert_allclose(alone("descent", jfddfd.problems.rosenbrock, 80), 1, atol=1e-3)


def test_annealing_sees_through_ripples():
    best = alone("annealing", lambda x: jfddfd.problems.revised_rastrigin(x - 1.3), 300, sigma=2.0)
    np.testing.assert_allclose(best, 1.3, atol=1e-3)


def test_evolution_finds_a_deceptive_basin():
    def schwefel(x):
        return -jnp.sum(x * jnp.sin(jnp.sqrt(jnp.abs(x))))

    np.testing.assert_allclose(alone("evolution", schwefel, 600, sigma=250.0, bounds=(-500, 500)), 420.97, atol=1)


def test_enumeration_sees_every_point():
    needle = alone("enumeration", lambda x: jnp.sign(bowl(x - 2)), 5, bounds=(0, 3), integrality=True)
    np.testing.assert_array_equal(needle, 3)


@pytest.mark.parametrize(
    ("fun", "expected"),
    [
        (lambda t: 1e6 * t**2, False),
        (lambda t: np.exp(20 * t), False),
        (lambda t: np.abs(t - 0.4), False),
        (lambda t: 100 * t**2 + 0.01 * np.sin(30 * t), True),
    ],
    ids=["a parabola", "an exponential", "a kink", "faint ripples"],
)
def test_the_smoothness_test_tells_ripples_from_any_smooth_slope(fun, expected):
    assert is_rugged(fun(np.linspace(0, 1, 15, dtype=np.float32)), eps=1.2e-7) == expected
