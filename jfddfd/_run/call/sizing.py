"""How many restarts to step at once, and whether a run fits in memory at all."""

import math
import os
from typing import Any, NamedTuple

import jax

from jfddfd import _meshes
from jfddfd._directions.chunks import most_numbers

# Numbers in one tile's largest array, so that it stays in a core's own cache. An accelerator wants all the width
# that its memory holds.
_CPU_TILE_NUMBERS = 2**18
# Below this many numbers a step costs little more than its dispatch, so narrower tiles gain nothing.
_LEAST_TILE_NUMBERS = 2**13
# The share of the restarts that a tile should not exceed, so that the last slow one drags few along.
_TILES = 8
# The problems of `in_axes` step this many at a time on a CPU, however many there are, so that each rounds the same.
PROBLEMS_IN_TILE = 16
# A run holds its state, the next one, and the result.
_COPIES = 3


def tile_size(restarts: int, here: int, numbers_per_restart: int, on_cpu: bool, device: Any = None) -> int:
    """For a device that has `here` of the restarts. More devices do not narrow a tile, which would slow each."""
    if on_cpu:
        share = max(math.ceil(restarts / _TILES), _LEAST_TILE_NUMBERS // numbers_per_restart)
        most = min(share, _CPU_TILE_NUMBERS // numbers_per_restart)
    else:
        most = most_numbers(device or _meshes.home()) // numbers_per_restart
    return math.ceil(here / math.ceil(here / max(most, 1)))


def problems_in_tile(numbers_per_problem: int) -> int:
    return max(min(PROBLEMS_IN_TILE, _CPU_TILE_NUMBERS // numbers_per_problem), 1)


class Need(NamedTuple):
    """Arrays that one restart holds, and how to make them smaller."""

    name: str
    shapes: Any
    remedy: str

    @property
    def size(self) -> int:
        """In bytes."""
        return _COPIES * sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(self.shapes))


def check_memory(needs: list[Need], restarts: int, device: Any, num_devices: int) -> None:
    each, available = sum(need.size for need in needs), _memory(device, num_devices)
    if each * restarts <= available:
        return
    largest = max(needs, key=lambda need: need.size)
    remedy = largest.remedy
    if each <= available:
        remedy = f"Set `restarts` to at most {int(available // each)} and call again with other keys."
    subject = "One restart needs" if restarts == 1 else f"{restarts} restarts need"
    raise ValueError(
        f"{subject} about {each * restarts / 1e9:.0f} GB, most of it for {largest.name}, "
        f"and there are {available / 1e9:.0f} GB. {remedy}"
    )


def _memory(device: Any, num_devices: int) -> float:
    if device.platform != "cpu":
        return (device.memory_stats() or {}).get("bytes_limit", math.inf) * num_devices
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") * jax.process_count()
    except (AttributeError, ValueError):  # Windows has no sysconf.
        return math.inf
