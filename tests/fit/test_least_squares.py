"""Fits from residuals, against SciPy's in the same basin."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jfddfd
from jfddfd import Status

T = np.linspace(0, 10, 60)
TRUTH = np.array([2.0, 7.0, 0.5])
BOX = [0, 0, -2], [5, 15, 2]


def wave(p, y, xp=np):
    return p[0] * xp.sin(p[1] * T) + p[2] - y


Y = wave(TRUTH, 0) + 0.1 * np.random.default_rng(0).normal(size=len(T))


def on_host(fun, x0=(1.0, 1.0, 0.0), **options):
    return jfddfd.least_squares(jfddfd.host_objective(fun), x0 if isinstance(x0, dict) else np.array(x0), **options)


def scipys(y, bounds=BOX, **options):
    start = np.clip(TRUTH, *bounds)
    return scipy.optimize.least_squares(wave, start, "3-point", bounds, args=(y,), ftol=1e-15, xtol=1e-15, **options)


@pytest.mark.slow
def test_it_finds_the_basin_that_scipy_misses_and_gives_scipys_fields_there():
    fit, peer = on_host(wave, args=(Y,), bounds=BOX), scipys(Y)
    assert scipy.optimize.least_squares(wave, [1, 1, 0], bounds=BOX, args=(Y,)).cost > 100 * fit.cost
    assert fit.success and "Converged" in fit.message and "stderr" in repr(fit)
    for name in ("x", "cost", "fun", "jac"):
        np.testing.assert_allclose(getattr(fit, name), peer[name], rtol=1e-6, atol=1e-6)
    covariance = np.linalg.inv(peer.jac.T @ peer.jac) * 2 * peer.cost / (len(T) - 3)
    np.testing.assert_allclose(fit.covariance, covariance, rtol=1e-5)
    np.testing.assert_allclose(fit.stderr, np.sqrt(np.diag(covariance)), rtol=1e-6)


@pytest.mark.slow
def test_pytrees_of_parameters_and_residuals_in_float32():
    def residuals(p, y):
        first, second = jnp.split(wave([*p["wave"], p["level"]], y, jnp), 2)
        return {"first": first.reshape(5, 6), "second": second}

    start = {"wave": jnp.ones(2), "level": 0.0}
    fit = jfddfd.least_squares(residuals, start, args=(Y,), bounds=({"wave": 0, "level": -2}, 15))
    wide = on_host(wave, args=(Y,), bounds=BOX)
    assert fit.success and fit.x["wave"].dtype == jnp.float32
    np.testing.assert_allclose([*fit.x["wave"], fit.x["level"]], wide.x, rtol=1e-4)
    np.testing.assert_allclose([*fit.stderr["wave"], fit.stderr["level"]], wide.stderr, rtol=1e-3)
    np.testing.assert_allclose(fit.jac, wide.jac[:, [2, 0, 1]], atol=0.03)


@pytest.mark.parametrize("loss", ["soft_l1", "huber", "cauchy", "arctan"])
@pytest.mark.slow
def test_robust_losses_are_scipys(loss):
    y = Y + 5.0 * (np.arange(len(T)) % 13 == 0)
    fit, peer = on_host(wave, args=(y,), bounds=BOX, loss=loss, f_scale=0.3), scipys(y, loss=loss, f_scale=0.3)
    assert fit.success
    for name in ("x", "cost", "fun", "jac"):
        np.testing.assert_allclose(getattr(fit, name), peer[name], rtol=1e-4, atol=1e-4)


def test_a_bound_is_met_exactly_and_never_crossed():
    points, box = [], ([0, 0, -2], [1.5, 15, 2])
    fit = on_host(lambda p: points.append(p) or wave(p, Y), bounds=box)
    assert fit.success and fit.x[0] == 1.5
    assert np.all((box[0] <= np.array(points)) & (np.array(points) <= box[1]))
    np.testing.assert_allclose(fit.x, scipys(Y, box).x, rtol=1e-6)


@pytest.mark.parametrize("max_evals", [9, 40, 400, None])
def test_nfev_counts_every_call_within_the_budget(max_evals):
    points = []
    fit = on_host(lambda p: points.append(tuple(p)) or wave(p, Y), bounds=BOX, max_evals=max_evals)
    assert fit.nfev == len(points) <= (max_evals or 3000)
    assert len(points) - len(set(points)) == min((max_evals or 3000) // 20, 6)  # These show whether it is noisy.
    np.testing.assert_allclose(fit.fun, wave(fit.x, Y))


@pytest.mark.parametrize(
    ("model", "undetermined"),
    [
        (lambda p: (p[0] + p[1]) * T + p[2], [True, True, False]),
        (lambda p: p[0] * p[1] * T + p[2], [True, True, False]),
        (lambda p: p[0] * T + p[2], [False, True, False]),
    ],
    ids=["a sum", "a product", "unused"],
)
@pytest.mark.slow
def test_what_the_data_does_not_determine_has_an_infinite_error(model, undetermined):
    y = 3 * T + Y
    fit = on_host(lambda p: model(p) - y, bounds=(-20, 20))
    assert fit.success and np.isinf(fit.stderr).tolist() == undetermined
    # The line's two coefficients leave one more degree of freedom than three parameters do.
    level = np.sqrt(np.polyfit(T, y, 1, cov=True)[1][1, 1] * (len(T) - 2) / (len(T) - 3))
    np.testing.assert_allclose(fit.stderr[2], level, rtol=1e-5)


def test_equal_bounds_fix_a_parameter():
    fit = on_host(wave, (1.0, 7.0, 0.0), args=(Y,), bounds=([0, 7, -2], [5, 7, 2]))
    covariance = np.polyfit(np.sin(7 * T), Y, 1, cov=True)[1]
    np.testing.assert_allclose(fit.stderr, np.insert(np.sqrt(np.diag(covariance)), 1, 0), rtol=1e-6)


@pytest.mark.parametrize(("of_x", "of_residuals"), [(1e-9, 1), (1e9, 1), (1, 1e-9), (1, 1e9)])
def test_units_do_not_matter(of_x, of_residuals):
    start, box = of_x * np.array([1, 1, 0.0]), of_x * np.array(BOX)
    fit, plain = on_host(lambda p: of_residuals * wave(p / of_x, Y), start, bounds=box), scipys(Y)
    assert fit.success
    np.testing.assert_allclose(fit.x / of_x, plain.x, rtol=1e-6)
    np.testing.assert_allclose(fit.jac * of_x / of_residuals, plain.jac, atol=1e-5)


def test_a_narrow_peak_far_from_zero_and_a_noisy_model_get_their_errors():
    def peak(p, digits=17):
        return np.round(p[0] * np.exp(-(((T + 1e7 - p[1]) / p[2]) ** 2)), digits) - y

    y = 0.01 * np.random.default_rng(1).normal(size=len(T)) + np.exp(-((T - 4) ** 2))
    box = [0, 1e7, 0.1], [3, 1e7 + 10, 3]
    expected = np.sqrt(
        np.diag(scipy.optimize.curve_fit(lambda t, a, b, c: a * np.exp(-(((t - b) / c) ** 2)), T, y, [1, 4, 1])[1])
    )
    for digits in (17, 7):
        fit = on_host(peak, (1, 1e7 + 8, 1), args=(digits,), bounds=box)
        assert fit.success
        np.testing.assert_allclose(fit.stderr, expected, rtol=1e-2)


def test_an_exact_solution_ends_the_run_at_once():
    fit = on_host(lambda p: wave(p, wave(TRUTH, 0)), TRUTH + 0.01, bounds=BOX)
    assert fit.success and fit.nfev < 80
    np.testing.assert_allclose(fit.x, TRUTH, rtol=1e-13)


@pytest.mark.slow
def test_the_global_searches_take_over_where_there_is_no_slope():
    fit = on_host(lambda p: np.floor(4 * p[0]) * T + np.floor(4 * p[1]) * T**2 + np.floor(4 * p[2]) - 9 * T, bounds=BOX)
    assert fit.cost == 0 and 2.25 <= fit.x[0] < 2.5
    assert on_host(lambda p: Y, bounds=BOX).status == Status.FLAT
    assert on_host(lambda p: Y * np.nan, bounds=BOX).status == Status.NOT_FINITE


def test_a_fit_goes_on_from_its_state():
    first = on_host(wave, args=(Y,), bounds=BOX, max_steps=3)
    second = on_host(wave, args=(Y,), bounds=BOX, state=first.state)
    assert not first.success and second.success and second.nit > 3
    np.testing.assert_allclose(second.x, scipys(Y).x, rtol=1e-6)


@pytest.mark.slow
def test_two_rows_of_two_are_always_lower_and_upper():
    fit = on_host(lambda p: p - [3, -5], (1.0, 2.0), bounds=[(0, 1), (2, 3)])
    np.testing.assert_array_equal(fit.x, [2, 1])


@pytest.mark.parametrize(
    "options",
    [
        {"jac": "3-point", "method": "trf", "ftol": 1e-10, "x_scale": "jac", "verbose": 0, "args": (Y,)},
        {"kwargs": {"y": Y}, "max_nfev": 8},
        {"args": [Y, np], "workers": map},
    ],
    ids=["settings", "kwargs", "a list of args"],
)
def test_scipys_call_of_a_numpy_function_gives_its_fields_in_float64(options):
    fun = wave if "workers" not in options else lambda p, y, xp: wave(p, y, xp)
    box = [0, 0, -2], [1.5, 15, 2]
    fit, peer = jfddfd.least_squares(fun, (1, 7, 0), bounds=box, **options), scipys(Y, box)
    assert fit.success and fit.x.dtype == np.float64 and fit.optimality < 1e-2 < abs(fit.grad[0])
    for name in ("x", "cost", "fun", "active_mask"):
        np.testing.assert_allclose(fit[name], peer[name], rtol=1e-4, atol=1e-4)
    assert fit.grad[0] == pytest.approx(peer.grad[0], rel=1e-4)


@pytest.mark.parametrize("x0", [np.ones(3), jnp.ones(3)], ids=["NumPy", "JAX"])
def test_a_function_that_fills_an_array_runs_on_the_host(x0):
    def misses(p):
        filled = np.empty(3)
        filled[0], filled[1], filled[2] = p[0] - 1e-3, p[1] - 1 - 1e-11, p[2]
        return filled

    np.testing.assert_allclose(jfddfd.least_squares(misses, x0).x, [1e-3, 1 + 1e-11, 0], atol=1e-14, rtol=0)


def test_a_numpy_function_of_one_number_gets_an_array():
    np.testing.assert_allclose(jfddfd.least_squares(lambda p: np.exp(p[0]) - 3, 0).x, [np.log(3)])


@pytest.mark.slow
@pytest.mark.parametrize(("unit", "call"), [(1e-19, jax.jit), (1e-19, lambda run: run), (1e20, lambda run: run)])
def test_float32_needs_no_particular_unit(unit, call):
    def run(y):
        return jfddfd.least_squares(lambda p: unit * wave(p, y, jnp), jnp.array([1.8, 7.05, 0.3]))

    fit, plain = call(run)(jnp.asarray(Y)), on_host(wave, TRUTH, args=(Y,))
    assert fit.success
    np.testing.assert_allclose(fit.x, plain.x, rtol=1e-4)
    np.testing.assert_allclose(fit.stderr, plain.stderr, rtol=1e-2)
    np.testing.assert_allclose(fit.fun / unit, plain.fun, atol=1e-3)


def test_a_vectorized_function_gives_the_same_fit():
    many = jfddfd.host_objective(lambda p: wave(p.T[..., None], Y), vectorized=True)
    np.testing.assert_allclose(jfddfd.least_squares(many, [1.0, 1, 0], bounds=BOX).x, scipys(Y).x, rtol=1e-6)


@pytest.mark.parametrize(
    ("fun", "options", "words"),
    [
        (np.sin, {"loss": "l1"}, "`loss` must be one of"),
        (np.sin, {"f_scale": 0}, "`f_scale` must be positive"),
        (np.sin, {"constraints": np.sin}, "no argument `constraints`"),
        (np.sin, {"max_evals": 4}, "`max_evals` must be more"),
        (np.sin, {"bounds": [(0, 1)] * 3}, r"must be \(lower, upper\)"),
        (lambda p: None, {}, "must return residuals"),
        (lambda p, key: p, {}, "takes a `key`"),
        (lambda p: np.nan if p[0] == 1 else Y, {"bounds": BOX}, "same number of residuals"),
    ],
)
def test_bad_input_is_named(fun, options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        on_host(fun, **options)


def test_residuals_on_the_host_cannot_be_traced():
    with pytest.raises(TypeError, match="host_objective"):
        jax.grad(lambda y: on_host(wave, args=(y,)).cost)(Y)
