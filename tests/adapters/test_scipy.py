import numpy as np
import pytest
import scipy.optimize
from support import Recorded

import jfddfd
from jfddfd import Status, host_objective


def with_scipy(fun, **options):
    return scipy.optimize.minimize(fun, [0, 0], method=jfddfd.scipy_method, **options)


@pytest.mark.parametrize("bounds", [[(None, 0.5), (-3, None)], scipy.optimize.Bounds([-np.inf, -3], [0.5, np.inf])])
def test_scipy_takes_args_and_both_forms_of_bounds(bounds):
    fun = Recorded()
    result = with_scipy(lambda x, scale: scale * fun(x), args=(2.0,), bounds=bounds)
    assert isinstance(result, scipy.optimize.OptimizeResult)
    assert (result.success, result.nfev) == (True, len(fun.points))
    np.testing.assert_allclose([*result.x, result.fun], [0.5, 1, 0.5], atol=1e-6)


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
