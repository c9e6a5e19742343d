"""Restarts on every core of a CPU, which JAX shows as one device that runs a loop on one core."""

import concurrent.futures
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jfddfd._compile import Compiled, is_concrete
from jfddfd._objective.host import num_cores
from jfddfd._run.program import Batch, Inputs, Limit, Program


def shares(restarts: int, tile: int) -> np.ndarray:
    """A row of restarts for each core. They are dealt in turn, because the neighbours in a sweep cost alike.

    Rows are padded with indices beyond the last. The tiles stay as wide as on one core, and so the results the same.
    """
    cores = min(num_cores(), -(-restarts // tile))
    return np.arange(cores * (restarts if cores == 1 else max(tile, -(-restarts // cores)))).reshape(-1, cores).T


def call(
    compiled: Compiled,
    advance: Callable[..., Any],
    program: Program,
    inputs: Inputs,
    batch: Batch,
    limit: Limit,
    until: Any,
) -> tuple[Batch, Any]:
    """The compiled `advance`, with a share of the restarts in each thread where that is possible."""
    calls_python = any(each.calls_python for each in inputs.traces)
    alone = program.platform != "cpu" or calls_python or not program.is_local or not is_concrete(batch)
    if alone or len(rows := shares(program.restarts, program.tile(on_cpu=True))) == 1:
        return compiled.call(advance, inputs, batch, limit, until, often=True)
    count, batch, x64 = program.restarts, jax.device_get(batch), jax.config.read("jax_enable_x64")

    def arguments(row: np.ndarray) -> Any:
        own = np.minimum(row, count - 1)
        own_limit = jax.tree.map(lambda leaf: np.where(row < count, leaf[own], 0), limit)
        return inputs, jax.tree.map(lambda leaf: leaf[own], batch), own_limit, until

    def share(own: Any) -> tuple[Batch, Any]:
        with jax.enable_x64(x64):
            return jax.device_get(executable(*own))

    def interleaved(*leaves: np.ndarray) -> np.ndarray:
        return np.stack(leaves, 1).reshape(-1, *leaves[0].shape[1:])[:count]

    # It is compiled in this thread, which has the user's settings of JAX. XLA lets go of the interpreter's lock.
    each = [arguments(row) for row in rows]
    executable = compiled.trace(advance, *each[0], often=True).lower().compile()
    with concurrent.futures.ThreadPoolExecutor(len(rows)) as pool:
        parts, clocks = zip(*pool.map(share, each), strict=True)
    return jax.tree.map(interleaved, *parts), min(clocks)
