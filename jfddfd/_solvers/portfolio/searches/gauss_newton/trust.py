"""Moré's trust region. It owes nothing to `sigma`, so it crosses any number of decades.

Its lengths are changes of the residuals: each coordinate's step, times the longest that its column has lately been.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jfddfd._solvers.portfolio.searches.gauss_newton.model import Model, is_held
from jfddfd._solvers.quadratic import dot, or_one
from jfddfd._solvers.region import Region

# A column's length is remembered, less this share for each iteration.
_FORGETTING = 0.1
# A step is poor or good if it gains these shares of what the model predicts.
_POOR, GOOD = 0.25, 0.75
# A step within this share of the radius lies on it.
_SLACK = 0.1
# Newton's method seldom needs more than three iterations for the damping.
_MOST_ITERATIONS = 20


class Trust(NamedTuple):
    """The radius, which is inf until a Jacobian has set it, and the longest of each of the Jacobian's columns."""

    radius: Array
    scales: Array

    @classmethod
    def first(cls, like: Any) -> "Trust":
        return cls(radius=jnp.full((), jnp.inf, like.dtype), scales=jnp.zeros(like.shape, like.dtype))

    def measured(self, model: Model, region: Region) -> "Trust":
        """The first radius is the point's own length."""
        scales = jnp.maximum((1 - _FORGETTING) * self.scales, jnp.sqrt(jnp.diagonal(model.normal)))
        length = jnp.linalg.norm(scales * (model.x / region.sigma))
        first = jnp.where(length > 0, length, jnp.sqrt(model.value))
        return Trust(jnp.where(self.radius < jnp.inf, self.radius, first), scales)

    def after(self, model: Model, step: Array, gain: Array) -> "Trust":
        """A step that fails shrinks to the bottom of the parabola through its two values."""
        length, predicted = jnp.linalg.norm(self.scales * step), model.gain(step)
        slope = dot(model.gradient, step)
        shrinking = jnp.fmax(jnp.where(gain > 0, 0.5, 0.5 * slope / (slope + gain)), 0.1)
        has_room = (gain >= GOOD * predicted) | (length < (1 - _SLACK) * self.radius)
        factor = jnp.where((gain > _POOR * predicted) & (gain > 0), 1 + has_room, jnp.minimum(shrinking, 0.5))
        return self._replace(radius=factor * jnp.where(length > 0, length, self.radius))

    def damping(self, model: Model, region: Region, least: float) -> tuple[Array, Array]:
        """What to add to the diagonal for a step within the radius, and its multiple of the squared scales."""
        floor, scales = least * or_one(jnp.diagonal(model.normal)), or_one(self.scales)
        free = jnp.where(is_held(model, region), 0, 1 / scales)
        matrix = free[:, None] * model.normal * free[None] + jnp.diag(jnp.where(free > 0, floor * free * free, 1))
        identity = jnp.eye(len(matrix), dtype=matrix.dtype)

        def improved(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            """Hebden's iteration, which is Newton's for one over the step's length."""
            multiple, count, _ = carry
            factors = jax.scipy.linalg.cho_factor(matrix + multiple * identity, lower=True)
            step = jax.scipy.linalg.cho_solve(factors, free * model.gradient)
            length = jnp.linalg.norm(step)
            fall = dot(step / length, jax.scipy.linalg.cho_solve(factors, step / length))
            fits = length <= (1 + _SLACK) * self.radius
            raised = multiple + (length / self.radius - 1) / fall
            # Rounding may have made the matrix singular.
            raised = jnp.where(jnp.isfinite(raised), raised, jnp.maximum(100 * multiple, least))
            return jnp.where(fits, multiple, raised), count + 1, fits

        first = jnp.zeros_like(model.value), jnp.zeros_like(model.value, jnp.int32), model.value == jnp.inf
        multiple, _, _ = jax.lax.while_loop(lambda carry: ~carry[2] & (carry[1] < _MOST_ITERATIONS), improved, first)
        return floor + multiple * scales**2, multiple
