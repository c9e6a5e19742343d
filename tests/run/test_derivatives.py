"""Derivatives of the answer, against those of problems whose answer is known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint
from support import FD_DFD

import jfddfd

pytestmark = pytest.mark.slow


def minimum(a, **options):
    """At (a^2, a^3), with the value a."""

    def fun(x):
        return (x[0] - a**2) ** 2 + (x[1] - a * x[0]) ** 2 + a

    return jfddfd.minimize(fun, jnp.zeros(2), **{"optimizer": FD_DFD} | options)


def test_both_modes_and_second_derivatives_of_what_is_closed_over(x64):
    def answer(a):
        result = minimum(a)
        return jnp.append(result.x, result.fun)

    def derivatives(a):
        return jax.jacfwd(answer)(a), jax.jacrev(answer)(a), jax.hessian(answer)(a)

    forward, backward, second = jax.jit(jax.vmap(derivatives))(jnp.array([0.5, 1.0]))
    np.testing.assert_allclose([forward, backward], [[[1, 0.75, 1], [2, 3, 1]]] * 2, atol=1e-5)
    np.testing.assert_allclose(second, [[2, 3, 0], [2, 6, 0]], atol=1e-5)


def test_outside_jit_with_restarts_maximize_and_aux():
    def summary(a):
        options = {"optimizer": FD_DFD, "restarts": 2, "maximize": True, "has_aux": True}
        result = jfddfd.minimize(lambda x, a: (2 * a * x - x**2, 5 * x), 0.0, args=(a,), **options)
        return jnp.array([result.x, result.fun, result.aux, result.restarts.x.sum()])

    np.testing.assert_allclose(jax.jacfwd(summary)(1.5), [1, 3, 5, 2], atol=1e-2)


def test_a_coordinate_on_a_bound_follows_the_bound(x64):
    def answer(a, wall):
        result = minimum(a, bounds=(-1, jnp.array([wall, 5])))
        return jnp.append(result.x, result.fun)

    by_a, by_wall = jax.jit(jax.jacfwd(answer, (0, 1)))(1.0, 0.5)
    np.testing.assert_allclose([by_a, by_wall], [[0, 0.5, 3], [1, 1, -1]], atol=1e-5)


def test_integers_and_masked_leaves_stay_put(x64):
    def answer(a, frozen):
        def fun(p):
            return (p["whole"] - a) ** 2 + (p["free"] - a * p["whole"] - p["frozen"]) ** 2

        whole, moves = {"whole": True, "free": False, "frozen": False}, {"whole": True, "free": True, "frozen": False}
        start = {"whole": 0.0, "free": 0.0, "frozen": frozen}
        x = jfddfd.minimize(fun, start, integrality=whole, optimizer=jfddfd.fd_dfd(mask=moves)).x
        return jnp.array([x["whole"], x["free"], x["frozen"]])

    np.testing.assert_allclose(jax.jit(jax.jacfwd(answer, (0, 1)))(1.1, 0.3), [[0, 1, 0], [0, 1, 1]], atol=1e-6)


def test_every_field_of_a_fit_has_its_derivative(x64):
    t = np.linspace(0, 3, 20)
    y = 2 * t**1.5 + 0.1 * np.random.default_rng(0).normal(size=20)

    def fields(tilt):
        fit = jfddfd.least_squares(
            lambda p, t, y: p[0] * t ** p[1] - y, [1.0, 1], args=(t, y + tilt * t), bounds=(0.5, 4)
        )
        return jnp.hstack([fit.x, fit.cost, fit.fun, fit.jac.ravel(), fit.covariance.ravel(), fit.stderr])

    expected = (fields(1e-3) - fields(-1e-3)) / 2e-3
    np.testing.assert_allclose(jax.jacfwd(fields)(0.0), expected, rtol=1e-3, atol=1e-4)


def test_a_kink_gives_nan_and_not_zero():
    def answer(a):
        return jfddfd.minimize(lambda x: jnp.abs(x - a) + 0.1 * x**2, 0.0, optimizer=FD_DFD).x

    with pytest.warns(UserWarning, match="no smooth minimum"):
        assert np.isnan(jax.grad(answer)(1.0))


@pytest.mark.parametrize("option", [{"constraints": lambda x: x}, {"noisy": True}, {"history": True}])
def test_what_is_not_supported_is_named(option):
    with pytest.raises(NotImplementedError, match=f"`{next(iter(option))}`"):
        jax.eval_shape(jax.grad(lambda a: minimum(a, **option).fun), 1.0)


def test_so_is_a_host_objective():
    fun = jfddfd.host_objective(lambda x, a: (x - a) ** 2)
    with pytest.raises(NotImplementedError, match="`host_objective`"):
        jax.eval_shape(jax.grad(lambda a: jfddfd.minimize(fun, 0.0, args=(a,), optimizer=FD_DFD).x), 1.0)


def slope(fun, a, x0=0.0, mode=jax.grad, **options):
    """Of the answer to `fun(x, a)`."""
    return mode(lambda a: jfddfd.minimize(fun, x0, args=(a,), **{"optimizer": FD_DFD} | options).x)(a)


def kinked(x, a):
    return jnp.abs(x - a[0]) * a[1] + 0.1 * ((x - a[2]) / a[3]) ** 2


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_a_kink_is_told_from_a_smooth_minimum_in_any_units_and_bounds(unit):
    def slopes(weight):
        a = jnp.array([unit, weight / unit, 2 * unit, unit])
        return slope(kinked, a, 0.5 * unit, optimizer=None, bounds=(-1e4 * unit, 1e4 * unit))

    assert slopes(0.01)[2] == pytest.approx(1, abs=1e-3)
    with pytest.warns(UserWarning, match="no smooth minimum"):
        assert np.isnan(slopes(1.0)).all()


def test_a_run_that_has_not_converged_has_no_derivative():
    def fun(x, a):
        return jnp.cosh(x - a)

    assert slope(fun, 1.0) == pytest.approx(1, abs=1e-3)
    assert slope(fun, 1.0, max_steps=100, optimizer=jfddfd.fd_dfd(decay=0.95)) == pytest.approx(1, abs=1e-3)
    for options in ({"max_steps": 3}, {"target": 100.0, "x0": -5.0, "optimizer": jfddfd.fd_dfd(sigma=0.1)}):
        with pytest.warns(UserWarning, match="no smooth minimum"):
            assert np.isnan(slope(fun, 1.0, **options))


def test_along_a_flat_direction_only_the_value_has_a_derivative():
    def answer(a):
        return jfddfd.minimize(lambda x: (x[0] * x[1] - a) ** 2 + a**2, jnp.array([1.0, 1.5]))

    assert jax.grad(lambda a: answer(a).fun)(2.0) == pytest.approx(4, rel=1e-2)
    with pytest.warns(UserWarning, match="no smooth minimum"):
        assert np.isnan(jax.grad(lambda a: answer(a).x[0])(2.0))


def test_beside_an_infinite_slope_on_a_bound():
    def fun(x, a):
        return (x[0] - a) ** 2 + (1 + x[0]) * jnp.sqrt(x[1])

    slopes = slope(fun, 2.0, jnp.ones(2), jax.jacfwd, optimizer=None, bounds=(0, 5))
    np.testing.assert_allclose(slopes, [1, 0], atol=1e-2)


@jax.custom_vjp
def square(x):
    return x**2


square.defvjp(lambda x: (x**2, x), lambda x, cotangent: (2 * x * cotangent,))


def with_a_while_loop(x, a):
    return jax.lax.while_loop(lambda c: c[0] < 2, lambda c: (c[0] + 1, c[1] * (x - a)), (0, 1.0))[1]


def with_an_ode(x, a):
    end = odeint(lambda y, t, rate: rate * y, 1.0, jnp.array([0.0, 1.0]), x, rtol=1e-5, atol=1e-5)[-1]
    return (end - jnp.exp(a)) ** 2


@pytest.mark.parametrize(
    ("fun", "mode"),
    [(lambda x, a: square(x - a), jax.jacfwd), (with_a_while_loop, jax.grad), (with_an_ode, jax.grad)],
    ids=["custom_vjp", "while_loop", "odeint"],
)
def test_through_what_has_only_one_of_jaxs_modes(fun, mode):
    assert slope(fun, 0.5, mode=mode, optimizer=jfddfd.fd_dfd(decay=0.9)) == pytest.approx(1, abs=1e-2)


def test_one_problem_of_a_batch_spoils_no_others_gradient():
    def total(gain, rows, weights):
        result = jfddfd.minimize(lambda x, row: (gain * x - row) ** 2, 0.5, args=(rows,), in_axes=0, optimizer=FD_DFD)
        return jnp.sum(jnp.where(weights > 0, weights * result.x, 0))

    rows, gradients = jnp.array([1.0, jnp.nan, 3.0]), jax.grad(total, (0, 1))
    by_gain, by_rows = gradients(1.0, rows, jnp.array([1.0, 0.0, 1.0]))
    np.testing.assert_allclose([by_gain, *by_rows], [-4, 1, 0, 1], atol=1e-3)
    with pytest.warns(UserWarning, match="no smooth minimum"):
        by_gain, by_rows = jax.block_until_ready(gradients(1.0, rows, jnp.ones(3)))
    np.testing.assert_allclose([by_gain, *by_rows], [np.nan, 1, np.nan, 1], atol=1e-3)
