"""How far a fit without bounds looks, and what it says of what is left."""

import contextlib
import math
import warnings

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jfddfd

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

T = np.linspace(0, 40, 60)


def noisy(values, size):
    return values + size * np.random.default_rng(1).normal(size=np.shape(values))


def peak(x, size, place, width):
    return size / (1 + ((x - place) / width) ** 2)


def decay(x, size, rate, level):
    return size * np.exp(-rate * x) + level


def activated(x, factor, energy, power):
    return factor * (x / 300) ** power * np.exp(-energy / x)


def radiated(x, factor, temperature, level):
    return factor / x**5 / np.expm1(0.0144 / (x * temperature)) + level


def jump(x, place, low, high):
    return np.where(x < place, low, high)


def recording(model, calls):
    return lambda x, *parameters: calls.append(parameters) or model(x, *parameters)


FITS = {
    "gigahertz": (peak, 9.1e9 + np.linspace(0, 4e6, 200), (2, 9.1007e9, 3e4), (1, 9.103e9, 5e4)),
    "seconds of a Unix time": (peak, 1.8e9 + np.arange(60.0), (5, 1.8e9 + 47, 2), (4, 1.8e9 + 20, 1)),
    "no guess of a place": (peak, np.linspace(400, 700, 60), (3e3, 630, 9), (1, 1, 1)),
    "a jump": (jump, np.arange(250.0), (180.5, -2, 4), (1, 1, 1)),
    "ten decades": (activated, np.linspace(280, 400, 40), (3e10, 8e3, 1), (1, 1, 1)),
    "no guess of a temperature": (radiated, np.linspace(3e-7, 3e-6, 60), (1e-28, 4500, 3), (1, 1, 1)),
}


@pytest.mark.parametrize("name", FITS)
def test_it_finds_what_a_rough_guess_misses(name):
    model, x, truth, p0 = FITS[name]
    y = noisy(model(x, *truth), 0.01 * np.ptp(model(x, *truth)))
    with pytest.warns(match="Covariance") if model is jump else contextlib.nullcontext():
        popt, _ = jfddfd.curve_fit(model, x, y, p0)
    assert np.sum((model(x, *popt) - y) ** 2) <= np.sum((model(x, *truth) - y) ** 2)


def test_a_fit_that_leaves_noise_stays_near_and_ends_soon():
    calls, y = [], noisy(decay(T, 5, 0.2, 1), 0.05)
    popt, _, details, _, _ = jfddfd.curve_fit(recording(decay, calls), T, y, (4, 0.3, 1.5), full_output=True)
    np.testing.assert_allclose(popt, scipy.optimize.curve_fit(decay, T, y, (4, 0.3, 1.5))[0], rtol=1e-5)
    assert details["nfev"] == len(calls) < 250
    assert np.all((np.array(calls) > popt / 3) & (np.array(calls) < 3 * popt))


@pytest.mark.parametrize("options", [{}, {"method": "trf"}], ids=["maxfev", "max_nfev"])
@pytest.mark.parametrize("p0", [(4, 0.3, 1.5), (1, 1, 1), (50, 0.05, 0)])
def test_scipys_own_count_is_nearly_enough(p0, options):
    calls, y = [], noisy(decay(T, 5, 0.2, 1), 0.05)
    theirs, _, details, _, _ = scipy.optimize.curve_fit(decay, T, y, p0, full_output=True, **options)
    limit = math.ceil(1.5 * details["nfev"])
    popt, _ = jfddfd.curve_fit(recording(decay, calls), T, y, p0, maxfev=limit, **options)
    np.testing.assert_allclose(popt, theirs, rtol=1e-3)
    assert len(calls) <= (4 * (limit + 3) if options else limit)


def test_a_limit_that_is_too_small_for_one_jacobian_is_a_runtime_error():
    with pytest.raises(RuntimeError, match="Optimal parameters not found"):
        jfddfd.curve_fit(decay, T, decay(T, 5, 0.2, 1), maxfev=2)


@pytest.mark.parametrize("fault", [lambda: math.sqrt(-1), lambda: T[1:], lambda: None], ids=["error", "shape", "None"])
def test_a_model_may_fail_at_any_point_but_the_guess(fault):
    def fragile(x, size, place, width):
        return peak(x, size, place, width) if 0 < place < 40 and width > 0 else fault()

    y = noisy(peak(T, 3, 33, 1), 0.03)
    with pytest.warns(UserWarning, match=r"failed at \d+ of the points.*`bounds`") as caught:
        popt, _ = jfddfd.curve_fit(fragile, T, y, (2, 5, 0.5))
    assert len(caught) == 1
    np.testing.assert_allclose(popt, [3, 33, 1], rtol=0.03)
    with pytest.raises((ValueError, TypeError)):
        jfddfd.curve_fit(fragile, T, y, (2, -5, 0.5))


def test_a_wrong_model_is_named():
    y = noisy(peak(T, 3, 20, 4), 0.03)
    with pytest.warns(scipy.optimize.OptimizeWarning, match="model may be wrong.*`bounds`"):
        popt, _ = jfddfd.curve_fit(lambda x, *p: np.polyval(p, x), T, y, np.ones(3))
    np.testing.assert_allclose(popt, np.polyfit(T, y, 2), rtol=1e-5)
    assert "model may be wrong" in jfddfd.least_squares(lambda p: np.polyval(p, T) - y, np.ones(3)).message
    assert "wrong" not in jfddfd.least_squares(lambda p: peak(T, *p) - y, [2, 19, 3]).message


def test_noise_that_grows_with_the_values_is_seldom_taken_for_structure():
    clean = decay(T, 5, -0.15, 1)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for noise in np.random.default_rng(0).normal(size=(30, len(T))):
            jfddfd.curve_fit(decay, T, clean * (1 + 0.02 * noise), (5, -0.15, 1), maxfev=200)
    assert len(caught) <= 1


@pytest.mark.slow
def test_a_model_that_ignores_its_parameters_returns_them():
    with pytest.warns(scipy.optimize.OptimizeWarning, match="could not be estimated"):
        popt, pcov = jfddfd.curve_fit(lambda x, *p: np.zeros_like(x), T, noisy(0 * T, 1), (1, 2, 3))
    assert popt.tolist() == [1, 2, 3] and np.isinf(pcov).all()


def test_each_dataset_may_have_a_guess_in_float64():
    x = 1.8e9 + np.linspace(-6, 6, 60)
    rows = np.stack([peak(x, 2, 1.8e9 + place, 1) for place in (0.3, -0.6)])
    popt, _ = jfddfd.curve_fit(lambda x, *p: np.asarray(peak(x, *p)), x, rows, [[1.5, 1.8e9, 1.2]] * 2)
    np.testing.assert_allclose(popt[:, 1] - 1.8e9, [0.3, -0.6], atol=1e-5)


@pytest.mark.slow
def test_a_jax_model_of_tiny_data_in_float32():
    y = jnp.asarray(decay(T, 5e-20, 0.2, 1e-20))
    popt, _ = jfddfd.curve_fit(lambda x, a, k, c: a * jnp.exp(-k * x) + c, jnp.asarray(T), y, (1e-20, 0.1, 1e-20))
    np.testing.assert_allclose(popt, [5e-20, 0.2, 1e-20], rtol=1e-3)
