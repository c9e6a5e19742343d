"""What a search is: a small state machine that proposes points and learns from their values.

Searches know nothing of each other. They share the iterate, the metric and the findings, which the plan hands on.
"""

import abc
import dataclasses
import enum
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from jfddfd._directions import samplers
from jfddfd._methods.default.region import Region
from jfddfd._methods.status import Status
from jfddfd._methods.view import View
from jfddfd._space.blocks import Blocks


class Scene(NamedTuple):
    """All that a search is told. In `propose` the fields from `best` on are None.

    Attributes:
        view: The iterate, `sigma`, the bounds, the goal and the randomness.
        metric: What maps directions to offsets in units of `sigma`: a matrix, or a scale for each coordinate.
        region: Where to look for other basins, or None if the parameters are too many to be one vector.
        findings: What the run has found so far, or None if it makes this one search only.
        steps: The number of earlier steps in this turn.
        best: The run's best point, this step included.
        points: From indices, the points that this step has evaluated.
        varied: Whether the objective has ever varied.
        residuals: For least squares, a row of them for each sample, which is NaN if that was not evaluated.
        constrained: Whether there are constraints.
        can_finish: Whether a local search is there to finish what another leaves.
    """

    view: View
    metric: Blocks
    region: Region | None
    findings: Any
    steps: Any
    best: Any = None
    points: Any = None
    varied: Any = None
    residuals: Any = None
    constrained: bool = False
    can_finish: bool = False

    @property
    def is_hard(self) -> Array:
        """Whether local searches from a few starts are not enough. Residuals tell that better than a count does."""
        found = self.findings
        has_tried_enough = found.has_tried_enough & (self.residuals is None)
        have_failed = jnp.where(found.is_confirmed, self.view.goal.insist, has_tried_enough)
        return found.rugged | have_failed | (not self.can_finish)


class Seen(NamedTuple):
    """What a step has brought. `rows` are those of `Search.learn`, and the other fields those of `Scene`."""

    rows: Array
    best: Any
    points: Callable[[Any], Blocks]
    varied: Array
    residuals: Any

    def told(self, scene: Scene) -> Scene:
        return scene._replace(
            best=self.best,
            points=self.points,
            varied=self.varied,
            residuals=self.residuals,
            constrained=self.rows.shape[1] > 1,
        )


class Samples(Protocol):
    """The points of a step. Only the first `used` count, and a host objective is not called for the others."""

    @property
    def used(self) -> Any: ...

    def points(self, indices: Any) -> Blocks: ...


@dataclasses.dataclass(frozen=True)
class Points:
    """`Samples` from a function of their indices."""

    points: Callable[[Any], Blocks]
    used: Any

    @classmethod
    def of(cls, rows: Array, used: Any = None) -> "Points":
        pick = samplers.stored(rows)
        return cls(lambda indices: pick(indices.clip(0, len(rows) - 1)), len(rows) if used is None else used)


class Wish(enum.IntEnum):
    """How much a search wants the next turn. A run ends when none wants it more than `WILLING`."""

    NONE = 0
    # It takes its share of turns, for as long as the run goes on.
    WILLING = 1
    # The same, and the run may not end.
    NEEDED = 2
    # It goes next.
    URGENT = 3
    # It goes when none is needed any more.
    LAST = 4


class Report(NamedTuple):
    """A search's account of one step. A field that is None leaves things as they are.

    Attributes:
        ended: Whether its turn is over.
        cost: What a whole step costs it. An ordinary one costs 1, and whichever search has paid least goes next.
        update: What to add to the iterate.
        radius: The length at which it now looks, in units of `sigma`.
        metric: The metric that it has learned.
        status: How it ended. CONVERGED or RESOLUTION speak of its last iterate; a failure ends the run.
        explored: Whether it was looking for another basin than the best point's.
        returned: Whether it has only come back to the best point.
        abandoned: Whether any gain that it made awaits a local search at once.
        rugged: Whether it has seen ripples, noise, kinks or a plateau.
        lead: A point from which a local search should start.
        exhausted: Whether no point can be better than those that it has seen, which ends the run.
    """

    ended: Any
    cost: Any = 1.0
    update: Blocks = None
    radius: Any = None
    metric: Blocks = None
    status: Any = int(Status.RUNNING)
    explored: Any = False
    returned: Any = False
    abandoned: Any = False
    rugged: Any = False
    lead: Any = None
    exhausted: Any = False


class Search(abc.ABC):
    """An instance holds settings only. Its state is a pytree of arrays, which outlasts its turns."""

    # Whether it goes to the bottom of the basin in which it starts. Its turns start at the best point or at a lead.
    is_local = False
    # Whether many runs end without it, so that it is compiled only when one gets there.
    is_rare = False

    def serves(self, scene: Scene) -> bool:
        """Whether it can work on this kind of problem at all."""
        return True

    @abc.abstractmethod
    def init(self, like: Blocks) -> Any:
        """Its state before the run, for an iterate of these shapes."""

    @abc.abstractmethod
    def wish(self, state: Any, scene: Scene) -> Array:
        """A `Wish`, between two turns."""

    def start(self, state: Any, scene: Scene) -> Blocks:
        """Where its next turn starts, given the plan's choice as the scene's iterate."""
        return scene.view.x

    def begin(self, state: Any, scene: Scene) -> tuple[Any, Blocks]:
        """Its state and its metric at the first step of a turn."""
        return state, scene.metric

    @abc.abstractmethod
    def propose(self, state: Any, scene: Scene) -> Samples:
        """Points within the bounds."""

    @abc.abstractmethod
    def learn(self, state: Any, scene: Scene, samples: Any, rows: Array) -> tuple[Any, Report]:
        """From a row for each sample: its value, and then its constraints. Unused rows repeat the first."""


def wished(*cases: tuple[Any, Wish]) -> Array:
    """The wish of the first case whose condition holds."""
    wish = jnp.asarray(int(Wish.NONE), jnp.int32)
    for condition, value in reversed(cases):
        wish = jnp.where(condition, int(value), wish)
    return wish
