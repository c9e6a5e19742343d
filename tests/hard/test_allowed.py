"""What JAX and its neighbours allow in a function is allowed in an objective."""

from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from flax import nnx
from shifting import compare, normal
from support import FD_DFD, sphere, train

import jfddfd
from jfddfd import minimize
from jfddfd._directions.low_rank import interpreter

X = np.zeros(3, np.float32)


def test_the_gradient_of_a_complex_function_is_jaxs_and_the_optimizers_descend():
    def fun(z):
        return jnp.sum(jnp.abs(z - 1 - 2j) ** 2)

    z = jnp.zeros(2, jnp.complex64)
    np.testing.assert_allclose(jax.jit(jfddfd.grad(fun, key=0, num_samples=8000))(z), jax.grad(fun)(z), atol=0.3)
    np.testing.assert_allclose(train(FD_DFD, fun, z, 300)[0], 1 + 2j, atol=0.01)


class Tied(nnx.Module):
    def __init__(self):
        self.first = self.second = nnx.Linear(1, 1, use_bias=False, rngs=nnx.Rngs(0))

    def loss(self):
        return sphere(self.first.kernel[...] - 1) + sphere(self.second.kernel[...] - 3)


def test_a_layer_with_two_names_stays_one_layer():
    model = minimize(Tied.loss, Tied(), optimizer=FD_DFD).x
    assert model.first is model.second
    np.testing.assert_allclose(model.first.kernel[...], 2, atol=2e-3)
    with pytest.warns(UserWarning, match="a layer under two names"):
        FD_DFD.update(None, FD_DFD.init(model), model, value_fn=Tied.loss)


def test_grad_of_a_while_loop_under_the_losss_own_vmap():
    rng = np.random.default_rng(0)
    weights, rows = 0.2 * normal(rng, 16, 16), normal(rng, 4, 16)

    def loss(weights):
        def repeated(row, times):
            return jax.lax.while_loop(lambda c: c[0] < times, lambda c: (c[0] + 1, c[1] @ weights), (0, row))[1]

        return jnp.sum(jax.vmap(repeated)(rows, jnp.array([1, 1, 2, 2])))

    exact = jax.grad(lambda weights: jnp.sum(rows[:2] @ weights) + jnp.sum(rows[2:] @ weights @ weights))(weights)
    estimate = jax.jit(jfddfd.grad(loss, key=0, num_samples=8000))(weights)
    assert np.corrcoef(exact.ravel(), estimate.ravel())[0, 1] > 0.9


@pytest.mark.parametrize(
    "fault",
    [
        mock.patch.dict(interpreter._RULES, dot_general=mock.Mock(side_effect=KeyError)),
        mock.patch.object(interpreter, "dce_jaxpr", side_effect=KeyError),
    ],
    ids=["rule", "interpreter"],
)
def test_what_the_interpreter_cannot_follow_is_formed(fault):
    rng = np.random.default_rng(0)
    rows = normal(rng, 4, 16)
    with fault:
        assert len(compare(lambda weights: rows @ weights, normal(rng, 16, 16))) == 1


def test_an_index_may_be_padding():
    index = jnp.array([0, 1, 2, 3])
    result = minimize(lambda x: sphere(jnp.where(index < 3, x[index] - 1, 0)), X, optimizer=FD_DFD)
    np.testing.assert_allclose(result.x, 1, atol=1e-3)


def test_a_sharding_constraint_under_a_mesh():
    def fun(x):
        return sphere(jax.lax.with_sharding_constraint(x - 1, jax.P("rows")))

    with jax.set_mesh(jax.make_mesh((3,), ("rows",), (jax.sharding.AxisType.Auto,))):
        np.testing.assert_allclose(minimize(fun, X, optimizer=FD_DFD).x, 1, atol=1e-3)
        np.testing.assert_allclose(train(FD_DFD, fun, X, 300)[0], 1, atol=1e-2)


def test_an_objective_may_read_a_reference():
    goal = jax.new_ref(jnp.ones(3))
    for answer in (1, 2):
        goal[...] = jnp.full(3, answer, jnp.float32)
        np.testing.assert_allclose(minimize(lambda x: sphere(x - goal[...]), X, optimizer=FD_DFD).x, answer, atol=1e-3)
    np.testing.assert_allclose(train(FD_DFD, lambda x: sphere(x - goal[...]), X, 300)[0], 2, atol=1e-2)


@pytest.mark.parametrize(
    "options",
    [
        {"maxiter": np.inf, "maxfev": np.inf, "disp": 0},
        {"seed": np.random.default_rng(0), "disp": None},
        {"seed": np.random.RandomState(0), "maxiter": None},
        {"rng": np.random.SeedSequence(0)},
    ],
)
@pytest.mark.slow
def test_scipys_ways_to_write_options(options):
    result = scipy.optimize.minimize(lambda x: np.sum((x - 1) ** 2), X, method=jfddfd.scipy_method, options=options)
    assert result.success
    np.testing.assert_allclose(result.x, 1, atol=1e-6)
