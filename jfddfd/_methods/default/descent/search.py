"""Descent as a search: it goes to the bottom of one basin, and pays only for the evaluations that it needs.

It alternates between a line search from the anchor and a gradient at the point accepted. Where unused rows are free,
a trial takes one row, and a gradient d. Otherwise every step tries a point and measures its gradient at once.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jfddfd._methods.default import metric
from jfddfd._methods.default.descent import differences, iteration, line_search, termination
from jfddfd._methods.default.descent.bfgs import Full, Limited
from jfddfd._methods.default.descent.differences import Differences, Probes
from jfddfd._methods.default.descent.iteration import Anchor, Measurement
from jfddfd._methods.default.descent.line_search import Line
from jfddfd._methods.default.descent.sqp import Active
from jfddfd._methods.default.scales import MISTAKE
from jfddfd._methods.default.search import Report, Scene, Search, Wish, wished
from jfddfd._methods.status import Status, first_true
from jfddfd._space import blocks
from jfddfd._space.blocks import Blocks

# A step may aim at this many times the gain of the last.
_GROWTH = 4.0
# A turn has at most the first number of iterations, plus the second for each dimension.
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
    """

    anchor: Anchor
    line: Line
    differences: Differences
    afresh: Array
    iterations: Array


@dataclasses.dataclass(frozen=True)
class Descent(Search):
    """A step has `rows` rows, and with `skips` the unused ones are free. Without a `full` metric it is L-BFGS."""

    dim: int
    rows: int
    skips: bool
    full: bool

    is_local = True

    @property
    def _is_roomy(self) -> bool:
        """Whether one step holds a central gradient."""
        return self.rows > 2 * self.dim

    @property
    def _tries_first(self) -> bool:
        """Whether a trial is much cheaper than a gradient."""
        return self.skips or self.dim > 2 * self.rows

    def serves(self, scene: Scene) -> bool:
        """The constraints' gradients are not kept from step to step."""
        return not scene.constrained or (self.full and self._is_roomy)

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
        )

    def wish(self, state: Descending, scene: Scene) -> Array:
        found = scene.findings
        return wished(
            (found.unfinished & (found.abandoned | (~found.interrupted & ~scene.is_hard)), Wish.URGENT),
            (found.unfinished | (found.has_lead & ~scene.is_hard), Wish.NEEDED),
            (found.has_lead, Wish.WILLING),
        )

    def start(self, state: Descending, scene: Scene) -> Blocks:
        """While every value has failed, the user's start is the best guess of where the objective is defined."""
        assert scene.region is not None
        return jnp.where((state.iterations == 0) & (scene.best.value == jnp.inf), scene.region.origin, scene.view.x)

    def begin(self, state: Descending, scene: Scene) -> tuple[Descending, Blocks]:
        """A metric that has ended one descent would end the next at once, so only an interrupted search hands its on.

        The first descent takes `sigma` for the coordinates' scales, and later ones try the point's own sizes.
        """
        assert scene.region is not None
        found, new = scene.findings, self.init(scene.view.x)
        is_first = (state.iterations == 0) & ~found.rugged
        afresh = is_first | ~found.from_best | ~found.interrupted
        scales = jnp.where(is_first, 1, scene.region.relative_scales(scene.view.x))
        plain, size = metric.from_scales(jnp.minimum(scales, _widest_scales(scene)), self.full)
        hessian = state.anchor.hessian.restarted(jnp.where(afresh, size, 1))
        is_check = found.from_best & ~found.interrupted
        how = new.differences._replace(central=new.differences.central | is_check, changes=state.differences.changes)
        # `learn` clears the active set, since only there is it known whether the problem has constraints.
        anchor = new.anchor._replace(hessian=hessian, active=state.anchor.active)
        new = new._replace(anchor=anchor, differences=how, afresh=afresh)
        return new, jnp.where(afresh, plain, scene.metric)

    def propose(self, state: Descending, scene: Scene) -> Probes:
        region, space = scene.region, scene.view.space
        assert region is not None
        x = space.snap(region.clip(scene.view.x))
        spacing = _spacing(state, scene, x / region.sigma)
        total = jnp.where(state.differences.central, 2 * self.dim, self.dim).astype(jnp.int32)
        first = 0 if self._is_roomy else state.differences.known
        if self.skips:
            # If the budget ends before the first gradient would, part of it and a step are better than nothing.
            affordable = jnp.clip(jnp.asarray(scene.view.goal.evals_left, x.dtype) - 3, 1, 2 * self.dim)
            total = jnp.where(state.iterations == 0, jnp.minimum(total, first + affordable.astype(jnp.int32)), total)
        count = jnp.minimum(total - first, self.rows - 1)
        if self._tries_first:
            count = jnp.where(state.line.accepted, count, 0)
        ends = differences.ends(x, spacing, region, space)
        return Probes(x=x, ends=ends, spacing=spacing, first=first, count=count, total=total)

    def learn(self, state: Descending, scene: Scene, samples: Probes, rows: Array) -> tuple[Descending, Report]:
        assert scene.region is not None
        if scene.constrained:
            active = blocks.where(scene.steps == 0, Active.none(samples.x), state.anchor.active)
            state = state._replace(anchor=state.anchor._replace(active=active))
        row = rows[0].astype(samples.x.dtype)
        refines = self._tries_first and not scene.constrained
        tried = line_search.after_trial(state.line, iteration.merit_change(state.anchor, row), refines)
        line = blocks.where(state.line.accepted, state.line, tried)

        changes = differences.collected(state.differences, samples, rows)
        known = jnp.where(line.accepted, samples.first + samples.count, 0)
        is_new = known >= samples.total
        slopes, curvatures = differences.derivatives(samples, changes, scene.region.sigma)
        how = state.differences._replace(
            curvatures=jnp.where(is_new, jnp.abs(curvatures[:, 0]), state.differences.curvatures),
            noise=jnp.maximum(state.differences.noise, float(jnp.finfo(rows.dtype).eps)),
            known=jnp.where(is_new, 0, known),
            changes=None if self._is_roomy else changes,
        )
        state = state._replace(line=line, differences=how)

        seen = Measurement(x=samples.x, row=row, slopes=slopes, curvatures=curvatures[:, 0])
        state, learned = blocks.where(is_new, self._iterated(state, seen, samples, scene), (state, scene.metric))
        is_blind = is_new & termination.is_blind(state.anchor, changes[:, 0], state.iterations == 1, how.central, scene)
        state, report = self._judged(state, scene, is_new, is_blind)

        step = state.line.length * state.anchor.direction
        target = scene.region.clip(state.anchor.x + step * scene.region.sigma)
        report = report._replace(
            update=jnp.where(state.differences.known > 0, 0, target - scene.view.x),
            radius=jnp.max(jnp.maximum(jnp.abs(step), samples.spacing)),
            # The metric of a descent that was stuck has collapsed.
            metric=jnp.where(report.rugged, metric.identity(samples.x, self.full), learned),
        )
        return state, report

    def _iterated(self, old: Descending, seen: Measurement, probes: Probes, scene: Scene) -> tuple[Descending, Array]:
        """The state and the metric once the gradient at the accepted point is known."""
        anchor, learned = iteration.advanced(old.anchor, seen, old.line.length, old.afresh, scene)
        gain, promise = -old.line.best_change, -anchor.slope / 2
        is_limited = (gain > 0) & (_GROWTH * gain < promise) & (not scene.constrained)
        line = line_search.begin(
            length=jnp.where(is_limited, _GROWTH * gain / promise, 1),
            slope=anchor.slope,
            shortest=jnp.min(probes.spacing / jnp.abs(anchor.direction)),
        )
        return old._replace(anchor=anchor, line=line, iterations=old.iterations + 1), learned

    def _judged(self, state: Descending, scene: Scene, is_new: Array, is_blind: Array) -> tuple[Descending, Report]:
        """Where it halts, it first measures the gradient again with more care."""
        anchor, how, found = state.anchor, state.differences, scene.findings
        halt = termination.halt(anchor, state.line, is_new, scene)
        # A turn's first spacing is only a guess.
        is_sure = how.central & (state.iterations > 1) & ~is_blind
        has_converged = is_sure & (halt.at_bottom | (halt.stuck & halt.near_bottom))
        gives_up = is_blind | (halt.stuck & (how.noise >= differences.NOISIEST) & ~has_converged)

        explores = ~found.from_best
        has_returned = termination.has_returned(anchor, scene)
        is_cut = state.iterations >= _ITERATIONS + _ITERATIONS_PER_DIM * self.dim
        # The plan may want to look at the problem again before it goes on.
        pauses = found.from_best & ~found.rugged & termination.has_strayed(anchor, scene)
        gives_way = is_new & (is_cut | pauses | (explores & has_returned))
        ending = first_true(
            (termination.is_at_resolution(anchor, scene), Status.RESOLUTION), otherwise=Status.CONVERGED
        )
        report = Report(
            ended=has_converged | gives_up | gives_way,
            cost=_COST,
            status=first_true((has_converged, ending), otherwise=Status.RUNNING),
            explored=explores,
            returned=has_returned,
            abandoned=pauses,
            rugged=gives_up & found.from_best & (anchor.violation <= 0),
        )

        again = state._replace(line=line_search.at_anchor(how.noise.dtype), differences=_careful(how, halt.stuck))
        return blocks.where(halt.stuck | halt.at_bottom, again, state), report


def _careful(how: Differences, is_stuck: Array) -> Differences:
    """Central differences first. If those are stuck too, a kink and noise are suspected in turn."""
    has_failed = how.central & is_stuck
    return how._replace(
        central=jnp.asarray(True),
        noise=jnp.where(has_failed, differences.noisier(how.noise), how.noise),
        sharp=how.sharp ^ has_failed,
    )


def _widest_scales(scene: Scene) -> Array:
    """A `sigma` that dwarfs both the start and the point would leave the differences no digits of them."""
    view = scene.view
    size = jnp.maximum(jnp.max(jnp.abs(view.x)), jnp.asarray(view.goal.unit, view.x.dtype))
    return jnp.where(view.goal.unit > 0, MISTAKE * size / view.sigma, jnp.inf)


def _spacing(state: Descending, scene: Scene, x: Array) -> Array:
    anchor = state.anchor
    # In a slanted valley the model reaches far along every axis, but the axis itself soon meets the wall.
    spread = jnp.minimum(anchor.hessian.spread(scene.metric), jax.lax.rsqrt(state.differences.curvatures))
    has_model = anchor.value < jnp.inf
    gain = jnp.maximum(-anchor.slope * state.line.length, 0)
    return differences.spacing(
        x,
        eps=scene.view.space.layout.eps,
        how=state.differences,
        value_length=spread * jnp.where(has_model, jnp.sqrt(jnp.abs(anchor.value)), 1),
        step_length=spread * jnp.where(has_model, jnp.sqrt(gain), 1),
    )
