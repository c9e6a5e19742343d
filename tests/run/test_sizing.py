"""How programs are sized. A fault here would show only as lost speed."""

import pytest

from jfddfd._run import sizing


@pytest.mark.parametrize("devices", [1, 2, 4])
def test_more_devices_do_not_narrow_a_tile(devices):
    assert sizing.tile_size(256, 256 // devices, 2100, on_cpu=True) == 32


def test_tiles_share_the_restarts_evenly_and_hold_at_least_one():
    assert sizing.tile_size(256, 33, 2100, on_cpu=True) == 17
    assert sizing.tile_size(256, 256, 10**9, on_cpu=True) == 1
