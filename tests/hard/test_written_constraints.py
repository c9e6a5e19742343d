"""Constraints as people write them."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import LinearConstraint
from support import FD_DFD, HASTY, sphere

from jfddfd import Status, host_objective, minimize

pytestmark = pytest.mark.slow

X = np.zeros(3, np.float32)
OPTIMIZERS = pytest.mark.parametrize("optimizer", [None, FD_DFD], ids=["default", "fd_dfd"])


@pytest.mark.parametrize("bounds", [(1e-9, 1), None])
def test_constraints_show_the_way_where_the_objective_fails(bounds):
    def minus_entropy(p):
        return jnp.where(p.sum() > 1, jnp.nan, jnp.sum(p * jnp.log(p)))

    result = minimize(minus_entropy, np.full(10, 0.5, np.float32), constraints=lambda p: p.sum() - 1, bounds=bounds)
    assert result.success
    np.testing.assert_allclose(result.x, 0.1, atol=2e-3)


@OPTIMIZERS
def test_a_root_that_is_undefined_outside_a_ball(optimizer):
    def fun(x):
        return x[0] - jnp.sqrt(1 - sphere(x - 3))

    result = minimize(fun, X, constraints=lambda x: sphere(x - 3) - 1, optimizer=optimizer)
    assert result.success
    np.testing.assert_allclose(result.x, [3 - 0.5**0.5, 3, 3], atol=5e-3)


def test_the_status_tells_a_failing_objective_from_constraints_that_cannot_be_met():
    def run(limit):
        return minimize(lambda x: jnp.nan * x[0], X, constraints=lambda x: sphere(x - 2) - limit, max_evals=3000)

    assert (run(1.0).status, run(-1.0).status) == (Status.NOT_FINITE, Status.INFEASIBLE)


@pytest.mark.parametrize("constant", [0.0, 1e9])
@OPTIMIZERS
def test_a_constant_objective_ends_soon_after_the_first_feasible_point(optimizer, constant):
    equalities = LinearConstraint([[1, 1, 1], [1, -1, 0]], [3, 1], [3, 1])
    result = minimize(lambda x: 0 * x[0] + constant, X, constraints=equalities, optimizer=optimizer)
    assert result.success
    np.testing.assert_allclose(equalities.A @ result.x, [3, 1], atol=1e-3)
    assert result.nfev < (2000 if optimizer is None else 12_000)


def test_a_constraint_may_fill_a_numpy_array_and_its_errors_come_through():
    def constraint(x):
        rows = np.empty(2)
        rows[0], rows[1] = 1 - x[0], 2 - x[1]
        return rows

    np.testing.assert_allclose(minimize(sphere, X, constraints=constraint, optimizer=FD_DFD).x, [1, 2, 0], atol=5e-3)

    def failing(x):
        if np.any(x):
            raise ZeroDivisionError
        return np.zeros(2)

    with pytest.raises(ZeroDivisionError):
        minimize(sphere, X, constraints=failing, optimizer=FD_DFD)


@pytest.mark.parametrize("wrap", [lambda fun: fun, host_objective], ids=["jax", "host"])
def test_a_linear_constraint_acts_on_the_flattened_leaves(wrap):
    fun, x0 = wrap(lambda x: (x["a"] ** 2).sum() + x["b"] ** 2), {"a": X[:2], "b": 0.0}
    result = minimize(fun, x0, constraints=LinearConstraint([1, 0, 2], 5, np.inf), optimizer=HASTY)
    np.testing.assert_allclose([*result.x["a"], result.x["b"]], [1, 0, 2], atol=5e-3)
    with pytest.raises(ValueError, match=r"`constraints` has a matrix of 2 columns.*x\['a'\]"):
        minimize(fun, x0, constraints=LinearConstraint([1, 2], 5, np.inf))
