"""Derivatives of the answer, against those of problems whose answer is known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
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
