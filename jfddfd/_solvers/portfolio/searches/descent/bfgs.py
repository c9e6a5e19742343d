"""BFGS, in full and with limited memory. Both begin from the metric, and answer the same three questions.

The full inverse Hessian is F' F, where F is `scale` times the metric. Updating that factor keeps it positive definite
in any precision, and leaves a metric that other searches can use.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jfddfd._solvers.portfolio.metric import axis_scales
from jfddfd._solvers.quadratic import dot

# Powell's damping: one step lowers the curvature along itself to no less than this share.
_DAMPING = 0.2
# Where a step meets less curvature than expected, the whole inverse Hessian grows by this power of the shortfall.
_SELF_SCALING = 0.7
# A Lagrangian curves less wherever its multipliers are still wrong, so it gets this power.
_LAGRANGIANS_SCALING = 0.4
# The steps that a limited memory keeps.
_MEMORY = 20


class Secant(NamedTuple):
    """One step: its length along the direction, that direction, the `pull` that gave it, and the gradient's change."""

    length: Array
    direction: Array
    pull: Array
    change: Array
    constrained: bool

    @property
    def stiffness(self) -> Any:
        """A step that had to be shortened has met a wall, whatever lies before that. Constraints have their own."""
        return 1 if self.constrained else 1 / jnp.minimum(self.length, 1)


class Full(NamedTuple):
    scale: Array

    @classmethod
    def begin(cls, scale: Array, dim: int) -> "Full":
        return cls(scale)

    def restarted(self, scale: Array) -> "Full":
        return Full(scale)

    def direction(self, metric: Array, gradient: Array) -> tuple[Array, Array]:
        """The quasi-Newton step, and the pull: the gradient where the Hessian is the identity."""
        image = dot(metric, gradient)
        return -self.scale * (self.scale * dot(image, metric)), self.scale * image

    def updated(self, metric: Array, secant: Secant, is_first: Array) -> tuple["Full", Array]:
        step = -secant.length * secant.pull
        change = self.scale * dot(metric, secant.change)
        square = dot(step, step)
        measured = dot(step, change) / square
        stretch = _stretch(measured, secant, is_first)
        step, change = step / stretch, change * stretch
        change, curvature = _damped(step, change, measured * stretch**2, secant.stiffness)
        # With these weights, the factor (I + weights step') makes the new Hessian map the step to the change.
        weights = (step / jnp.sqrt(curvature) - change / curvature) / (square / stretch**2)
        factor = metric + jnp.outer(weights, dot(step, metric))
        size = jnp.sqrt(jnp.sum(factor**2) / len(factor))
        return Full(self.scale * stretch * size), factor / size

    def spread(self, metric: Array) -> Array:
        """The square root of the inverse Hessian's diagonal."""
        return self.scale * axis_scales(metric)


class Limited(NamedTuple):
    """The compact form of Byrd, Nocedal and Schnabel, which needs no loop over the steps.

    Attributes:
        scale: The first inverse Hessian is the square of this times the metric.
        steps: The latest ones, as rows, each divided by the square root of its product with its change.
        changes: The gradient's, likewise.
        inverse: That of the upper triangle of `steps @ changes.T`, with zeros for the rows that are still empty.
    """

    scale: Array
    steps: Array
    changes: Array
    inverse: Array

    @classmethod
    def begin(cls, scale: Array, dim: int) -> "Limited":
        rows = jnp.zeros((_MEMORY, dim), scale.dtype)
        return cls(scale, steps=rows, changes=rows, inverse=jnp.zeros((_MEMORY, _MEMORY), scale.dtype))

    def restarted(self, scale: Array) -> "Limited":
        return self._replace(scale=scale, inverse=jnp.zeros_like(self.inverse))

    def direction(self, metric: Array, gradient: Array) -> tuple[Array, Array]:
        """Here the pull is the gradient itself."""
        spread = self.spread(metric)
        first_loop = dot(self.inverse, dot(self.steps, gradient))
        middle = spread * (spread * (gradient - dot(first_loop, self.changes)))
        second_loop = dot(first_loop - dot(self.changes, middle), self.inverse)
        return -(middle + dot(second_loop, self.steps)), gradient

    def updated(self, metric: Array, secant: Secant, is_first: Array) -> tuple["Limited", Array]:
        step, expected = secant.length * secant.direction, -secant.length * secant.pull
        square = dot(step, expected)
        change, curvature = _damped(expected, secant.change, dot(step, secant.change) / square, secant.stiffness)
        root = jnp.sqrt(curvature * square)
        step, change = step / root, change / root
        # The inverse of a triangle loses its first row and column with it.
        kept = self.inverse[1:, 1:]
        column = jnp.append(-dot(kept, dot(self.steps[1:], change)), jnp.ones((), step.dtype))
        new = Limited(
            scale=1 / jnp.linalg.norm(metric * change),
            steps=jnp.vstack([self.steps[1:], step]),
            changes=jnp.vstack([self.changes[1:], change]),
            inverse=jnp.column_stack([jnp.pad(kept, ((0, 1), (0, 0))), column]),
        )
        return new, metric

    def spread(self, metric: Array) -> Array:
        return self.scale * axis_scales(metric)


def _stretch(measured: Array, secant: Secant, is_first: Array) -> Array:
    """Of the factor, from the curvature along a step over the expected one. The first step sets the scale."""
    power = _LAGRANGIANS_SCALING if secant.constrained else _SELF_SCALING
    shortfall = jnp.clip(measured, jnp.minimum(_DAMPING * secant.stiffness, 1), 1) ** (-power / 2)
    return jnp.where(is_first & (measured > 0), measured**-0.5, shortfall)


def _damped(expected: Array, change: Array, measured: Any, stiffness: Any) -> tuple[Array, Array]:
    """The change of the gradient, moved towards the `expected` one times the stiffness, and its curvature."""
    share = jnp.where(measured < _DAMPING * stiffness, (1 - _DAMPING) / (1 - measured / stiffness), 1)
    return share * change + (1 - share) * stiffness * expected, jnp.maximum(measured, _DAMPING * stiffness)
