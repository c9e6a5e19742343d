"""Annealing as a search. It sees through the ripples of a funnel, and is worth its steps only there.

The first annealing is quick. The second is quick and very wide, because from far enough away most funnels are smooth
bowls. The rest are careful, each slower than the last.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jfddfd._directions import random
from jfddfd._directions.random import Use
from jfddfd._directions.samplers import Directions, Stencil
from jfddfd._solvers import perturbations, smoothing
from jfddfd._solvers.perturbations import Perturbations
from jfddfd._solvers.portfolio import findings, metric
from jfddfd._solvers.portfolio.search import Priority, Report, Search, SearchContext, first_priority
from jfddfd._solvers.portfolio.searches.annealing import adaptation, kalman, step
from jfddfd._solvers.portfolio.searches.annealing.fit import radius_factors
from jfddfd._solvers.portfolio.searches.annealing.step import Cooling, Schedule
from jfddfd._solvers.scales import MISTAKE, SIGMA_PER_WIDTH
from jfddfd._solvers.status import Status, has_converged
from jfddfd._solvers.values import Values, tolerance
from jfddfd._space import blocks
from jfddfd._space.blocks import Blocks

# On a rugged problem annealing may spend this many steps before any other search has a turn.
_HEAD_START = 300.0
# One that ends more than this many base radii from the best point has found no funnel,
_NEAR = 0.3
# and pays this much for each step.
_DEAR = 16.0
# A quick one may take `_SWEEPS`, and more for each dimension.
_SWEEPS, _SWEEPS_PER_DIM = 60, 3
# A careful one may take this many times as long, over its speed.
_CAREFUL_LENGTH = 6.0
# Each careful one is half as fast as the last, until it has slowed this many times.
_MOST_HALVINGS = 10
# Without a target, a careful one that ends near it but finds no better basin pays this much for each.
_FRUITLESS = 4.0
# Where a careful one ends beside the incumbent, the next begins at this many times their distance.
_REHEAT = 3.0
# One has arrived at the incumbent when its radius is below this, and reaches there with this many.
_ARRIVAL, _ARRIVAL_REACH = 1e-3, 3.0


class Annealings(NamedTuple):
    """The search's state.

    Attributes:
        cooling: That of the present annealing.
        ended: The number of earlier ones, without reheats.
        failures: The number of careful ones in a row that have found no better basin.
        idle: See `Values`.
        reheat: The radius at which the next one begins if that is not the base radius, or else 0.
    """

    cooling: Cooling
    ended: Array
    failures: Array
    idle: Array
    reheat: Array


@dataclasses.dataclass(frozen=True)
class Annealing(Search):
    """A hard run may not end before two annealings have, nor before `patience` careful ones in a row have failed."""

    stencil: Stencil
    full: bool
    patience: int = 0

    is_light = False

    def init(self, like: Blocks) -> Annealings:
        one = jnp.ones((), jax.tree.leaves(like)[0].dtype)
        cooling = step.begin(one, base=one, careful=jnp.asarray(False), widening=self._may_widen(like), like=like)
        zero = jnp.zeros_like(one)
        return Annealings(cooling, ended=zero, failures=zero, idle=jnp.zeros((), jnp.int32), reheat=zero)

    def priority(self, state: Annealings, context: SearchContext) -> Array:
        found = context.findings
        is_first_due = (state.ended == 0) & found.rugged & ~(found.has_converged & context.favours_descents)
        is_due = is_first_due | (found.awaits_agreement & context.may_stop)
        is_needed = (state.ended < 2) | (state.failures < self.patience)
        return first_priority(
            (~context.is_hard | context.is_agreed, Priority.NONE),
            (is_due, Priority.URGENT),
            (is_needed, Priority.NEEDED),
            (True, Priority.WILLING),
        )

    def start(self, state: Annealings, context: SearchContext) -> Blocks:
        """From the bottom of a ripple, the first annealing would take that ripple for the bowl.

        If the run may stop, later ones start anywhere, so that their agreement means something.
        """
        if context.region is None:
            return context.x
        anywhere = context.region.scattered(random.fold(context.stream.seed(Use.SOLVER), 4), 1)[0]
        later = jnp.where(_is_independent(state, context), anywhere, context.x)
        return jnp.where(state.ended == 0, context.region.origin, later)

    def begin(self, state: Annealings, context: SearchContext) -> tuple[Annealings, Blocks]:
        x, base = context.x, state.cooling.base
        schedule = _schedule(state, blocks.size(x))
        is_wide = state.ended == 1
        radius = jnp.where(is_wide, MISTAKE * base, base)
        first_metric = blocks.where(schedule.first, metric.identity(x, self.full), context.metric)
        if context.region is not None:
            ordinary, size = metric.from_scales(context.region.ordinary_scales(), self.full)
            rereads = is_wide & (size > 1)
            first_metric, radius = blocks.where(rereads, (ordinary, size * base), (first_metric, radius))
        radius = jnp.where(state.reheat > 0, state.reheat, radius)
        radius = step.limited(radius, SIGMA_PER_WIDTH * step.box_width(context))
        cooling = step.begin(radius, base, schedule.careful, widening=schedule.first & self._may_widen(x), like=x)
        return state._replace(cooling=cooling, idle=jnp.zeros_like(state.idle)), first_metric

    def with_radius(self, state: Annealings, radius: Array, like: Blocks) -> Annealings:
        careful = _schedule(state, blocks.size(like)).careful
        cooling = step.begin(radius, base=radius, careful=careful, widening=False, like=like)
        return state._replace(cooling=cooling, idle=jnp.zeros_like(state.idle))

    def ask(self, state: Annealings, context: SearchContext) -> Perturbations:
        radius = state.cooling.radius

        def offsets(directions: Directions, indices: Any) -> Blocks:
            radii = radius * radius_factors(indices, directions.count, blocks.size(context.x), radius.dtype)
            return jax.vmap(blocks.scale)(radii, adaptation.offsets(context.metric, self.full, directions, indices))

        return perturbations.shaped(self.stencil, context, radius, offsets)

    def tell(
        self, state: Annealings, context: SearchContext, points: Perturbations, values: Values
    ) -> tuple[Annealings, Report]:
        values = smoothing.with_merits(values._replace(idle=state.idle), points, context)
        schedule = _schedule(state, blocks.size(context.x))
        estimate, cooling, settled = step.step(
            state.cooling, schedule, values, points.directions, step.box_width(context), context.noisy
        )
        displacement = adaptation.image(context.metric, self.full, estimate.step)
        learned, size = adaptation.adapted(context.metric, self.full, points.directions, estimate)
        cooling = cooling.with_radius(size * cooling.radius)
        update, status = smoothing.moved(points, values, displacement, cooling.radius, settled)
        if points.folds is not None:
            learned = adaptation.reflected(learned, self.full, points.reverses(displacement))

        ended = status != int(Status.RUNNING)
        report = Report(ended=ended, update=update, radius=cooling.radius, metric=learned, status=status)
        state = state._replace(cooling=cooling, idle=values.idle)
        return (state, report) if context.findings is None else self._judged(state, context, schedule, values, report)

    def _may_widen(self, like: Blocks) -> bool:
        """Among many coordinates the center is lowest only at a radius that blurs a network beyond use."""
        return self.stencil.num_directions >= blocks.size(like)

    def _allowed_steps(self, schedule: Schedule, dim: int) -> Array:
        """By then an annealing has chosen its basin, or there is no funnel to find."""
        sweeps = (_SWEEPS + _SWEEPS_PER_DIM * dim) * jnp.where(schedule.careful, _CAREFUL_LENGTH / schedule.speed, 1)
        return sweeps * max(1, dim / self.stencil.num_directions)

    def _judged(
        self, state: Annealings, context: SearchContext, schedule: Schedule, values: Values, report: Report
    ) -> tuple[Annealings, Report]:
        """With what a scheduler needs to know. An annealing pays for all its steps when it ends."""
        cooling, dim = state.cooling, blocks.size(context.x)
        allowed = self._allowed_steps(schedule, dim)
        is_spent = context.steps + 1 >= allowed
        if not context.can_finish:
            # Nothing can take over, so it goes on for as long as it makes progress.
            is_spent = cooling.monitor.stalled >= allowed / jnp.where(schedule.careful, _CAREFUL_LENGTH, 1)
        is_cut = is_spent & ~cooling.monitor.noisy & ~has_converged(report.status)
        end = _end(context, values)
        is_independent = _is_independent(state, context)
        has_arrived = is_independent & _has_arrived(end, cooling)
        end = end._replace(returned=end.returned | has_arrived)
        ended = report.ended | is_cut | has_arrived

        # On an easy problem annealings are so short that ever slower ones would follow, until one hardly ended. So
        # if the run may stop, a careful one that only finds the best point again pays for all that it was allowed.
        is_futile = schedule.careful & end.returned
        steps = jnp.where(is_futile & ~jnp.asarray(context.has_target), allowed, context.steps + 1)
        cost = _cost(steps, end, schedule, is_cut, cooling.base, context)
        # Its like is the likeliest to find the same point again.
        is_repeated = is_independent & end.moved
        # It was also too narrow. Two such widenings undo a mistaken sigma.
        wider = MISTAKE**0.5 * cooling.base
        closed = state._replace(
            cooling=cooling._replace(base=jnp.where(is_futile & (wider <= step.WIDEST_BASE), wider, cooling.base)),
            ended=state.ended + ((state.reheat == 0) & ~is_repeated).astype(state.ended.dtype),
            reheat=jnp.where(is_repeated, 0, _next_reheat(state, schedule, end, context)),
            failures=jnp.where(end.moved, 0, state.failures + schedule.careful.astype(state.failures.dtype)),
        )
        report = report._replace(
            ended=ended,
            cost=jnp.where(ended, cost, 0),
            returned=end.returned,
            awaits_agreement=(context.region is not None)
            & (end.moved | (context.findings.awaits_agreement & ~(ended & is_independent))),
            agrees=is_independent & (end.is_there | has_arrived),
            hands_over=is_cut | end.lucky,
        )
        return blocks.where(ended, closed, state), report


class _End(NamedTuple):
    """Where an annealing stands against the incumbent.

    Attributes:
        moved: Whether it has found a better basin.
        returned: Whether it has only come back to the incumbent.
        is_there: Whether it has come back to that very point, and not to another as low.
        lucky: Whether it has left the best point behind, in a basin too narrow for its radius.
        square_distance: From the iterate to the incumbent, or 0 if it has beaten that.
    """

    moved: Array
    returned: Array
    is_there: Array
    lucky: Array
    square_distance: Array


def _end(context: SearchContext, values: Values) -> _End:
    incumbent, value_dtype = context.findings.incumbent, values.rows.dtype
    change = findings.change(incumbent, context.best, context, value_dtype)
    margin = tolerance(context.best.value, value_dtype)
    gap = values.summary.least - context.best.value
    distance = findings.square_distance(context.x, incumbent.x, context)
    is_there = ~change.moved & (distance <= findings.square_nearness(context))
    return _End(
        moved=change.moved,
        returned=is_there | (~change.moved & (jnp.abs(gap) <= margin)),
        is_there=is_there,
        lucky=values.summary.spread + margin < gap,
        square_distance=jnp.where(change.gained, 0, distance),
    )


def _is_independent(state: Annealings, context: SearchContext) -> Array:
    return context.may_stop & (state.ended > 0) & (state.reheat == 0) & (context.region is not None)


def _has_arrived(end: _End, cooling: Cooling) -> Array:
    """Whether it is closing in on the incumbent, which it need not find again to the last digit."""
    is_fine = cooling.radius < _ARRIVAL * jnp.minimum(cooling.base, 1)
    return is_fine & (end.square_distance > 0) & (end.square_distance < (_ARRIVAL_REACH * cooling.radius) ** 2)


def _cost(steps: Array, end: _End, schedule: Schedule, is_cut: Array, base: Array, context: SearchContext) -> Array:
    widest = SIGMA_PER_WIDTH * step.box_width(context)
    is_near = end.square_distance < (_NEAR * jnp.minimum(base, widest)) ** 2
    # The first has nothing to agree with. It counts as far off if it saw the whole box and did not end.
    first_cost = jnp.where(is_cut & (base >= widest), _DEAR * steps, 0)
    first_cost -= jnp.where(context.findings.rugged, _HEAD_START, 0)
    is_fruitless = schedule.careful & ~end.moved & ~jnp.asarray(context.has_target)
    price = jnp.where(is_near, jnp.where(is_fruitless, _FRUITLESS, 1), _DEAR)
    return jnp.where(schedule.first, first_cost, price * steps)


def _next_reheat(state: Annealings, schedule: Schedule, end: _End, context: SearchContext) -> Array:
    """Annealings that end close together agree on all larger scales. A reheat that gains nothing is not repeated."""
    radius = _REHEAT * jnp.sqrt(findings.square_distance(context.x, context.findings.incumbent.x, context))
    is_close = ~end.returned & (radius < _NEAR * state.cooling.base)
    return jnp.where(schedule.careful & is_close & ((state.reheat == 0) | end.moved), radius, 0)


def _schedule(state: Annealings, dim: int) -> Schedule:
    careful = state.ended >= 2
    slowed = kalman.first_speed(dim) * jnp.exp2(-jnp.minimum(state.ended - 2, _MOST_HALVINGS))
    return Schedule(first=state.ended == 0, careful=careful, speed=jnp.where(careful, slowed, 1))
