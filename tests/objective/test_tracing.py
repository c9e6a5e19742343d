"""Each call solves the problem as it is then, and finds its program by what was traced."""

import dataclasses
import functools
import gc
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from support import FD_DFD, sphere

import jfddfd
from jfddfd import minimize

pytestmark = pytest.mark.slow

X = np.zeros(3, np.float32)


@dataclasses.dataclass(eq=False)
class Model:
    goal: object

    def loss(self, x):
        return sphere(x - self.goal)


def in_a_loop(model):
    return lambda x: jax.lax.scan(lambda total, entry: (total + (entry - model.goal) ** 2, None), 0.0, x)[0]


# From a model, the objective and its `args`.
HOLDERS = {
    "method": lambda model: (model.loss, ()),
    "closure": lambda model: (lambda x: sphere(x - np.full(3, model.goal)), ()),
    "object in args": lambda model: (lambda x, model: model.loss(x), (model,)),
    "partial": lambda model: (functools.partial(Model.loss, model), ()),
    "inner loop": lambda model: (in_a_loop(model), ()),
    "host": lambda model: (jfddfd.host_objective(lambda x: np.sum((x - model.goal) ** 2)), ()),
}


@pytest.mark.parametrize("holder", HOLDERS)
def test_a_changed_object_is_solved_as_it_is_now(holder):
    model = Model(1.0)
    fun, args = HOLDERS[holder](model)
    for model.goal in (1.0, 5.0):
        np.testing.assert_allclose(minimize(fun, X, args=args, optimizer=FD_DFD).x, model.goal, atol=1e-4)


def test_data_that_changed_in_place_is_read_again():
    array, table = np.ones(3, np.float32), pd.DataFrame({"goal": np.ones(3, np.float32)})
    calls = [(lambda x: sphere(x - array), ()), (lambda x, table: sphere(x - table["goal"].to_numpy()), (table,))]
    for goal in (1.0, 5.0):
        array[:], table.loc[:, "goal"] = goal, np.float32(goal)
        for fun, args in calls:
            np.testing.assert_allclose(minimize(fun, X, args=args, optimizer=FD_DFD).x, goal, atol=1e-4)


def test_a_new_lambda_with_new_data_and_an_equal_optimizer_does_not_compile(compilations):
    def solve(goal, wrap):
        data = np.full(3, goal, np.float32)
        fun = wrap(lambda x: jnp.sum(jax.nn.softplus(goal * (x - data) ** 2)))
        return minimize(fun, X, optimizer=optax.chain(jfddfd.fd_dfd(), optax.scale(1.0))).x

    for wrap in (lambda fun: fun, jax.jit):
        solve(1.0, wrap)
        compilations.clear()
        np.testing.assert_allclose(solve(2.0, wrap), 2, atol=1e-2)
        assert compilations == []


@pytest.mark.parametrize("wrap", [lambda fun: fun, jax.jit, jfddfd.host_objective], ids=["plain", "jit", "host"])
def test_no_dead_closure_keeps_its_data_alive(wrap):
    def solve():
        data = np.ones(7, np.float32) if wrap is jfddfd.host_objective else jnp.ones(7)
        return minimize(wrap(lambda x: ((x - data) ** 2).sum()), np.zeros(7), optimizer=FD_DFD), weakref.ref(data)

    result, data = solve()
    gc.collect()
    assert data() is None
    np.testing.assert_allclose(result.x, 1, atol=1e-4)


def test_a_changed_optimizer_record_or_factory_is_read_again():
    now, upper = types.SimpleNamespace(rate=0.0, scale=0.0, label=1.0), np.full(3, 0.5)
    opt = optax.chain(
        jfddfd.fd_dfd(lambda _: now.rate, bounds=(None, upper)), optax.scale_by_schedule(lambda _: now.scale)
    )

    def moved():
        told, _ = jfddfd.tell(opt, opt.init(X), X, np.arange(21.0))
        result = minimize(Model(1.0).loss, X, optimizer=opt, record=lambda x: now.label * x[0] ** 0, max_steps=300)
        assert result.history.record.max() == now.label
        return bool(np.any(told)), round(float(result.history.sigma[0, 0] * result.state.x.max()), 2)

    assert moved() == (False, 0)
    now.rate, now.scale, now.label = 0.4, 1.0, 2.0
    assert moved() == (True, 0.5)
    upper[:] = 0.25
    assert moved() == (True, 0.25)

    def factory(decay):
        return jfddfd.fd_dfd(now.rate, decay=decay)

    for now.rate in (0.4, 0.0):
        swept = jfddfd.sweep(Model(1.0).loss, X, factory, {"decay": [0.95]}, restarts=2, target=1e-6)
        assert swept.success_rate == (now.rate > 0)


def test_outside_jit_an_objective_may_branch_on_its_other_arguments():
    def loss(x, sign):
        return sphere(x - 1) if jnp.sum(sign) > 0 else sphere(x + 1)

    updates, _ = FD_DFD.update(None, FD_DFD.init(X), X, value_fn=loss, sign=jnp.ones(2))
    assert updates.sum() > 0


def test_the_arrays_of_an_objective_that_is_a_pytree_are_traced():
    fun = jax.tree_util.Partial(lambda table, x: table[jnp.argmax(x)] + sphere(x), np.array([1.0, 0.0, 2.0]))
    result = minimize(fun, X, optimizer=FD_DFD)
    assert (np.argmax(result.x), result.fun) == (1, pytest.approx(0, abs=0.1))
