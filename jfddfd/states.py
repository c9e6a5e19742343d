"""The types of what users store. Within them are only dicts, tuples and arrays, so a pickle names nothing private."""

from typing import Any, NamedTuple

from jax import Array

__all__ = ["FDDFDState", "PairedState", "RunState"]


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
        reflected: A checksum that shows whether the user has set `sigma`. Stored states give the field its name.
        memory: The solver's own state. It is for storing, and not for reading.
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


class RunState(NamedTuple):
    """Where a run of `minimize` stands. Every leaf has a leading restart axis, and less is better.

    Attributes:
        x: The iterate, with the small leaves joined in one vector.
        best_x: The incumbent, likewise.
        best_value: Its value.
        nit: The steps taken.
        nfev: The evaluations made.
        status: A `Status`.
        settings: The `sigma` of the default optimizer, or the cell of a sweep's grid.
        opt_state: The state of the optimizer or chain.
        history: The rows so far, in the order in which they are kept.
        violation: That of the incumbent, if there are constraints.
        statistics: What `success` rests on.
        fingerprint: Which problem this is a state of.
        problem: With `in_axes`, the index of the restart's problem in its group.
    """

    x: Any
    best_x: Any
    best_value: Array
    nit: Array
    nfev: Array
    status: Array
    settings: dict[str, Any]
    opt_state: Any
    history: Any
    violation: Any = None
    statistics: Any = None
    fingerprint: Any = None
    problem: Any = None
