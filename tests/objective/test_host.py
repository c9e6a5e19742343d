"""Objectives outside JAX: `host_objective`."""

import concurrent.futures
import threading

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import FD_DFD, HASTY, Recorded, bowl, train

from jfddfd import host_objective, least_squares, minimize


@pytest.mark.parametrize(("vectorized", "workers"), [(False, 1), (True, 3)])
def test_called_exactly_nfev_times_and_never_for_a_finished_restart(vectorized, workers):
    fun = Recorded()
    objective = host_objective(fun, vectorized, workers)
    result = minimize(objective, [0, 0], optimizer=FD_DFD, restarts=4, target=1e-3, batch_size=8, bounds=(-1, 1.1))
    assert len(set(result.restarts.nit.tolist())) > 1
    assert len(fun.points) == result.nfev
    assert -1 <= np.min(fun.points) <= np.max(fun.points) <= 1.1
    assert result.fun == objective(result.x) <= 1e-3


@pytest.mark.slow
def test_a_float64_simulator_keeps_its_precision_and_its_arguments():
    def simulator(x, center, label):
        assert label == {"name": "kept"}
        return 1e3 + np.sum((x["a"] - center) ** 2) * 1e12

    options = {"args": (np.float64(0.1234567890123), {"name": "kept"})}
    first = minimize(host_objective(simulator), {"a": np.zeros(2)}, max_steps=3, **options)
    result = minimize(host_objective(simulator), {"a": np.zeros(2)}, state=first.state, **options)
    np.testing.assert_allclose(result.x["a"], 0.1234567890123, atol=1e-11, rtol=0)
    assert not jax.config.read("jax_enable_x64")


def test_workers_run_at_the_same_time_and_any_pool_serves():
    meeting = threading.Barrier(3, timeout=60)

    def needs_company(x):
        meeting.wait()
        return np.sum(x**2)

    points = jnp.arange(6.0)[:, None]
    with concurrent.futures.ThreadPoolExecutor(3) as pool:
        for workers in (3, pool):
            np.testing.assert_array_equal(
                jax.vmap(host_objective(needs_company, workers=workers))(points), points[:, 0] ** 2
            )


@pytest.mark.parametrize("error", [ZeroDivisionError("mine"), KeyboardInterrupt()])
def test_the_users_exception_surfaces_at_once(error):
    calls = []

    def failing(x):
        calls.append(x)
        if len(calls) == 100:
            raise error
        return np.sum(x**2)

    with pytest.raises(type(error)) as raised:
        minimize(host_objective(failing), [1, 1], optimizer=FD_DFD)
    assert raised.value is error
    assert len(calls) == 100


def test_a_wrong_value_is_shown():
    with pytest.raises(TypeError, match=r"one real number, got an array of shape \(2,\)"):
        minimize(host_objective(lambda x: x), [1, 1], optimizer=FD_DFD)


def test_in_a_jitted_loop_with_extra_arguments_and_a_key():
    keys = set()

    def loss(x, center, key):
        keys.add(tuple(key))
        return np.sum((x - center) ** 2)

    x = jnp.zeros(3)
    chex.assert_trees_all_close(
        train(FD_DFD, host_objective(loss), x, 20, center=x + 1)[0], train(FD_DFD, bowl, x, 20)[0], rtol=0, atol=1e-4
    )
    assert len(keys) == 20


def test_a_float32_loop_warns_when_it_drops_digits():
    with pytest.warns(RuntimeWarning, match="float32 cannot tell"):
        jax.block_until_ready(train(FD_DFD, host_objective(lambda x: 1e12 + x.sum()), jnp.zeros(2), 1))


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_masked_value_is_a_failed_evaluation(vectorized):
    def fun(x):
        return np.ma.masked_where(x[..., 0] < -0.5, 1 + np.sum((x - 1) ** 2, axis=-1))[()]

    result = minimize(host_objective(fun, vectorized, workers=-1), [0, 0], optimizer=HASTY)
    np.testing.assert_allclose([*result.x, result.fun], 1, atol=1e-6)


@pytest.mark.parametrize("workers", [1, 2])
def test_subnormal_numbers_are_not_flushed(workers):
    def fun(x):
        return np.sum((x - 1) ** 2) if np.float64(1e-300) * 1e-15 > 0 else 7.0

    assert minimize(host_objective(fun, workers=workers), [0, 0], optimizer=HASTY).fun < 1e-20
    np.testing.assert_array_equal(jax.jit(jax.vmap(host_objective(fun, workers=workers)))(jnp.ones((2, 2))), 0)


def test_fixed_leaves_reach_it_as_they_are():
    def fun(p):
        assert p["name"] == "kept"
        return np.sum((p["x"] - p["goal"]) ** 2, axis=-1)

    for vectorized in (False, True):
        x0 = {"x": np.zeros(2), "goal": np.array([1, 2]), "name": "kept"}
        np.testing.assert_allclose(minimize(host_objective(fun, vectorized), x0, optimizer=HASTY).x["x"], [1, 2])


@pytest.mark.parametrize("start", [3.0, -0.2], ids=["defined at the start", "not there"])
def test_one_nan_in_place_of_the_constraints_marks_a_failed_point(start):
    def limits(x):
        return np.nan if x[0] < 0 else np.array([1 - x[0], 2 - x[1]])

    result = minimize(host_objective(lambda x: x @ x), [start, 3.0], constraints=limits, max_evals=3000)
    np.testing.assert_allclose(result.x, [1, 2], atol=1e-2)


def test_so_does_one_in_place_of_the_residuals():
    fit = least_squares(host_objective(lambda p: np.nan if p[0] > 1.5 else p - [1, 2, 3]), np.zeros(3))
    np.testing.assert_allclose(fit.x, [1, 2, 3])


def test_constraints_that_change_in_number_are_refused():
    with pytest.raises(ValueError, match="They gave 2 at `x0`, and now 1"):
        minimize(host_objective(lambda x: x @ x), [3.0, 3.0], constraints=lambda x: -x[: 1 + (x[0] == 3)])
