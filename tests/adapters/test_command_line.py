import json
import subprocess
import sys

import numpy as np
import pytest

from jfddfd._adapters.command_line import main

pytestmark = pytest.mark.slow


def python(*arguments, folder=None):
    return subprocess.run([sys.executable, *arguments], capture_output=True, text=True, cwd=folder, check=False)


def test_importing_changes_no_setting_and_starts_no_back_end():
    program = """
import jax, optax, sys
before = dict(jax.config.values)
import jfddfd
assert dict(jax.config.values) == before
assert not {"matplotlib", "orbax"} & set(sys.modules)
jax.config.update("jax_num_cpu_devices", 5)  # JAX refuses this once a back end has started.
print(jax.device_count())
"""
    assert python("-W", "error::DeprecationWarning", "-c", program).stdout == "5\n"


def test_the_main_job(optimized, tmp_path):
    report = json.loads(python("-m", "jfddfd", "--json", "--plot", folder=tmp_path).stdout)
    assert report["success_rate"] >= 0.95
    assert report["median_squared_error"] < 1e-8
    assert report["devices"] == "3 x cpu"
    assert (tmp_path / "jfddfd.png").read_bytes().startswith(b"\x89PNG")


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "mine.py").write_text("import numpy as np\ndef f(x):\n    return np.linalg.norm(x - 0.5) ** 2\n")
    (tmp_path / "third.py").write_text("def f(x):\n    return x[0] ** 2 + x[2] ** 2\n")
    return tmp_path


def test_a_users_numpy_function(folder):
    options = ["--dim", "2", "--host", "--restarts", "2", "--target", "1e-10", "--bounds", "-1e-3", "1e3"]
    output = python("-m", "jfddfd", "mine.py:f", *options, folder=folder).stdout
    assert "100% of 2 restarts reached the target" in output
    np.testing.assert_allclose(np.fromstring(output.split("[")[1].split("]")[0], sep=" "), 0.5, atol=1e-4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["mine.py:f"], "--dim must"),
        (["mine.py:g", "--dim", "2"], "no function named 'g'"),
        (["mine.py:f", "--dim", "2"], "pass --host"),
        (["third.py:f", "--dim", "2"], "--dim may be less"),
        (["third.py:f", "--dim", "2", "--host"], "--dim may be less"),
        (["--restarts", "0"], "`restarts` must"),
    ],
)
def test_mistakes_get_a_message_and_no_traceback(folder, arguments, message, monkeypatch, capsys):
    monkeypatch.chdir(folder)
    monkeypatch.syspath_prepend(folder)  # So that the path is put back afterwards.
    with pytest.raises(SystemExit) as stopped:
        main(arguments)
    printed = capsys.readouterr().err
    assert stopped.value.code == 2
    assert message in printed
    assert "Traceback" not in printed
