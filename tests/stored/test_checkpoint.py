import shutil
import subprocess
import sys

import chex
import numpy as np
import pytest
from support import contents

import jfddfd
from jfddfd import Status, minimize

pytestmark = pytest.mark.slow

X = np.zeros(3, np.float32)
RUN = {"fun": jfddfd.problems.revised_rastrigin, "x0": X + 1, "restarts": 2, "max_steps": 40, "history": 8}
RUN["optimizer"] = jfddfd.fd_dfd()

# Kills itself at its third save: before Orbax makes the new checkpoint final, or just after.
DOOMED = """
import os, shutil, signal, sys
import numpy as np
import jfddfd

folder, moment = sys.argv[1:]
def die_at(name):
    def hook(event, arguments):
        if event == moment and name in str(arguments[event == "os.rename"]) + "$":
            os.kill(os.getpid(), signal.SIGKILL)
    return hook
sys.addaudithook(die_at("jfddfd-3$" if moment == "os.rename" else "jfddfd-2$"))
jfddfd.minimize(
    jfddfd.problems.revised_rastrigin, np.ones(3, np.float32), restarts=2, max_steps=40, history=8,
    optimizer=jfddfd.fd_dfd(), checkpoint=folder, checkpoint_every=0, callback_every=4,
)
"""


@pytest.mark.parametrize("moment", ["os.rename", "shutil.rmtree"])
def test_a_process_killed_during_a_save_resumes_to_the_unbroken_result(optimized, tmp_path, moment):
    assert subprocess.run([sys.executable, "-c", DOOMED, tmp_path, moment], check=False).returncode == -9
    assert len(list(tmp_path.iterdir())) == 2
    seen = []
    resumed = minimize(**RUN, checkpoint=tmp_path, checkpoint_every=0, callback=seen.append, callback_every=1)
    assert seen[0].nit > 2
    chex.assert_trees_all_equal(resumed, minimize(**RUN), strict=True)
    assert len(list(tmp_path.iterdir())) == 1


@pytest.mark.parametrize("optimizer", [None, RUN["optimizer"]], ids=["default", "fd_dfd"])
def test_a_stopped_run_goes_on_and_a_finished_one_is_returned(tmp_path, optimizer):
    run = {**RUN, "optimizer": optimizer}
    stopped = minimize(**run, checkpoint=tmp_path, callback=lambda progress: True)
    assert stopped.status == Status.CALLBACK
    for _ in range(2):
        chex.assert_trees_all_equal(minimize(**run, checkpoint=tmp_path), minimize(**run), strict=True)


def test_a_host_failure_leaves_the_last_checkpoint_whole(tmp_path):
    calls = []

    def flaky(x):
        calls.append(x)
        if len(calls) == 100:
            raise OSError("the simulator is down")
        return np.sum((x - 1) ** 2)

    run = {"fun": jfddfd.host_objective(flaky), "x0": [0, 0], "optimizer": jfddfd.fd_dfd(), "max_steps": 10}
    with pytest.raises(OSError, match="simulator"):
        minimize(**run, checkpoint=tmp_path, checkpoint_every=0, callback_every=1)
    chex.assert_trees_all_equal(minimize(**run, checkpoint=tmp_path), minimize(**run), strict=True)


def overwrite_arrays(folder):
    for path in folder.glob("*/arrays/**/d/*"):
        data = path.read_bytes()
        path.write_bytes(data[: len(data) // 2] + bytes(byte ^ 1 for byte in data[len(data) // 2 :]))


def raise_version(folder):
    (path,) = folder.glob("*/about/metadata")
    path.write_text(path.read_text().replace('"format_version": 4', '"format_version": 99'))


@pytest.mark.parametrize(
    ("harm", "changes", "message"),
    [
        (None, {"x0": np.ones(4)}, r"another problem .* x float32\[3\] where this call has x float32\[4\]"),
        (None, {"restarts": 3}, "another problem"),
        (None, {"optimizer": jfddfd.adaptive_fd_dfd(attempts=False)}, "another problem"),
        (overwrite_arrays, {}, "damaged"),
        (lambda folder: shutil.rmtree(next(folder.glob("*/about"))), {}, "damaged"),
        (raise_version, {}, "format version 99"),
    ],
)
def test_a_foreign_or_damaged_checkpoint_is_refused_and_kept(tmp_path, harm, changes, message):
    minimize(**RUN, checkpoint=tmp_path)
    if harm:
        harm(tmp_path)
    before = contents(tmp_path)
    with pytest.raises(ValueError, match=message):
        minimize(**{**RUN, **changes}, checkpoint=tmp_path)
    assert contents(tmp_path) == before
