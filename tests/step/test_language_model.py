"""The benchmark that tunes a language model, on its tiny random one."""

import importlib
import pathlib

from shifting import fallbacks


def test_the_held_out_reward_rises_and_no_matrix_is_formed(monkeypatch):
    monkeypatch.syspath_prepend(pathlib.Path(__file__).parents[2])
    bench = importlib.import_module("bench.training.language_model")
    with fallbacks() as found:
        before, after = bench.main(bench.parse(["--tiny", "--steps", "60", "--sigma", "0.005"]))
    assert after > before + 0.05 and found == []
