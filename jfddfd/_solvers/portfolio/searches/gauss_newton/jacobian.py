"""How far apart the Jacobian's differences lie. Lengths are in units of `sigma`."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jfddfd._solvers.differences import NOISIEST, noisier
from jfddfd._solvers.quadratic import dot

# No spacing is wider than this share of a coordinate's reach.
_WIDEST = 0.1


class Spacing(NamedTuple):
    """What the last differences have shown.

    Attributes:
        central: Whether the next are central.
        noise: The relative error that they allow for in the residuals' terms.
        reach: How far each coordinate must move to change the residuals by as much as their terms are, or inf.
        bend: How far it must move for its slopes to change by as much as they are.
    """

    central: Array
    noise: Array
    reach: Array
    bend: Array

    @classmethod
    def first(cls, like: Any, central: Any) -> "Spacing":
        ones = jnp.ones(like.shape, like.dtype)
        noise = jnp.full((), jnp.finfo(like.dtype).eps, like.dtype)
        return cls(central=jnp.asarray(central), noise=noise, reach=jnp.inf * ones, bend=ones)

    def at(self, x: Array, eps: Any) -> Array:
        """The compromise between rounding and truncation, for a point whose coordinates have this precision."""
        reach = jnp.minimum(self.reach, jnp.maximum(jnp.abs(x), 1))
        # Noise looks like a sharp bend, and must not drive the spacing down to where there is nothing else.
        bend = jnp.clip(self.bend, jnp.sqrt(self.noise) * reach, reach)
        rounding = self.noise * (reach / bend)
        balanced = bend * jnp.where(self.central, jnp.cbrt(rounding), jnp.sqrt(rounding))
        least = 4 * eps * jnp.abs(x) + float(jnp.finfo(x.dtype).tiny) ** 0.5
        return jnp.fmax(jnp.minimum(balanced, _WIDEST * reach), least)

    def measured(self, x: Array, residuals: Array, slopes: Array, curvatures: Array, terms: Array) -> "Spacing":
        """From the residuals' first and second derivatives, with a row for each coordinate.

        Forward differences show no bend. A narrow peak far from 0 has one where it has changed a typical term.
        """
        steepness = jnp.linalg.norm(slopes, axis=1)
        reach = jnp.linalg.norm(terms) / steepness
        bend = steepness / jnp.linalg.norm(curvatures, axis=1)
        typical = jnp.sort(jnp.abs(x) * steepness)[(len(x) - 1) // 2] + jnp.linalg.norm(residuals)
        return self._replace(
            reach=jnp.where(reach > 0, reach, jnp.inf),
            bend=jnp.where(self.central & ~jnp.isnan(bend), bend, jnp.fmin(typical / steepness, 1)),
        )

    def careful(self, is_stuck: Array) -> "Spacing":
        """Central differences first. If those are stuck too, noise is suspected."""
        noise = jnp.where(self.central & is_stuck, noisier(self.noise), self.noise)
        return self._replace(central=jnp.asarray(True), noise=noise)

    @property
    def is_noisiest(self) -> Array:
        return self.noise >= NOISIEST


def terms(x: Array, residuals: Array, slopes: Array) -> Array:
    """The size of what each residual is computed from, and so of its rounding."""
    return jnp.abs(residuals) + dot(jnp.abs(x), jnp.abs(slopes))
