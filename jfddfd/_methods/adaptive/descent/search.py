"""Descent as a search: it goes to the bottom of one basin, and pays only for the evaluations that it needs.

It alternates between a line search from the anchor and a gradient at the point accepted. Where unused rows are free,
a trial takes one row, and a gradient d. Otherwise every step tries a point and measures its gradient at once.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jfddfd._methods.adaptive import findings, metric
from jfddfd._methods.adaptive.descent import differences, iteration, line_search
from jfddfd._methods.adaptive.descent.bfgs import Full, Limited
from jfddfd._methods.adaptive.descent.differences import Stencil
from jfddfd._methods.adaptive.descent.iteration import Anchor, Measurement
from jfddfd._methods.adaptive.descent.line_search import Line
from jfddfd._methods.adaptive.descent.sqp import Active
from jfddfd._methods.adaptive.region import Region
from jfddfd._methods.adaptive.search import Report, Scene, Search, Wish, wished
from jfddfd._methods.status import Status, first_true
from jfddfd._methods.values import tolerance
from jfddfd._space import blocks
from jfddfd._space.blocks import Blocks

# A step may aim at this many times the gain of the last.
_GROWTH = 4.0
# When it is stuck, it takes the values to be this many times as noisy as it thought, up to the second number.
_NOISIER, _NOISIEST = 1e3, 1e-6
# A turn has at most the first number of iterations, plus the second for each dimension.
_ITERATIONS, _ITERATIONS_PER_DIM = 100, 10
# One that is behind gives up if it would not catch up in this many iterations for each dimension.
_CATCH_UP = 5.0
# It has returned when its model's minimum is this much nearer to the best point than it is itself.
_HEADING = 0.1
# A step costs this much, or the second number while it is lowering the best value along a valley.
_COST, _VALLEY_COST = 2.0, 1 / 16
_FIRST_CENTRAL = False
_INHERIT = False


class Descending(NamedTuple):
    """The search's state.

    Attributes:
        anchor: See `Anchor`.
        line: The line search from there.
        central: Whether the differences are central.
        noise: The relative error that it allows for in a value.
        entry: How many entries of the present gradient are known.
        changes: Their values less the iterate's; None where one step holds them all.
        afresh: Whether the metric knows nothing of this basin.
        iterations: The number of gradients in this turn.
        progress: A running mean of an iteration's gain.
        fall: The sum of the gains.
    """

    anchor: Anchor
    line: Line
    central: Array
    noise: Array
    entry: Array
    changes: Any
    afresh: Array
    iterations: Array
    progress: Array
    fall: Array


@dataclasses.dataclass(frozen=True)
class Trial:
    """`Samples`: the iterate, and `count` entries of its gradient from the one numbered `entry`, out of `total`."""

    stencil: Stencil
    spacing: Array
    entry: Any
    count: Array
    total: Array

    @property
    def used(self) -> Array:
        return 1 + self.count

    def points(self, indices: Any) -> Array:
        return self.stencil.points(self.entry, indices)


@dataclasses.dataclass(frozen=True)
class Descent(Search):
    """A step has `rows` rows, and with `skips` the unused ones are free. Without a `full` metric its memory is limited."""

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
        origin, zero = blocks.zeros(like), jnp.zeros((), like.dtype)
        anchor = Anchor(
            x=origin,
            value=zero + jnp.inf,
            violation=zero,
            gradient=origin,
            direction=origin,
            pull=origin,
            slope=zero,
            hessian=(Full if self.full else Limited).begin(zero + 1, self.dim),
            active=Active.none(like),
            updates=zero,
        )
        return Descending(
            anchor=anchor,
            line=line_search.at_anchor(line_search.begin(zero, zero)),
            central=jnp.asarray(self._is_roomy and (not self.skips or _FIRST_CENTRAL)),
            noise=zero + float(jnp.finfo(like.dtype).eps),
            entry=jnp.zeros((), jnp.int32),
            changes=None if self._is_roomy else jnp.zeros((2 * self.dim, 1), like.dtype),
            afresh=jnp.asarray(True),
            iterations=zero,
            progress=zero,
            fall=zero,
        )

    def wish(self, state: Descending, scene: Scene) -> Array:
        found = scene.findings
        return wished(
            (found.unfinished & (found.abandoned | (~found.interrupted & ~scene.is_hard)), Wish.URGENT),
            (found.unfinished | (found.has_lead & ~scene.is_hard), Wish.NEEDED),
            (found.has_lead, Wish.WILLING),
        )

    def begin(self, state: Descending, scene: Scene) -> tuple[Descending, Blocks]:
        """A metric that has ended one descent would end the next at once, so only an interrupted search hands its on."""
        assert scene.region is not None
        found = scene.findings
        is_first = state.iterations == 0
        afresh = jnp.where(found.from_best, ~found.interrupted, not _INHERIT) | (is_first & ~found.rugged)
        scales = jnp.where(is_first & ~found.rugged, 1, scene.region.relative_scales(scene.view.x))
        plain, size = metric.from_scales(scales, self.full)
        new = self.init(scene.view.x)
        hessian = state.anchor.hessian.restarted(jnp.where(afresh, size, 1))
        anchor = new.anchor._replace(x=scene.view.x, hessian=hessian)
        checks = found.from_best & ~found.interrupted
        new = new._replace(anchor=anchor, afresh=afresh, central=new.central | checks, changes=state.changes)
        return new, jnp.where(afresh, plain, scene.metric)

    def propose(self, state: Descending, scene: Scene) -> Trial:
        region, space = scene.region, scene.view.space
        assert region is not None
        x = space.snap(region.clip(scene.view.x))
        spacing = _spacing(state, scene, x / region.sigma)
        total = jnp.where(state.central, 2 * self.dim, self.dim).astype(jnp.int32)
        entry = 0 if self._is_roomy else state.entry
        if self.skips:
            # If the budget ends before the first gradient would, part of it and a step are better than nothing.
            affordable = jnp.clip(jnp.asarray(scene.view.goal.evals_left, x.dtype) - 3, 1, 2 * self.dim)
            total = jnp.where(state.iterations == 0, jnp.minimum(total, entry + affordable.astype(jnp.int32)), total)
        count = jnp.clip(total - entry, 0, self.rows - 1)
        if self._tries_first:
            count = jnp.where(state.line.accepted, count, 0)
        return Trial(Stencil.of(x, spacing, region, space), spacing, entry=entry, count=count, total=total)

    def learn(self, state: Descending, scene: Scene, samples: Trial, rows: Array) -> tuple[Descending, Report]:
        assert scene.region is not None
        row = rows[0].astype(state.noise.dtype)
        noise = jnp.maximum(state.noise, float(jnp.finfo(rows.dtype).eps))
        refines = self._tries_first and not scene.constrained
        tried = line_search.after_trial(state.line, _merit_change(state.anchor, row), refines)
        line = blocks.where(state.line.accepted, state.line, tried)

        unknown = jnp.full((2 * self.dim, rows.shape[1]), jnp.nan, row.dtype)
        known = unknown if state.changes is None else jnp.where(state.entry == 0, unknown, state.changes)
        changes = differences.collected(known, rows, samples.entry, samples.count)
        entry = jnp.where(line.accepted, state.entry + samples.count, 0)
        state = state._replace(line=line, noise=noise, entry=entry, changes=None if self._is_roomy else changes)

        slopes, curvatures = differences.derivatives(samples.stencil, changes, scene.region.sigma)
        seen = Measurement(x=samples.stencil.x, row=row, slopes=slopes, curvatures=curvatures[:, 0])
        is_complete = entry >= samples.total
        was_first = state.iterations == 0
        state, learned = blocks.where(is_complete, _iterated(state, seen, scene), (state, scene.metric))
        is_flat = is_complete & was_first & ~jnp.any(jnp.abs(changes[:, 0]) > 0) & (state.anchor.violation <= 0)
        state, report = self._judged(state, scene, samples, is_complete, is_flat)

        step = state.line.length * state.anchor.direction
        target = scene.region.clip(state.anchor.x + step * scene.region.sigma)
        report = report._replace(
            cost=report.cost * (samples.used.astype(row.dtype) / self.rows if self.skips else 1),
            update=jnp.where(state.entry > 0, 0, target - scene.view.x),
            radius=jnp.maximum(jnp.max(jnp.abs(step)), jnp.min(samples.spacing)),
            metric=learned,
        )
        return state, report

    def _judged(
        self, state: Descending, scene: Scene, samples: Trial, is_complete: Array, is_flat: Array
    ) -> tuple[Descending, Report]:
        """Whether it has converged, is stuck, or should give way. When stuck, it measures the gradient more carefully."""
        anchor, line, found = state.anchor, state.line, scene.findings
        step = line.length * anchor.direction
        gain = -line.length * anchor.slope
        is_feasible = anchor.violation <= 0
        is_spent = is_feasible & (~(gain > state.noise * jnp.abs(anchor.value)) | _is_negligible(step, anchor.x, scene))
        has_failed = ~is_complete & ~line.accepted & (line.best_length == 0)
        is_stuck = has_failed & (is_spent | jnp.all(jnp.abs(step) <= samples.spacing))
        is_at_bottom = is_complete & is_spent & (line.length == 1)
        is_whole = samples.total >= self.dim

        has_converged = state.central & is_whole & (anchor.value < jnp.inf) & ~is_flat & is_at_bottom
        gives_up = state.central & (state.noise * _NOISIER > _NOISIEST * _NOISIER**0.5) & is_stuck
        # No gain that is left could show beside the rounding of the first value.
        is_rounding = is_feasible & (-anchor.slope <= float(jnp.finfo(gain.dtype).eps) * state.fall)
        has_converged |= state.central & is_stuck & is_rounding
        is_broken = is_complete & (~jnp.isfinite(anchor.slope) | ((anchor.value == jnp.inf) & is_feasible))

        again = state._replace(
            line=line_search.at_anchor(line),
            central=jnp.ones((), bool),
            noise=jnp.where(state.central, _NOISIER * state.noise, state.noise),
        )
        state = blocks.where(is_stuck | is_at_bottom, again, state)

        is_rough = (is_flat & (samples.total > self.dim)) | is_broken | (gives_up & ~has_converged)
        returned, is_behind = self._standing(state, scene)
        is_cut = is_complete & (state.iterations >= _ITERATIONS + _ITERATIONS_PER_DIM * self.dim)
        explores = ~found.from_best
        ended = has_converged | is_rough | is_cut | (explores & is_complete & (returned | is_behind))
        is_in_valley = found.from_best & (state.iterations > 5 * max(self.dim, 5))
        return state, Report(
            ended=ended,
            cost=jnp.where(is_in_valley, _VALLEY_COST, _COST),
            status=first_true((has_converged, Status.CONVERGED), otherwise=Status.RUNNING),
            explored=explores,
            returned=returned,
            rugged=is_rough & is_feasible & ~found.converged,
        )

    def _standing(self, state: Descending, scene: Scene) -> tuple[Array, Array]:
        """Whether it is only coming back to the record, and whether it is too far behind to catch up."""
        anchor, record, view = state.anchor, scene.findings.record, scene.view
        assert scene.region is not None
        gap = anchor.value + anchor.active.penalty - record.value
        distance = findings.square_distance(anchor.x, record.x, view)
        aim = findings.square_distance(
            scene.region.clip(anchor.x + anchor.direction * scene.region.sigma), record.x, view
        )
        is_heading = (aim < _HEADING**2 * distance) & (-anchor.slope < 4 * gap) & (gap < -2 * anchor.slope)
        is_there = (distance <= findings.square_nearness(view)) | (jnp.abs(gap) <= tolerance(record.value))
        returned = is_heading | (is_there & (gap >= -tolerance(record.value)) & (anchor.violation <= 0))
        patience = max(self.dim, 5)
        is_behind = (state.iterations > patience) & (_CATCH_UP * patience * state.progress < gap)
        return returned & (record.violation <= 0), is_behind & (record.violation <= 0)


def _spacing(state: Descending, scene: Scene, x: Array) -> Array:
    anchor, layout = state.anchor, scene.view.space.layout
    spread = anchor.hessian.spread(scene.metric)
    has_model = (state.iterations > 0) & (anchor.value < jnp.inf)
    gain = -anchor.slope * jnp.where(state.line.length > 0, state.line.length, 0)
    return differences.spacing(
        x,
        eps=layout.eps,
        noise=state.noise,
        central=state.central,
        value_length=spread * jnp.where(has_model, jnp.sqrt(jnp.abs(anchor.value)), 1),
        step_length=spread * jnp.where(has_model, jnp.sqrt(jnp.maximum(gain, 0)), 1),
    )


def _merit_change(anchor: Anchor, row: Array) -> Array:
    """From the anchor to a trial. While the objective fails, the constraints alone show the way."""
    change = row[0] - anchor.value
    if len(row) == 1:
        return change
    penalty = jnp.where(jnp.any(jnp.isnan(row[1:])), jnp.inf, anchor.active.penalty_at(row[1:]))
    return jnp.where(anchor.value == jnp.inf, 0, change) + (penalty - anchor.active.penalty)


def _iterated(state: Descending, seen: Measurement, scene: Scene) -> tuple[Descending, Array]:
    """The state and the metric once the gradient at the accepted point is known."""
    region, space, old = scene.region, scene.view.space, state.anchor
    assert region is not None
    is_free = ~space.is_whole & (region.lower < region.upper)
    anchor, learned = iteration.learned(old, seen, state.line.length, scene.metric, region)
    scale, first_metric = iteration.first_model(seen, scene.metric, state.afresh, is_free)
    first = old._replace(hessian=old.hessian.restarted(scale))
    is_first = (state.iterations == 0) | (old.value == jnp.inf)
    anchor, learned = blocks.where(is_first, (first, first_metric), (anchor, learned))
    anchor = iteration.moved(anchor, seen, learned, region, is_free, space.is_bounded)

    gain = -state.line.best_change
    is_limited = (gain > 0) & (_GROWTH * gain < -anchor.slope / 2) & (not scene.constrained)
    length = jnp.where(is_limited, _GROWTH * gain / (-anchor.slope / 2), 1)
    new = state._replace(
        anchor=anchor,
        line=line_search.begin(length, anchor.slope),
        entry=jnp.zeros_like(state.entry),
        iterations=state.iterations + 1,
        progress=state.progress + (gain - state.progress) / max(len(seen.x), 5),
        fall=state.fall + gain,
    )
    return new, learned


def _is_negligible(step: Array, x: Array, scene: Scene) -> Array:
    """Whether each coordinate's step is below its resolution, or below the user's `tol`."""
    region, goal = scene.region, scene.view.goal
    assert isinstance(region, Region)
    tol, precision = (jnp.asarray(each).astype(x.dtype) for each in (goal.tol, goal.precision))
    length, size = jnp.abs(step) * region.sigma, jnp.abs(x)
    is_within_tol = (jnp.abs(step) < tol) & ~(length > precision * jnp.maximum(size, goal.unit_at(x)))
    return jnp.all(
        is_within_tol | (length <= 2 * float(jnp.finfo(x.dtype).eps) * size + float(jnp.finfo(x.dtype).tiny))
    )
