"""The loop over steps and restarts.

The loop lies outside the `vmap`, so that the step counter stays unbatched. It goes in rounds: each
gathers the restarts that are still running into tiles, and takes one tile at a time through the
round's steps. A tile stays in the cache, and finished restarts cost nothing once no tile holds them.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jfddfd import _meshes
from jfddfd._run import history as histories
from jfddfd._run import restart, stepping
from jfddfd._run.history import History
from jfddfd._run.packing import Packed, pack
from jfddfd._run.program import NEVER, Inputs, Limit, Program
from jfddfd._run.result import Batch, RunState
from jfddfd._space import blocks
from jfddfd._step.chain import find_ours

# Enough steps to repay gathering a tile, few enough that a finished restart soon leaves it.
_ROUND = 64
_VALID: dict[str, Any] = {"mode": "promise_in_bounds", "unique_indices": True, "wrap_negative_indices": False}


def advance(program: Program, inputs: Inputs, batch: Batch, limit: Limit, until: Array) -> tuple[Batch, Array]:
    """Step each restart to its end, to `until` or to its own `limit`. Also returns the next step that is due."""

    def on(cpu: bool) -> Callable[[], Batch]:
        return lambda: _Loop(program, inputs, program.tile(cpu), program.block(cpu)).advance(batch, limit, until)

    if program.platform is None:
        batch = jax.lax.platform_dependent(cpu=on(True), default=on(False))
    else:
        batch = on(program.platform == "cpu")()
    return program.placed(batch), _next_clock(batch.run, restart.is_running(inputs, batch.run, limit))


def advance_opening(program: Program, inputs: Inputs, batch: Batch, limit: Limit, until: Array) -> tuple[Batch, Array]:
    """`advance` with a shorter program, which stops early if the plan calls on a search that it lacks."""
    return advance(dataclasses.replace(program, opening=True), inputs, batch, limit, until)


def has_opened(run: RunState) -> Any:
    return functools.reduce(lambda either, race: either | race.opened, restart.races(run), False)


class _Steps(NamedTuple):
    """A tile within a round: its steps so far, which restarts take the next, and its rows for the history."""

    tile: Packed
    taken: Array
    active: Array
    log: Any


@dataclasses.dataclass(frozen=True)
class _Loop:
    """On each device, `tile` restarts step at a time, and take `block` steps between two looks at whether to go on."""

    program: Program
    inputs: Inputs
    tile: int
    block: int

    def advance(self, batch: Batch, limit: Limit, until: Array) -> Batch:
        mesh, count = self.program.mesh, len(limit.step)
        if mesh is None:
            return self._rounds(until, batch, limit)
        if padding := -count % self.program.num_devices:
            batch = jax.tree.map(lambda leaf: jnp.concatenate([leaf, jnp.repeat(leaf[:1], padding, axis=0)]), batch)
            limit = jax.tree.map(lambda leaf: jnp.pad(leaf, (0, padding)), limit)
        batch = _meshes.on_each_device(functools.partial(self._rounds, until), mesh, batch, limit)
        return jax.tree.map(lambda leaf: leaf[:count], batch)

    def _is_running(self, run: RunState, limit: Limit) -> Array:
        is_running = restart.is_running(self.inputs, run, limit)
        return is_running & ~has_opened(run) if self.program.opening else is_running

    def _rounds(self, until: Array, batch: Batch, limit: Limit) -> Batch:
        def clock_of(batch: Batch) -> Array:
            return _next_clock(batch.run, self._is_running(batch.run, limit))

        def one_round(carry: tuple[Batch, Array]) -> tuple[Batch, Array]:
            batch, clock = carry
            batch = self._round(batch, limit, clock, steps=jnp.minimum(until - clock, _length(batch)))
            return batch, clock_of(batch)

        return jax.lax.while_loop(lambda carry: carry[1] < until, one_round, (batch, clock_of(batch)))[0]

    def _round(self, batch: Batch, limit: Limit, clock: Array, steps: Array) -> Batch:
        count, length = len(limit.step), _length(batch)
        every = jnp.arange(count, dtype=jnp.int32)

        def take_tile(batch: Batch, restarts: Array, gather: Callable[..., Any], scatter: Callable[..., Any]) -> Batch:
            history = batch.history
            tile, own_limit = jax.tree.map(gather, (batch.packed, limit))
            tile, log = self._steps(tile, own_limit, clock, steps, log_rows=None if history is None else length)
            if history is not None:
                history = histories.write(history, restarts, clock + 1 + jnp.arange(length, dtype=jnp.int32), *log)
            return Batch(jax.tree.map(scatter, batch.packed, tile), history)

        if count <= self.tile:
            return take_tile(batch, every, gather=lambda leaf: leaf, scatter=lambda old, new: new)

        # The restarts that are due come first. Others fill the last tile, and do not move.
        is_due = self._is_running(batch.run, limit) & (batch.run.nit < clock + steps)
        _, order = jax.lax.sort_key_val(~is_due, every)

        def next_tile(index: Array, batch: Batch) -> Batch:
            restarts = jax.lax.dynamic_slice_in_dim(order, index * self.tile, self.tile)
            return take_tile(
                batch,
                restarts,
                gather=lambda leaf: leaf.at[restarts].get(**_VALID),
                scatter=lambda old, new: old.at[restarts].set(new, **_VALID),
            )

        num_tiles = (jnp.sum(is_due, dtype=jnp.int32) + self.tile - 1) // self.tile
        return jax.lax.fori_loop(0, num_tiles, next_tile, batch)

    def _steps(
        self, tile: Packed, limit: Limit, clock: Array, steps: Array, log_rows: int | None
    ) -> tuple[Packed, Any]:
        """Take one tile through a round, and log its history rows."""
        keys = [ours.key[0] for ours in find_ours(tile.unpack().opt_state)]

        def is_due(tile: Packed, taken: Array) -> Array:
            # A resumed restart that is ahead waits for the clock, so it draws what it would have drawn alone.
            run = tile.unpack()
            return self._is_running(run, limit) & (run.nit == clock + taken) & (taken < steps)

        def one_step(carry: _Steps) -> _Steps:
            def step(old: Packed, active: Array, limit: Limit) -> Packed:
                new = stepping.step(self.program, self.inputs, keys, clock + carry.taken, old.unpack(), active, limit)
                return blocks.where(active, pack(new), old)

            tile, log = self._over_restarts(step, carry.tile, carry.active, limit), carry.log
            if log is not None:
                entry = carry.active, row(self.program, self.inputs, tile)
                log = jax.tree.map(lambda rows, new: rows.at[carry.taken].set(new, mode="drop"), log, entry)
            return _Steps(tile, carry.taken + 1, is_due(tile, carry.taken + 1), log)

        def one_block(carry: _Steps) -> _Steps:
            return jax.lax.fori_loop(0, self.block, lambda _, carry: one_step(carry), carry)

        def goes_on(carry: _Steps) -> Array:
            return (carry.taken < steps) & jnp.any(self._is_running(carry.tile.unpack(), limit))

        zero = jnp.zeros((), jnp.int32)
        first = _Steps(tile, taken=zero, active=is_due(tile, zero), log=None)
        if log_rows is not None:
            shapes = first.active, jax.eval_shape(functools.partial(row, self.program, self.inputs), tile)
            first = first._replace(
                log=jax.tree.map(lambda each: jnp.zeros((log_rows, *each.shape), each.dtype), shapes)
            )
        first = _meshes.varying(first, _meshes.varying_axes(tile))
        last = jax.lax.while_loop(goes_on, one_step if self.block == 1 else one_block, first)
        return last.tile, last.log

    def _over_restarts(self, step: Callable[..., Packed], *arguments: Any) -> Packed:
        """A lone restart traces in half the time without `vmap`, but XLA then no longer merges a tree's slices."""
        if len(arguments[1]) > 1 or len(self.program.layout.slots) > 1:
            return jax.vmap(step)(*arguments)
        return jax.tree.map(lambda leaf: leaf[None], step(*jax.tree.map(lambda leaf: leaf[0], arguments)))


def row(program: Program, inputs: Inputs, restarts: Packed) -> History:
    return jax.vmap(lambda each: restart.history_row(program, inputs, each.unpack()))(restarts)


def _length(batch: Batch) -> int:
    """Of a round. Two of its steps must not land on one row of the history."""
    return _ROUND if batch.history is None else min(_ROUND, batch.history.step.shape[1])


def _next_clock(run: RunState, is_running: Array) -> Array:
    """The fewest steps that a running restart has taken, or `NEVER`."""
    return jnp.min(jnp.where(is_running, run.nit, NEVER))
