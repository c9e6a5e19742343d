import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import FD_DFD, OPTIMIZERS, bowl, step

import jfddfd
from jfddfd import minimize

INF = np.inf


def guarded(x, center, lower, upper):
    """A single point outside would win the run, and show in its result."""
    return jnp.where(jnp.all((x >= lower) & (x <= upper)), jnp.sum((x - center) ** 2), -1.0)


@pytest.mark.parametrize("optimizer", [None, FD_DFD], ids=["default", "fd_dfd"])
@pytest.mark.parametrize(
    ("lower", "upper", "x0", "center"),
    [
        ([-2, -2, -2], [2, 2, 2], [0, 0, 0], [1, -1, 1.9]),
        ([-2, -2, -2], [2, 2, 2], [0, 0, 0], [3, -3, 3]),
        ([-2, -2, -2], [2, 2, 2], [2, 2, -2], [3, 0.5, 0]),
        ([0.1, -INF, 0], [0.1, 0, INF], [0.1, -1, 0], [1, 1, 2]),
        ([9.9, -INF, -INF], [10.1, INF, INF], [10, 0, 0], [10.05, 1, -1]),
    ],
    ids=["inside", "corner", "wall from a corner", "equal and half-infinite", "narrow"],
)
@pytest.mark.slow
def test_minima_inside_and_on_the_walls(x64, optimizer, lower, upper, x0, center):
    lower, upper, x0, center = np.array([lower, upper, x0, center], float)
    result = minimize(guarded, x0, args=(center, lower, upper), bounds=(lower, upper), optimizer=optimizer, restarts=4)
    np.testing.assert_allclose(result.restarts.x, np.tile(np.clip(center, lower, upper), (4, 1)), atol=1e-6)


@pytest.mark.slow
def test_one_dimension_leaves_the_wall_it_starts_on():
    assert minimize(lambda x: (x - 10.03) ** 2, 9.9, bounds=(9.9, 10.1)).x == pytest.approx(10.03, abs=1e-5)


@pytest.mark.slow
def test_leaves_of_very_different_scales_need_no_sigma():
    def loss(p):
        return ((p["rate"] - 2e-4) / 1e-3) ** 2 + ((p["mass"] - 7e4) / 1e5) ** 2

    bounds = ({"rate": 0, "mass": 1e2}, {"rate": 1e-3, "mass": 1e5})
    x = minimize(loss, {"rate": 9e-4, "mass": 1e3}, bounds=bounds).x
    assert (x["rate"], x["mass"]) == pytest.approx((2e-4, 7e4), rel=1e-4)


@pytest.mark.parametrize("name", OPTIMIZERS)
@pytest.mark.slow
def test_a_loop_and_ask_stay_inside_limits_that_no_dtype_holds_exactly(name):
    opt, params = OPTIMIZERS[name](bounds=(-0.1, 0.3)), {"full": jnp.zeros(3), "half": jnp.zeros(2, jnp.bfloat16)}

    def record(carry, _):
        return step(opt, bowl, *carry), jfddfd.ask(opt, carry[1], carry[0])

    (params, _), candidates = jax.lax.scan(record, (params, opt.init(params)), length=400)
    for leaf in jax.tree.leaves(candidates):
        assert -0.1 <= np.asarray(leaf, float).min() <= np.asarray(leaf, float).max() <= 0.3
    np.testing.assert_allclose(params["full"], 0.3, atol=5e-3)


def test_minimize_keeps_a_chain_within_its_own_bounds_and_the_given_ones():
    opt = optax.chain(jfddfd.scale_by_fd_dfd(bounds=(None, [0.5, 9])), optax.adam(0.1))
    args = (np.ones(2), np.full(2, -9), np.array([0.5, 0.25]))
    result = minimize(guarded, [0, 0], args=args, optimizer=opt, bounds=(-9, [9, 0.25]), max_steps=300)
    np.testing.assert_allclose(result.x, [0.5, 0.25], atol=1e-3)


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        (({"a": 0, "b": 2}, 1), r"x\['b'\] must have lower <= upper"),
        ((0, {"a": np.ones(3), "b": 1}), r"x\['a'\] must be a number or have shape \(2,\)"),
        (({"a": -1, "b": 0.5}, 1), r"outside `bounds` at x\['b'\]"),
        (({"c": 0}, 1), "`bounds` must be one value or a pytree like"),
        ((np.nan, 1), "`bounds` must be numbers"),
    ],
)
def test_bad_bounds_name_the_leaf(bounds, message):
    x0 = {"a": jnp.zeros(2), "b": 0.0}
    with pytest.raises(ValueError, match=message):
        minimize(bowl, x0, bounds=bounds)
    with pytest.raises(ValueError, match=message):
        jfddfd.fd_dfd(bounds=bounds).init(x0)
