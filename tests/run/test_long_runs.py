"""History, progress, callbacks, time limits and Ctrl-C."""

import signal
import subprocess
import sys

import chex
import numpy as np
import pytest
from support import bowl

import jfddfd
from jfddfd import Status, minimize

pytestmark = pytest.mark.slow

X = np.zeros(2, np.float32)
ENDLESS = jfddfd.fd_dfd(decay=1.0)


def test_history_holds_every_step_of_a_short_run():
    result = minimize(bowl, X, optimizer=jfddfd.fd_dfd(decay=0.9), restarts=5, tile_size=2, target=1e-6, record=bowl)
    history, last = result.history, np.asarray(result.restarts.nit)
    np.testing.assert_array_equal(history.step, np.minimum(np.arange(last.max() + 1), last[:, None]))
    np.testing.assert_array_equal(history.nfev, 1 + 21 * history.step)
    np.testing.assert_allclose(history.sigma, 0.9**history.step, rtol=1e-5)
    np.testing.assert_allclose(history.record, np.sum((history.x - 1) ** 2, axis=-1), rtol=1e-5)
    np.testing.assert_array_equal(history.fun[:, [0, -1]].T, [[2] * 5, result.restarts.fun])
    assert np.all(np.diff(history.fun) <= 0)


@pytest.mark.parametrize("steps", [8, 9, 17, 18, 100, 1000])
def test_history_thins_itself_evenly(steps):
    full = minimize(bowl, X, optimizer=ENDLESS, max_steps=steps, history=True).history
    thin = minimize(bowl, X, optimizer=ENDLESS, max_steps=steps, history=10).history
    kept = thin.step[0]
    assert 5 <= len(kept) <= 10
    np.testing.assert_array_equal(kept, [*range(0, steps, kept[1]), steps])
    np.testing.assert_allclose(thin.x[0], full.x[0, kept], atol=1e-5)


def test_history_goes_on_with_the_state():
    first = minimize(bowl, X, optimizer=ENDLESS, max_steps=5, history=True)
    resumed = minimize(bowl, X, optimizer=ENDLESS, max_steps=5, history=True, state=first.state)
    chex.assert_trees_all_equal(
        resumed.history.x, minimize(bowl, X, optimizer=ENDLESS, max_steps=10, history=True).history.x, strict=True
    )


def test_a_callback_sees_the_run_and_stops_it():
    seen = []

    def callback(progress):
        seen.append(progress)
        return progress.nit >= 30

    result = minimize(bowl, X, optimizer=ENDLESS, callback=callback, callback_every=10)
    assert [(each.nit, each.nfev, each.running, each.sigma) for each in seen] == [
        (steps, 1 + 21 * steps, 1, 1.0) for steps in (10, 20, 30)
    ]
    assert seen[-1].fun == pytest.approx(float(bowl(seen[-1].x)), rel=1e-4)
    assert (result.status, result.nit) == (Status.CALLBACK, 30)
    chex.assert_trees_all_equal(result.x, minimize(bowl, X, optimizer=ENDLESS, max_steps=30).x, strict=True)


@pytest.mark.parametrize(("answer", "stops"), [(7, False), ("text", False), (np.ones(2), False), (np.True_, True)])
def test_only_a_boolean_stops_it(answer, stops):
    result = minimize(bowl, X, optimizer=ENDLESS, max_steps=30, callback=lambda _: answer, callback_every=10)
    assert result.nit == (10 if stops else 30)


def test_a_time_limit_stops_an_endless_run():
    result = minimize(bowl, X, optimizer=ENDLESS, max_steps=10**8, time_limit=0.2)
    assert result.status == Status.TIME_LIMIT
    assert result.nit > 0


def test_the_progress_bar_shows_value_radius_and_rate(capsys):
    result = minimize(bowl, X, optimizer=ENDLESS, max_steps=100, progress=True)
    last = capsys.readouterr().err.split("\r")[-1]
    assert all(
        word in last for word in ("100/100", f"best {float(result.state.best_value[0]):.6g},", "sigma 1,", "evals/s")
    )


def test_ctrl_c_interrupts_a_compiled_run():
    program = """
import jfddfd, signal
signal.signal(signal.SIGINT, signal.default_int_handler)
def announce(progress):
    print(flush=True)
jfddfd.minimize(jfddfd.problems.sphere, [1] * 999, optimizer=jfddfd.fd_dfd(decay=1), max_steps=1e8, callback=announce)
"""
    with subprocess.Popen([sys.executable, "-c", program], stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.readline()
        process.send_signal(signal.SIGINT)
        try:
            assert b"KeyboardInterrupt" in process.communicate(timeout=120)[1]
        finally:
            process.kill()
