"""What a solver is. It never sees the objective, and whoever drives it reads only its `Info`.

A step is `ask`, an evaluation of the points, and `tell`. A solver works on blocks, and never sees a pytree.
"""

import abc
import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from jfddfd._directions import samplers
from jfddfd._directions.chunks import Chunks
from jfddfd._directions.random import Stream
from jfddfd._directions.samplers import Stencil
from jfddfd._solvers.values import Evaluated, Values
from jfddfd._space import blocks
from jfddfd._space.blocks import Blocks
from jfddfd._space.layout import Layout
from jfddfd._space.space import Space

# `Info.turn` once a search has ended, until `next_turn` has chosen another.
BETWEEN_TURNS = -1


class Traits(NamedTuple):
    """All that the choice of a solver may depend on. Only `minimize` sets the fields from `noisy` on.

    Attributes:
        layout: The leaves that move.
        num_integers: How many coordinates are integers.
        noisy: Whether the objective is.
        attempts: Whether the caller wants more than one search.
        guessed: Whether `sigma` was guessed from the start.
        skips: Whether a row that a step leaves unused costs nothing, as with a host objective.
        halves: Whether a step may instead ask for the first half of its rows.
        has_jac: Whether a step may ask for one value with its gradient.
        num_residuals: For least squares, how many a row has room for.
        restricted: Whether a chain decides where the iterate may go, so that no other point can be the answer.
    """

    layout: Layout
    num_integers: int = 0
    noisy: bool = False
    attempts: bool = False
    guessed: bool = False
    skips: bool = False
    halves: bool = False
    has_jac: bool = False
    num_residuals: int = 0
    restricted: bool = False


class Observations(NamedTuple):
    """What is known of a fit's data.

    Attributes:
        count: The number of residuals. Zeros may follow them in a row, so that one program serves many lengths.
        ranges: A row of the least and the greatest value for each axis of the data, or of NaN.
    """

    count: Any
    ranges: Any


@dataclasses.dataclass(frozen=True, kw_only=True)
class Context:
    """What a solver is told at one step of one restart. The defaults are those of a user's own loop.

    Attributes:
        x: The iterate.
        sigma: The user's `sigma` for this step, as blocks that may be scalars. Radii are in units of it.
        first_sigma: The same for the first step.
        space: The bounds and integers.
        stream: The step's number and randomness.
        chunks: How many points may be formed at a time.
        best: The incumbent, or None if nobody keeps one. In `tell` it includes this step's points.
        constrained: Whether there are constraints.
        observations: If the objective is a sum of squares whose terms are known, its `Observations`.
        tol: A search has converged when its radius has shrunk by this factor,
        precision: and is below this share of each coordinate or of `unit`, however large `sigma` was.
        unit: The size of the start's least coordinate other than 0, or 0 if it has none.
        has_target: Whether to go on until the budget ends.
        horizon: The number of steps at which it does.
        evals_left: The evaluations that the user's `max_evals` still allows.
        evals_made: Those of the run so far.
        noisy: Whether the user has said that the objective is.
        turn: The last `Info.turn` as a Python int, if the driver knows it. Then only that search is traced.
    """

    x: Blocks
    sigma: Blocks
    first_sigma: Blocks
    space: Space
    stream: Stream
    chunks: Chunks
    best: Any = None
    constrained: bool = False
    observations: Any = None
    tol: Any = 0.0
    precision: Any = math.inf
    unit: Any = 1.0
    has_target: Any = True
    horizon: Any = math.inf
    evals_left: Any = math.inf
    evals_made: Any = 0
    noisy: bool = False
    turn: int | None = None

    @property
    def has_residuals(self) -> bool:
        return self.observations is not None

    def unit_at(self, x: Blocks) -> Array:
        """A start at 0 tells no unit, so the iterate does. If that ends at 0 too, any very small one serves."""
        # Two maxima make one kernel on a CPU, where that of the sizes alone makes three.
        extent = jnp.maximum(*blocks.maxima(x, blocks.scale(-1, x)))
        very_small = float(jnp.finfo(extent.dtype).eps) ** 2
        return jnp.where(self.unit > 0, self.unit, jnp.maximum(extent, very_small))


class Points(Protocol):
    """Those of a step, formed on demand. Only the first `used` count, and a host objective gets no others."""

    @property
    def used(self) -> Any: ...

    def at(self, indices: Any) -> Blocks: ...


@dataclasses.dataclass(frozen=True)
class Listed:
    """`Points` from a function of their indices."""

    at: Callable[[Any], Blocks]
    used: Any

    @classmethod
    def of(cls, rows: Array, used: Any = None) -> "Listed":
        return cls.lazily(lambda: rows, len(rows) if used is None else used)

    @classmethod
    def lazily(cls, form: Callable[[], Array], used: Any) -> "Listed":
        """The rows are formed only where they are needed, and so not in the turn of another search."""

        def at(indices: Any) -> Array:
            rows = form()
            return samplers.stored(rows)(indices.clip(0, len(rows) - 1))

        return cls(at, used)


class Demand(NamedTuple):
    """What a step wants in place of all its rows: the first with its gradient, or the first half and one more."""

    gradient: Any = False
    half: Any = False


class Info(NamedTuple):
    """All that a driver may read of a step.

    Attributes:
        radius: That of the next step. The first step's is 1.
        status: RUNNING, or why further steps would gain nothing.
        best: The best of its points. The shared step fills it in.
        is_flat: Whether the values told nothing, if that is not plain from the objective's own.
        at_iterate: An estimate of the objective at the iterate, by which a noisy target is judged.
        on_slope: 1 if the step saw a bare slope, -1 if it saw a bend, and 0 if it could not tell. None if the
            solver makes sure for itself that it ends at a minimum.
        holds_minimum: Whether a search has converged at the incumbent, although the solver would look further.
        is_exhausted: Whether no point at all can be better than the incumbent, which then needs no final check.
        turn: The index of the search that takes the next step, or `BETWEEN_TURNS`.
        waiting: After `next_turn`, a bit for each search that wants a turn.
        agreements: How many searches from other starts have ended at the incumbent, if there are several.
        jac_is_wrong: Whether the user's gradient has contradicted the values.
    """

    radius: Array
    status: Array
    best: Any = None
    is_flat: Any = None
    at_iterate: Evaluated | None = None
    on_slope: Any = None
    holds_minimum: Any = False
    is_exhausted: Any = False
    turn: Any = 0
    waiting: Any = 0
    agreements: Any = None
    jac_is_wrong: Any = False


class Solver(abc.ABC):
    """An instance holds settings only. Its state is a pytree of arrays, in named tuples and dicts."""

    # Whether its step takes so long to compile that it is worth keeping for the next objective.
    compiles_slowly = False

    @abc.abstractmethod
    def num_rows(self, space: Space) -> int:
        """How many points a step has room for."""

    @abc.abstractmethod
    def init(self, layout: Layout) -> Any:
        """The state before the first step."""

    @abc.abstractmethod
    def ask(self, state: Any, context: Context) -> Points:
        """Points within the bounds."""

    @abc.abstractmethod
    def tell(self, state: Any, context: Context, points: Any, values: Values) -> tuple[Blocks, Any, Info]:
        """What to add to the iterate, the next state, and the step's `Info`."""

    def demand(self, points: Any) -> Demand:
        """That of the step for which `ask` has given these points."""
        return Demand()

    @property
    def takes_gradients(self) -> bool:
        return False

    @property
    def takes_half_steps(self) -> bool:
        return False

    def reopen(self, state: Any) -> Any:
        """The state for a problem that may have been changed from outside."""
        return state

    def with_radius(self, state: Any, radius: Array, layout: Layout) -> Any:
        """The state whose next step has this radius, and goes on even if the search had ended."""
        return self.reopen(state)

    def next_turn(self, state: Any, context: Context) -> tuple[Blocks, Any, Info]:
        """The rest of a step that has ended `BETWEEN_TURNS`. Any other state it only reports on."""
        raise NotImplementedError

    @property
    def num_searches(self) -> int:
        """Those that take turns, if any do. Its iterate then jumps, and its answer is the incumbent."""
        return 0

    def is_light(self, turn: int) -> bool:
        """Whether a step of this search does so little arithmetic that optimizing its code would not pay."""
        return False

    def takes_differences(self, layout: Layout, noisy: bool) -> bool:
        """Whether it compares values so close together that it needs all their digits. Training does not."""
        return True

    def arranged(self, layout: Layout) -> Layout:
        """The blocks in which it wants the leaves."""
        return layout

    @property
    def low_rank(self) -> Stencil | None:
        """Its stencil, if its points are `Perturbations` that reach the objective as low-rank factors."""
        return None
