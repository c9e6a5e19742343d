"""Bounds, kept by a smooth fold of all space onto the box.

The fold is the identity inside the box, a parabola within a margin of each bound, and a reflection
beyond. A minimum on a bound thus becomes an ordinary smooth minimum. Clipping instead would leave a
slope at the bound that drowns the other coordinates as the radius shrinks.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

# The margin's share of the box's width: a wider one bends more of the box, a narrower one makes
# a minimum on the bound sharper than the rest of the problem.
_MARGIN = 0.03
# On a bound the folded objective has no slope, so the iterate is lifted off by this many radii.
_LIFT = 0.05


class Fold(NamedTuple):
    """The fold for one block. Its creases lie one margin outside the bounds."""

    lower: Array
    upper: Array
    margin: Array

    @classmethod
    def of(cls, lower: Any, upper: Any, sigma: Any) -> "Fold":
        lower, upper = jnp.asarray(lower), jnp.asarray(upper)
        margin = jnp.minimum(_MARGIN * upper - _MARGIN * lower, sigma)
        # Any margin serves a coordinate with equal limits, because the last clip pins it.
        return cls(lower, upper, jnp.where((upper > lower) & (margin > 0), margin, 1))

    def clip(self, x: Array) -> Array:
        return jnp.clip(x, self.lower, self.upper)

    def reflect(self, position: Array) -> tuple[Array, Array]:
        """Bring a position between the creases; also say where that reverses its direction."""
        first, last = self.lower - self.margin, self.upper + self.margin
        below, above = position < first, position > last
        crease = jnp.where(below, first, jnp.where(above, last, position))
        # Large equal limits swallow their margin.
        width = jnp.where(last > first, last - first, 1)
        # Far outside, the position bounces between the creases. An infinite width never wraps.
        excess = jnp.fmod(jnp.abs(position - crease), 2 * width)
        once = excess <= width
        depth = jnp.where(once, excess, 2 * width - excess)
        return jnp.where(below, crease + depth, crease - depth), (below | above) & once

    def to_point(self, position: Array) -> Array:
        """The point of the box that an unbounded position stands for."""
        position = self.reflect(position)[0]
        bound, inward, depth = self._nearest_bound(position)
        from_crease = depth + self.margin
        bent = bound + inward * from_crease * (from_crease / (4 * self.margin))
        return self.clip(jnp.where(depth < self.margin, bent, position))

    def to_position(self, x: Array, radii: Array) -> Array:
        """The inverse of `to_point`."""
        x = self.clip(x)
        bound, inward, depth = self._nearest_bound(x)
        from_crease = 2 * self.margin * jnp.sqrt(depth / self.margin)
        from_crease = jnp.where(depth > 0, from_crease, jnp.minimum(_LIFT * radii, self.margin))
        return jnp.where(depth < self.margin, bound + inward * (from_crease - self.margin), x)

    def update(self, x: Array, position: Array, step: Array) -> Array:
        """What a step of the position adds to its point `x`."""
        point = self.to_point(position + step)
        # Away from the bounds the step itself is more exact than a difference of points.
        return jnp.where((step == 0) | ((point == position + step) & (position == x)), step, point - x)

    def _nearest_bound(self, x: Array) -> tuple[Array, Array, Array]:
        """The bound, the sign that points inward, and the depth behind it, which stops at the margin."""
        above_lower, below_upper = x - self.lower, self.upper - x
        near_lower = above_lower <= below_upper
        depth = jnp.minimum(jnp.minimum(above_lower, below_upper), self.margin)
        one = jnp.ones_like(x)
        return jnp.where(near_lower, self.lower, self.upper), jnp.where(near_lower, one, -one), depth
