"""The loop in Python, between compiled pieces that serve any objective.

A round asks each restart for its points, evaluates them all at once, and tells each restart. `ask` and `tell` are
compiled for one search at a time, when it first has the turn. Restarts in another search's turn pass through unchanged.
"""

import functools
import operator
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfddfd._compile import Compiled, with_static
from jfddfd._objective.host import num_cores
from jfddfd._run import history as histories
from jfddfd._run.call.evaluation import Evaluator, Query, Reply
from jfddfd._run.call.packing import PackedTree, changes, pack
from jfddfd._run.call.program import NEVER, Batch, Inputs, Limit, Program, over_rows
from jfddfd._run.history import History
from jfddfd._run.loops import restart, step, stopping
from jfddfd._solvers.protocol import BETWEEN_TURNS
from jfddfd.states import RunState

# In place of a turn, for a restart that takes no more steps.
_ENDED = -2
# The default optimizer runs stepwise with up to this many restarts. More of them repay a program of their own.
_MOST_RESTARTS = 16
# So do more numbers in a step than this, since the fused loop need not store the points, and can use every core.
_MOST_NUMBERS = 2**17
# With up to this many, a light step takes the time of its calls, so it is compiled without optimization.
_MOST_LIGHT_NUMBERS = 2**10


def suits(program: Program, inputs: Inputs) -> bool:
    """For a JAX objective outside any trace. It depends on shapes and devices alone, so a resumed run stays exact."""
    setup = program.setups[-1]
    is_default = program.chain.is_bare and setup.solver.compiles_slowly and setup.solver.low_rank is None
    is_spread = any(len(leaf.devices()) > 1 for leaf in jax.tree.leaves(inputs) if isinstance(leaf, jax.Array))
    is_on_one_cpu = program.platform == "cpu" and program.is_local and not is_spread
    numbers = program.layout.size if program.restarts == 1 else max(program.layout.size, program.numbers)
    is_small = program.restarts <= _MOST_RESTARTS and program.restarts * setup.num_rows * numbers <= _MOST_NUMBERS
    return is_default and is_on_one_cpu and is_small and not program.problems and jax.sharding.get_abstract_mesh().empty


class _Search(NamedTuple):
    """The compiled halves of its step."""

    ask: Callable[..., Any]
    tell: Callable[..., Any]


class Stepwise:
    """The loop of one call. `compiled` is of the blind program. `latest` is the batch after the last whole step."""

    def __init__(self, compiled: Compiled, evaluator: Evaluator, limit: Limit) -> None:
        program = evaluator.program
        self._compiled = compiled
        self._evaluate, self._program, self._inputs = evaluator, program, evaluator.inputs
        self._constants = jax.device_put(
            pack(jax.device_get((self._inputs.blind.for_steps, limit)), program.most_packed, xp=np)
        )
        self.latest: Batch | None = None
        self._waiting = 0
        self._ending: Iterator[None] = iter(())
        self._searches: dict[int, _Search] = {}
        numbers = program.restarts * program.evals_per_step * max(program.layout.size, program.num_residuals)
        self._is_large = numbers > _MOST_LIGHT_NUMBERS
        self._num_searches = _num_searches(program)

    def prepare(self, batch: Batch, ending: Iterator[None]) -> None:
        """Begin to compile what every run needs. The batch may be abstract, and `ending` begins a piece at a time."""
        self._ending = ending
        self._compiled.ahead(_between_turns, self._constants, batch.packed, often=self._is_large)
        self._compile_ahead(0, batch.packed)

    def advance(self, batch: Batch, until: int) -> tuple[Batch, int]:
        """Step until the restart that is furthest behind gets to `until`. Also returns the next step that is due."""
        history = jax.tree.map(np.array, batch.history)
        packed, turns = self._hand_over(batch.packed)
        nit = packed.unpack().nit.tolist()
        idle = self._compiled.call(_idle, self._constants, packed) if len(nit) > 1 else None
        while True:
            stepping = [index for index, turn in enumerate(turns) if turn != _ENDED]
            due = min((nit[index] for index in stepping), default=NEVER)
            self.latest = Batch(packed, history)
            if due >= until:
                return self.latest, due
            packed, turns = self._round(packed, turns, idle)
            for index in stepping:
                nit[index] += 1
            if history is not None:
                self._record(history, packed, {index: nit[index] for index in stepping})

    def _round(self, packed: PackedTree, turns: list[int], idle: Any) -> tuple[PackedTree, list[int]]:
        searches = [self._search(turn, packed) for turn in sorted(set(turns) - {_ENDED})]
        # A lone restart is always in the turn of the piece that is called, and passing an array takes time.
        marks = None if idle is None else np.array(turns, np.int32)
        queries = idle
        for search in searches:
            queries = search.ask(self._constants, packed, marks, queries)
        replies, points = list(map(self._evaluate.of_step, queries)), [query.x for query in queries]
        for search in searches:
            changed, new_turns = search.tell(self._constants, packed, marks, points, replies)
            packed, marks = packed.with_arrays(changed), None if idle is None else new_turns
        turns = np.asarray(new_turns).tolist()
        return self._hand_over(packed) if BETWEEN_TURNS in turns else (packed, turns)

    def _search(self, turn: int, packed: PackedTree) -> _Search:
        if turn not in self._searches:
            self._compile_in_time(turn, packed)
            call = functools.partial(self._compiled.call, often=self._is_heavy(turn))
            ask, tell = (functools.partial(call, self._piece(half, turn)) for half in (_ask, _tell))
            self._searches[turn] = _Search(ask, tell)
        return self._searches[turn]

    def _hand_over(self, packed: PackedTree) -> tuple[PackedTree, list[int]]:
        changed, report = self._compiled.call(_between_turns, self._constants, packed, often=self._is_large)
        turns, waiting = np.asarray(report).tolist()
        self._waiting = functools.reduce(operator.or_, waiting, self._waiting)
        return packed.with_arrays(changed), turns

    def _piece(self, function: Callable[..., Any], turn: int) -> Callable[..., Any]:
        return with_static(function, turn if self._num_searches else None)

    def _is_heavy(self, turn: int) -> bool:
        return self._is_large or not (self._num_searches and self._program.setups[0].solver.is_light(turn))

    def _record(self, history: History, packed: PackedTree, steps: dict[int, int]) -> None:
        """In place, for the restarts that have just taken these steps."""
        places = {index: histories.place(history, step) for index, step in steps.items()}
        if restarts := [index for index, place in places.items() if place is not None]:
            rows = self._compiled.call(restart.history_rows, self._inputs.for_history, packed, often=True)
            for field, new in zip(jax.tree.leaves(history), jax.tree.leaves(rows), strict=True):
                field[restarts, [places[index] for index in restarts]] = np.asarray(new)[restarts]

    def _compile_in_time(self, turn: int, packed: PackedTree) -> None:
        """While a search compiles for its first turn, those that wait for one are begun, and then the run's end."""
        tell = self._piece(_tell, turn)
        self._compile_ahead(turn, packed)
        if num_cores() == 1:
            return
        for other in range(self._waiting.bit_length()):
            if self._waiting >> other & 1 and self._compiled.is_compiling(tell):
                self._compile_ahead(other, packed)
        self._compiled.meanwhile(tell, self._ending)

    def _compile_ahead(self, turn: int, packed: PackedTree) -> None:
        tell = self._piece(_tell, turn)
        if self._compiled.has(tell):
            return
        marks = idle = None
        often = self._is_heavy(turn)
        if self._program.restarts > 1:
            marks = jax.ShapeDtypeStruct((self._program.restarts,), np.int32)
            idle = self._compiled.trace(_idle, self._constants, packed).out_info
        asking = self._piece(_ask, turn), self._constants, packed, marks, idle
        points = [query.x for query in self._compiled.ahead(*asking, often=often)]
        replies = list(map(self._evaluate.like_step, points))
        self._compiled.ahead(tell, self._constants, packed, marks, points, replies, often=often)


def _ask(
    turn: int | None, program: Program, constants: PackedTree, packed: PackedTree, turns: Any, others: Any
) -> list[Query]:
    """The queries of the restarts in this turn, and `others` for the rest."""
    inputs, limits = constants.unpack()

    def one(run: RunState, limit: Limit) -> tuple[RunState, list[Query]]:
        return run, _needed(program, step.ask(program, inputs, run, limit, turn))

    _, queries = _over_restarts(one, packed, limits)
    return queries if turns is None else _where(turns == (turn or 0), queries, others)


def _tell(
    turn: int | None,
    program: Program,
    constants: PackedTree,
    packed: PackedTree,
    turns: Any,
    points: list[Any],
    replies: list[Reply],
) -> tuple[Any, Array]:
    """The arrays that have changed, and each restart's next turn."""
    inputs, limits = constants.unpack()

    def one(run: RunState, limit: Limit, points: list[Any], replies: list[Reply]) -> tuple[RunState, Array]:
        new, next_turn = step.step(program, inputs, run, limit, lambda index, *_: (replies[index], points[index]), turn)
        # Even the last step is finished first, as it is in the fused loop.
        return new, jnp.where(next_turn == BETWEEN_TURNS, next_turn, _or_ended(program, inputs, new, limit, turn or 0))

    stepped = _over_restarts(one, packed, limits, points, replies)
    return stepped if turns is None else _where(turns == (turn or 0), stepped, (packed.arrays, turns))


def _between_turns(program: Program, constants: PackedTree, packed: PackedTree) -> tuple[Any, Array]:
    """The arrays that have changed, and a row of the restarts' turns above one of their `Info.waiting`."""
    inputs, limits = constants.unpack()

    def one(run: RunState, limit: Limit) -> tuple[RunState, tuple[Array, Array]]:
        if not _num_searches(program):
            return run, (_or_ended(program, inputs, run, limit, 0), jnp.int32(0))
        run, info = step.next_turn(program, inputs, run, limit)
        return run, (_or_ended(program, inputs, run, limit, info.turn), info.waiting)

    changed, report = _over_restarts(one, packed, limits)
    return changed, jnp.stack(report)


def _idle(program: Program, constants: PackedTree, packed: PackedTree) -> list[Query]:
    inputs, _ = constants.unpack()
    queries = jax.vmap(lambda run: [step.idle_query(inputs, run, setup) for setup in program.setups])(packed.unpack())
    return _needed(program, queries)


def _needed(program: Program, queries: list[Query]) -> list[Query]:
    """Each array that a call returns takes time."""
    unused = {
        "count": not (program.calls_python or program.varies),
        "key": not program.takes_key,
        "wants_gradient": not program.has_jac,
    }
    return [query._replace(**{name: None for name, is_unused in unused.items() if is_unused}) for query in queries]


def _num_searches(program: Program) -> int:
    """Those that are compiled one by one. Within a chain a step cannot be left unfinished, so there none is."""
    return program.setups[0].solver.num_searches if program.chain.is_bare else 0


def _or_ended(program: Program, inputs: Inputs, run: RunState, limit: Limit, turn: Any) -> Array:
    return jnp.where(stopping.is_running(program, inputs, run, limit), turn, _ENDED).astype(jnp.int32)


def _over_restarts(function: Callable[..., Any], packed: PackedTree, *arguments: Any) -> tuple[tuple[Any, ...], Any]:
    """From a function that returns a run and more: the arrays that have changed, with None for the others, and that."""

    def one(run: RunState, *arguments: Any) -> Any:
        new, more = function(run, *arguments)
        return changes(run, new), more

    def each(mapped: Callable[..., Any], packed: PackedTree, *arguments: Any) -> Any:
        changed, more = mapped(packed.unpack(), *arguments)
        return tuple(changes(packed.arrays, packed.with_leaves(changed).arrays)), more

    if len(packed.arrays[0]) == 1:
        return over_rows(functools.partial(each, one))(packed, *arguments)
    return each(jax.vmap(one), packed, *arguments)


def _where(is_due: Array, new: Any, old: Any) -> Any:
    """For each restart. None in `new` stays."""

    def chosen(new: Any, old: Any) -> Any:
        return None if new is None else jnp.where(jnp.expand_dims(is_due, range(1, new.ndim)), new, old)

    return jax.tree.map(chosen, new, old, is_leaf=lambda node: node is None)
