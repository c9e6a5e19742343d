"""What a method supplies to the shared step, and what it is told.

A method works on blocks. Its displacements and offsets are in units of the user's `sigma`, coordinate by coordinate.
It never sees pytrees or non-finite values, and the step keeps it within the bounds.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from jfddfd._directions.random import Seed
from jfddfd._directions.samplers import Directions, Stencil
from jfddfd._methods.values import Sighting, Values
from jfddfd._space.blocks import Blocks
from jfddfd._space.layout import Layout
from jfddfd._space.space import Space


class Context(NamedTuple):
    """All that the choice of a method may depend on. Only `minimize` sets the flags.

    Attributes:
        layout: The leaves that move.
        noisy: Whether the objective is.
        attempts: Whether the caller wants more than one search.
        guessed: Whether `sigma` was guessed from the start.
    """

    layout: Layout
    noisy: bool = False
    attempts: bool = False
    guessed: bool = False


class Goal(NamedTuple):
    """When to stop. The defaults are those of a user's own loop.

    Attributes:
        tol: A search has converged when its radius has shrunk by this factor,
        precision: and is below this share of each coordinate or of `unit`, however large `sigma` was.
        insist: Whether to go on until the budget ends, because a target is not yet reached.
        horizon: The number of steps at which the budget ends.
        unit: The size of the start's least coordinate other than 0, or 0 if it has none.
    """

    tol: Any = 0.0
    precision: Any = math.inf
    insist: Any = True
    horizon: Any = math.inf
    unit: Any = 1.0


class Evidence(NamedTuple):
    """What one step observed.

    Attributes:
        directions: The rows z_i.
        values: The objective at the samples, or its merit function if there are constraints.
        step: The number of earlier steps.
        idle: The number of steps in a row, this one included, whose values were flat.
        sigma: The user's `sigma`, as blocks that may be scalars.
        x: The iterate, in real lengths.
        space: Its bounds and integers.
        goal: See `Goal`.
        seed: Randomness of this step and restart.
        samples: Each sample's own value and violation, which compare across steps. Its `x` is None.
        rows: Each sample's value, and then its constraints.
        best: The best point of the run so far, this step included; None unless the method has `follow`.
        unit: `sigma`, negated where a bound has reversed the coordinate.
    """

    directions: Directions
    values: Values
    step: Array
    idle: Array
    sigma: Blocks
    x: Blocks
    space: Space
    goal: Goal
    seed: Seed
    samples: Sighting
    rows: Array
    best: Sighting | None
    unit: Blocks


class Move(NamedTuple):
    """A local search's answer to the evidence.

    Attributes:
        displacement: What to add to the iterate.
        memory: The method's next state.
        settled: Whether it sees nothing more to gain. The shared step also ends a search when the radius is
            below `tol` or below the iterate's resolution.
    """

    displacement: Blocks
    memory: Any
    settled: Array


class Decision(NamedTuple):
    """A plan's answer: whether to `jump` to a `point` in real lengths instead of moving, and the run's `status`."""

    memory: Any
    jump: Array
    point: Blocks
    status: Array


class Method(NamedTuple):
    """The pure functions that make a method. Its memory is a NamedTuple of plain arrays.

    Attributes:
        stencil: What every step samples.
        init: From the layout, the first memory.
        radius: From the memory, the root mean square of the samples' standard deviations.
        step: From the memory and the evidence, the move.
        scales: From the memory, each coordinate's standard deviation as blocks, if they are not all `radius`.
        offsets: From the memory, the directions and some of their indices, the samples' offsets from the
            iterate, if they are not `scales * z_i`.
        follow: The plan of attempts: from the memory after the move, the evidence and the search's status.
        trials: From the memory, whether this step evaluates points of the plan's choice instead, and those points.
        joined: Whether it needs all coordinates in one vector.
        directional: Whether its memory holds directions, which a bound that reflects the iterate must reverse.
    """

    stencil: Stencil
    init: Callable[[Layout], Any]
    radius: Callable[[Any], Array]
    step: Callable[[Any, Evidence], Move]
    scales: Callable[[Any], Blocks] | None = None
    offsets: Callable[[Any, Directions, Any], Blocks] | None = None
    follow: Callable[[Any, Evidence, Array], Decision] | None = None
    trials: Callable[[Any], tuple[Array, Array]] | None = None
    joined: bool = False
    directional: bool = False
