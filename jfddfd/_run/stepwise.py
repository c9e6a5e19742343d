"""The loop in Python, between compiled pieces that serve any objective.

A round asks each restart for its points, evaluates them all at once, and tells each restart. `ask` and `tell` are
compiled for one search at a time, when it first has the turn. Restarts in another search's turn pass through unchanged.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfddfd._compile import Compiled, with_static
from jfddfd._run import history as histories
from jfddfd._run import restart, step, stopping
from jfddfd._run.evaluation import Evaluator, Query, Reply
from jfddfd._run.packing import PackedTree, pack
from jfddfd._run.program import NEVER, Batch, Inputs, Limit, Program, over_rows
from jfddfd._solvers.protocol import BETWEEN_TURNS
from jfddfd._space import blocks
from jfddfd.states import RunState

# In place of a turn, for a restart that takes no more steps.
_ENDED = -2
# The default optimizer runs stepwise with up to this many restarts. More of them repay a program of their own.
_MOST_RESTARTS = 16
# So do more numbers in a step than this, since the fused loop need not store the points, and can use every core.
_MOST_NUMBERS = 2**17


def suits(program: Program, inputs: Inputs) -> bool:
    """For a JAX objective outside any trace. It depends on shapes and devices alone, so a resumed run stays exact."""
    setup = program.setups[-1]
    is_default = program.chain.is_bare and setup.solver.compiles_slowly and setup.solver.low_rank is None
    is_spread = any(len(leaf.devices()) > 1 for leaf in jax.tree.leaves(inputs) if isinstance(leaf, jax.Array))
    is_on_one_cpu = program.platform == "cpu" and program.is_local and not is_spread
    numbers = program.layout.size if program.restarts == 1 else max(program.layout.size, program.numbers)
    is_small = program.restarts <= _MOST_RESTARTS and program.restarts * setup.num_rows * numbers <= _MOST_NUMBERS
    return is_default and is_on_one_cpu and is_small and not program.problems and jax.sharding.get_abstract_mesh().empty


class Stepwise:
    """The loop of one call. `compiled` is of the blind program."""

    def __init__(self, compiled: Compiled, evaluator: Evaluator, inputs: Inputs, limit: Limit, blank: Reply) -> None:
        self._compiled, self._inputs, self._blank = compiled, inputs, blank
        self._evaluate = evaluator.bound(evaluator.compiled.call_often)
        self._program = evaluator.program
        self._constants = jax.device_put(pack(jax.device_get((inputs.blind.for_steps, limit)), np))
        # Within a chain a step cannot be left unfinished, so there all searches are compiled together.
        self._by_search = self._program.chain.is_bare and self._program.setups[0].solver.takes_turns
        self._waiting: Any = 0

    def prepare(self, batch: Batch) -> None:
        """Begin to compile what every run needs. The batch may be abstract."""
        turns = jax.ShapeDtypeStruct((self._program.restarts,), np.int32)
        self._compiled.ahead(_between_turns, self._constants, batch.packed, turns, often=True)
        self._compile_ahead(0, batch.packed)

    def advance(self, batch: Batch, until: int) -> tuple[Batch, int]:
        """Step until the restart that is furthest behind gets to `until`. Also returns the next step that is due."""
        packed, history = batch.packed, jax.tree.map(np.array, batch.history)
        packed, turns = self._hand_over(packed, np.full(self._program.restarts, BETWEEN_TURNS, np.int32))
        nit = np.array(packed.unpack().nit)
        idle = self._idle_queries(packed) if len(nit) > 1 else None
        while (due := int(np.min(nit, initial=NEVER, where=turns != _ENDED))) < until:
            is_stepping = turns != _ENDED
            packed, turns = self._round(packed, turns, idle)
            nit += is_stepping
            if history is not None:
                self._record(history, packed, nit, is_stepping)
        return Batch(packed, history), due

    def _round(self, packed: PackedTree, turns: np.ndarray, idle: Any) -> tuple[PackedTree, np.ndarray]:
        call, constants = self._compiled.call_often, self._constants
        searches = sorted(set(turns.tolist()) - {_ENDED})
        # A lone restart is always in the turn of the piece that is called, and passing arrays takes time.
        marks = None if idle is None else turns
        queries = idle
        for turn in searches:
            self._compile_in_time(turn, packed)
            queries = call(self._piece(_ask, turn), constants, packed, marks, queries)
        replies, points = list(map(self._evaluate, queries)), [query.x for query in queries]
        for turn in searches:
            changed, new_turns = call(self._piece(_tell, turn), constants, packed, marks, points, replies)
            packed, marks = packed.with_arrays(changed), None if idle is None else new_turns
        turns = np.asarray(new_turns)
        return self._hand_over(packed, turns) if BETWEEN_TURNS in turns.tolist() else (packed, turns)

    def _hand_over(self, packed: PackedTree, turns: np.ndarray) -> tuple[PackedTree, np.ndarray]:
        changed, report = self._compiled.call_often(_between_turns, self._constants, packed, turns)
        turns, self._waiting = np.asarray(report).T
        return packed.with_arrays(changed), turns

    def _piece(self, function: Callable[..., Any], turn: int) -> Callable[..., Any]:
        return with_static(function, turn if self._by_search else None)

    def _idle_queries(self, packed: PackedTree) -> list[Query]:
        return self._compiled.call(_idle, self._constants, packed)

    def _record(self, history: Any, packed: PackedTree, nit: np.ndarray, is_stepping: np.ndarray) -> None:
        restarts, places = histories.places(history, nit, is_stepping)
        if len(restarts):
            rows = self._compiled.call_often(restart.history_rows, self._inputs.for_history, packed)
            for field, new in zip(jax.tree.leaves(history), jax.tree.leaves(rows), strict=True):
                field[restarts, places] = np.asarray(new)[restarts]

    def _compile_in_time(self, turn: int, packed: PackedTree) -> None:
        """While a new search compiles, those that wait for a turn are traced, and so follow it on the other core."""
        if not self._compile_ahead(turn, packed):
            return
        waiting = int(np.bitwise_or.reduce(self._waiting))
        for other in range(waiting.bit_length()):
            if waiting >> other & 1 and self._compiled.is_compiling(self._piece(_tell, turn)):
                self._compile_ahead(other, packed)

    def _compile_ahead(self, turn: int, packed: PackedTree) -> bool:
        """Whether that was still to do."""
        if self._compiled.has(self._piece(_tell, turn)):
            return False
        marks = idle = None
        if self._program.restarts > 1:
            marks = jax.ShapeDtypeStruct((self._program.restarts,), np.int32)
            idle = self._compiled.trace(_idle, self._constants, packed).out_info
        asking = self._piece(_ask, turn), self._constants, packed, marks, idle
        points = [query.x for query in self._compiled.trace(*asking, often=True).out_info]
        self._compiled.ahead(*asking, often=True)
        replies = [self._like_reply(jax.tree.leaves(x)[0].shape[1]) for x in points]
        self._compiled.ahead(self._piece(_tell, turn), self._constants, packed, marks, points, replies, often=True)
        return True

    def _like_reply(self, num_rows: int) -> Reply:
        rows, calls = self._blank
        return Reply(jax.ShapeDtypeStruct((len(rows), num_rows, rows.shape[2]), rows.dtype), calls)


def _ask(
    turn: int | None, program: Program, constants: PackedTree, packed: PackedTree, turns: Any, others: Any
) -> list[Query]:
    """The queries of the restarts in this turn, and `others` for the rest."""
    inputs, limits = constants.unpack()

    def one(packed: PackedTree, limit: Limit, own_turn: Any, others: Any) -> list[Query]:
        queries = step.ask(program, inputs, packed.unpack(), limit, turn)
        return queries if own_turn is None else blocks.where(own_turn == (turn or 0), queries, others)

    return over_rows(one)(packed, limits, turns, others)


def _tell(
    turn: int | None,
    program: Program,
    constants: PackedTree,
    packed: PackedTree,
    turns: Any,
    points: list[Any],
    replies: list[Reply],
) -> tuple[list[Any], Array]:
    """The arrays that have changed, and each restart's next turn."""
    inputs, limits = constants.unpack()

    def one(packed: PackedTree, limit: Limit, own_turn: Any, points: list[Any], replies: list[Reply]) -> Any:
        run = packed.unpack()
        new, next_turn = step.step(program, inputs, run, limit, lambda index, *_: (replies[index], points[index]), turn)
        # Even the last step is finished first, as it is in the fused loop.
        next_turn = jnp.where(next_turn == BETWEEN_TURNS, next_turn, _or_ended(inputs, new, limit, turn or 0))
        return _changes(packed, run, new, True if own_turn is None else own_turn == (turn or 0), next_turn, own_turn)

    return over_rows(one)(packed, limits, turns, points, replies)


def _between_turns(program: Program, constants: PackedTree, packed: PackedTree, turns: Array) -> tuple[Any, Array]:
    """The arrays that have changed, and for each restart its turn and the searches that are waiting."""
    inputs, limits = constants.unpack()

    def one(packed: PackedTree, limit: Limit, own_turn: Array) -> Any:
        run = new = packed.unpack()
        turn = waiting = jnp.int32(0)
        if program.chain.is_bare and program.setups[0].solver.takes_turns:
            new, info = step.next_turn(program, inputs, run, limit)
            turn, waiting = info.turn, info.waiting
        report = jnp.stack([_or_ended(inputs, new, limit, turn), waiting])
        return _changes(packed, run, new, own_turn == BETWEEN_TURNS, report, jnp.stack([own_turn, jnp.int32(0)]))

    return over_rows(one)(packed, limits, turns)


def _idle(program: Program, constants: PackedTree, packed: PackedTree) -> list[Query]:
    inputs, _ = constants.unpack()
    return jax.vmap(lambda each: [step.idle_query(inputs, each.unpack(), setup) for setup in program.setups])(packed)


def _or_ended(inputs: Inputs, run: RunState, limit: Limit, turn: Any) -> Array:
    return jnp.where(stopping.is_running(inputs, run, limit), turn, _ENDED).astype(jnp.int32)


def _changes(packed: PackedTree, old: RunState, new: RunState, is_due: Any, report: Array, old_report: Any) -> Any:
    """Only the arrays that a search writes to leave its program."""
    updated = packed.updated(old, new)
    if is_due is not True:
        updated, report = blocks.where(is_due, (updated, report), (packed, old_report))
    pairs = zip(updated.arrays, packed.arrays, strict=True)
    return [None if array is before else array for array, before in pairs], report
