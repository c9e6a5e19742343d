"""Levenberg and Marquardt's method as a search. It goes to the bottom of one basin of a sum of squares.

Where unused rows are free, a trial takes one row, and a Jacobian d. Otherwise every step tries a point and measures
its Jacobian at once.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jfddfd._methods.default import findings
from jfddfd._methods.default.descent import differences
from jfddfd._methods.default.descent.differences import Probes
from jfddfd._methods.default.gauss_newton import jacobian
from jfddfd._methods.default.gauss_newton.jacobian import Spacing
from jfddfd._methods.default.gauss_newton.model import Model, damped_step, with_secant
from jfddfd._methods.default.search import Report, Scene, Search, Wish, wished
from jfddfd._methods.status import Status, first_true
from jfddfd._methods.values import tolerance
from jfddfd._space import blocks
from jfddfd._space.blocks import Blocks

# The damping of a first step.
_FIRST_DAMPING = 1e-5
# Nielsen's rule: a good step lowers it by up to the first factor, and failures raise it by the second, then by twice
# that, and so on.
_FALL, _RISE = 0.02, 4.0
# What one coordinate promises counts as nothing up to this many roundings of the cost.
_ROUNDINGS = 32
# A turn has at most the first number of iterations, plus the second for each dimension.
_ITERATIONS, _ITERATIONS_PER_DIM = 100, 10
# One from the best point lets the leads have a turn once an iteration gains less than this share, and it has taken
# the second number of them.
_SLOW, _LEAST_ITERATIONS = 1e-3, 25
# One from a lead gives up if it would not catch up with the best point in this many iterations.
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
        promise: That of the present trial.
        accepted: Whether the iterate is no trial, but the point whose Jacobian is due.
        iterations: The number of Jacobians in this turn.
        gain: That of the last iteration.
    """

    model: Model
    spacing: Spacing
    damping: Damping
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
            promise=zero,
            accepted=jnp.asarray(True),
            iterations=zero,
            gain=zero,
        )

    def wish(self, state: Fitting, scene: Scene) -> Array:
        found = scene.findings
        return wished(
            (found.unfinished & (found.abandoned | ~found.interrupted), Wish.URGENT),
            (found.unfinished | (found.has_lead & ~scene.is_hard), Wish.NEEDED),
            (found.has_lead, Wish.WILLING),
        )

    def begin(self, state: Fitting, scene: Scene) -> tuple[Fitting, Blocks]:
        """Damping can hide a long valley, so where another descent has converged this one checks without any."""
        found, x = scene.findings, scene.view.x
        is_check = found.from_best & found.unfinished & ~found.interrupted
        damping = jnp.where(is_check, self._least_damping(x), _FIRST_DAMPING)
        spacing = Spacing.first(x, central=is_check | (not self.skips))
        return self.init(x)._replace(spacing=spacing, damping=Damping.of(damping.astype(x.dtype))), scene.metric

    def propose(self, state: Fitting, scene: Scene) -> Probes:
        region, space = scene.region, scene.view.space
        assert region is not None
        x = region.clip(scene.view.x)
        spacing = state.spacing.at(x / region.sigma, space.layout.eps)
        total = jnp.where(state.spacing.central, 2 * self.dim, self.dim).astype(jnp.int32)
        count = jnp.where(state.accepted | (not self.skips), total, 0)
        ends = differences.ends(x, spacing, region, space)
        return Probes(x=x, ends=ends, spacing=spacing, first=0, count=count, total=total)

    def learn(self, state: Fitting, scene: Scene, samples: Probes, rows: Array) -> tuple[Fitting, Report]:
        region, view, old = scene.region, scene.view, state.model
        assert region is not None
        value = jnp.where(jnp.isnan(rows[0, 0]), jnp.inf, rows[0, 0]).astype(old.value.dtype)
        tried = (samples.x - old.x) / region.sigma
        damping = state.damping.after(old.value - value, old.gain(tried), self._least_damping(value))
        accepted = state.accepted | (value < old.value)
        is_stuck = ~accepted & _is_spent(state, tried, scene)
        is_new = accepted & (samples.count > 0)
        state = state._replace(damping=blocks.where(state.accepted, state.damping, damping))
        state = blocks.where(is_new, self._measured(state, scene, samples, value), state)

        step, promise = damped_step(state.model, state.damping.size, region, view.space.is_bounded)
        # Equations that rounding has made singular count as a failed trial.
        step = jnp.where(jnp.isfinite(step), step, 0)
        state = state._replace(promise=promise, accepted=accepted & ~is_new)
        is_undamped = state.damping.size <= self._least_damping(value)
        at_bottom = is_new & (state.model.is_exact | (is_undamped & _is_spent(state, step, scene)))
        report = self._judged(state, scene, is_new, is_stuck, at_bottom)

        # Where it halts, it first measures the Jacobian again with more care.
        halts = is_stuck | at_bottom
        least = Damping.of(jnp.full_like(value, self._least_damping(value)))
        again = state._replace(spacing=state.spacing.careful(is_stuck), damping=least, accepted=jnp.asarray(True))
        target = region.clip(state.model.x + jnp.where(halts, 0, step) * region.sigma)
        report = report._replace(
            update=jnp.where(state.accepted, 0, target - view.x),
            radius=jnp.max(jnp.maximum(jnp.abs(target - state.model.x) / region.sigma, samples.spacing)),
        )
        return blocks.where(halts, again, state), report

    def _least_damping(self, like: Array) -> float:
        """Rounding alone changes the normal equations by as much."""
        return self.dim * float(jnp.finfo(like.dtype).eps)

    def _measured(self, old: Fitting, scene: Scene, probes: Probes, value: Array) -> Fitting:
        """With the model at the iterate."""
        assert scene.region is not None
        rows = scene.residuals[: 1 + 2 * self.dim].astype(value.dtype)
        slopes, curvatures = differences.derivatives(probes, rows[1:] - rows[:1], scene.region.sigma)
        terms = jacobian.terms(probes.x / scene.region.sigma, rows[0], slopes)
        noise = jnp.maximum(old.spacing.noise, float(jnp.finfo(scene.residuals.dtype).eps))
        model = Model.of(probes.x, value, rows[0], slopes, terms)
        return old._replace(
            model=with_secant(model, old.model, (probes.x - old.model.x) / scene.region.sigma, noise),
            spacing=old.spacing.measured(slopes, curvatures, terms)._replace(noise=noise),
            iterations=old.iterations + 1,
            gain=old.model.value - value,
        )

    def _judged(self, state: Fitting, scene: Scene, is_new: Array, is_stuck: Array, at_bottom: Array) -> Report:
        assert scene.region is not None
        model, spacing, explores = state.model, state.spacing, ~scene.findings.from_best
        is_blind = ~model.is_exact & ~(jnp.isfinite(model.blur) & (jnp.trace(model.normal) > 0))
        nothing = tolerance(model.value) + _ROUNDINGS * spacing.noise * model.blur
        is_minimum = at_bottom | (is_stuck & (model.axis_gain(scene.region) <= nothing))
        # A turn's first spacing is only a guess.
        is_sure = model.is_exact | (spacing.central & (state.iterations > 1) & ~is_blind)
        has_converged = is_minimum & is_sure
        is_hopeless = ~jnp.isfinite(state.damping.size)
        gives_up = is_blind | is_hopeless | (is_stuck & spacing.is_noisiest)

        has_returned, is_behind = _standing(state, scene)
        is_cut = state.iterations >= _ITERATIONS + _ITERATIONS_PER_DIM * self.dim
        is_slow = (state.iterations >= _LEAST_ITERATIONS) & (state.gain < _SLOW * model.value)
        gives_way = is_cut | is_slow | (explores & (has_returned | is_behind))
        return Report(
            ended=has_converged | gives_up | (is_new & gives_way),
            status=first_true((has_converged, Status.CONVERGED), otherwise=Status.RUNNING),
            explored=explores,
            returned=has_returned,
            rugged=is_cut & ~explores,
            exhausted=has_converged & model.is_exact,
        )


def _is_spent(state: Fitting, step: Array, scene: Scene) -> Array:
    """Whether the step, or what it promises, is too small to tell."""
    model = state.model
    is_short = findings.is_negligible(step * scene.view.sigma, model.x, scene.view)
    return (state.promise <= state.spacing.noise * model.blur) | (is_short & jnp.isfinite(state.promise))


def _standing(state: Fitting, scene: Scene) -> tuple[Array, Array]:
    """Whether it is only coming back to the record or to a twin of that, and whether it is hopelessly behind."""
    record, model = scene.findings.record, state.model
    height = model.value - record.value
    is_level = jnp.abs(height) + state.promise < _SAME * record.value + _ROUNDINGS * state.spacing.noise * model.blur
    is_there = findings.square_distance(model.x, record.x, scene.view) <= findings.square_nearness(scene.view)
    has_returned = (is_level | is_there) & (record.value < jnp.inf)
    return has_returned, _CATCH_UP * (state.gain + state.promise) < height
