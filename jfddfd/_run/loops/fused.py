"""The loop over steps and restarts as one program, the objective included.

The loop lies outside the `vmap`, so that the step counter stays unbatched. It goes in rounds: each
gathers the restarts that are still running into tiles, and takes one tile at a time through the
round's steps. A tile stays in the cache, and finished restarts cost nothing once no tile holds them.
"""

import concurrent.futures
import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfddfd import _meshes
from jfddfd._compile import Compiled
from jfddfd._objective.host import num_cores
from jfddfd._optax.chain import find_ours, replace_ours
from jfddfd._optax.step import Proposal
from jfddfd._run import history as histories
from jfddfd._run.call.evaluation import Reply
from jfddfd._run.call.packing import PackedTree, changes
from jfddfd._run.call.program import NEVER, Batch, Inputs, Limit, Program, over_rows
from jfddfd._run.loops import restart, step, stopping
from jfddfd._solvers import branch
from jfddfd._space import blocks
from jfddfd.states import RunState

# Enough steps to repay gathering a tile, few enough that a finished restart soon leaves it.
_ROUND = 64
# The problems of a group are often done within a few such rounds.
_PROBLEMS_ROUND = 16
_VALID: dict[str, Any] = {"mode": "promise_in_bounds", "unique_indices": True, "wrap_negative_indices": False}


def advance(program: Program, inputs: Inputs, batch: Batch, limit: Limit, until: Array) -> tuple[Batch, Array]:
    """Step each restart to its end, to `until` or to its own `limit`. Also returns the next step that is due."""

    def on(cpu: bool) -> _Queue:
        return _Loop(program, inputs, program.tile(cpu), program.block(cpu)).advance(batch, limit, until)

    queue = program.by_platform(on)
    return program.placed(queue.batch), jnp.min(queue.due)


class _Queue(NamedTuple):
    """The restarts, and the step that each takes next, or `NEVER`."""

    batch: Batch
    due: Array


class _Steps(NamedTuple):
    """A tile within a round: its restarts and their next steps, the present step, and its rows for the history."""

    tile: PackedTree
    due: Array
    clock: Array
    log: Any


@dataclasses.dataclass(frozen=True)
class _Loop:
    """On each device, `tile` restarts step at a time, and take `block` steps between two looks at whether to go on."""

    program: Program
    inputs: Inputs
    tile: int
    block: int

    def advance(self, batch: Batch, limit: Limit, until: Array) -> _Queue:
        mesh, count = self.program.mesh, len(limit.step)
        if mesh is None:
            return self._rounds(until, batch, limit)
        if padding := -count % self.program.num_devices:
            batch = jax.tree.map(lambda leaf: jnp.concatenate([leaf, jnp.repeat(leaf[:1], padding, axis=0)]), batch)
            limit = jax.tree.map(lambda leaf: jnp.pad(leaf, (0, padding)), limit)
        queue = _meshes.on_each_device(functools.partial(self._rounds, until), mesh, batch, limit)
        return jax.tree.map(lambda leaf: leaf[:count], queue)

    def _length(self, batch: Batch) -> int:
        """Of a round. Two of its steps must not land on one row of the history."""
        length = _PROBLEMS_ROUND if self.program.problems else _ROUND
        return length if batch.history is None else min(length, batch.history.step.shape[1])

    def _due(self, run: RunState, limit: Limit) -> Array:
        return jnp.where(stopping.is_running(self.program, self.inputs, run, limit), run.nit, NEVER)

    def _rounds(self, until: Array, batch: Batch, limit: Limit) -> _Queue:
        run = batch.run
        keys = [ours.key[0] for ours in find_ours(run.opt_state)]
        first = _Queue(batch, self._due(run, limit))
        if self.program.restarts == 1 and batch.history is None:
            return self._round(first, limit, keys, until)

        def one_round(queue: _Queue) -> _Queue:
            clock = jnp.min(queue.due)
            return self._round(queue, limit, keys, end=clock + jnp.minimum(until - clock, self._length(batch)))

        return jax.lax.while_loop(lambda queue: jnp.min(queue.due) < until, one_round, first)

    def _round(self, queue: _Queue, limit: Limit, keys: list[Array], end: Array) -> _Queue:
        """Take the restarts up to the step `end`, a tile at a time."""
        count, length, clock = len(queue.due), self._length(queue.batch), jnp.min(queue.due)
        every = jnp.arange(count, dtype=jnp.int32)

        def take_tile(
            queue: _Queue, restarts: Array, gather: Callable[..., Any], scatter: Callable[..., Any]
        ) -> _Queue:
            (packed, history), due = queue
            tile, own_due, own_limit = jax.tree.map(gather, (packed, due, limit))
            log = None if history is None else self._blank_log(tile, length)
            last = self._steps(_Steps(tile, own_due, clock, log), own_limit, keys, end)
            if history is not None:
                history = histories.write(history, restarts, clock + 1 + jnp.arange(length, dtype=jnp.int32), *last.log)
            return _Queue(Batch(jax.tree.map(scatter, packed, last.tile), history), scatter(due, last.due))

        if count <= self.tile:
            return take_tile(queue, every, gather=lambda leaf: leaf, scatter=lambda old, new: new)

        # The restarts that are due come first. Others fill the last tile, and do not move.
        is_due = queue.due < end
        _, order = jax.lax.sort_key_val(~is_due, every)

        def next_tile(index: Array, queue: _Queue) -> _Queue:
            restarts = jax.lax.dynamic_slice_in_dim(order, index * self.tile, self.tile)
            return take_tile(
                queue,
                restarts,
                gather=lambda leaf: leaf.at[restarts].get(**_VALID),
                scatter=lambda old, new: old.at[restarts].set(new, **_VALID),
            )

        num_tiles = (jnp.sum(is_due, dtype=jnp.int32) + self.tile - 1) // self.tile
        return jax.lax.fori_loop(0, num_tiles, next_tile, queue)

    def _blank_log(self, tile: PackedTree, length: int) -> Any:
        """For each step of a round: which restarts took it, and their rows."""
        taken = jax.ShapeDtypeStruct((len(tile.arrays[0]),), bool)
        rows = jax.eval_shape(functools.partial(restart.history_rows, self.program, self.inputs), tile)
        return jax.tree.map(lambda each: jnp.zeros((length, *each.shape), each.dtype), (taken, rows))

    def _steps(self, first: _Steps, limit: Limit, keys: list[Array], end: Array) -> _Steps:
        """Take one tile through a round, and log its history rows."""

        def one_step(carry: _Steps) -> _Steps:
            def stepped(old: PackedTree, due: Array, active: Array, limit: Limit) -> tuple[PackedTree, Array]:
                run = old.unpack()
                new = self._step(run, limit, keys, carry.clock, active)
                return blocks.where(active, (old.with_leaves(changes(run, new)), self._due(new, limit)), (old, due))

            # A resumed restart that is ahead waits for the clock, so it draws what it would have drawn alone.
            active = (carry.due == carry.clock) & (carry.clock < end)
            tile, due = self._over_restarts(stepped, carry.tile, carry.due, active, limit)
            log = carry.log
            if log is not None:
                entry, place = (
                    (active, restart.history_rows(self.program, self.inputs, tile)),
                    carry.clock - first.clock,
                )
                log = jax.tree.map(lambda rows, new: rows.at[place].set(new, mode="drop"), log, entry)
            return _Steps(tile, due, carry.clock + 1, log)

        def one_block(carry: _Steps) -> _Steps:
            return jax.lax.fori_loop(0, self.block, lambda _, carry: one_step(carry), carry)

        first = _meshes.varying(first, _meshes.varying_axes(first.tile))
        body = one_step if self.block == 1 else one_block
        return jax.lax.while_loop(lambda carry: jnp.min(carry.due) < end, body, first)

    def _step(self, run: RunState, limit: Limit, keys: list[Array], clock: Array, active: Array) -> RunState:
        """The caller discards it unless `active`, so a host objective is then not called.

        Every active restart has taken `clock` steps and has these `keys`. They are passed apart from its
        state so that `vmap` leaves them unbatched, and with them what the restarts share.
        """
        inputs, select = self.inputs.of(run.problem), self.program.layout.select
        counts = step.counting(self.program, inputs, run) if self.program.skips else [True] * len(keys)

        def evaluate(index: int, proposal: Proposal, count: Any) -> tuple[Reply, None]:
            is_wanted = active & counts[index]

            def rows() -> Array:
                return proposal.evaluate(
                    lambda x, key, row: inputs.objective(select(x), key, is_wanted & (row < count))
                )

            if self.program.has_jac:
                reply = _rows_or_gradient(inputs, proposal, rows, is_wanted & (count > 0))
            else:
                reply = Reply(rows())
            if self.program.varies:
                is_used = jnp.arange(len(reply.rows), dtype=jnp.int32) < count
                reply = reply._replace(rows=jnp.where(is_used[:, None], reply.rows, jnp.nan))
            return reply, None

        old_states = find_ours(run.opt_state)
        in_step = [ours._replace(key=key) for ours, key in zip(old_states, keys, strict=True)]
        if not self.program.links.may_skip:
            in_step = [ours._replace(count=clock) for ours in in_step]
        in_step_run = run._replace(opt_state=replace_ours(run.opt_state, in_step))
        new, _ = step.step(self.program, inputs, in_step_run, limit, evaluate)
        new_states = [
            ours._replace(key=old.key) for ours, old in zip(find_ours(new.opt_state), old_states, strict=True)
        ]
        return new._replace(opt_state=replace_ours(new.opt_state, new_states))

    def _over_restarts(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Without `vmap`, XLA no longer merges the slices of a tree with several leaves."""
        over = jax.vmap if len(self.program.layout.slots) > 1 else over_rows
        return over(function)(*arguments)


def _rows_or_gradient(inputs: Inputs, proposal: Proposal, rows: Callable[[], Array], is_wanted: Array) -> Reply:
    """On a CPU, each is computed only if some restart of the tile wants it."""
    layout, wants_gradient = inputs.space.layout, proposal.demand.gradient
    blank = jnp.full((proposal.setup.num_rows, 1), jnp.nan, inputs.objective.row.dtype)

    def with_gradient() -> tuple[Array, Array]:
        first = proposal.tree(jax.tree.map(lambda block: block[0], proposal.points.at(np.zeros(1, np.int32))))
        return inputs.jac(layout.select(first), proposal.context.stream.objective_key(), is_wanted & wants_gradient)

    nothing = blank[0, 0], jnp.zeros(layout.size, layout.dtype)
    value, gradient = branch.either(is_wanted & wants_gradient, with_gradient, nothing)
    values = branch.either(is_wanted & ~wants_gradient, rows, blank)
    return Reply(jnp.where(wants_gradient, value, values), gradient=gradient)


def shares(restarts: int, tile: int) -> np.ndarray:
    """A row of restarts for each core. They are dealt in turn, because the neighbours in a sweep cost alike.

    Rows are padded with indices beyond the last. The tiles stay as wide as on one core, and so the results the same.
    """
    cores = min(num_cores(), -(-restarts // tile))
    return np.arange(cores * (restarts if cores == 1 else max(tile, -(-restarts // cores)))).reshape(-1, cores).T


class OnCores(contextlib.AbstractContextManager["OnCores"]):
    """The fused loop of one call outside any trace, with a share of the restarts in each thread where it can.

    JAX shows a CPU as one device, which runs a loop on one core. `latest` is the batch at the last pause.
    """

    def __init__(self, compiled: Compiled, program: Program, inputs: Inputs, limit: Limit) -> None:
        self._compiled, self._inputs, self._limit = compiled, inputs.for_steps, limit
        is_possible = program.platform == "cpu" and program.is_local
        is_safe = not any(each.calls_python for each in inputs.traces)
        tile = program.tile(on_cpu=True) if is_possible and is_safe else program.restarts
        self._shares = shares(program.restarts, tile)
        self._pool = concurrent.futures.ThreadPoolExecutor(len(self._shares))
        self._executable: Any = None
        self.latest: Batch | None = None

    def __exit__(self, *error: Any) -> None:
        self._pool.shutdown()

    def advance(self, batch: Batch, until: int) -> tuple[Batch, int]:
        self.latest = batch
        batch, due = self._advanced(batch, until)
        # Reading `due` waits for the steps, and raises what they have raised.
        due, self.latest = int(due), batch
        return batch, due

    def _advanced(self, batch: Batch, until: int) -> tuple[Batch, Any]:
        if len(self._shares) == 1:
            return self._compiled.call(advance, self._inputs, batch, self._limit, np.int32(until), often=True)
        batch = jax.tree.map(np.asarray, batch)
        each = [self._arguments(share, batch, until) for share in self._shares]
        if self._executable is None:
            # It is compiled in this thread, which has the user's settings of JAX.
            self._executable = self._compiled.trace(advance, *each[0], often=True).lower().compile()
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
