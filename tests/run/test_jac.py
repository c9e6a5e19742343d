"""`jac`: the descents use the user's gradient, and a wrong one does no harm."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from scipy.optimize import rosen, rosen_der

import jfddfd
from jfddfd import host_objective, minimize
from jfddfd.problems import rosenbrock

pytestmark = pytest.mark.slow

START = np.zeros(30)
solve = functools.partial(minimize, x0=START, target=1e-10, max_evals=1000)


@pytest.mark.parametrize("form", ["function", "pair", "host", "host pair"])
def test_a_thousand_evaluations_solve_what_takes_ten_thousand_without(form, x64):
    fun, jac = {
        "function": (rosenbrock, jax.grad(rosenbrock)),
        "pair": (jax.value_and_grad(rosenbrock), True),
        "host": (host_objective(rosen), rosen_der),
        "host pair": (host_objective(lambda x: (rosen(x), list(rosen_der(x)))), True),
    }[form]
    result = solve(fun, jac=jac)
    assert result.success and 100 < result.njev < result.nfev
    np.testing.assert_allclose(result.x, 1, atol=1e-4)


def test_scipy_passes_its_jac_on_and_every_call_counts():
    calls = []
    result = scipy.optimize.minimize(
        lambda x: calls.append("value") or rosen(x),
        START,
        jac=lambda x: calls.append("gradient") or rosen_der(x),
        method=jfddfd.scipy_method,
        options={"maxfev": 1500},
    )
    assert result.fun < 1e-8
    assert (calls.count("value"), calls.count("gradient")) == (result.nfev, result.njev)
    assert result.nfev <= 1500


@pytest.mark.parametrize("limit", [{"max_evals": 3000}, {}], ids=["budget", "none"])
def test_a_jax_objective_is_evaluated_as_often_as_is_counted(limit, x64):
    calls = []

    def fun(x):
        jax.debug.callback(lambda _: calls.append(1), x)
        return jnp.sum(jnp.arange(1, 31) * (x - 1) ** 2)

    for jac in (None, lambda x: 2 * jnp.arange(1, 31) * (x - 1)):
        calls.clear()
        result = minimize(fun, START, jac=jac, **limit)
        jax.effects_barrier()
        assert result.fun < 1e-12 and len(calls) == result.nfev


def test_under_jit_with_a_tree_bounds_restarts_and_problems():
    def gain(p, center):
        return -jnp.sum(jnp.arange(1, 41) * (p["a"] - center) ** 2) - (p["b"] - 3) ** 2

    def run(centers):
        start = {"a": jnp.zeros(40), "b": 0.0}
        options = {"bounds": (-2, 2), "restarts": 2, "maximize": True, "max_evals": 400, "in_axes": 0}
        return minimize(gain, start, args=(centers,), jac=jax.grad(gain), **options)

    result = jax.jit(run)(jnp.array([0.5, -1.0]))
    np.testing.assert_allclose(result.x["a"], np.repeat([[0.5], [-1]], 40, axis=1), atol=5e-3)
    np.testing.assert_array_equal(result.x["b"], 2)
    assert np.all(result.njev > 20) and np.all(result.restarts.nfev <= 400)


def test_a_host_gradient_works_under_jit_and_a_wrong_one_is_named_there(x64):
    def run(factor):
        fun = host_objective(lambda x, factor: rosen(x))
        return solve(fun, args=(factor,), jac=lambda x, factor: factor * rosen_der(x))

    assert jax.jit(run)(1.0).success
    with pytest.warns(UserWarning, match="`jac` contradicts"):
        jax.block_until_ready(jax.jit(run)(-1.0))
        jax.effects_barrier()


@pytest.mark.parametrize(
    "wrong",
    [lambda x: -rosen_der(x), lambda x: 2 * rosen_der(x), lambda x: rosen_der(x) + (x[0] > 0.9)],
    ids=["sign", "size", "near the minimum"],
)
def test_a_gradient_that_contradicts_the_values_is_set_aside(wrong):
    with pytest.warns(UserWarning, match="`jac` contradicts"):
        result = minimize(host_objective(rosen), np.zeros(3), jac=wrong)
    assert result.success and result.fun < 1e-12


def test_a_kink_or_a_nan_is_no_contradiction():
    def cone(x):
        return np.sum(np.abs(x - 0.3)) + np.linalg.norm(x) / 2

    with np.errstate(invalid="ignore"):
        jac = lambda x: np.sign(x - 0.3) + x / np.linalg.norm(x) / 2  # noqa: E731
        result = minimize(host_objective(cone), np.zeros(3), jac=jac)
    np.testing.assert_allclose(result.x, 0.3, atol=1e-6)


@pytest.mark.parametrize("wrap", [lambda fun: fun, host_objective], ids=["JAX", "host"])
def test_bad_forms_are_refused(wrap):
    with pytest.raises(ValueError, match=r"`jac` must return a gradient of shape \(3,\).*shape \(2,\)"):
        minimize(wrap(rosenbrock), np.zeros(3), jac=lambda x: x[1:])
    with pytest.raises(TypeError, match=r"must return \(value, gradient\)"):
        minimize(wrap(rosenbrock), np.zeros(3), jac=True)
    with pytest.raises(TypeError, match="`jac` must be a function"):
        minimize(wrap(rosenbrock), np.zeros(3), jac="2-point")


def test_without_a_descent_no_gradient_is_taken():
    result = minimize(jax.value_and_grad(rosenbrock), np.ones(2) / 2, jac=True, optimizer=jfddfd.fd_dfd(), target=0.1)
    assert result.success and result.njev == 0
