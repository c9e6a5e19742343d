"""Descent as a search: it goes to the bottom of one basin, and pays only for the evaluations that it needs.

It alternates between a line search from the anchor and a gradient at the point accepted. Where unused rows are free,
a trial takes one row, and a gradient d. Otherwise every step tries a point and measures its gradient at once.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfddfd._solvers import differences
from jfddfd._solvers.differences import Differences, Probes
from jfddfd._solvers.portfolio import metric
from jfddfd._solvers.portfolio.findings import Jac
from jfddfd._solvers.portfolio.search import Priority, Report, Search, SearchContext, first_priority
from jfddfd._solvers.portfolio.searches.descent import iteration, line_search, supplied, termination
from jfddfd._solvers.portfolio.searches.descent.bfgs import Full, Limited
from jfddfd._solvers.portfolio.searches.descent.iteration import Anchor, Measurement
from jfddfd._solvers.portfolio.searches.descent.line_search import Line
from jfddfd._solvers.portfolio.searches.descent.sqp import Active
from jfddfd._solvers.portfolio.searches.descent.supplied import Source
from jfddfd._solvers.protocol import Demand
from jfddfd._solvers.scales import MISTAKE
from jfddfd._solvers.status import Status, first_true
from jfddfd._solvers.values import Values
from jfddfd._space import blocks
from jfddfd._space.blocks import Blocks

# A step may aim at this many times the gain of the last.
_GROWTH = 4.0
# A turn has at most `_ITERATIONS`, and more for each dimension.
_ITERATIONS, _ITERATIONS_PER_DIM = 100, 10
# A step costs this much.
_COST = 2.0


class Descending(NamedTuple):
    """The search's state.

    Attributes:
        anchor: See `Anchor`.
        line: The line search from there.
        differences: See `Differences`.
        afresh: Whether the metric knows nothing of this basin.
        iterations: The number of gradients in this turn.
        pace: See `termination.paced`.
        source: Where the next gradient comes from, as a `Source`.
    """

    anchor: Anchor
    line: Line
    differences: Differences
    afresh: Array
    iterations: Array
    pace: Array
    source: Array


@dataclasses.dataclass(frozen=True)
class Descent(Search):
    """A step has `rows` rows, and with `skips` the unused ones are free. Without a `full` metric it is L-BFGS.

    With `halves`, forward differences take half a step. With `has_jac`, a step is one point and its gradient.
    """

    dim: int
    rows: int
    skips: bool
    full: bool
    halves: bool = False
    has_jac: bool = False

    is_local = True

    @property
    def _is_roomy(self) -> bool:
        """Whether one step holds a central gradient."""
        return self.rows > 2 * self.dim

    @property
    def _tries_first(self) -> bool:
        """Whether a trial is much cheaper than a gradient."""
        return self.skips or self.dim > 2 * self.rows

    def serves(self, context: SearchContext) -> bool:
        """The constraints' gradients are not kept from step to step."""
        return not context.constrained or (self.full and self._is_roomy)

    def init(self, like: Blocks) -> Descending:
        zero = jnp.zeros((), like.dtype)
        return Descending(
            anchor=iteration.begin(like, (Full if self.full else Limited).begin(zero + 1, self.dim)),
            line=line_search.at_anchor(like.dtype),
            differences=Differences(
                central=jnp.asarray(self._is_roomy and not self.skips),
                noise=jnp.full((), jnp.finfo(like.dtype).eps, like.dtype),
                sharp=jnp.asarray(False),
                curvatures=blocks.zeros(like),
                known=jnp.zeros((), jnp.int32),
                changes=None if self._is_roomy else jnp.zeros((2 * self.dim, 1), like.dtype),
            ),
            afresh=jnp.asarray(True),
            iterations=zero,
            pace=zero + termination.FULL_PACE,
            source=jnp.int32(Source.DIFFERENCES),
        )

    def priority(self, state: Descending, context: SearchContext) -> Array:
        found = context.findings
        confirms_now = found.needs_confirmation & ~context.is_hard & ~context.favours_descents
        return first_priority(
            (found.errand.is_open | (found.is_unfinished & context.is_closing), Priority.URGENT),
            (found.is_urgent | confirms_now, Priority.URGENT),
            (found.is_unfinished | (found.has_candidate & ~context.is_hard), Priority.NEEDED),
            (found.has_candidate, Priority.WILLING),
        )

    def start(self, state: Descending, context: SearchContext) -> Blocks:
        """While every value has failed, the user's start is the best guess of where the objective is defined."""
        assert context.region is not None
        return jnp.where((state.iterations == 0) & (context.best.value == jnp.inf), context.region.origin, context.x)

    def begin(self, state: Descending, context: SearchContext) -> tuple[Descending, Blocks]:
        """A metric that has ended one descent would end the next at once, so only an interrupted search hands its on.

        The first descent takes `sigma` for the coordinates' scales, and later ones try the point's own sizes.
        """
        assert context.region is not None
        found, new = context.findings, self.init(context.x)
        is_first = (state.iterations == 0) & ~found.rugged
        afresh = is_first | ~found.from_best | ~found.was_interrupted
        scales = jnp.where(is_first | found.errand.is_open, 1, context.region.relative_scales(context.x))
        plain, size = metric.from_scales(jnp.minimum(scales, _widest_scales(context)), self.full)
        hessian = state.anchor.hessian.restarted(jnp.where(afresh, size, 1))
        is_check = found.from_best & ~found.was_interrupted
        is_central = (new.differences.central & (not self.halves)) | is_check
        how = new.differences._replace(central=is_central, changes=state.differences.changes)
        # `tell` clears the active set, since only there is it known whether the problem has constraints.
        anchor = new.anchor._replace(hessian=hessian, active=state.anchor.active)
        new = new._replace(anchor=anchor, differences=how, afresh=afresh, source=supplied.first_source(context))
        return new, jnp.where(afresh, plain, context.metric)

    def demand(self, state: Descending, context: SearchContext) -> Demand:
        return Demand(gradient=self._takes_jac(state), half=self.halves & ~state.differences.central)

    def _takes_jac(self, state: Descending) -> Any:
        return state.source == int(Source.JAC) if self.has_jac else np.False_

    def ask(self, state: Descending, context: SearchContext) -> Probes:
        region, space = context.region, context.space
        assert region is not None
        x = space.snap(region.clip(context.x))
        spacing = _spacing(state, context, x / region.sigma)
        total = jnp.where(state.differences.central, 2 * self.dim, self.dim).astype(jnp.int32)
        first = 0 if self._is_roomy else state.differences.known
        if self.skips:
            # If the budget ends before the first gradient would, part of it and a step are better than nothing.
            affordable = jnp.clip(jnp.asarray(context.evals_left, x.dtype) - 3, 1, 2 * self.dim)
            total = jnp.where(state.iterations == 0, jnp.minimum(total, first + affordable.astype(jnp.int32)), total)
        count = jnp.minimum(total - first, self.rows - 1)
        if self._tries_first:
            count = jnp.where(state.line.accepted, count, 0)
        if self.has_jac:
            count = jnp.where(self._takes_jac(state), 0, count)
        ends = differences.ends(x, spacing, region, space)
        return Probes(x=x, ends=ends, spacing=spacing, first=first, count=count, total=total)

    def tell(
        self, state: Descending, context: SearchContext, points: Probes, values: Values
    ) -> tuple[Descending, Report]:
        assert context.region is not None
        if context.constrained:
            active = blocks.where(context.steps == 0, Active.none(points.x), state.anchor.active)
            state = state._replace(anchor=state.anchor._replace(active=active))
        rows = values.rows
        row = rows[0].astype(points.x.dtype)
        takes_jac, old = self._takes_jac(state), state.anchor
        refines = self._tries_first and not context.constrained and ~takes_jac
        tried = line_search.after_trial(state.line, iteration.merit_change(state.anchor, row), refines)
        line = blocks.where(state.line.accepted, state.line, tried)

        changes = differences.collected(state.differences, points, rows)
        known = jnp.where(line.accepted, points.first + points.count, 0)
        is_new = known >= points.total
        slopes, curvatures = differences.derivatives(points, changes, context.region.sigma)
        if self.has_jac:
            is_new |= takes_jac & line.accepted & jnp.all(jnp.isfinite(values.gradient))
            slopes = jnp.where(takes_jac, (values.gradient * context.region.sigma)[:, None], slopes)
        how = state.differences._replace(
            curvatures=jnp.where(is_new, jnp.abs(curvatures[:, 0]), state.differences.curvatures),
            noise=jnp.maximum(state.differences.noise, float(jnp.finfo(rows.dtype).eps)),
            known=jnp.where(is_new, 0, known),
            changes=None if self._is_roomy else changes,
        )
        state = state._replace(line=line, differences=how)

        seen = Measurement(x=points.x, row=row, slopes=slopes, curvatures=curvatures[:, 0])
        state, learned = blocks.where(is_new, self._iterated(state, seen, points, context), (state, context.metric))
        is_first = state.iterations == 1
        is_blind = is_new & termination.is_blind(
            state.anchor, changes[:, 0], is_first, how.central & ~takes_jac, context
        )
        state, report = self._judged(state, context, is_new, is_blind)
        if self.has_jac:
            is_wrong = supplied.contradicts(old.gradient, points, changes[:, 0], rows[0, 0], context)
            state, report = self._with_source(state, report, context, is_new, is_wrong)

        step = state.line.length * state.anchor.direction
        target = context.region.clip(state.anchor.x + step * context.region.sigma)
        report = report._replace(
            update=jnp.where(state.differences.known > 0, 0, target - context.x),
            radius=jnp.max(jnp.maximum(jnp.abs(step), points.spacing)),
            # The metric of a descent that was stuck has collapsed.
            metric=jnp.where(report.rugged, metric.identity(points.x, self.full), learned),
        )
        return state, report

    def _with_source(
        self, state: Descending, report: Report, context: SearchContext, is_new: Array, is_wrong: Array
    ) -> tuple[Descending, Report]:
        """Central differences test the run's first gradient, and any on which the descent is stuck."""
        known, takes_jac = context.findings.jac, self._takes_jac(state)
        is_tested = takes_jac & is_new & (known == int(Jac.UNTESTED)) & self._is_roomy
        # A gradient begins a new line search, unless it is NaN or `_judged` has asked for more care.
        has_failed = takes_jac & state.line.accepted & ~is_new
        compares = is_tested | (has_failed & (state.line.length == 0) & (state.iterations > 0))
        source, jac = supplied.after_gradient(state.source, known, is_new, is_wrong)
        source = first_true((compares, Source.COMPARING), (has_failed, Source.DIFFERENCES), otherwise=source)
        anew = state._replace(
            # A descent that is stuck also gets a new first model from the differences.
            anchor=state.anchor._replace(value=jnp.where(has_failed, jnp.inf, state.anchor.value)),
            line=line_search.at_anchor(state.iterations.dtype),
            differences=state.differences._replace(central=jnp.asarray(True)),
        )
        report = report._replace(jac=jac, ended=report.ended & ~is_tested, is_exact=takes_jac)
        return blocks.where(compares, anew, state)._replace(source=source), report

    def _iterated(
        self, old: Descending, seen: Measurement, probes: Probes, context: SearchContext
    ) -> tuple[Descending, Array]:
        """The state and the metric once the gradient at the accepted point is known."""
        anchor, learned = iteration.advanced(old.anchor, seen, old.line.length, old.afresh, context)
        gain, promise = -old.line.best_change, -anchor.slope / 2
        is_limited = (gain > 0) & (_GROWTH * gain < promise) & (not context.constrained)
        line = line_search.begin(
            length=jnp.where(is_limited, _GROWTH * gain / promise, 1),
            slope=anchor.slope,
            shortest=jnp.where(self._takes_jac(old), 0, jnp.min(probes.spacing / jnp.abs(anchor.direction))),
        )
        pace = termination.paced(old.pace, gain, anchor, context)
        return old._replace(anchor=anchor, line=line, iterations=old.iterations + 1, pace=pace), learned

    def _judged(
        self, state: Descending, context: SearchContext, is_new: Array, is_blind: Array
    ) -> tuple[Descending, Report]:
        """Where it halts, it first measures the gradient again with more care."""
        anchor, how, found = state.anchor, state.differences, context.findings
        halt = termination.halt(anchor, state.line, is_new, context)
        # A turn's first spacing is only a guess.
        is_sure = (how.central | self._takes_jac(state)) & (state.iterations > 1) & ~is_blind
        has_converged = is_sure & (halt.at_bottom | (halt.stuck & halt.near_bottom))
        gives_up = is_blind | (halt.stuck & (how.noise >= differences.NOISIEST) & ~has_converged)

        is_errand = found.errand.is_open
        explores = ~found.from_best & ~is_errand
        has_returned = termination.has_returned(anchor, context)
        is_cut = state.iterations >= _ITERATIONS + _ITERATIONS_PER_DIM * self.dim
        # The scheduler may want to look at the problem again before it goes on.
        pauses = found.from_best & ~found.rugged & termination.has_strayed(anchor, context)
        is_enough = is_errand & (termination.is_roughly_there(anchor, state.pace, context) | halt.stuck)
        gives_way = is_enough | (is_new & (is_cut | pauses | (~found.from_best & has_returned)))
        ending = first_true(
            (termination.is_at_resolution(anchor, context), Status.RESOLUTION), otherwise=Status.CONVERGED
        )
        report = Report(
            ended=has_converged | gives_up | gives_way,
            cost=_COST * jnp.where(is_errand, found.errand.price, 1),
            status=first_true((has_converged, ending), otherwise=Status.RUNNING),
            explored=explores,
            returned=has_returned,
            hands_over=pauses,
            errand=termination.landed(anchor, has_returned, context),
            rugged=gives_up & found.from_best & (anchor.violation <= 0),
        )

        careful = _careful(how, halt.stuck & ~self._takes_jac(state))
        again = state._replace(line=line_search.at_anchor(how.noise.dtype), differences=careful)
        return blocks.where(halt.stuck | halt.at_bottom, again, state), report


def _careful(how: Differences, is_stuck: Array) -> Differences:
    """Central differences first. If those are stuck too, a kink and noise are suspected in turn."""
    has_failed = how.central & is_stuck
    return how._replace(
        central=jnp.asarray(True),
        noise=jnp.where(has_failed, differences.noisier(how.noise), how.noise),
        sharp=how.sharp ^ has_failed,
    )


def _widest_scales(context: SearchContext) -> Array:
    """A `sigma` that dwarfs both the start and the point would leave the differences no digits of them."""
    size = jnp.maximum(jnp.max(jnp.abs(context.x)), jnp.asarray(context.unit, context.x.dtype))
    return jnp.where(context.unit > 0, MISTAKE * size / context.sigma, jnp.inf)


def _spacing(state: Descending, context: SearchContext, x: Array) -> Array:
    anchor = state.anchor
    # In a slanted valley the model reaches far along every axis, but the axis itself soon meets the wall.
    spread = jnp.minimum(anchor.hessian.spread(context.metric), jax.lax.rsqrt(state.differences.curvatures))
    has_model = anchor.value < jnp.inf
    gain = jnp.maximum(-anchor.slope * state.line.length, 0)
    return differences.spacing(
        x,
        eps=context.space.layout.eps,
        how=state.differences,
        value_length=spread * jnp.where(has_model, jnp.sqrt(jnp.abs(anchor.value)), 1),
        step_length=spread * jnp.where(has_model, jnp.sqrt(gain), 1),
    )
