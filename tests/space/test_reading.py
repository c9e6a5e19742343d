"""Inputs are taken as people write them, and none is frozen or turned round without a word."""

import array
import collections
import decimal
import warnings

import chex
import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from flax import nnx
from hypothesis import given, settings
from hypothesis import strategies as st
from support import FD_DFD, bowl, sphere, train

import jfddfd
from jfddfd import minimize
from jfddfd._space.layout import Layout

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def shifted(x):
    return sphere(x - 3)


@pytest.mark.parametrize(
    ("bounds", "x0", "answer"),
    [
        ([(0, 1), (2, 5)], [0.5, 3], [1, 3]),
        ([(None, 1), (2, None)], [0.5, 3], [1, 3]),
        (scipy.optimize.Bounds([0, 2], [1, 5]), [0.5, 3], [1, 3]),
        (([0, 1], [2, 5]), [0.5, 3], [2, 3]),
        ([(-1, -1), (1, 2)], [0, 0], [1, 2]),
        (((-5, 2), (-5, 2)), [0, 0], [2, 2]),
        (np.array([[0, 1], [0, 2]]), [0.5, 0.5], [1, 2]),
        ([(0, 1)], [0.5, 0.5], [1, 1]),
    ],
)
@pytest.mark.slow
def test_two_coordinates_bounds_in_minimize_a_loop_and_ask(bounds, x0, answer):
    opt, x0 = jfddfd.fd_dfd(bounds=bounds), jnp.array(x0, float)
    np.testing.assert_allclose(minimize(shifted, x0, bounds=bounds, optimizer=FD_DFD).x, answer, atol=2e-3)
    np.testing.assert_allclose(minimize(shifted, x0, optimizer=opt).x, answer, atol=2e-3)

    def step(x, state):
        return jfddfd.tell(opt, state, x, ((jfddfd.ask(opt, state, x) - 3) ** 2).sum(axis=1))

    x, _ = jax.lax.fori_loop(0, 150, lambda _, carry: step(*carry), (x0, opt.init(x0)))
    np.testing.assert_allclose(x, answer, atol=0.1)


@pytest.mark.parametrize("bounds", [((0, 1), (2, 5)), np.array([[0, 1], [2, 5]])])
def test_bounds_that_read_both_ways_stay_lower_and_upper_with_a_warning(bounds):
    with pytest.warns(UserWarning, match=r"`bounds` .* read as \(lower, upper\)"):
        np.testing.assert_allclose(minimize(shifted, [0.5, 3], bounds=bounds, optimizer=FD_DFD).x, [2, 3], atol=2e-3)
    with pytest.warns(UserWarning, match="`bounds`"):
        jfddfd.fd_dfd(bounds=bounds).init(jnp.array([0.5, 3]))


@settings(max_examples=30, deadline=None, derandomize=True, database=None)
@given(st.sampled_from([1, 3]), st.integers(0, 99), st.integers(0, 7))
@pytest.mark.slow
def test_every_form_of_bounds_gives_the_same_box(dim, seed, form):
    lower, upper = np.sort(np.random.default_rng(seed).uniform(-2, 2, (2, dim)), axis=0).astype(np.float32)
    table = np.column_stack([lower, upper])
    forms = [table, table.tolist(), list(map(tuple, table)), tuple(map(tuple, table)), pd.DataFrame(table)]
    forms += [scipy.optimize.Bounds(lower, upper), (pd.Series(lower), upper.tolist()), table.T]
    result = minimize(shifted, (lower + upper) / 2, bounds=forms[form], optimizer=FD_DFD)
    np.testing.assert_allclose(result.x, upper, atol=1e-4)


@pytest.mark.parametrize("shape", [4, (3, 3)])
def test_pairs_of_the_wrong_number_are_refused(shape):
    with pytest.raises(ValueError, match=r"`bounds` must be .* pair for each coordinate"):
        minimize(shifted, np.zeros(shape), bounds=[(0, 1)] * 3)


def test_bounds_that_the_dtype_merges_draw_a_warning():
    with pytest.warns(UserWarning, match="no room to move in float32"):
        jfddfd.fd_dfd(sigma=1e3, bounds=(1.7e9, 1.7e9 + 50)).init(jnp.full(2, 1.7e9))


@pytest.mark.parametrize(
    "x0", [pd.Series([0, 1], ["a", "b"]), range(2), array.array("d", [0, 1]), [decimal.Decimal(0), decimal.Decimal(1)]]
)
def test_other_containers_of_numbers_move(x0):
    np.testing.assert_allclose(minimize(lambda x: shifted(jnp.asarray(x)), x0, optimizer=FD_DFD).x, 3, atol=1e-3)


@pytest.mark.slow
def test_labelled_settings_follow_their_labels_and_nested_series_move():
    x0, upper = pd.Series({"a": 0.0, "b": 0.0}), pd.Series({"b": 2.0, "a": 1.0})
    np.testing.assert_allclose(minimize(shifted, x0, bounds=(None, upper), optimizer=FD_DFD).x, [1, 2], atol=1e-3)
    starts = pd.DataFrame({"b": [2.0], "a": [1.0]})
    np.testing.assert_array_equal(minimize(shifted, x0, starts=starts, optimizer=FD_DFD, max_steps=0).x, [1, 2])
    assert minimize(bowl, {"series": x0, "float": 0.0}, optimizer=FD_DFD).fun < 1e-8
    with pytest.raises(TypeError, match=r"x\['series'\] must be an array"):
        FD_DFD.update(None, FD_DFD.init({"series": x0}), {"series": x0}, value_fn=bowl)


@pytest.mark.parametrize("x", [[0, 0], (0.0, 0), pd.Series([0.0, 0.0])])
@pytest.mark.slow
def test_ask_and_tell_take_a_list_or_a_series(x):
    state = FD_DFD.init(x)
    for _ in range(100):
        candidates = np.asarray(jfddfd.ask(FD_DFD, state, x))
        x, state = jfddfd.tell(FD_DFD, state, x, [np.sum((candidate - [1, 2]) ** 2) for candidate in candidates])
    np.testing.assert_allclose(x, [1, 2], atol=0.1)


@pytest.mark.slow
def test_a_bare_integer_stays_fixed_with_a_warning():
    x0, options = {"a": 1, "b": 0.5}, {"bounds": (0, 5), "sigma": {"a": 1.0, "b": 1.0}}
    with pytest.warns(UserWarning, match=r"x\['a'\], which stays fixed. Write 1\.0"):
        assert minimize(lambda p: (p["a"] - 2) ** 2 + (p["b"] - 2) ** 2, x0, **options).x == {
            "a": 1,
            "b": pytest.approx(2, abs=2e-3),
        }
    for tree in (x0, {"list": [1, 0.5]}, collections.namedtuple("Pair", "a b")(np.int64(1), 0.5)):
        with pytest.warns(UserWarning, match="`params` holds the integer 1"):
            FD_DFD.init(tree)


def test_integer_arrays_masked_integers_and_those_of_a_module_draw_no_warning():
    class Counted(eqx.Module):
        size: int
        weight: float

    for tree in ({"a": np.arange(2), "flag": True, "b": 0.5}, {"module": Counted(3, 0.5)}):
        assert Layout.of(tree).size == 1
        FD_DFD.init(tree)
    jfddfd.fd_dfd(mask={"a": False, "b": True}).init({"a": 1, "b": 0.5})


def test_only_the_params_of_an_nnx_model_move():
    rngs, inputs = nnx.Rngs(0), jnp.linspace(-1, 1, 16)[:, None]
    model = nnx.Sequential(nnx.Linear(1, 2, rngs=rngs), nnx.BatchNorm(2, rngs=rngs), nnx.Dropout(0.1, rngs=rngs))

    def loss(model):
        return jnp.mean((model(inputs) - inputs) ** 2)

    for mode in (model.train, model.eval):
        mode()
        result = minimize(loss, model, optimizer=FD_DFD, max_steps=100)
        chex.assert_trees_all_equal(nnx.state(result.x, nnx.BatchStat), nnx.state(model, nnx.BatchStat))
        assert result.fun < 0.1


def test_linens_statistics_and_equinoxs_rates_stay():
    variables = nn.BatchNorm(use_running_average=True).init(jax.random.key(0), jnp.ones((1, 2)))
    moved, _ = train(FD_DFD, bowl, variables, 5)
    chex.assert_trees_all_equal(moved["batch_stats"], variables["batch_stats"])
    assert np.all(moved["params"]["bias"] != 0)
    assert [slot.path for slot in Layout.of({"drop": eqx.nn.Dropout(0.5), "w": 0.5}).slots] == ["x['w']"]


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("sigma", {"sigma": 1e-50}),
        ("sigma", {"sigma": 1e50}),
        ("x0", {"x0": [1e50]}),
        ("x0", {"x0": np.ma.masked_array([1.0, 2.0], [0, 1])}),
        ("key", {"key": 2**64}),
    ],
)
def test_what_the_dtype_cannot_hold_is_refused(name, options):
    with pytest.raises((TypeError, ValueError), match=f"`{name}`|parameter x"), warnings.catch_warnings(action="error"):
        minimize(bowl, **{"x0": [0.0], **options})
