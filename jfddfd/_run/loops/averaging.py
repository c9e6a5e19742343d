"""Under noise, the answer's value is the mean of several new evaluations, each with a key of its own."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfddfd._compile import Compiled, is_concrete
from jfddfd._run.call.evaluation import Evaluator, Query, Reply
from jfddfd._run.call.program import Program


class Average(NamedTuple):
    """For each restart: the number of values, their mean row, and the sum of the values' squared deviations."""

    count: Array  # type: ignore[assignment]
    rows: Array
    squares: Array

    @property
    def stderr(self) -> Array:
        """0 for one value."""
        known = jnp.maximum(self.count, 2)
        return jnp.sqrt(self.squares / (known * (known - 1)))


def averaged(compiled: Compiled, evaluate: Evaluator, query: Query, count: int) -> tuple[Reply, Any]:
    """The reply to a query for one point of each restart, from `count` evaluations, and its standard error."""

    def again(index: Any, old: Average) -> Average:
        return compiled.call(_with_reply, old, evaluate(compiled.call(_with_key, query, index)))

    average = compiled.call(_first, evaluate(query))
    if is_concrete(average):
        for index in range(1, count):
            average = again(np.int32(index), average)
    else:
        average = jax.lax.fori_loop(np.int32(1), np.int32(count), again, average)
    return compiled.call(_reply, average, query.count * np.int32(count))


def _first(program: Program, reply: Reply) -> Average:
    squares = jnp.zeros_like(reply.rows[:, 0, 0])
    return Average(squares + 1, reply.rows, squares)


def _with_key(program: Program, query: Query, index: Array) -> Query:
    def own(data: Array) -> Array:
        return jax.random.key_data(jax.random.fold_in(jax.random.wrap_key_data(data, impl="threefry2x32"), index))

    return query._replace(key=jax.vmap(own)(query.key))


def _with_reply(program: Program, old: Average, reply: Reply) -> Average:
    """Welford's update. A failed evaluation is left out."""
    is_new, is_old = (jnp.all(jnp.isfinite(rows), axis=(1, 2)) for rows in (reply.rows, old.rows))
    both = (is_new & is_old)[:, None, None]
    change = jnp.where(both, reply.rows, 0) - jnp.where(both, old.rows, 0)
    count = old.count + (is_new & is_old).astype(old.count.dtype)
    rows = jnp.where(is_old[:, None, None], old.rows + change / count[:, None, None], reply.rows)
    return Average(count, rows, old.squares + change[:, 0, 0] ** 2 * (count - 1) / count)


def _reply(program: Program, average: Average, calls: Array) -> tuple[Reply, Array]:
    return Reply(average.rows, calls), average.stderr
