"""Levenberg and Marquardt's method as a search. It goes to the bottom of one basin of a sum of squares.

Where unused rows are free, a trial takes one row, and a Jacobian d. Otherwise every step tries a point and measures
its Jacobian at once.

Where the scales are only guessed, a descent from the best point has a trust region, as SciPy's has.
Any other is damped in units of `sigma`, which keeps it in the basin where it starts.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jfddfd._solvers import branch, differences
from jfddfd._solvers.differences import Probes
from jfddfd._solvers.portfolio import findings
from jfddfd._solvers.portfolio.search import Priority, Report, Search, SearchContext, first_priority
from jfddfd._solvers.portfolio.searches.gauss_newton import jacobian
from jfddfd._solvers.portfolio.searches.gauss_newton.correction import Correction, Trial
from jfddfd._solvers.portfolio.searches.gauss_newton.jacobian import Spacing
from jfddfd._solvers.portfolio.searches.gauss_newton.model import Model, damped_step, with_secant
from jfddfd._solvers.portfolio.searches.gauss_newton.trust import GOOD, Trust
from jfddfd._solvers.status import Status, first_true
from jfddfd._solvers.values import Values, evaluated, tolerance
from jfddfd._space import blocks
from jfddfd._space.blocks import Blocks

# The damping of a first step.
_FIRST_DAMPING = 1e-5
# Nielsen's rule: a good step lowers it by up to `_FALL`, and failures raise it by `_RISE`, by twice that, and so on.
_FALL, _RISE = 0.02, 4.0
# What one coordinate promises counts as nothing up to this many roundings of the cost.
_ROUNDINGS = 32
# A turn has at most `_ITERATIONS`, and more for each dimension.
_ITERATIONS, _ITERATIONS_PER_DIM = 100, 10
# One from the best point lets the candidates have a turn once an iteration gains less than this share, and it has taken
# `_LEAST_ITERATIONS`.
_SLOW, _LEAST_ITERATIONS = 1e-3, 25
# The one from the start has this many times as many iterations, which is more than SciPy allows.
_HEAD_START = 8
# One from a candidate gives up if it would not catch up with the best point in this many iterations.
_CATCH_UP = 10.0
# It has returned when its cost, and what it promises, are within this share of the best.
_SAME = 1e-5


class Damping(NamedTuple):
    """Its size, and the factor by which the next failure raises it."""

    size: Array
    rise: Array

    @classmethod
    def of(cls, size: Array) -> "Damping":
        return cls(size, rise=jnp.full_like(size, _RISE))

    def after(self, gain: Array, predicted: Array, least: float) -> "Damping":
        ratio = jnp.where(predicted > gain, gain / predicted, 1)
        lowered = Damping.of(jnp.maximum(self.size * jnp.maximum(_FALL, 1 - (2 * ratio - 1) ** 3), least))
        return blocks.where(gain > 0, lowered, Damping(self.size * self.rise, 2 * self.rise))


class Fitting(NamedTuple):
    """The search's state.

    Attributes:
        model: That at the latest point which it has accepted and measured.
        spacing: See `Spacing`.
        damping: See `Damping`.
        trust: See `Trust`.
        correction: See `Correction`.
        promise: That of the present trial.
        accepted: Whether the iterate is no trial, but the point whose Jacobian is due.
        iterations: The number of Jacobians in this turn.
        gain: That of the last iteration.
    """

    model: Model
    spacing: Spacing
    damping: Damping
    trust: Trust
    correction: Correction
    promise: Array
    accepted: Array
    iterations: Array
    gain: Array


@dataclasses.dataclass(frozen=True)
class GaussNewton(Search):
    """A step has room for central differences, and with `skips` its unused rows are free."""

    dim: int
    skips: bool

    is_local = True

    def init(self, like: Blocks) -> Fitting:
        zero = jnp.zeros((), like.dtype)
        return Fitting(
            model=Model.none(like),
            spacing=Spacing.first(like, central=not self.skips),
            damping=Damping.of(zero + _FIRST_DAMPING),
            trust=Trust.first(like),
            correction=Correction.none(like),
            promise=zero,
            accepted=jnp.asarray(True),
            iterations=zero,
            gain=zero,
        )

    def priority(self, state: Fitting, context: SearchContext) -> Array:
        found = context.findings
        return first_priority(
            (found.is_urgent | found.needs_confirmation, Priority.URGENT),
            (found.is_unfinished | (found.has_candidate & ~context.is_hard), Priority.NEEDED),
            (found.has_candidate, Priority.WILLING),
        )

    def begin(self, state: Fitting, context: SearchContext) -> tuple[Fitting, Blocks]:
        """Damping can hide a long valley, so where another descent has converged this one checks without any."""
        found, x = context.findings, context.x
        is_check = found.from_best & found.needs_confirmation
        damping = jnp.where(is_check, self._least_damping(x), _FIRST_DAMPING)
        spacing = Spacing.first(x, central=is_check | (not self.skips))
        return self.init(x)._replace(spacing=spacing, damping=Damping.of(damping.astype(x.dtype))), context.metric

    def ask(self, state: Fitting, context: SearchContext) -> Trial:
        region, space = context.region, context.space
        assert region is not None
        x = region.clip(context.x)
        spacing = state.spacing.at(x / region.sigma, space.layout.eps)
        total = jnp.where(state.spacing.central, 2 * self.dim, self.dim).astype(jnp.int32)
        count = jnp.where(state.accepted | (not self.skips), total, 0)
        ends = differences.ends(x, spacing, region, space)
        probes = Probes(x=x, ends=ends, spacing=spacing, first=0, count=count, total=total)
        revisits = self.skips and ~state.accepted & ~state.correction.is_tried
        return Trial(probes, state.correction.probes(state.model), revisits)

    def tell(self, state: Fitting, context: SearchContext, points: Trial, values: Values) -> tuple[Fitting, Report]:
        plain = self._stepped(state, context, points.probes, values)
        if not self.skips:
            return plain
        region, model, x = context.region, state.model, points.probes.x
        assert region is not None
        value, tried = evaluated(values.rows[0]).value.astype(x.dtype), (x - model.x) / region.sigma
        shift = state.correction.shift(model, tried, values.residuals.astype(x.dtype), region)
        is_poor = (model.value - value < GOOD * model.gain(tried)) & ~_is_spent(state, tried, context)
        is_short = jnp.linalg.norm(state.trust.scales * shift) < jnp.linalg.norm(state.trust.scales * tried)
        correcting = state._replace(correction=state.correction._replace(x=x, value=value))
        report = plain[1]._replace(update=region.clip(x + shift * region.sigma) - context.x)
        corrects = points.revisits & is_poor & is_short & (value < jnp.inf) & ~report.ended
        return blocks.where(corrects, (correcting, report), plain)

    def _stepped(
        self, state: Fitting, context: SearchContext, points: Probes, values: Values
    ) -> tuple[Fitting, Report]:
        """A trial and its correction count as one step, with the lower of their values."""
        region, old, first = context.region, state.model, state.correction
        assert region is not None
        value = evaluated(values.rows[0]).value.astype(old.value.dtype)
        x, value = jnp.where(first.value < value, first.x, points.x), jnp.minimum(first.value, value)
        tried = (jnp.where(first.is_tried, first.x, points.x) - old.x) / region.sigma
        damping = state.damping.after(old.value - value, old.gain(tried), self._least_damping(value))
        trust = state.trust.after(old, tried, old.value - value)
        accepted = state.accepted | (value < old.value)
        is_stuck = ~accepted & _is_spent(state, tried, context)
        is_new = accepted & (points.count > 0)
        state = blocks.where(state.accepted, state, state._replace(damping=damping, trust=trust))
        state = blocks.where(is_new, self._measured(state, context, points, value, values.residuals), state)

        diagonal, damping = self._damping(state, context)
        step, promise = damped_step(state.model, diagonal, region, context.space.is_bounded)
        # Equations that rounding has made singular count as a failed trial.
        step = jnp.where(jnp.isfinite(step), step, 0)
        correction = Correction.none(old.x)._replace(ends=state.correction.ends, damping=diagonal)
        state = state._replace(damping=damping, correction=correction, promise=promise, accepted=accepted & ~is_new)
        is_undamped = state.damping.size <= self._least_damping(value)
        at_bottom = is_new & (state.model.is_exact | (is_undamped & _is_spent(state, step, context)))
        report = self._judged(state, context, is_new, is_stuck, at_bottom)

        # Where it halts, it first measures the Jacobian again with more care.
        halts = is_stuck | at_bottom
        least = Damping.of(jnp.full_like(value, self._least_damping(value)))
        again = state._replace(
            spacing=state.spacing.careful(is_stuck), damping=least, trust=Trust.first(old.x), accepted=jnp.asarray(True)
        )
        target = region.clip(state.model.x + jnp.where(halts, 0, step) * region.sigma)
        report = report._replace(
            update=jnp.where(state.accepted, x, target) - context.x,
            radius=jnp.max(jnp.maximum(jnp.abs(target - state.model.x) / region.sigma, points.spacing)),
        )
        return blocks.where(halts, again, state), report

    def _damping(self, state: Fitting, context: SearchContext) -> tuple[Array, Damping]:
        """What is added to the diagonal of the normal equations, and the `Damping` that stands for it."""
        region, least = context.region, self._least_damping(state.model.value)
        assert region is not None

        def trusted() -> tuple[Array, Damping]:
            diagonal, multiple = state.trust.damping(state.model, region, least)
            return diagonal, Damping.of(least + multiple)

        restrained = state.damping.size * state.model.stiffness(region), state.damping
        return branch.either(context.findings.from_best & jnp.any(region.guessed), trusted, restrained)

    def _least_damping(self, like: Array) -> float:
        """Rounding alone changes the normal equations by as much."""
        return self.dim * float(jnp.finfo(like.dtype).eps)

    def _measured(
        self, old: Fitting, context: SearchContext, probes: Probes, value: Array, residuals: Array
    ) -> Fitting:
        """With the model at the iterate."""
        assert context.region is not None
        rows = residuals[: 1 + 2 * self.dim].astype(value.dtype)
        slopes, curvatures = differences.derivatives(probes, rows[1:] - rows[:1], context.region.sigma)
        x = probes.x / context.region.sigma
        terms = jacobian.terms(x, rows[0], slopes)
        noise = jnp.maximum(old.spacing.noise, float(jnp.finfo(residuals.dtype).eps))
        model = Model.of(probes.x, value, rows[0], slopes, terms)
        return old._replace(
            model=with_secant(model, old.model, (probes.x - old.model.x) / context.region.sigma, noise),
            spacing=old.spacing.measured(x, rows[0], slopes, curvatures, terms)._replace(noise=noise),
            correction=old.correction._replace(ends=probes.ends),
            trust=old.trust.measured(model, context.region),
            iterations=old.iterations + 1,
            gain=old.model.value - value,
        )

    def _judged(
        self, state: Fitting, context: SearchContext, is_new: Array, is_stuck: Array, at_bottom: Array
    ) -> Report:
        assert context.region is not None
        model, spacing, explores = state.model, state.spacing, ~context.findings.from_best
        is_blind = ~model.is_exact & ~(jnp.isfinite(model.blur) & (jnp.trace(model.normal) > 0))
        nothing = tolerance(model.value) + _ROUNDINGS * spacing.noise * model.blur
        is_minimum = at_bottom | (is_stuck & (model.axis_gain(context.region) <= nothing))
        # A turn's first spacing is only a guess.
        is_sure = model.is_exact | (spacing.central & (state.iterations > 1) & ~is_blind)
        has_converged = is_minimum & is_sure
        is_hopeless = ~jnp.isfinite(state.damping.size)
        gives_up = is_blind | is_hopeless | (is_stuck & spacing.is_noisiest)

        has_returned, is_behind = _standing(state, context)
        is_first = (context.findings.incumbent.value == jnp.inf) & jnp.any(context.region.guessed)
        iterations = state.iterations / jnp.where(is_first, _HEAD_START, 1)
        is_cut = iterations >= _ITERATIONS + _ITERATIONS_PER_DIM * self.dim
        is_slow = (iterations >= _LEAST_ITERATIONS) & (state.gain < _SLOW * model.value)
        gives_way = is_cut | is_slow | (explores & (has_returned | is_behind))
        return Report(
            ended=has_converged | gives_up | (is_new & gives_way),
            status=first_true((has_converged, Status.CONVERGED), otherwise=Status.RUNNING),
            explored=explores,
            returned=has_returned,
            rugged=is_cut & ~explores,
            is_exact=at_bottom,
            exhausted=has_converged & model.is_exact,
        )


def _is_spent(state: Fitting, step: Array, context: SearchContext) -> Array:
    """Whether the step, or what it promises, is too small to tell."""
    model = state.model
    is_short = findings.is_negligible(step * context.sigma, model.x, context)
    return (state.promise <= state.spacing.noise * model.blur) | (is_short & jnp.isfinite(state.promise))


def _standing(state: Fitting, context: SearchContext) -> tuple[Array, Array]:
    """Whether it is only coming back to the incumbent or to a twin of that, and whether it is hopelessly behind."""
    incumbent, model = context.findings.incumbent, state.model
    height = model.value - incumbent.value
    is_level = jnp.abs(height) + state.promise < _SAME * incumbent.value + _ROUNDINGS * state.spacing.noise * model.blur
    is_there = findings.square_distance(model.x, incumbent.x, context) <= findings.square_nearness(context)
    has_returned = (is_level | is_there) & (incumbent.value < jnp.inf)
    return has_returned, _CATCH_UP * (state.gain + state.promise) < height
