"""No tolerance, floor or radius assumes that numbers are near 1."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint
from support import FD_DFD, sphere

import jfddfd
from jfddfd import minimize

pytestmark = pytest.mark.slow

GOAL = np.float32([1.0, -2.0, 0.5])


@pytest.mark.parametrize(
    "fun", [lambda x: sphere(x * 1e9 - 1), jfddfd.host_objective(lambda x: sum((x * 1e9 - 1) ** 2))]
)
def test_an_equality_in_small_units_is_met(fun):
    result = minimize(fun, np.float32([1e-9, 1e-9]), constraints=LinearConstraint([1, 1], 4.7e-9, 4.7e-9))
    assert result.success
    np.testing.assert_allclose(np.sum(result.x), 4.7e-9, rtol=1e-4)
    np.testing.assert_allclose(result.x, 2.35e-9, rtol=2e-3)


def test_integers_meet_an_equality_exactly():
    total = LinearConstraint([1, 1], 10_000, 10_000)
    result = minimize(lambda x: sphere(x - 4000), [4000, 4000], integrality=True, constraints=total)
    assert result.success
    assert result.x.tolist() == [5000, 5000]


@pytest.mark.parametrize("optimizer", [None, FD_DFD], ids=["default", "fd_dfd"])
def test_an_equality_that_holds_at_zero_can_be_met(optimizer):
    equality = NonlinearConstraint(lambda x: x[0], 0, 0)
    result = minimize(lambda x: sphere(x - GOAL), np.ones(3, np.float32), constraints=equality, optimizer=optimizer)
    assert result.success
    np.testing.assert_allclose(result.x, [0, -2, 0.5], atol=3e-3)


@pytest.mark.parametrize("shape", [(3,), (16, 16)])
def test_grad_widens_a_sigma_below_the_spacing_and_says_so(shape):
    x = {"mass": jnp.full(shape, 1e6)}
    estimate = jfddfd.grad(lambda x: jnp.sum(jnp.sin((x["mass"] - 1e6) / 10)), key=0, num_samples=4000)
    with pytest.warns(UserWarning, match=r"spacing of float32 at x\['mass'\]"):
        eager = estimate(x)
    for gradient in (eager, jax.jit(estimate)(x)):
        assert gradient["mass"].mean() == pytest.approx(0.1, rel=0.15)


def test_what_a_dtype_cannot_hold_is_named():
    with pytest.warns(UserWarning, match=r"spacing of float32 at x\['b'\]"):
        jfddfd.fd_dfd(sigma=1e-3).init({"a": jnp.ones(2), "b": jnp.full(2, 1e6)})
    with pytest.warns(UserWarning, match=r"spacing of float32 at x,"):
        minimize(sphere, GOAL * 1e6, sigma=1e-3, max_steps=0)
    with pytest.warns(UserWarning, match=r"whole number only up to 16,777,216, and x\['n'\]"):
        jfddfd.fd_dfd(sigma=100.0, integrality=True).init({"n": 2**24 + 1})
    with pytest.warns(UserWarning, match="whole number only up to"):
        minimize(lambda x: sphere(x / 1e8 - 1), [1e6, 1e6], integrality=True)


def rescaled(value=1.0, length=1.0, limit=1.0, start=3.0, constraint=None, box=None):
    def fun(x):
        return value * (sphere(x / length - GOAL) + 0.1)

    def total(x):
        return limit * jnp.sum(x / length)

    lower = {None: None, "inequality": np.inf, "equality": 2 * limit}[constraint]
    constraints = constraint and NonlinearConstraint(total, 2 * limit, lower)
    bounds = box and (-box * length, box * length)
    result = minimize(fun, np.float32(start * length * np.array([1, 0.5, 2])), constraints=constraints, bounds=bounds)
    return result.success, np.asarray(result.x) / length, float(result.fun) / value


@pytest.mark.parametrize("factor", [1e-9, 1e9])
@pytest.mark.parametrize(
    "problem",
    [{}, {"start": 0.0}, {"start": 0.0, "box": 8.0}, {"constraint": "inequality"}, {"constraint": "equality"}],
    ids=str,
)
def test_rescaling_anything_rescales_the_answer(problem, factor):
    answer = GOAL + (2.5 / 3 if "constraint" in problem else 0)
    for name in ["value", "length", "limit"][: 2 + ("constraint" in problem)]:
        success, x, value = rescaled(**problem, **{name: factor})
        assert success, name
        np.testing.assert_allclose(x, answer, atol=5e-3, err_msg=name)
        assert value == pytest.approx(np.sum((answer - GOAL) ** 2) + 0.1, rel=1e-3), name


@pytest.mark.parametrize("length", [1e-9, 1e9])
def test_many_coordinates_in_any_units(length):
    result = minimize(lambda x: sphere(x / length - 2), np.full(130, length, np.float32), target=1e-3)
    assert result.success
    assert result.nfev < 20_000
