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
from jfddfd._run import restart
from jfddfd._run.history import History
from jfddfd._run.packing import Packed, pack
from jfddfd._run.program import NEVER, Inputs, Program
from jfddfd._run.result import Batch, RunState
from jfddfd._space import blocks
from jfddfd._step.chain import find_ours

# Enough steps to repay gathering a tile, few enough that a finished restart soon leaves it.
_ROUND = 64
_VALID: dict[str, Any] = {"mode": "promise_in_bounds", "unique_indices": True, "wrap_negative_indices": False}


def advance(program: Program, inputs: Inputs, batch: Batch, last_step: Array, until: Array) -> tuple[Batch, Array]:
    """Step each restart to its end, to `until` or to its own `last_step`. Also returns the next step that is due."""

    def on(cpu: bool) -> Callable[[], Batch]:
        return lambda: _Loop(program, program.tile(cpu), program.block(cpu)).advance(inputs, batch, last_step, until)

    if program.platform is None:
        batch = jax.lax.platform_dependent(cpu=on(True), default=on(False))
    else:
        batch = on(program.platform == "cpu")()
    return program.placed(batch), _next_clock(inputs, batch.run, last_step)


class _Loose(NamedTuple):
    """A run that is not packed. An accelerator merges small kernels itself, and would only copy the packs."""

    run: RunState

    def unpack(self) -> RunState:
        return self.run


@dataclasses.dataclass(frozen=True)
class _Loop:
    """On each device, `tile` restarts step at a time, and take `block` steps between two looks at whether to go on."""

    program: Program
    tile: int
    block: int

    def advance(self, inputs: Inputs, batch: Batch, last_step: Array, until: Array) -> Batch:
        mesh, count = self.program.mesh, len(last_step)
        if mesh is None:
            return self._rounds(inputs, until, batch, last_step)
        if padding := -count % self.program.num_devices:
            batch = jax.tree.map(lambda leaf: jnp.concatenate([leaf, jnp.repeat(leaf[:1], padding, axis=0)]), batch)
            last_step = jnp.pad(last_step, (0, padding))
        batch = _meshes.on_each_device(functools.partial(self._rounds, inputs, until), mesh, batch, last_step)
        return jax.tree.map(lambda leaf: leaf[:count], batch)

    def _rounds(self, inputs: Inputs, until: Array, batch: Batch, last_step: Array) -> Batch:
        # Two steps of a round must not land on one row of the history.
        length = _ROUND if batch.history is None else min(_ROUND, batch.history.step.shape[1])

        def one_round(carry: tuple[Batch, Array]) -> tuple[Batch, Array]:
            batch, clock = carry
            batch = self._round(inputs, batch, last_step, clock, jnp.minimum(until - clock, length), length)
            return batch, _next_clock(inputs, batch.run, last_step)

        carry = batch, _next_clock(inputs, batch.run, last_step)
        return jax.lax.while_loop(lambda carry: carry[1] < until, one_round, carry)[0]

    def _round(self, inputs: Inputs, batch: Batch, last_step: Array, clock: Array, steps: Array, length: int) -> Batch:
        count = len(last_step)

        def take_tile(batch: Batch, restarts: Array, gather: Callable[..., Any], scatter: Callable[..., Any]) -> Batch:
            history = batch.history
            tile, limit = jax.tree.map(gather, (batch.packed, last_step))
            tile, log = self._steps(inputs, tile, limit, clock, steps, None if history is None else length)
            if history is not None:
                history = histories.write(history, restarts, clock + 1 + jnp.arange(length, dtype=jnp.int32), *log)
            return Batch(jax.tree.map(scatter, batch.packed, tile), history)

        if count <= self.tile:
            return take_tile(batch, jnp.arange(count, dtype=jnp.int32), lambda leaf: leaf, lambda old, new: new)

        # The restarts that are due come first. Others fill the last tile, and do not move.
        due = restart.is_running(inputs, batch.run, last_step) & (batch.run.nit < clock + steps)
        _, order = jax.lax.sort_key_val(~due, jnp.arange(count, dtype=jnp.int32))

        def next_tile(index: Array, batch: Batch) -> Batch:
            restarts = jax.lax.dynamic_slice_in_dim(order, index * self.tile, self.tile)
            return take_tile(
                batch,
                restarts,
                lambda leaf: leaf.at[restarts].get(**_VALID),
                lambda old, new: old.at[restarts].set(new, **_VALID),
            )

        return jax.lax.fori_loop(0, (jnp.sum(due, dtype=jnp.int32) + self.tile - 1) // self.tile, next_tile, batch)

    def _steps(
        self, inputs: Inputs, tile: Packed, last_step: Array, first: Array, steps: Array, log_rows: int | None
    ) -> tuple[Packed, Any]:
        """Take one tile through a round, and log its history rows."""

        def running(tile: Any) -> Array:
            return restart.is_running(inputs, tile.unpack(), last_step)

        def due(tile: Any, index: Array) -> Array:
            # A resumed restart that is ahead waits for the clock, so it draws what it would have drawn alone.
            return running(tile) & (tile.unpack().nit == first + index) & (index < steps)

        def one_step(carry: tuple[Any, Array, Array, Any]) -> tuple[Any, Array, Array, Any]:
            tile, index, active, log = carry

            def step(old: Any, active: Array, last_step: Array) -> Any:
                new = restart.step(self.program, inputs, keys, first + index, old.unpack(), active, last_step)
                return blocks.where(active, pack(new), old) if self.block == 1 else _in_place(active, _Loose(new), old)

            tile = self._over_restarts(step, tile, active, last_step)
            if log is not None:
                entry = active, row(self.program, inputs, tile)
                log = jax.tree.map(lambda rows, new: rows.at[index].set(new, mode="drop"), log, entry)
            return tile, index + 1, due(tile, index + 1), log

        def one_block(carry: Any) -> Any:
            return jax.lax.fori_loop(0, self.block, lambda _, carry: one_step(carry), carry)

        log, keys = None, [ours.key[0] for ours in find_ours(tile.unpack().opt_state)]
        if log_rows is not None:
            shapes = jax.eval_shape(lambda tile: (running(tile), row(self.program, inputs, tile)), tile)
            log = jax.tree.map(lambda field: jnp.zeros((log_rows, *field.shape), field.dtype), shapes)
        index = jnp.zeros((), jnp.int32)
        carry = (tile if self.block == 1 else _Loose(tile.unpack()), index, due(tile, index), log)
        carry = _meshes.varying(carry, _meshes.varying_axes(tile))
        new, _, _, log = jax.lax.while_loop(
            lambda carry: (carry[1] < steps) & jnp.any(running(carry[0])),
            one_step if self.block == 1 else one_block,
            carry,
        )
        return new if self.block == 1 else jax.vmap(pack)(new.unpack()), log

    def _over_restarts(self, step: Callable[..., Packed], *arguments: Any) -> Packed:
        """A lone restart traces in half the time without `vmap`, but XLA then no longer merges a tree's slices."""
        if len(arguments[1]) > 1 or len(self.program.layout.slots) > 1:
            return jax.vmap(step)(*arguments)
        return jax.tree.map(lambda leaf: leaf[None], step(*jax.tree.map(lambda leaf: leaf[0], arguments)))


def _in_place(active: Array, new: Any, old: Any) -> Any:
    """`blocks.where`, with the arrays written before the scalars that they read, which XLA would otherwise copy."""
    arrays = jax.tree.map(lambda a, b: jnp.where(active, a, b) if a.ndim and a is not b else None, new, old)
    arrays, active = jax.lax.optimization_barrier((arrays, active))
    return jax.tree.map(lambda a, b, array: blocks.where(active, a, b) if array is None else array, new, old, arrays)


def row(program: Program, inputs: Inputs, restarts: Packed) -> History:
    return jax.vmap(lambda each: restart.history_row(program, inputs, each.unpack()))(restarts)


def _next_clock(inputs: Inputs, run: RunState, last_step: Array) -> Array:
    """The fewest steps that a running restart has taken, or `NEVER`."""
    return jnp.min(jnp.where(restart.is_running(inputs, run, last_step), run.nit, NEVER))
