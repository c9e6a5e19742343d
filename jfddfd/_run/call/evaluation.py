"""Evaluating the objective apart from any solver: as a program of its own, or as plain calls on the host."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfddfd._compile import Compiled, with_static
from jfddfd._directions import samplers
from jfddfd._directions.chunks import Chunks
from jfddfd._objective.host_rows import HostRows
from jfddfd._objective.objective import Objective
from jfddfd._run.call.program import Inputs, Program, over_rows
from jfddfd._run.call.witnesses import Witnesses
from jfddfd._space.blocks import Blocks


class Query(NamedTuple):
    """Points to evaluate. Every field has a leading axis of restarts, or is None if the objective has no use for it.

    Attributes:
        x: Blocks with a second axis of points.
        count: How many of them are wanted. Python is not called for the others.
        key: The data of the objective's key.
        problem: With `in_axes`, the index of each row's problem, unless the rows are all the restarts.
        wants_gradient: Whether the first point alone is wanted, with its gradient.
    """

    x: Blocks
    count: Any
    key: Any
    problem: Any = None
    wants_gradient: Any = None

    @classmethod
    def at(cls, x: Blocks, is_wanted: Any, key: Array) -> "Query":
        """For one point of one restart."""
        return cls(jax.tree.map(lambda block: block[None], x), jnp.asarray(is_wanted).astype(jnp.int32), key)


class Reply(NamedTuple):
    """A row for each point of a `Query`. Where the objective may be spared, also each restart's calls of it.

    If the query could want a gradient, it has one vector for each restart.
    """

    rows: Any
    calls: Any = None
    gradient: Any = None


@dataclasses.dataclass(frozen=True)
class Evaluator:
    """The objective of one call.

    Attributes:
        program: That of the call.
        inputs: Likewise. They hold the objective's trace, unless it runs on the host.
        compiled: Of the program with that trace.
        host: The rows of a host objective.
        constrained: An objective whose constraints are left out of its trace, because they run on the host.
        witnesses: Some of the points that Python has evaluated.
        unfinished: The query during which a host objective has raised, if it has, with the reply so far.
    """

    program: Program
    inputs: Inputs
    compiled: Compiled
    host: HostRows | None
    constrained: Objective | None
    witnesses: Witnesses = dataclasses.field(default_factory=Witnesses)
    unfinished: list[tuple[Query, Reply]] = dataclasses.field(default_factory=list)

    def __call__(self, query: Query) -> Reply:
        if self.host is not None:
            reply = self._on_host(query)
        else:
            rows = self.compiled.call(rows_in_jax, self._data, query, often=True)
            if self.constrained is None:
                return Reply(rows)
            reply = self._with_constraints(query, rows)
        self.witnesses.saw(query.x, query.count, reply.rows)
        return reply

    def of_step(self, query: Query) -> Reply:
        """For the points of a solver, which may want a gradient, or only half of its rows."""
        if query.wants_gradient is None:
            return self._values(query)
        is_wanted, count = np.asarray(query.wants_gradient), np.asarray(query.count)
        of_values = query._replace(count=np.where(is_wanted, 0, count), wants_gradient=None)
        like = self._like_step
        reply = self._values(of_values) if of_values.count.any() else Reply(np.full(like.rows.shape, np.nan), 0)
        rows, gradients = np.array(reply.rows, like.rows.dtype), np.zeros(like.gradient.shape, like.gradient.dtype)
        is_wanted = is_wanted & (count > 0)
        if is_wanted.any():
            rows[is_wanted, 0, 0], gradients[is_wanted] = self._with_gradients(query, is_wanted)
        return Reply(rows, None if like.calls is None else reply.calls + is_wanted.astype(np.int32), gradients)

    def _values(self, query: Query) -> Reply:
        half = self.program.setups[-1].half_rows
        if self.program.calls_python or query.count is None or np.max(np.asarray(query.count)) > half:
            return self(query)
        return Reply(self.compiled.call(with_static(_first_rows_in_jax, half), self._data, query, often=True))

    def _with_gradients(self, query: Query, is_wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values and the gradients at the first points of these restarts."""
        if self.host is not None:
            rows = self.host.with_gradients([leaf[is_wanted, 0] for leaf in self._leaves(query)[0]])
            return rows[:, 0], rows[:, 1:]
        values, gradients = self.compiled.call(_gradients_in_jax, self._jac_data, query, often=True)
        return np.asarray(values)[is_wanted], np.asarray(gradients)[is_wanted]

    def again(self, points: np.ndarray) -> np.ndarray:
        """The rows of these vectors, from new calls of the objective. It must call Python."""
        layout = self.program.layout
        x = layout.convert(points, layout.joined())
        if self.host is not None:
            return self.host.again(layout.select(layout.tree(x)))
        x = jax.tree.map(lambda block: block[None], x)
        return self(Query(x, np.array([len(points)], np.int32), None)).rows[0]

    def blank(self) -> Reply:
        """That for one point of each restart which is not evaluated."""
        restarts = self.program.restarts
        if self.host is not None:
            calls = np.zeros(restarts, np.int32) if self.program.skips else None
            return Reply(np.full((restarts, 1, self.host.width), np.inf), calls)
        row = self.inputs.objective.row
        width = max(row.size, 1 + self.program.num_residuals)
        width += 0 if self.constrained is None else self.constrained.num_constraints
        return Reply(np.broadcast_to(np.array(np.inf, row.dtype), (restarts, 1, width)))

    def like_reply(self, x: Blocks) -> Reply:
        """The shapes of that for the points of a `Query`."""
        return self._like(*jax.tree.leaves(x)[0].shape[:2])

    def like_step(self, x: Blocks) -> Reply:
        """The same for `of_step`."""
        return self._like_step if self.program.has_jac else self.like_reply(x)

    def _like(self, restarts: int, count: int) -> Reply:
        rows, calls, _ = self.blank()
        return Reply(jax.ShapeDtypeStruct((restarts, count, rows.shape[2]), rows.dtype), calls)

    @functools.cached_property
    def _like_step(self) -> Reply:
        program = self.program
        gradient = jax.ShapeDtypeStruct((program.restarts, program.layout.size), program.layout.dtype)
        return self._like(program.restarts, program.setups[-1].num_rows)._replace(gradient=gradient)

    @functools.cached_property
    def _jac_data(self) -> Inputs:
        return self._data._replace(objective=None, jac=self.inputs.jac)

    @functools.cached_property
    def _data(self) -> Inputs:
        """The objective's alone, since every array of a call takes time."""
        nothing = Inputs._make([None] * len(Inputs._fields))
        return nothing._replace(objective=self.inputs.objective, rows=self.inputs.rows)

    def _on_host(self, query: Query) -> Reply:
        assert self.host is not None
        leaves, is_wanted = self._leaves(query)
        rows, is_called = np.full((*is_wanted.shape, self.host.width), np.nan), np.zeros(is_wanted.shape, bool)
        keys = np.asarray(query.key) if self.host.takes_key else None
        for restart, chosen in self._calls(is_wanted, by_restart=keys is not None):
            key = None if keys is None else keys[restart].copy()
            rows[chosen], is_called[chosen] = self.host([leaf[chosen] for leaf in leaves], key)
            if self.host.failure is not None:
                self.unfinished.append((query, Reply(rows, is_called.sum(axis=1, dtype=np.int32))))
                self.host.raise_failure()
        return Reply(rows, is_called.sum(axis=1, dtype=np.int32) if self.program.skips else None)

    def _with_constraints(self, query: Query, values: Any) -> Reply:
        assert self.constrained is not None
        (leaves, is_wanted), values = self._leaves(query), np.asarray(values)
        levels = np.zeros((*is_wanted.shape, self.constrained.num_constraints), values.dtype)
        if is_wanted.any():
            with np.errstate(over="ignore"):
                levels[is_wanted] = self.constrained.constraints_at([leaf[is_wanted] for leaf in leaves])
        return Reply(np.concatenate([values, levels], axis=2))

    def _leaves(self, query: Query) -> tuple[list[np.ndarray], np.ndarray]:
        """The moving leaves in NumPy, and which of their points are wanted."""
        layout = self.program.layout
        leaves = layout.select(layout.tree(jax.tree.map(np.asarray, query.x)))
        return leaves, np.arange(leaves[0].shape[1])[None] < np.asarray(query.count)[:, None]

    def _calls(self, is_wanted: np.ndarray, by_restart: bool) -> Iterator[tuple[int, np.ndarray]]:
        """The points that are evaluated together: up to `batch_size` of each restart, or of one if keys differ."""
        size, width = self.program.evals_at_once, is_wanted.shape[1]
        if not by_restart and size >= width:
            if is_wanted.any():
                yield 0, is_wanted
            return
        restarts, chunks = np.arange(len(is_wanted))[:, None], np.arange(width)[None] // size
        for restart in range(len(is_wanted)) if by_restart else [0]:
            own = is_wanted & (restarts == restart) if by_restart else is_wanted
            for chunk in range(chunks.max() + 1):
                if (chosen := own & (chunks == chunk)).any():
                    yield restart, chosen


def rows_in_jax(program: Program, inputs: Inputs, query: Query) -> Array:
    """It is compiled."""
    layout, count = program.layout, jax.tree.leaves(query.x)[0].shape[1]
    chunks = Chunks(program.evals_at_once)

    def of_restart(query: Query, problem: Any) -> Array:
        key = np.zeros(2, np.uint32) if query.key is None else query.key

        def row(x: Blocks, index: Array) -> Array:
            is_wanted = query.count is None or index < query.count
            own = inputs.of(problem).objective(layout.select(layout.tree(x)), key, is_wanted)
            padding = 1 + program.num_residuals - len(own)
            return jnp.pad(own, (0, padding)) if padding > 0 else own

        def chunk(indices: Any) -> Array:
            return over_rows(row)(samplers.stored(query.x)(indices), indices)

        return chunks.map(chunk, count)

    problems = program.problem_of_each if query.problem is None else query.problem
    return program.each(of_restart, query, problems, evals=min(count, program.evals_at_once))


def _first_rows_in_jax(count: int, program: Program, inputs: Inputs, query: Query) -> Array:
    """The others are NaN."""
    rows = rows_in_jax(program, inputs, query._replace(x=jax.tree.map(lambda block: block[:, :count], query.x)))
    others = jax.tree.leaves(query.x)[0].shape[1] - count
    return jnp.pad(rows, ((0, 0), (0, others), (0, 0)), constant_values=jnp.nan)


def _gradients_in_jax(program: Program, inputs: Inputs, query: Query) -> tuple[Array, Array]:
    layout = program.layout

    def one(query: Query) -> tuple[Array, Array]:
        first = layout.select(layout.tree(jax.tree.map(lambda block: block[0], query.x)))
        return inputs.jac(first, np.zeros(2, np.uint32) if query.key is None else query.key, query.wants_gradient)

    return over_rows(one)(query)
