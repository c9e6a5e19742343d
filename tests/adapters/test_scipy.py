import lmfit
import numpy as np
import pytest
import scipy.optimize
from support import Recorded

import jfddfd
from jfddfd import Status, host_objective


def with_scipy(fun, **options):
    return scipy.optimize.minimize(fun, [0, 0], method=jfddfd.scipy_method, **options)


@pytest.mark.parametrize("bounds", [[(None, 0.5), (-3, None)], scipy.optimize.Bounds([-np.inf, -3], [0.5, np.inf])])
@pytest.mark.slow
def test_scipy_takes_args_and_both_forms_of_bounds(bounds):
    fun = Recorded()
    result = with_scipy(lambda x, scale: scale * fun(x), args=(2.0,), bounds=bounds)
    assert isinstance(result, scipy.optimize.OptimizeResult)
    assert (result.success, result.nfev) == (True, len(fun.points))
    np.testing.assert_allclose([*result.x, result.fun], [0.5, 1, 0.5], atol=1e-6)


@pytest.mark.slow
def test_scipy_callbacks_tol_and_options():
    fun, points, results = host_objective(Recorded()), [], []

    def stop(intermediate_result):
        results.append(intermediate_result)
        if len(results) == 3:
            raise StopIteration

    assert with_scipy(fun, callback=points.append, options={"maxiter": 4}).nit == len(points) == 4
    stopped = with_scipy(fun, callback=stop)
    assert (stopped.status, stopped.nit, stopped.success) == (Status.CALLBACK, 3, False)
    assert results[-1].fun == fun(results[-1].x)
    assert with_scipy(fun, tol=1e-2).nfev < with_scipy(fun).nfev
    with pytest.warns(scipy.optimize.OptimizeWarning, match="Unknown solver options: popsize"):
        assert with_scipy(fun, options={"maxfev": 50, "popsize": 3}).nfev <= 50


def test_basinhopping_may_start_outside_the_bounds():
    fun, options = Recorded(), {"method": jfddfd.scipy_method, "bounds": [(0, 0.5)] * 2, "options": {"maxfev": 500}}
    result = scipy.optimize.basinhopping(fun, [0.4, 0.4], niter=3, stepsize=3, minimizer_kwargs=options, rng=0)
    np.testing.assert_allclose(result.x, 0.5, atol=1e-5)
    assert 0 <= np.min(fun.points) <= np.max(fun.points) <= 0.5


@pytest.mark.parametrize("workers", [map, -1])
def test_another_function_or_pool_does_not_compile_again(workers, compilations):
    with_scipy(Recorded())  # To its end, since each search compiles on its first use.
    compilations.clear()
    result = scipy.optimize.minimize(Recorded(2.0), [7, -3], method=jfddfd.scipy_method, options={"workers": workers})
    np.testing.assert_allclose(result.x, 2, atol=1e-6)
    assert compilations == []


def test_equal_bounds_are_a_success():
    result = with_scipy(Recorded(), bounds=[(2, 2), (3, 3)])
    assert (result.success, result.x.tolist(), result.fun) == (True, [2, 3], 5)


def test_through_lmfit():
    times, parameters = np.linspace(0, 1, 20), lmfit.create_params(height=1.0, rate={"value": 1.0, "min": 0})

    def residuals(p):
        return p["height"] * np.exp(-p["rate"] * times) - 2 * np.exp(-3 * times)

    fitted = lmfit.minimize(residuals, parameters, method=jfddfd.scipy_method, max_nfev=10**5)
    assert fitted.params.valuesdict() == pytest.approx({"height": 2, "rate": 3}, rel=1e-8)
    assert fitted.message.startswith(Status(fitted.status).message)
