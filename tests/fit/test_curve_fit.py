"""SciPy's programs, with one changed import."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize

import jfddfd

RNG = np.random.default_rng(0)
X = np.linspace(0, 4, 30)
ERRORS = RNG.uniform(0.05, 0.2, len(X))
COVARIANCE = np.outer(ERRORS, ERRORS) * 0.5 ** np.abs(np.arange(30)[:, None] - np.arange(30))


def decay(x, size, rate, level):
    return size * np.exp(-rate * x) + level


def jax_decay(x, size, rate, level):
    return size * jnp.exp(-rate * x) + level


def cauchy(z):
    return np.stack([np.log1p(z), 1 / (1 + z), -1 / (1 + z) ** 2])


Y = decay(X, 2.5, 1.3, 0.5) + ERRORS * RNG.normal(size=len(X))
GAPS = np.where(np.arange(30) % 7 == 3, np.nan, 0)
CALLS = {
    "plain": (decay, X, Y, {}),
    "lists": (decay, list(X), list(Y), {"p0": (1, 1, 0)}),
    "integers": (decay, np.arange(30), np.round(100 * Y).astype(int), {"p0": [100, 1, 1]}),
    "pandas": (decay, pd.Series(X, index=range(50, 20, -1)), pd.Series(Y), {"sigma": pd.Series(ERRORS)}),
    "errors": (decay, X, Y, {"sigma": ERRORS, "absolute_sigma": True}),
    "one error": (decay, X, Y, {"sigma": 0.1, "absolute_sigma": True}),
    "covariance": (decay, X, Y, {"sigma": COVARIANCE}),
    "bounds": (decay, X, Y, {"bounds": (0, [2, 3, np.inf]), "method": "trf", "max_nfev": 5000}),
    "Bounds": (decay, X, Y, {"bounds": scipy.optimize.Bounds([0] * 3, [5] * 3)}),
    "settings": (decay, X, Y, {"maxfev": 2000, "ftol": 1e-12}),
    "two variables": (lambda x, a, b, c: decay(x[0], a, b, c * x[1]), (X, 1 + X**2 / 50), Y, {}),
    "a table": (lambda table, a, b, c: decay(table["x"], a, b, c), pd.DataFrame({"x": X}), Y, {}),
    "any number": (lambda x, *p: decay(x, *p), X, Y, {"p0": [1, 1, 1]}),
    "omit": (decay, X + GAPS, Y + GAPS[::-1], {"nan_policy": "omit", "sigma": COVARIANCE}),
    "a Series": (lambda x, a, b: a * (x - x[3]) / x.std() + b, pd.Series(X)[::-1], Y, {}),
    "one observation": (lambda x, *p: decay(x, *p) - Y, X, 0, {"p0": [1, 1, 1]}),
    "no xdata": (lambda _, *p: decay(X, *p), None, Y, {"p0": [1, 1, 1]}),
    "a loss": (decay, X, Y, {"method": "trf", "f_scale": 0.2, "loss": cauchy}),
    "only operators": (lambda x, a, b: a * x + b, X, Y, {}),
}


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.slow
def test_it_gives_scipys_answer_in_float64(call):
    *arguments, options = CALLS[call]
    ours, theirs = (module.curve_fit(*arguments, **options) for module in (jfddfd, scipy.optimize))
    for own, other in zip(ours, theirs, strict=True):
        assert type(own) is np.ndarray and own.dtype == np.float64
        np.testing.assert_allclose(own, other, rtol=1e-3)


@pytest.mark.slow
def test_datasets_have_their_own_gaps_errors_and_starts_and_one_may_fail():
    y = np.stack([Y, 2 * Y + GAPS, Y + np.nan, Y[::-1]]).reshape(2, 2, 30)
    sigma, p0 = ERRORS * RNG.uniform(1, 2, y.shape), [[[1, 1, 0], [3, 1, 1]], [[1, 1, 1], [0.1, -1, 0.5]]]
    with pytest.warns(scipy.optimize.OptimizeWarning, match=r"1 of 4 datasets, first at \[1, 0\]"):
        popt, pcov, details, _, codes = jfddfd.curve_fit(
            jax_decay, X, y, p0, sigma, nan_policy="omit", full_output=True
        )
    assert np.isnan(popt[1, 0]).all() and codes.tolist() == [[1, 1], [5, 1]] and details["fvec"].shape == y.shape
    for row, column in [(0, 0), (0, 1), (1, 1)]:
        own = y[row, column], p0[row][column], sigma[row, column]
        theirs = scipy.optimize.curve_fit(decay, X, *own, nan_policy="omit")
        np.testing.assert_allclose(popt[row, column], theirs[0], rtol=1e-4)
        np.testing.assert_allclose(pcov[row, column], theirs[1], rtol=1e-3)


def test_masked_points_can_be_left_out():
    y = np.ma.masked_equal(np.where(np.isnan(GAPS), -999, Y), -999)
    expected = scipy.optimize.curve_fit(decay, X, Y + GAPS, nan_policy="omit")[0]
    np.testing.assert_allclose(jfddfd.curve_fit(decay, X, y, nan_policy="omit")[0], expected, rtol=1e-4)


def test_residuals_come_back_in_the_order_of_the_data():
    order = RNG.permutation(len(X))
    popt, _, details, _, _ = jfddfd.curve_fit(decay, X[order], Y[order], sigma=ERRORS[order], full_output=True)
    np.testing.assert_allclose(details["fvec"], ((decay(X, *popt) - Y) / ERRORS)[order], atol=1e-12)


def test_data_of_another_length_compiles_nothing(compilations):
    for length in range(70, 75):
        x = np.linspace(0, 4, length)
        compilations.clear()
        np.testing.assert_allclose(jfddfd.curve_fit(decay, x, decay(x, 2, 1.5, 0.5))[0], [2, 1.5, 0.5])
        assert length == 70 or compilations == []


def test_callbacks_get_what_scipys_get():
    costs, points = [], []
    popt, _ = jfddfd.curve_fit(decay, X, Y, callback=lambda intermediate_result: costs.append(intermediate_result.cost))
    jfddfd.curve_fit(decay, X, Y, callback=lambda x: points.append(x.copy()))
    assert costs[0] > costs[-1] == pytest.approx(np.sum((decay(X, *popt) - Y) ** 2) / 2)
    np.testing.assert_allclose(points[-1], popt)


def test_datasets_of_a_numpy_model():
    popt, _ = jfddfd.curve_fit(decay, X, [Y, 2 * Y])
    np.testing.assert_allclose(popt, scipy.optimize.curve_fit(decay, X, Y)[0] * [[1, 1, 1], [2, 1, 2]], rtol=1e-4)


@pytest.mark.slow
def test_a_jax_model_is_jitted_and_differentiated():
    size, slope = jax.jit(jax.value_and_grad(lambda gain: jfddfd.curve_fit(jax_decay, X, gain * Y)[0][0]))(1.0)
    np.testing.assert_allclose([size, slope], scipy.optimize.curve_fit(decay, X, Y)[0][0], rtol=1e-3)


def test_an_array_that_jax_has_narrowed_elsewhere_keeps_its_digits():
    held = jax.make_jaxpr(lambda a: a * ERRORS)(1.0)
    popt, _ = jfddfd.curve_fit(lambda x, a, b: a * ERRORS + b * x, X, 2 * ERRORS + 3 * X)
    assert held.consts[0].dtype == np.float32
    np.testing.assert_allclose(popt, [2, 3], rtol=1e-12)


def test_failures_are_scipys():
    with pytest.raises(RuntimeError, match="Optimal parameters not found: Used the evaluation budget") as error:
        jfddfd.curve_fit(decay, X, Y, maxfev=12)
    assert "state" not in str(error.value)
    with pytest.warns(scipy.optimize.OptimizeWarning, match="could not be estimated"):
        _, pcov = jfddfd.curve_fit(lambda x, a, b, c: decay(x, a * c, b, 0), X, Y, bounds=(0.1, 5))
    assert np.isinf(np.diag(pcov)).tolist() == [True, False, True]


@pytest.mark.parametrize(
    ("arguments", "options", "words"),
    [
        ((decay, X[1:], Y), {}, "same length"),
        ((decay, (X, X[1:]), Y), {}, "`xdata` must hold numbers, in rows"),
        ((decay, X, Y + GAPS), {}, r"`ydata` must not contain infs or NaNs, but has nan at \[3\]"),
        ((decay, pd.Series(X + GAPS), Y), {"nan_policy": "raise"}, "`xdata` must not contain"),
        ((decay, X, np.ma.masked_less(Y, 1)), {}, "`ydata` has masked entries.*nan_policy='omit'"),
        ((decay, X[:, None], Y), {}, r"shape \(30, 1\).*ravel"),
        ((decay, X, Y[:, None]), {}, "column.*ravel"),
        ((decay, X.reshape(5, 6), Y.reshape(5, 6)), {}, "image.*ravel"),
        ((decay, X, Y), {"jac": "exact"}, "`jac` must be one of"),
        ((decay, X, Y), {"loss": np.sqrt}, "`loss` must return rho and its two derivatives"),
        ((decay, X[:2], Y[:2]), {}, "fewer points than"),
        ((decay, X, []), {}, "at least one point"),
        ((decay, X, Y), {"nan_policy": "propagate"}, "`nan_policy`"),
        ((decay, X, Y), {"sigma": ERRORS[1:]}, "`sigma` must be a number"),
        ((decay, X, Y), {"sigma": 0 * ERRORS}, "zeros"),
        ((decay, X, Y), {"sigma": -COVARIANCE}, "positive definite"),
        ((decay, X, Y), {"p0": [9, 1, 1], "bounds": (0, 5)}, "`p0` must be finite and within"),
        ((decay, X, Y), {"bounds": ([0, 0], 5)}, "3 parameters"),
        ((decay, X, [Y, Y]), {"p0": np.ones((3, 3))}, "must agree"),
        ((lambda x, *p: x, X, Y), {}, "Give `p0`"),
    ],
)
def test_bad_input_is_named(arguments, options, words):
    with pytest.raises(ValueError, match=words):
        jfddfd.curve_fit(*arguments, **options)
