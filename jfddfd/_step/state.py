"""The optimizers' state."""

from typing import Any, NamedTuple

from jax import Array


class FDDFDState(NamedTuple):
    """The state of every jfddfd optimizer.

    Attributes:
        count: The number of steps taken.
        key: The random key's data.
        stream: Which of the key's random streams this run uses: its restart index.
        sigma: The radius of the next step, shaped like the `sigma` that was given.
        least_value: The least finite value of the last step that had one.
        status: A `Status`: RUNNING, or why further steps would gain nothing.
        idle: The number of steps in a row whose values were flat.
        varied: Whether the values have ever differed.
        reflected: Unused. It keeps the stored states of the paper's methods as they were.
        memory: The method's own state, within a `WithBest` if it makes attempts in the user's own loop.
    """

    count: Array  # type: ignore[assignment]  # Optax's name for it, which hides `tuple.count`.
    key: Array
    stream: Array
    sigma: Any
    least_value: Array
    status: Array
    idle: Array
    varied: Array
    reflected: Any
    memory: Any


class PairedState(FDDFDState):
    """Says that `bounds` are (min, max) pairs. For two coordinates only the start could tell, and it is gone."""

    __slots__ = ()


class WithBest(NamedTuple):
    """The best point so far as a tree like the moving parameters, for `optax.tree.get`, around a method's memory."""

    best: Any
    best_value: Array
    best_violation: Array
    inner: Any
