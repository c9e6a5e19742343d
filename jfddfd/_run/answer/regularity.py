"""Whether the implicit function theorem holds at an answer. Lengths are measured by the Hessian, so no unit matters."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfddfd._solvers.quadratic import dot, or_one
from jfddfd._solvers.region import Region
from jfddfd._solvers.values import tolerance

# Around a smooth minimum the Hessian predicts the gradient's change to within this share.
_MISMATCH = 0.02
# That is tried at these multiples of the distance within which the dtype can place a minimum.
_REACHES = (1 / 256, 1 / 16, 1.0, 16.0)
# A curvature below this many roundings of the axes' is flat.
_ROUNDINGS = 16
# For a minimum that need not be isolated, no direction counts as curving by less than this share of the axes.
_FLAT = 0.1
# The most steps of Newton's method.
_STEPS = 3
# A run has all but arrived if this share of its way is left.
_CLOSE = 0.003

Function = Callable[[Array], Array]


class Held(NamedTuple):
    """The coordinates that lie on their lower bounds, and on their upper."""

    low: Array
    high: Array

    @classmethod
    def near(cls, x: Array, gradient: Array, curvatures: Array, region: Region) -> "Held":
        """A search may end just short of a bound. Then Newton's step along that axis crosses it."""
        reach = jnp.where(curvatures > 0, jnp.abs(gradient) / or_one(curvatures), jnp.inf)
        far = float(jnp.finfo(x.dtype).max) / 8
        is_low = (gradient > 0) & (x - region.lower <= reach) & (region.lower > -far)
        is_high = (gradient < 0) & (region.upper - x <= reach) & (region.upper < far)
        return cls((x <= region.lower) | is_low, (x >= region.upper) | is_high)

    def placed(self, x: Array, region: Region) -> Array:
        return jnp.where(self.low, region.lower, jnp.where(self.high, region.upper, x))


def _just_inside(x: Array, region: Region) -> Array:
    """On a bound, a slope may be infinite, as that of a square root is at 0."""
    info = jnp.finfo(x.dtype)
    margin = jnp.minimum(float(info.eps) * jnp.abs(x) + float(info.tiny) ** 0.5, (region.upper - region.lower) / 2)
    return jnp.clip(x, region.lower + margin, region.upper - margin)


class Scaled(NamedTuple):
    """The Hessian of the free coordinates with a unit diagonal, and the scales that make it so."""

    matrix: Array
    scales: Array

    @classmethod
    def of(cls, hessian: Array, is_free: Array) -> "Scaled":
        hessian = jnp.where(is_free[:, None] & is_free[None], hessian, 0)
        scales = jnp.where(is_free, jax.lax.rsqrt(or_one(jnp.abs(jnp.diagonal(hessian)))), 0)
        return cls(scales[:, None] * hessian * scales[None] + jnp.diag(~is_free).astype(hessian.dtype), scales)

    def solve(self, gradient: Array) -> Array:
        """Newton's step, without its minus sign."""
        return self.scales * jnp.linalg.solve(self.matrix, self.scales * jnp.where(self.scales > 0, gradient, 0))


class Examined(NamedTuple):
    """An answer, after Newton's method has removed most of the search's own error.

    Attributes:
        x: The point.
        held: See `Held`.
        is_smooth: Whether the objective is smooth around it.
        is_isolated: Whether it also curves up in every direction that is free.
        scales: See `Scaled`.
    """

    x: Array
    held: Held
    is_smooth: Array
    is_isolated: Array
    scales: Array

    def is_close_to(self, answer: Array, start: Array) -> Array:
        """Whether a run that has no `success`, since its steps ended first, had all but arrived."""
        left, way = (jnp.where(self.scales > 0, (answer - each) / or_one(self.scales), 0) for each in (self.x, start))
        return jnp.max(jnp.abs(left)) <= _CLOSE * jnp.max(jnp.abs(way))


def examined(
    x: Array, value_at: Function, gradient_at: Function, hessian_at: Function, is_fixed: Any, region: Region
) -> Examined:
    """Gradients place a minimum more finely than the values did, so it gets a few steps to prove regular."""

    def once(carry: tuple[Examined, Array]) -> tuple[Examined, Array]:
        old, steps = carry
        x = jnp.where(is_fixed, old.x, _just_inside(old.x, region))
        value, gradient, hessian = value_at(old.x), gradient_at(x), hessian_at(x)
        held = Held(*(side & ~is_fixed for side in Held.near(x, gradient, jnp.diagonal(hessian), region)))
        scaled = Scaled.of(hessian, is_free=~(held.low | held.high | is_fixed))
        is_smooth, is_isolated, step = _regularity(x, value, gradient, gradient_at, scaled, region)

        # At a kink the gradient points to a bound too, or far away, but the value is higher there.
        on_bounds, stepped = held.placed(old.x, region), region.clip(x + step)
        is_held, is_lower = jax.vmap(value_at)(jnp.stack([on_bounds, stepped])) <= value + tolerance(value)
        new = jnp.where(is_fixed, x, _just_inside(jnp.where(is_lower | is_isolated, stepped, x), region))
        is_smooth, is_isolated = is_held & (is_smooth | old.is_smooth), is_held & is_isolated
        return Examined(new, held, is_smooth, is_isolated, scaled.scales), steps + 1

    no, none = jnp.zeros_like(x[0], bool), jnp.zeros_like(x, bool)
    first = Examined(x, Held(none, none), no, no, jnp.zeros_like(x)), jnp.int32(0)
    return jax.lax.while_loop(lambda carry: ~carry[0].is_isolated & (carry[1] < _STEPS), once, first)[0]


def _regularity(
    x: Array, value: Array, gradient: Array, gradient_at: Function, hessian: Scaled, region: Region
) -> tuple[Array, Array, Array]:
    """Whether x is smooth, whether it is isolated, and Newton's step.

    It compares the gradient with the Hessian's prediction, on either side of that step's end.
    """
    eps, scales = float(jnp.finfo(x.dtype).eps), hessian.scales
    is_free = scales > 0
    values, vectors = jnp.linalg.eigh(hessian.matrix)
    gradient = jnp.where(is_free, gradient, 0) * scales
    resolution = eps ** (2 / 3) * jnp.max(jnp.where(is_free, jnp.abs(x) / or_one(scales), 0))
    blur = resolution + jnp.sqrt(eps * jnp.abs(value).astype(x.dtype)) + float(jnp.finfo(x.dtype).tiny) ** 0.25
    direction = np.cos(np.arange(1, len(x) + 1)).astype(x.dtype)

    def newton(floor: Array) -> Array:
        return -dot(vectors, dot(gradient, vectors) / jnp.maximum(jnp.abs(values), floor))

    def is_predicted(floor: Any, reach: Any) -> Array:
        roots = jnp.sqrt(jnp.maximum(jnp.abs(values), floor))
        radius = jnp.sign(reach) * jnp.maximum(jnp.abs(reach) * blur, resolution / _ROUNDINGS)
        point = region.clip(x + scales * (newton(floor) + dot(vectors, radius * direction / roots)))
        step = jnp.where(is_free, (point - x) / or_one(scales), 0)
        error = jnp.where(is_free, gradient_at(point), 0) * scales - gradient - dot(hessian.matrix, step)
        return jnp.linalg.norm(dot(error, vectors) / roots) <= _MISMATCH * jnp.linalg.norm(dot(step, vectors) * roots)

    floors, reaches, signs = np.meshgrid(np.array([_FLAT, eps]), _REACHES, (1, -1), indexing="ij")
    holds = jax.vmap(is_predicted)(floors.ravel().astype(x.dtype), (signs * reaches).ravel().astype(x.dtype))
    is_smooth, is_regular = jnp.any(jnp.all(holds.reshape(floors.shape), axis=2), axis=1)
    step = scales * newton(jnp.asarray(eps, x.dtype))
    is_inside = jnp.all(jnp.abs(region.clip(x + step) - (x + step)) <= _REACHES[-1] * blur * scales)
    is_isolated = is_regular & (values[0] > _ROUNDINGS * eps) & is_inside
    return is_smooth, is_isolated, jnp.where(jnp.isfinite(step), step, 0)
