"""`adaptive_fd_dfd(track=True)` follows a minimum that moves."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import bowl, step

import jfddfd


def follow(opt, fun, params, steps):
    """The parameters and the radius after each step. `fun` takes the `time`."""

    def one(carry, time):
        params, state = step(opt, fun, *carry, time=time)
        return (params, state), (params, state.sigma)

    return jax.lax.scan(one, (params, opt.init(params)), jnp.arange(steps, dtype=jnp.float32))[1]


@pytest.mark.parametrize("bounds", [None, (-5.0, 5.0)])
def test_it_follows_a_jump_after_a_long_rest_and_then_a_drift(bounds):
    def center(time):
        drift = jnp.sin(jnp.maximum(time - 99_500, 0) / 100 + jnp.arange(8.0))
        return jnp.where(time < 99_000, 0, 3 * drift)

    def fun(x, time):
        # No value can be compared with that of another step.
        return (2 + jnp.sin(time)) * jnp.sum((x - center(time)) ** 2) + jnp.cos(time)

    path, radii = follow(jfddfd.adaptive_fd_dfd(num_samples=20, track=True, bounds=bounds), fun, jnp.ones(8), 100_000)
    errors = np.abs(path - jax.vmap(center)(jnp.arange(100_000.0))).max(axis=1)
    assert errors[500:99_000].max() < 0.05 and errors[99_060:99_500].max() < 0.1 and errors[99_500:].max() < 0.5
    assert radii.min() > 1e-4 and radii.max() < 10


@pytest.mark.parametrize("fun", [lambda x, time: 1.0, lambda x, time: jnp.nan, lambda x, time: x[0]])
def test_the_radius_does_not_run_away_without_a_minimum(fun):
    path, radii = follow(jfddfd.adaptive_fd_dfd(track=True), fun, jnp.zeros(3), 2000)
    assert np.isfinite(path).all() and radii.min() > 1e-4 and radii.max() <= 50


@pytest.mark.parametrize("num_samples", [1, 5, 400])
def test_robots_with_trees_and_failed_rollouts(num_samples, strict):
    def solve(key, goal):
        def fun(p, time):
            return jnp.where(p["gain"] < -0.5, jnp.nan, bowl(jax.tree.map(lambda leaf: leaf + 1 - goal, p)))

        opt = jfddfd.adaptive_fd_dfd(num_samples=num_samples, bounds=(-1.0, 1.0), track=True, key=key)
        return follow(opt, fun, {"plan": jnp.zeros((4, 2)), "gain": jnp.float32(-0.6)}, 600)[0]["plan"][-1]

    plans = jax.vmap(solve)(jnp.arange(3), jnp.array([0.5, -0.2, 3.0]))
    np.testing.assert_allclose(plans, np.broadcast_to(np.array([0.5, -0.2, 1])[:, None, None], (3, 4, 2)), atol=0.05)


def test_bounds_give_each_coordinate_its_scale_and_sigma_can_be_set():
    widths, x = np.array([1e-3, 1.0, 1e3], np.float32), jnp.zeros(3)
    opt = jfddfd.adaptive_fd_dfd(bounds=(-widths, widths), track=True)
    path, _ = follow(opt, lambda x, time: bowl(2 * x / widths), x, 100)
    np.testing.assert_allclose(path[-1], widths / 2, rtol=0.01)
    narrow = jfddfd.ask(opt, optax.tree.set(opt.init(x), sigma=30.0), x)
    assert 15 < np.median(np.abs(narrow[:, 2])) < 45


def test_chunks_change_nothing_and_minimize_uses_its_budget():
    whole, chunked = (jfddfd.adaptive_fd_dfd(track=True, batch_size=size) for size in (None, 10))
    paths = [follow(opt, lambda x, time: bowl(x), jnp.zeros(6), 3)[0] for opt in (whole, chunked)]
    np.testing.assert_allclose(*paths, atol=1e-5)
    result = jfddfd.minimize(bowl, jnp.zeros(3), optimizer=whole, max_evals=5000)
    assert result.status == jfddfd.Status.MAX_EVALS and result.fun < 1e-4


def test_it_declines_the_settings_of_other_searches():
    with pytest.raises(ValueError, match="`track` takes no `attempts`"):
        jfddfd.adaptive_fd_dfd(track=True, attempts=True)
