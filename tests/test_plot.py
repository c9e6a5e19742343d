import numpy as np
import pytest
from support import FD_DFD, bowl

import jfddfd
from jfddfd import plot


def run(**options):
    return jfddfd.minimize(bowl, {"a": 0.0, "b": -1.0}, optimizer=FD_DFD, restarts=5, max_steps=30, **options)


def test_convergence_draws_the_median():
    result = run(history=True)
    ax = plot.convergence(result, label="fd_dfd")
    expected = [result.history.nfev[0], np.median(result.history.fun, axis=0)]
    np.testing.assert_allclose(ax.lines[0].get_xydata().T, expected)
    assert ax.get_yscale() == "log"
    assert plot.convergence(result, minimum=1.0).get_yscale() == "linear"


def test_path_draws_the_iterates():
    result = run(history=True)
    drawn = plot.path(result, bowl, restart=2).lines[0].get_xydata()
    np.testing.assert_array_equal(drawn.T, [result.history.x["a"][2], result.history.x["b"][2]])


def test_a_missing_history_says_what_to_do():
    with pytest.raises(ValueError, match="history=True"):
        plot.convergence(run())


def test_a_fit_is_drawn_with_its_band_and_residuals():
    x, y = np.arange(5.0), np.array([1, 3, 4, 7, 9.0])
    ax = jfddfd.plot.fit(lambda x, a, b: a * x + b, x, y, [2, 1], np.diag([0.04, 0.09]), sigma=np.ones(5))
    band = ax.collections[-1].get_paths()[0].vertices
    np.testing.assert_allclose(band[:, 1].max(), 9 + 1.96 * np.sqrt(16 * 0.04 + 0.09))
    np.testing.assert_allclose(ax.child_axes[-1].lines[0].get_ydata().astype(float), [0, 0, -1, 0, 0])
