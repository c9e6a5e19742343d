"""What an optimization method supplies to the shared step.

A method works on a flat vector. Every length that it gives or takes is in units of the user's
`sigma`, coordinate by coordinate, and it never sees pytrees, bounds or non-finite values.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from jfddfd._directions import Directions, Plan
from jfddfd._random import Seed
from jfddfd._values import Values


class Evidence(NamedTuple):
    """What one step observed.

    Attributes:
        plan: What was sampled.
        directions: The rows z_i.
        values: The objective at the samples.
        step: The number of earlier steps.
        idle: The number of steps in a row, this one included, whose values were flat.
        sigma: The user's `sigma`, a scalar or a vector, for a method that needs real lengths.
        room: The bounds' greatest width, or inf.
        best: The run's best value, if another attempt could start there, or else inf.
    """

    plan: Plan
    directions: Directions
    values: Values
    step: Array
    idle: Array
    sigma: Array
    room: Any
    best: Any


class Move(NamedTuple):
    """A method's answer to the evidence.

    Attributes:
        displacement: What to add to the iterate.
        memory: The method's next state.
        settled: Whether the method sees nothing more to gain. The shared step also ends an attempt
            when the radius is below `tol` or below the iterate's resolution.
    """

    displacement: Array
    memory: Any
    settled: Array


class Ending(NamedTuple):
    """An attempt that has ended.

    Attributes:
        to_best: The displacement from the iterate to the best point of the run so far.
        best_value: The value there.
        values: The values of the attempt's last step.
        seed: Randomness for choosing another start.
    """

    to_best: Array
    best_value: Array
    values: Values
    seed: Seed


class Method(NamedTuple):
    """The pure functions that make a method. Its memory is a NamedTuple of plain arrays.

    Attributes:
        plan: From the dimension, what every step samples.
        init: From the dimension (0 for optax's placeholder) and the dtype, the first memory.
        radius: From the memory, the root mean square of the samples' standard deviations.
        offsets: From the memory, the directions and some of their indices, the samples' offsets from the
            iterate. None stands for `radius * z_i`, which has a faster path.
        step: From the memory and the evidence, the move.
        retry: From the memory and an ending, the move that starts the next attempt; `minimize` alone
            asks for it. Its `settled` says that more attempts are unlikely to find anything better,
            which ends a run that has no target.
    """

    plan: Callable[[int], Plan]
    init: Callable[[int, Any], Any]
    radius: Callable[[Any], Array]
    offsets: Callable[[Any, Directions, Any], Array] | None
    step: Callable[[Any, Evidence], Move]
    retry: Callable[[Any, Ending], Move] | None = None
