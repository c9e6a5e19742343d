"""No work is lost, and none is done twice."""

import itertools
import signal
import threading

import jax.numpy as jnp
import numpy as np
import pytest
from support import FD_DFD, bowl

import jfddfd
from jfddfd import Status, host_objective, minimize


class Failing:
    """It raises after so many calls."""

    def __init__(self, calls, error=OSError):
        self.calls, self.error, self.values = calls, error, []

    def __call__(self, x, center=1.0):
        if len(self.values) == self.calls:
            self.point = x.copy()
            raise self.error("the simulator died")
        self.values.append(float(np.sum((x - center) ** 4)))
        return self.values[-1]


@pytest.mark.parametrize("error", [OSError, KeyboardInterrupt])
@pytest.mark.parametrize("calls", [1, 7, 50])
def test_an_error_carries_the_best_of_all_points_and_a_state_to_go_on_from(calls, error):
    fun = Failing(calls, error)
    with pytest.raises(error, match="the simulator died") as caught:
        minimize(host_objective(fun), [0, 0])
    result, notes = caught.value.result, " ".join(caught.value.__notes__)
    assert (result.fun, result.nfev, result.status) == (min(fun.values), calls, Status.INTERRUPTED)
    assert np.sum((result.x - 1) ** 4) == result.fun and not result.success and "`result`" in notes
    with np.printoptions(floatmode="unique"):
        assert error is KeyboardInterrupt or repr(fun.point) in notes
    assert minimize(host_objective(Failing(None)), [0, 0], state=result.state).fun < 1e-12


def test_an_error_at_the_start_has_no_result_and_ones_own_is_kept():
    with pytest.raises(OSError, match="It was raised at x") as caught:
        minimize(host_objective(Failing(0)), [0, 0])
    assert caught.value.result is None

    class Theirs(Exception):
        result = "theirs"

    with pytest.raises(Theirs) as caught:
        minimize(host_objective(Failing(9, Theirs)), [0, 0])
    assert caught.value.result == "theirs"


def test_a_batch_keeps_the_problems_that_were_begun():
    fun = Failing(250)
    with pytest.raises(OSError, match="index 2") as caught:
        minimize(host_objective(fun), [0, 0], args=(np.arange(1.0, 6),), in_axes=0, max_evals=100)
    result = caught.value.result
    np.testing.assert_allclose(result.x[:2], [[1, 1], [2, 2]], atol=0.05)
    assert result.status.tolist()[2:] == [Status.INTERRUPTED] and result.nfev.sum() == 250


@pytest.mark.parametrize("error", [OSError, KeyboardInterrupt])
def test_a_fit_keeps_its_best_parameters(error):
    """A function that has begun to fail everywhere is not forgiven."""
    fun = Failing(40, error)
    with pytest.raises(error) as caught:
        jfddfd.least_squares(lambda p: np.append(fun(p) * 0 + p - [1, 2, 3], 1), np.zeros(3))
    fit = caught.value.result
    np.testing.assert_allclose(fit.x, [1, 2, 3], atol=1e-3)
    assert np.isnan(fit.stderr).all() and "Ctrl-C" in repr(fit)


@pytest.mark.slow
def test_ctrl_c_in_a_fused_batch_keeps_the_groups_so_far(monkeypatch):
    def interrupt(pace, request, first, progress):
        if first == 32:
            raise KeyboardInterrupt

    monkeypatch.setattr("jfddfd._run.many._group_size", lambda *_: 16)
    monkeypatch.setattr("jfddfd._run.many._Pace.show_group", interrupt)
    centers, options = np.linspace(0, 1, 60, dtype=np.float32), {"optimizer": FD_DFD, "progress": True}
    with pytest.raises(KeyboardInterrupt) as caught:
        minimize(lambda x, center: (x - center) ** 2, 0.5, args=(centers,), in_axes=0, **options)
    result = caught.value.result
    np.testing.assert_allclose(result.x[:32], centers[:32], atol=1e-4)
    np.testing.assert_array_equal(result.status[32:], [Status.INTERRUPTED] * 16)


def test_ctrl_c_does_not_wait_for_a_worker_that_hangs():
    calls, release, finished = itertools.count(), threading.Event(), []

    def fun(x):
        if next(calls) == 5:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            finished.append(release.wait(20))
        return np.sum(x**2)

    # A process in the background ignores the signal.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            minimize(host_objective(fun, workers=2), [0, 0])
        assert not finished
    finally:
        release.set()
        signal.signal(signal.SIGINT, before)


def test_an_unusable_folder_is_refused_before_the_first_evaluation(tmp_path):
    (tmp_path / "file").touch()
    for folder in (tmp_path / "file" / "run", tmp_path / ("long" * 100)):
        fun = Failing(None)
        with pytest.raises(ValueError, match="`checkpoint` must name a folder that can be written"):
            minimize(host_objective(fun), [0, 0], checkpoint=folder)
        assert not fun.values


@pytest.mark.parametrize("limit", [None, 0.5])
def test_a_host_checkpoint_goes_on_as_the_unbroken_run(tmp_path, limit):
    def run(limit=limit, **options):
        constraints = None if limit is None else lambda x: np.asarray(x)[0] - limit
        return minimize(host_objective(lambda x: np.sum((x - 1) ** 2)), [0, 0], constraints=constraints, **options)

    unbroken = run()
    for folder in ("same", "changed"):
        run(checkpoint=tmp_path / folder, callback=lambda progress: True, callback_every=30)
    resumed = run(checkpoint=tmp_path / "same")
    assert (resumed.fun, resumed.nit, resumed.success) == (unbroken.fun, unbroken.nit, True)
    assert unbroken.nfev <= resumed.nfev <= 1.05 * unbroken.nfev
    if limit is not None:
        np.testing.assert_allclose(run(limit=2.0, checkpoint=tmp_path / "changed").x, 1, atol=1e-6)


@pytest.mark.parametrize(
    ("options", "remedy"),
    [
        ({"history": 10**11, "max_evals": 1e12}, "Set `history` to fewer rows"),
        ({"optimizer": jfddfd.fd_dfd(num_samples=10**12)}, "Lower `num_samples`"),
        ({"x0": np.zeros(10**6, np.float32), "optimizer": jfddfd.adaptive_fd_dfd(metric="full")}, 'metric="diagonal"'),
    ],
)
def test_a_size_that_cannot_fit_is_refused_with_its_remedy(options, remedy):
    with pytest.raises(ValueError, match=remedy):
        minimize(bowl, **{"x0": np.zeros(3, np.float32)} | options)


def test_so_is_a_fit_of_too_many_parameters():
    with pytest.raises(ValueError, match="Give `minimize` the sum of squares"):
        jfddfd.least_squares(lambda x: x - 1, jnp.zeros(10**6))
