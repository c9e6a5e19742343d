"""All restarts together, before and after the loop. These functions are compiled."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfddfd import _meshes
from jfddfd._methods.status import Status, first_true
from jfddfd._methods.values import index_of_best
from jfddfd._run import history as histories
from jfddfd._run import loop, restart
from jfddfd._run.history import History
from jfddfd._run.packing import Packed, pack
from jfddfd._run.program import Inputs, Limit, Program
from jfddfd._run.result import Batch, Progress, Restarts, RunState
from jfddfd._space.blocks import Blocks

# The rows of `history=True`, and the numbers that it may hold in all before it takes fewer.
_HISTORY_ROWS, _HISTORY_NUMBERS, _LEAST_HISTORY_ROWS = 1025, 2**25, 17


class Beginning(NamedTuple):
    """What a new run is made from.

    Attributes:
        starts: Blocks with a leading axis that repeats to fill the restarts.
        settings: The optimizer's settings, with a leading axis whose rows each cover a run of restarts.
        key: The key's data.
        num_streams: The restarts of one row of the settings. Each has a random stream of its own.
        spend: Whether the budget allows the start to be evaluated.
    """

    starts: Blocks
    settings: dict[str, Any]
    key: Any
    num_streams: Any
    spend: Any


class Finished(NamedTuple):
    """Each restart's outcome with its point as blocks, its violation if there are constraints, and its history."""

    restarts: Restarts
    violations: Any
    history: History | None


def start(program: Program, inputs: Inputs, beginning: Beginning) -> Batch:
    starts, settings, key, num_streams, spend = beginning
    streams = jnp.arange(program.restarts, dtype=jnp.uint32) % num_streams
    settings = jax.tree.map(lambda leaf: jnp.repeat(leaf, program.restarts // len(leaf), axis=0), settings)

    problems = None
    if program.problems:
        problems = jnp.repeat(jnp.arange(program.problems, dtype=jnp.int32), program.restarts // program.problems)

    def one(x: Blocks, settings: Any, stream: Array, problem: Any) -> Packed:
        run = restart.start(program, inputs.of(problem), x, settings, key, stream, spend)
        return pack(run._replace(problem=problem))

    packed = program.each(one, _for_each(program, starts), settings, streams, problems)
    return packed_with(program, inputs, packed, None)


def resume(program: Program, inputs: Inputs, run: RunState) -> Batch:
    return packed_with(program, inputs, jax.vmap(pack)(run._replace(history=None)), run.history)


def packed_with(program: Program, inputs: Inputs, packed: Packed, history: History | None) -> Batch:
    if history is None and program.history is not False:
        first, rows = loop.row(program, inputs, packed), program.history
        if rows is True:
            affordable = _HISTORY_NUMBERS // sum(field.size for field in jax.tree.leaves(first))
            rows = int(np.clip(affordable, _LEAST_HISTORY_ROWS, _HISTORY_ROWS)) + 1
        # The buffer's rows are odd in number, and reading it adds one.
        history = histories.start(first, rows - 1 - rows % 2)
    return program.placed(_meshes.varying(Batch(packed, history), _meshes.varying_axes(packed)))


def glance(program: Program, inputs: Inputs, batch: Batch, limit: Limit) -> Progress:
    """`x` is still blocks, and `nit` and `nfev` are for each restart."""
    run = batch.run
    best = index_of_best(restart.best_of(run))
    x = inputs.space.snap(jax.tree.map(lambda block: block[best], run.x if program.noisy else run.best_x))
    sigma = jax.vmap(restart.radius)(run.opt_state)
    running = jnp.sum(restart.is_running(inputs, run, limit))
    return Progress._make((x, run.best_value[best], sigma[best], run.nit, run.nfev, running, 0.0))


def finish(
    program: Program, inputs: Inputs, batch: Batch, starts: Blocks, limit: Limit, spend: Array, statuses: Array
) -> Finished:
    """Of `statuses`, a running restart gets the first at its last step, and otherwise the second."""

    def one(packed: Packed, x0: Blocks, limit: Limit) -> tuple[Restarts, Any]:
        run = packed.unpack()
        spent = first_true(
            (run.nit >= limit.step, statuses[0]),
            (run.nfev >= limit.evals, Status.MAX_EVALS),
            otherwise=statuses[1],
        )
        return restart.finish(program, inputs.of(run.problem), run, x0, spend & (run.nit > 0), spent)

    history = None if batch.history is None else histories.read(batch.history, loop.row(program, inputs, batch.packed))
    restarts, violations = program.each(one, batch.packed, _for_each(program, starts), limit)
    return Finished(restarts, violations, history)


def _for_each(program: Program, starts: Blocks) -> Blocks:
    return jax.tree.map(lambda rows: jnp.tile(rows, (program.restarts // len(rows),) + (1,) * (rows.ndim - 1)), starts)
