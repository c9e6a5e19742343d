"""A history of fixed size, which thins itself as the run grows.

With an odd number of rows, the multiples of a power of two land on distinct rows modulo that number.
So step t goes to row t mod rows, the stride doubles whenever the rows are full, and a new entry only
ever replaces one that the doubled stride has dropped.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

# The rows of `history=True`, and the numbers that it may hold in all before it takes fewer.
_USUAL_ROWS, _MOST_NUMBERS, _LEAST_ROWS = 1025, 2**25, 17


class History(NamedTuple):
    """Evenly spaced steps of a run, from the start to the last. Every field is (restarts, rows, ...).

    A restart that finished early repeats its last row.

    Attributes:
        step: The number of steps taken.
        nfev: The number of evaluations made.
        fun: The least value seen so far.
        sigma: The radius; the largest, if `sigma` was a pytree.
        x: The iterate, if it has at most three coordinates; otherwise None.
        record: What the function `record` returned for the iterate, or None.
    """

    step: Array
    nfev: Array
    fun: Array
    sigma: Array
    x: Any
    record: Any


def _stride(step: Array, rows: int) -> Array:
    """The least power of two at which `rows` rows reach `step`."""
    return 1 << (32 - jax.lax.clz(step // rows))


def start(first: History, rows: int) -> History:
    """With at most so many rows when it is read, or as many as suit their size if that is 0."""
    if not rows:
        affordable = _MOST_NUMBERS // sum(field.size for field in jax.tree.leaves(first))
        rows = int(np.clip(affordable, _LEAST_ROWS, _USUAL_ROWS)) + 1
    # The buffer's rows are odd in number, and reading it adds one.
    return jax.tree.map(lambda field: jnp.repeat(field[:, None], rows - 1 - rows % 2, axis=1), first)


def write(buffer: History, restarts: Array, steps: Array, taken: Array, entries: History) -> History:
    """Store `entries`, which are (steps, restarts, ...), where `taken` says that the step happened."""
    rows = buffer.step.shape[1]
    kept = taken & (steps % _stride(steps, rows) == 0)[:, None]
    row = jnp.where(kept, (steps % rows)[:, None], rows)
    return jax.tree.map(lambda field, new: field.at[restarts[None], row].set(new, mode="drop"), buffer, entries)


def place(buffer: History, step: int) -> int | None:
    """The row in which `write` would store this step, if it would."""
    rows = buffer.step.shape[1]
    return None if step % (1 << (step // rows).bit_length()) else step % rows


def read(buffer: History, last: History) -> History:
    rows = buffer.step.shape[1]
    steps = jnp.arange(rows + 1, dtype=jnp.uint32) * _stride(jnp.max(last.step), rows).astype(jnp.uint32)
    stored = steps[None] < last.step.astype(jnp.uint32)[:, None]

    def ordered(field: Array, final: Array) -> Array:
        return jnp.where(stored.reshape(stored.shape + (1,) * (final.ndim - 1)), field[:, steps % rows], final[:, None])

    return jax.tree.map(ordered, buffer, last)
