"""What a smoothing method supplies to the shared step, and what it is told.

A method works on blocks. Its displacements and offsets are in units of the user's `sigma`, coordinate by coordinate.
It never sees pytrees or non-finite values, and the step keeps it within the bounds.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from jfddfd._directions.samplers import Directions, Stencil
from jfddfd._methods.values import Sighting, Values
from jfddfd._methods.view import View
from jfddfd._space.blocks import Blocks
from jfddfd._space.layout import Layout


class Context(NamedTuple):
    """All that the choice of a method may depend on. Only a whole run sets the fields from `noisy` on.

    Attributes:
        layout: The leaves that move.
        num_integers: How many coordinates are whole numbers.
        noisy: Whether the objective is.
        attempts: Whether the caller wants more than one search.
        guessed: Whether `sigma` was guessed from the start.
        skips: Whether a row that a step leaves unused costs nothing, as with a host objective.
        opening: Whether to leave out the searches that many runs never reach.
        num_residuals: For least squares, how many there are.
    """

    layout: Layout
    num_integers: int = 0
    noisy: bool = False
    attempts: bool = False
    guessed: bool = False
    skips: bool = False
    opening: bool = False
    num_residuals: int = 0


class Observation(NamedTuple):
    """What one cloud of samples showed.

    Attributes:
        directions: The rows z_i.
        samples: Each sample's own value and violation, which compare across steps. Its `x` is None.
        merits: Each sample's value, or that of a merit function if there are constraints.
        values: The merits of the stencil's samples, on a safe scale.
        idle: The number of steps in a row, this one included, whose values were flat.
        varied: Whether the objective has ever varied.
        solved: Whether it never has, and a point meets the constraints. Then every feasible point is a solution.
    """

    directions: Directions
    samples: Sighting
    merits: Array
    values: Values
    idle: Array
    varied: Array
    solved: Any


class Move(NamedTuple):
    """A method's answer to an observation.

    Attributes:
        displacement: What to add to the iterate.
        memory: The method's next state.
        settled: Whether it sees nothing more to gain. The shared step also ends a search when the radius is
            below `tol` or below the iterate's resolution.
    """

    displacement: Blocks
    memory: Any
    settled: Array


class Method(NamedTuple):
    """The pure functions that make a method. Its memory is a NamedTuple of plain arrays.

    Attributes:
        stencil: What every step samples.
        init: From the layout, the first memory.
        radius: From the memory, the root mean square of the samples' standard deviations.
        step: From the memory, the observation and the view, the move.
        scales: From the memory, each coordinate's standard deviation as blocks, if they are not all `radius`.
    """

    stencil: Stencil
    init: Callable[[Layout], Any]
    radius: Callable[[Any], Array]
    step: Callable[[Any, Observation, View], Move]
    scales: Callable[[Any], Blocks] | None = None
