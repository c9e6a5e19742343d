"""What a search is: a small state machine that is asked for points and told their values.

Searches know nothing of each other. They share the iterate, the metric and the findings, which the portfolio hands on.
"""

import abc
import dataclasses
import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jfddfd._solvers.portfolio.findings import Jac
from jfddfd._solvers.protocol import Context, Demand, Points
from jfddfd._solvers.region import Region
from jfddfd._solvers.status import Status, first_true
from jfddfd._solvers.values import Values
from jfddfd._space import blocks
from jfddfd._space.blocks import Blocks

# A budget is tight below `_TIGHT` d (d + `_TIGHT_DIM`) evaluations, which four quick annealings may take.
_TIGHT, _TIGHT_DIM = 24, 20


@dataclasses.dataclass(frozen=True, kw_only=True)
class SearchContext(Context):
    """With what the searches share.

    Attributes:
        metric: What maps directions to offsets in units of `sigma`: a matrix, or a scale for each coordinate.
        region: Where to look for other basins, or None if the parameters are too many to be one vector.
        findings: What the run has found so far, or None if it makes this one search only.
        steps: The number of earlier steps in this turn.
        can_finish: Whether a local search is there to finish what another leaves.
        has_jac: Whether a step may ask for the user's gradient.
        reserve: The evaluations at the end of a budget that belong to a descent from the best point.
    """

    metric: Blocks
    region: Region | None
    findings: Any
    steps: Any
    can_finish: bool = False
    has_jac: bool = False
    reserve: Any = 0

    @property
    def uses_jac(self) -> Any:
        return self.has_jac and self.findings.jac != int(Jac.WRONG)

    @property
    def is_closing(self) -> Array:
        return jnp.asarray(self.evals_left < self.reserve)

    @property
    def favours_descents(self) -> Array:
        """Whether gradients make them cheap, or the budget is tight and no annealing has found the incumbent."""
        dim = blocks.size(self.x)
        is_tight = self.evals_left + self.evals_made < _TIGHT * dim * (dim + _TIGHT_DIM)
        return self.uses_jac | (is_tight & ~self.findings.awaits_agreement)

    @property
    def may_stop(self) -> Array:
        """Whether the user has left it to us how hard to look."""
        return ~jnp.asarray(self.has_target) & (self.evals_left == jnp.inf)

    @property
    def is_agreed(self) -> Array:
        """Two annealings from different starts hardly ever end at the same wrong point."""
        return self.may_stop & (self.findings.agreements > 0)

    @property
    def is_hard(self) -> Array:
        """Whether local searches from a few starts are not enough. Residuals tell that better than a count does."""
        found = self.findings
        has_tried_enough = found.has_tried_enough & (not self.has_residuals)
        have_failed = jnp.where(found.is_confirmed, self.has_target, has_tried_enough)
        return found.rugged | have_failed | (not self.can_finish)


class Priority(enum.IntEnum):
    """How much a search wants the next turn. A run ends when none wants it more than `WILLING`."""

    NONE = 0
    # It takes its share of turns, for as long as the run goes on.
    WILLING = 1
    # The same, and the run may not end.
    NEEDED = 2
    # It goes next.
    URGENT = 3


def first_priority(*cases: tuple[Any, Priority]) -> Array:
    """That of the first case whose condition holds."""
    return first_true(*cases, otherwise=Priority.NONE)


class Report(NamedTuple):
    """A search's account of one step. A field that is None leaves things as they are.

    Attributes:
        ended: Whether its turn is over.
        cost: What a whole step costs it. An ordinary one costs 1, and whichever search has paid least goes next.
        update: What to add to the iterate.
        radius: The length at which it now looks, in units of `sigma`.
        metric: The metric that it has learned.
        status: How it ended. CONVERGED or RESOLUTION speak of its last iterate; a failure ends the run.
        explored: Whether it was looking for another basin than the incumbent's.
        returned: Whether it has only come back to the incumbent.
        hands_over: Whether any gain that it made awaits a local search at once.
        rugged: Whether it has seen ripples, noise, kinks or a plateau.
        candidate: A point from which a local search should start.
        errand: The `Errand` that it gives a local search, or that it has run as one.
        refund: What it need not pay of its steps.
        agrees: Whether it has come back to the incumbent from far enough away to vouch for it.
        awaits_agreement: See `Findings`.
        jac: What it has found out about the user's gradient, as a `Jac`.
        is_exact: Whether its convergence rests on that gradient or on an undamped step, so no descent need confirm it.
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
    hands_over: Any = False
    rugged: Any = False
    candidate: Any = None
    errand: Any = None
    refund: Any = 0.0
    agrees: Any = False
    awaits_agreement: Any = None
    jac: Any = None
    is_exact: Any = False
    exhausted: Any = False


class Search(abc.ABC):
    """An instance holds settings only. Its state is a pytree of arrays, which outlasts its turns."""

    # Whether it goes to the bottom of the basin in which it starts, from the incumbent or from a candidate.
    is_local = False
    # See `Solver.is_light`.
    is_light = True

    def serves(self, context: SearchContext) -> bool:
        """Whether it can work on this kind of problem at all."""
        return True

    @abc.abstractmethod
    def init(self, like: Blocks) -> Any:
        """Its state before the run, for an iterate of these shapes."""

    @abc.abstractmethod
    def priority(self, state: Any, context: SearchContext) -> Array:
        """A `Priority`, between two turns."""

    def start(self, state: Any, context: SearchContext) -> Blocks:
        """Where its next turn starts, given the scheduler's choice as the iterate."""
        return context.x

    def begin(self, state: Any, context: SearchContext) -> tuple[Any, Blocks]:
        """Its state and its metric at the first step of a turn."""
        return state, context.metric

    def with_radius(self, state: Any, radius: Array, like: Blocks) -> Any:
        """Its state within a turn that has just begun at this radius, or None if it cannot look at a given one."""
        return None

    @abc.abstractmethod
    def ask(self, state: Any, context: SearchContext) -> Points:
        """Points within the bounds."""

    def demand(self, state: Any, context: SearchContext) -> Demand:
        return Demand()

    @abc.abstractmethod
    def tell(self, state: Any, context: SearchContext, points: Any, values: Values) -> tuple[Any, Report]:
        """Its next state and its report. The rows that it left unused repeat the first."""
