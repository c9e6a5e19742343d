"""A state or a checkpoint of a problem that has changed never gives the old answer."""

import pathlib

import numpy as np
import optax
import pytest
from support import FD_DFD, contents, sphere

import jfddfd
from jfddfd import Status, host_objective, minimize

pytestmark = pytest.mark.slow

X = np.zeros(3, np.float32)


def shifted(x, goal):
    return ((x - goal) ** 2).sum()


@pytest.mark.parametrize("steps", [40, None], ids=["running", "finished"])
@pytest.mark.parametrize("optimizer", [None, FD_DFD], ids=["default", "fd_dfd"])
@pytest.mark.parametrize("fun", [shifted, host_objective(shifted)], ids=["jax", "host"])
def test_a_state_goes_on_in_the_problem_as_it_is_now(fun, optimizer, steps):
    run = {"fun": fun, "x0": X, "optimizer": optimizer, "args": (1.0,), "bounds": (-9, 9)}
    state = minimize(**run, max_steps=steps).state
    for change, answer in (({"args": (3.0,)}, 3), ({"bounds": (-1, 0.5)}, 0.5)):
        result = minimize(**{**run, **change}, state=state)
        np.testing.assert_allclose(result.x, answer, atol=2e-3)
        assert result.fun == pytest.approx(float(shifted(result.x, {**run, **change}["args"][0])), abs=1e-5)
        assert result.success
    finished = minimize(**run)
    # Nothing proves that a host objective is unchanged, so a new search follows.
    assert (minimize(**run, state=finished.state).nit == finished.nit) == (fun is shifted)


def test_wider_bounds_reopen_a_finished_run_and_a_met_target_is_judged_again():
    run = {"fun": shifted, "x0": X, "optimizer": FD_DFD}
    state = minimize(**run, args=(1.0,), bounds=(-9, 0.5)).state
    np.testing.assert_allclose(minimize(**run, args=(1.0,), bounds=(-9, 9), state=state).x, 1, atol=1e-3)
    run |= {"bounds": (-9, 9), "target": 1e-3}
    result = minimize(**run, args=(3.0,), max_steps=1, state=minimize(**run, args=(1.0,)).state)
    assert (result.success, result.status) == (False, Status.MAX_STEPS)


def test_a_host_objective_is_called_as_often_as_nfev_says_and_its_budget_allows():
    calls = []
    fun = host_objective(lambda x, goal: calls.append(x) or shifted(x, goal))
    run = {"fun": fun, "x0": X, "optimizer": FD_DFD, "bounds": (-9, 9), "max_evals": 44}
    first = minimize(**run, args=(1.0,))
    assert minimize(**run, args=(1.0,), state=first.state).nfev == len(calls) == 88


def test_new_data_at_every_call_keeps_the_rest_of_a_chain():
    run = {"fun": shifted, "x0": X, "optimizer": optax.chain(jfddfd.scale_by_fd_dfd(decay=1), optax.adam(0.1))}
    result = minimize(**run, args=(3.0,), max_steps=5, state=minimize(**run, args=(1.0,), max_steps=5).state)
    assert result.state.opt_state[0].count == result.state.opt_state[1][0].count == 10


def test_a_sweep_goes_on_with_the_grid_that_it_is_given():
    def swept(rate, **options):
        return jfddfd.sweep(sphere, X + 1, jfddfd.fd_dfd, {"learning_rate": [rate]}, restarts=2, target=1e-9, **options)

    assert swept(0.4, state=swept(0.0, max_steps=3).result.state).success_rate == 1


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"args": (3.0,)}, "`args`"),
        ({"bounds": (-1, 0.5)}, "`bounds`"),
        ({"fun": lambda x, goal: shifted(x, 2 * goal)}, "objective"),
    ],
)
def test_a_checkpoint_of_another_problem_is_refused_and_kept(tmp_path, change, cause):
    run = {"fun": shifted, "x0": X, "optimizer": FD_DFD, "args": (1.0,), "bounds": (-9, 9), "checkpoint": tmp_path}
    first, before = minimize(**run), contents(tmp_path)
    with pytest.raises(ValueError, match=f"another problem .*{cause}"):
        minimize(**{**run, **change})
    assert contents(tmp_path) == before
    assert minimize(**run).nfev == first.nfev


def test_a_host_checkpoint_goes_on_from_a_point_that_is_evaluated_anew(tmp_path):
    run = {"fun": host_objective(shifted), "x0": X, "optimizer": FD_DFD, "bounds": (-9, 9), "checkpoint": tmp_path}
    minimize(**run, args=(1.0,))
    np.testing.assert_allclose(minimize(**run, args=(3.0,)).x, 3, atol=1e-6)


def test_ctrl_c_before_the_first_periodic_save_writes_a_checkpoint(tmp_path):
    def interrupt(progress):
        if progress.nit == 4:
            raise KeyboardInterrupt

    run = {"fun": shifted, "x0": X, "optimizer": FD_DFD, "args": (1.0,), "bounds": (-9, 9), "checkpoint": tmp_path}
    with pytest.raises(KeyboardInterrupt):
        minimize(**run, callback=interrupt, callback_every=2)
    assert minimize(**run, max_steps=0).nit == 4


@pytest.mark.parametrize("folder", ["nowhere://bucket/run", pathlib.Path("nowhere://bucket/run")])
def test_a_url_is_not_taken_for_a_local_folder(folder, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ValueError, match="`checkpoint` must be a local folder"):
        minimize(sphere, X, checkpoint=folder)
    assert list(tmp_path.iterdir()) == []
