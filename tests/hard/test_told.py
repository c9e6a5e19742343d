"""Ask and tell accepts what `minimize` accepts."""

import chex
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from support import FD_DFD

import jfddfd
from jfddfd import ask, tell

X = np.zeros(3, np.float32)


def loop(opt, x, fun, steps):
    state = opt.init(x)
    for _ in range(steps):
        x, state = tell(opt, state, x, fun(ask(opt, state, x)))
    return x


@pytest.mark.parametrize("opt", [jfddfd.adaptive_fd_dfd(), optax.chain(jfddfd.scale_by_fd_dfd(), optax.sgd(0.2, 0.5))])
@pytest.mark.slow
def test_weakly_typed_parameters_stay_float32_when_told_float64(opt):
    x = loop(opt, jnp.full(2, 3.0), lambda points: ((np.asarray(points, np.float64) - 1) ** 2).sum(1), 60)
    assert x.dtype == np.float32
    np.testing.assert_allclose(x, 1, atol=0.1)


def tuning(x):
    return (np.asarray(x["n"]) - 7) ** 2 + (np.asarray(x["rate"]) - 0.1) ** 2


WHOLE = {"n": True, "rate": False}


@pytest.mark.parametrize(
    "opt",
    [
        jfddfd.adaptive_fd_dfd(integrality=WHOLE),
        optax.chain(jfddfd.scale_by_fd_dfd(integrality=WHOLE), optax.sgd(0.3, momentum=0.5)),
    ],
)
@pytest.mark.slow
def test_an_integer_that_integrality_names_varies(opt):
    x = loop(opt, {"n": 3, "rate": 0.5}, tuning, 50)
    assert round(float(x["n"])) == 7


def test_an_optimizers_own_integrality_moves_an_integer_in_minimize_and_update_says_why_it_cannot():
    opt, x0 = jfddfd.fd_dfd(integrality=WHOLE), {"n": 3, "rate": 0.5}
    assert jfddfd.minimize(jfddfd.host_objective(tuning), x0, optimizer=opt, max_steps=60).x["n"] == 7
    with pytest.raises(TypeError, match="Write it as a float"):
        opt.update(None, opt.init(x0), x0, value_fn=lambda x: x["n"] + x["rate"])


def test_an_integer_array_moves():
    x = loop(FD_DFD, np.array([3, 3]), lambda points: ((np.asarray(points) - 0.5) ** 2).sum(1), 60)
    np.testing.assert_allclose(x, 0.5, atol=0.1)


def test_pandas_rows_are_read_by_their_index_and_violations_may_have_names():
    state = FD_DFD.init(X)
    points = np.asarray(ask(FD_DFD, state, X))
    table = pd.DataFrame({"value": ((points - 1) ** 2).sum(1), "low": points[:, 0], "high": points[:, 1] - 1})
    expected = tell(FD_DFD, state, X, table["value"].to_numpy(), violations=table[["low", "high"]].to_numpy())
    shuffled = table.sample(frac=1, random_state=0)
    for violations in (shuffled[["low", "high"]], {"low": shuffled["low"], "high": shuffled["high"]}):
        chex.assert_trees_all_equal(tell(FD_DFD, state, X, shuffled["value"], violations=violations), expected)
    with pytest.raises(ValueError, match="`values` has an index that is out of order"):
        tell(FD_DFD, state, X, shuffled["value"].rename(str))


def test_a_vectorized_host_objective_may_return_shuffled_rows():
    def fun(points):
        return pd.Series(((points - 1) ** 2).sum(1)).sample(frac=1, random_state=0)

    result = jfddfd.minimize(jfddfd.host_objective(fun, vectorized=True), X, optimizer=FD_DFD, max_steps=150)
    np.testing.assert_allclose(result.x, 1, atol=0.02)


def test_labelled_settings_in_another_order_are_refused():
    x, upper = pd.Series({"a": 0.0, "b": 0.0}), pd.Series({"b": 1.0, "a": 9.0})
    with pytest.raises(ValueError, match="`bounds` has the labels of `params` in another order"):
        jfddfd.fd_dfd(bounds=(-1, upper)).init(x)
