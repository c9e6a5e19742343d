"""`success` needs evidence."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import FD_DFD, bowl, sphere

import jfddfd
from jfddfd import Status, minimize

pytestmark = pytest.mark.slow


def scaled(x, scale):
    return (x[0] / scale - 3) ** 2 + (x[1] - 0.5) ** 2


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(st.integers(-15, 15))
def test_without_sigma_each_coordinates_scale_follows_from_the_start(exponent):
    for scale in (1e8, 10.0**exponent):
        result = minimize(scaled, [scale, 0.2], args=(scale,))
        assert result.success
        np.testing.assert_allclose(result.x, [3 * scale, 0.5], rtol=1e-3)


@pytest.mark.parametrize("tiny", [1e-5, 1e-12, 1e-30])
def test_a_tiny_start_need_not_be_the_scale(tiny):
    np.testing.assert_allclose(minimize(scaled, [tiny, 0.2], args=(1.0,)).x, [3, 0.5], rtol=1e-3)


@pytest.mark.parametrize("options", [{"sigma": 1e12}, {"bounds": (0, 1e12)}, {"bounds": (-1e30, 1e30)}])
def test_a_huge_sigma_or_box_does_not_end_the_run_early(options):
    result = minimize(scaled, [1.0, 0.2], args=(1.0,), **options)
    assert result.success
    np.testing.assert_allclose(result.x, [3, 0.5], atol=1e-2)


@pytest.mark.filterwarnings("ignore:`sigma` is below the spacing")
@pytest.mark.parametrize("options", [{"sigma": 1.0}, {"optimizer": FD_DFD}])
def test_a_coordinate_that_could_not_move_is_never_called_converged(options):
    result = minimize(scaled, [1e8, 0.2], args=(1e8,), **options)
    assert result.success == (result.fun < 1e-6)
    assert result.success or result.status in (Status.STALLED, Status.MAX_EVALS)


@pytest.mark.parametrize("optimizer", [FD_DFD, jfddfd.rad()], ids=["fd_dfd", "rad"])
def test_a_radius_that_shrinks_on_a_slope_goes_on_or_has_stalled(optimizer):
    run = {"optimizer": optimizer, "starts": np.outer([0, 3, 300, 3e4], np.ones(3))}
    restarts = minimize(bowl, np.zeros(3), **run).restarts
    assert restarts.success.all() and np.all(restarts.fun < 1e-9)
    assert restarts.nit[:2].max() < restarts.nit[2:].min()

    restarts = minimize(bowl, np.zeros(3), **run, target=1e-9).restarts
    np.testing.assert_array_equal(restarts.success, [True, True, False, False])
    np.testing.assert_array_equal(restarts.status[2:], Status.STALLED)
    np.testing.assert_array_equal(restarts.fun < 1e-9, restarts.success)


def test_a_noisy_target_is_met_by_the_average():
    def noisy(x, noise, key):
        own = jax.random.fold_in(key, jnp.sum(jax.lax.bitcast_convert_type(x, jnp.uint32)))
        return sphere(x) + 1 + noise * jax.random.normal(own)

    def run(target, noise=2.0):
        return minimize(noisy, np.ones(3), args=(noise,), target=target, restarts=8, max_evals=30_000).restarts

    assert not run(0.0).success.any()
    for met, target in ((run(2.0), 2.0), (run(1.001, noise=0.0), 1.001)):
        assert met.success.all()
        assert np.all(met.fun <= target)
        assert np.all(np.sum(met.x**2, axis=1) + 1 < 1.5 * target)


def test_a_box_with_one_point_is_solved_at_once():
    result = minimize(bowl, [2.0, 3.0], bounds=([2, 3], [2, 3]), optimizer=FD_DFD)
    assert (result.success, result.fun, result.nfev) == (True, 5, 1)
