"""What is particular to fd_dfd, scale_by_fd_dfd and rad."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import bowl, scaled, train

import jfddfd

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("dim", [2, 10, 100])
def test_default_decay_solves_the_shifted_rastrigin_function(optimized, dim, dtype):
    problem = jfddfd.problems.funnel("ripple", dim, seed=100)
    with jax.enable_x64(dtype == np.float64):
        result = jfddfd.minimize(problem, np.zeros(dim, dtype), optimizer=jfddfd.fd_dfd(sigma=dim**0.5), restarts=20)
    errors = np.abs(np.asarray(result.restarts.x) - problem.optimum.astype(dtype)).max(axis=1)
    # In 100 dimensions a step is about a 30th of the error, and one below half a spacing is lost to rounding.
    assert np.mean(errors <= max(1e-10, 16 * np.finfo(dtype).eps)) >= 0.95


def test_scaling_the_estimate_gives_fd_dfd():
    x = jnp.zeros(5)
    chex.assert_trees_all_close(
        train(scaled(), bowl, x, 30)[0], train(jfddfd.fd_dfd(), bowl, x, 30)[0], rtol=0, atol=1e-5
    )


def test_schedules_set_the_radius_and_the_step_size():
    x, radius = jnp.zeros(3), optax.exponential_decay(2.0, 1, 0.9)
    scheduled, state = train(jfddfd.fd_dfd(optax.piecewise_constant_schedule(0.4, {10: 0.0}), radius), bowl, x, 25)
    chex.assert_trees_all_close(scheduled, train(jfddfd.fd_dfd(0.4, 2.0, 0.9), bowl, x, 10)[0], rtol=0, atol=1e-5)
    assert optax.tree.get(state, "sigma") == pytest.approx(2 * 0.9**25, rel=1e-5)


def test_a_pytree_of_radii_is_reported_as_one():
    x = {"a": jnp.zeros(2), "b": jnp.zeros(())}
    _, state = train(jfddfd.fd_dfd(sigma={"a": jnp.array([1.0, 2.0]), "b": 8.0}, decay=0.5), bowl, x, 3)
    chex.assert_trees_all_close(state.sigma, {"a": jnp.array([0.125, 0.25]), "b": 1.0}, rtol=0, atol=0)


def test_a_step_size_of_zero_leaves_every_bit():
    x = {"half": jnp.array([0.1, 3.0], jnp.float16), "brain": jnp.array([0.7], jnp.bfloat16), "full": jnp.array(0.3)}
    for bounds in (None, (0.0, 3.0)):
        chex.assert_trees_all_close(train(jfddfd.fd_dfd(0.0, bounds=bounds), bowl, x, 3)[0], x, rtol=0, atol=0)


def test_a_raw_estimate_survives_a_radius_that_underflows():
    x, state = train(jfddfd.fd_dfd(0.1, decay=0.8, normalize=False), bowl, jnp.zeros(2), 1000)
    assert state.sigma == 0
    np.testing.assert_allclose(x, 1, atol=1e-3)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("learning_rate", {"learning_rate": -1.0}),
        ("learning_rate", {"learning_rate": None}),
        ("decay", {"decay": 0.0}),
        ("decay", {"decay": 1.01}),
        ("decay", {"decay": [0.9, 0.8]}),
        ("baseline", {"baseline": "mean"}),
        ("normalize", {"normalize": "yes"}),
        ("num_samples", {"num_samples": 1, "baseline": "min", "sampler": "gaussian"}),
    ],
)
def test_bad_arguments_are_named(name, options):
    with pytest.raises((TypeError, ValueError), match=f"`{name}` must"):
        jfddfd.fd_dfd(**options)
