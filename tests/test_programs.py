"""How programs are sized and compiled. A fault here would show only as lost speed."""

import types

import jax.numpy as jnp
import numpy as np
import pytest

from jfddfd import _compile, _sizing

CPU = types.SimpleNamespace(platform="cpu")


@pytest.mark.parametrize("devices", [1, 2, 4])
def test_more_devices_do_not_narrow_a_tile(devices):
    assert _sizing.tile_size(256, 256 // devices, 2100, CPU) == 32


def test_tiles_share_the_restarts_evenly_and_hold_at_least_one():
    assert _sizing.tile_size(256, 33, 2100, CPU) == 17
    assert _sizing.tile_size(256, 256, 10**9, CPU) == 1


@pytest.mark.parametrize("small", [False, True])
def test_a_program_that_was_compiled_ahead_is_not_traced_again(small):
    traces = []

    def double(x):
        traces.append(x)
        return 2 * x

    program = _compile.Jitted(double, small)
    assert program.compile_ahead(jnp.ones(3)).shape == (3,)
    np.testing.assert_array_equal(program(jnp.ones(3)), [2, 2, 2])
    assert len(traces) == 1
