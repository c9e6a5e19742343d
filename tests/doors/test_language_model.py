"""The benchmark that tunes a language model, on its tiny random one."""

import importlib
import pathlib

import pytest
from shifting import fallbacks

pytestmark = pytest.mark.slow


def test_the_held_out_reward_rises_and_no_matrix_is_formed(monkeypatch):
    monkeypatch.syspath_prepend(pathlib.Path(__file__).parents[2])
    bench = importlib.import_module("bench.training.language_model")
    with fallbacks() as found:
        before, after = bench.main(bench.parse(["--tiny", "--steps", "60", "--sigma", "0.005"]))
    assert after > before + 0.05 and found == []


@pytest.mark.filterwarnings("error:A large matrix")
def test_adapters_on_int8_weights_raise_it_too(monkeypatch):
    monkeypatch.syspath_prepend(pathlib.Path(__file__).parents[2])
    bench = importlib.import_module("bench.training.quantized")
    arguments = bench.parse(["--tiny", "--steps", "60"])
    assert bench.train("jfddfd", arguments)[0] > bench.train("untrained", arguments)[0] + 0.03
