"""The linear model of the residuals at one point, and its damped step. Lengths are in units of `sigma`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jfddfd._solvers.quadratic import dot, or_one
from jfddfd._solvers.region import Region

# Each coordinate is damped by its own curvature, and by this many times the sum of squares. Without the second, one
# that hardly matters yet would be thrown far off.
_RESTRAINT = 10.0
# Residuals within this many of their roundings are 0.
_ROUNDINGS = 8
# The residuals will stay large if an iteration gains less than this share of the cost.
_LARGE = 0.02
# A matrix product of up to this many terms is small.
_MOST_TERMS = 2**14


class Model(NamedTuple):
    """With the residuals r and their Jacobian J.

    Attributes:
        x: The point, in real lengths.
        value: The cost there, or inf.
        gradient: J' r.
        normal: J' J.
        blur: How far the cost moves for each unit of relative error in the residuals' terms.
        is_exact: Whether every residual is 0, as far as rounding lets it be.
    """

    x: Array
    value: Array
    gradient: Array
    normal: Array
    blur: Array
    is_exact: Array

    @classmethod
    def none(cls, like: Any) -> "Model":
        origin, zero = jnp.zeros(like.shape, like.dtype), jnp.zeros((), like.dtype)
        normal = jnp.zeros((like.size, like.size), like.dtype)
        return cls(origin, value=zero + jnp.inf, gradient=origin, normal=normal, blur=zero, is_exact=jnp.asarray(False))

    @classmethod
    def of(cls, x: Array, value: Array, residuals: Array, slopes: Array, terms: Array) -> "Model":
        """`slopes` has a row for each coordinate, and `terms` is the size of what each residual is computed from."""
        eps = float(jnp.finfo(x.dtype).eps)
        return cls(
            x=x,
            value=value,
            gradient=dot(slopes, residuals),
            normal=_gram(slopes),
            blur=value + or_one(value) * jnp.linalg.norm(residuals / or_one(value) * terms),
            is_exact=jnp.all(jnp.abs(residuals) <= _ROUNDINGS * eps * terms) & (value < jnp.inf),
        )

    def stiffness(self, region: Region) -> Array:
        """What Levenberg's damping multiplies. A coordinate may outgrow a `sigma` that was only guessed."""
        units = jnp.where(region.guessed, jnp.maximum(jnp.abs(self.x) / region.sigma, 1), 1)
        return or_one(jnp.diagonal(self.normal) + 2 * _RESTRAINT * self.value / units / units)

    def gain(self, step: Array) -> Array:
        """The fall of the cost that the model predicts."""
        return -dot(step, self.gradient + dot(self.normal, step) / 2)

    def axis_gain(self, region: Region) -> Array:
        """The most that any one coordinate promises. It tells a minimum whatever the damping is."""
        gains = self.gradient * (self.gradient / self.stiffness(region)) / 2
        return jnp.max(jnp.where(is_held(self, region), 0, gains))


def _gram(rows: Array) -> Array:
    """On a CPU, a batch of small matrix products takes several times as long as their sums written out."""
    return jnp.sum(rows[:, None] * rows[None], axis=-1) if len(rows) * rows.size <= _MOST_TERMS else dot(rows, rows.T)


def with_secant(new: Model, old: Model, step: Array, noise: Array) -> Model:
    """J' J misses the curvature that large residuals add. One BFGS update restores it along the last step."""
    change, expected = new.gradient - old.gradient, dot(new.normal, step)
    curvature, known = dot(step, change), dot(step, expected)
    is_large = old.value - new.value < _LARGE * old.value
    is_missed = (curvature > known) & (known > jnp.sqrt(noise) * new.value)
    added = jnp.outer(change / curvature, change) - jnp.outer(expected / known, expected)
    return new._replace(normal=new.normal + jnp.where(is_large & is_missed, added, 0))


def damped_step(model: Model, damping: Array, region: Region, bounded: bool) -> tuple[Array, Array]:
    """The step, and what it promised before it met any bound. A coordinate that would cross one stops there.

    `damping` is added to the diagonal of the normal equations.
    """
    held = is_held(model, region)
    step = solved(model, damping, held, jnp.zeros_like(model.x))
    promise = model.gain(step)
    if not bounded:
        return step, promise
    lowest, highest = ((side - model.x) / region.sigma for side in (region.lower, region.upper))
    crosses = (step < lowest) | (step > highest)
    # Beyond the bound, so that clipping the point puts it exactly there.
    rest = solved(model, damping, held | crosses, jnp.clip(step, lowest, highest))
    return jnp.where(crosses, step, rest), promise


def is_held(model: Model, region: Region) -> Array:
    """Which coordinates the gradient presses against a bound."""
    return jnp.where(model.gradient > 0, model.x <= region.lower, model.x >= region.upper)


def solved(model: Model, damping: Array, is_fixed: Array, fixed_step: Array) -> Array:
    """The damped normal equations for the other coordinates, scaled to a diagonal of 1."""
    scales = jnp.where(is_fixed, 0, jax.lax.rsqrt(jnp.diagonal(model.normal) + damping))
    matrix = scales[:, None] * model.normal * scales[None] + jnp.diag(jnp.where(is_fixed, 1, damping * scales**2))
    fixed_step = jnp.where(is_fixed, fixed_step, 0)
    pull = scales * (model.gradient + dot(model.normal, fixed_step))
    return fixed_step - scales * jax.scipy.linalg.cho_solve(jax.scipy.linalg.cho_factor(matrix, lower=True), pull)
