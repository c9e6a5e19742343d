"""The fused loop on every core of a CPU, which JAX shows as one device that runs a loop on one core."""

import concurrent.futures
import contextlib
import functools
from typing import Any

import jax
import numpy as np

from jfddfd._compile import Compiled
from jfddfd._objective.host import num_cores
from jfddfd._run import fused
from jfddfd._run.program import Batch, Inputs, Limit, Program


def shares(restarts: int, tile: int) -> np.ndarray:
    """A row of restarts for each core. They are dealt in turn, because the neighbours in a sweep cost alike.

    Rows are padded with indices beyond the last. The tiles stay as wide as on one core, and so the results the same.
    """
    cores = min(num_cores(), -(-restarts // tile))
    return np.arange(cores * (restarts if cores == 1 else max(tile, -(-restarts // cores)))).reshape(-1, cores).T


class OnCores(contextlib.AbstractContextManager["OnCores"]):
    """The fused loop of one call outside any trace, with a share of the restarts in each thread where it can."""

    def __init__(self, compiled: Compiled, program: Program, inputs: Inputs, limit: Limit) -> None:
        self._compiled, self._inputs, self._limit = compiled, inputs.for_steps, limit
        is_possible = program.platform == "cpu" and program.is_local
        is_safe = not any(each.calls_python for each in inputs.traces)
        tile = program.tile(on_cpu=True) if is_possible and is_safe else program.restarts
        self._shares = shares(program.restarts, tile)
        self._pool = concurrent.futures.ThreadPoolExecutor(len(self._shares))
        self._executable: Any = None

    def __exit__(self, *error: Any) -> None:
        self._pool.shutdown()

    def advance(self, batch: Batch, until: int) -> tuple[Batch, Any]:
        if len(self._shares) == 1:
            return self._compiled.call(fused.advance, self._inputs, batch, self._limit, np.int32(until), often=True)
        batch = jax.tree.map(np.asarray, batch)
        each = [self._arguments(share, batch, until) for share in self._shares]
        if self._executable is None:
            # It is compiled in this thread, which has the user's settings of JAX.
            self._executable = self._compiled.trace(fused.advance, *each[0], often=True).lower().compile()
        run = functools.partial(self._run, jax.config.read("jax_enable_x64"))
        parts, clocks = zip(*self._pool.map(run, each), strict=True)
        return jax.tree.map(self._interleaved, *parts), min(clocks)

    def _arguments(self, share: np.ndarray, batch: Batch, until: int) -> tuple[Any, ...]:
        count = len(self._limit.step)
        own = np.minimum(share, count - 1)
        limit = jax.tree.map(lambda leaf: np.where(share < count, leaf[own], 0), self._limit)
        return self._inputs, jax.tree.map(lambda leaf: leaf[own], batch), limit, np.int32(until)

    def _run(self, x64: bool, arguments: tuple[Any, ...]) -> tuple[Batch, Any]:
        """XLA lets go of the interpreter's lock."""
        with jax.enable_x64(x64):
            return jax.tree.map(np.asarray, self._executable(*arguments))

    def _interleaved(self, *leaves: np.ndarray) -> np.ndarray:
        return np.stack(leaves, 1).reshape(-1, *leaves[0].shape[1:])[: len(self._limit.step)]
