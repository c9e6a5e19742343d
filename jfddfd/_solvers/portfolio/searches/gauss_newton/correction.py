"""A second-order correction, which bends a poor step back into a curved valley for one more evaluation.

It needs the Jacobian at the step's start. That is too large to keep, so each trial asks for its points again. They
cost nothing where the objective's values are remembered.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jfddfd._solvers import differences
from jfddfd._solvers.differences import Probes
from jfddfd._solvers.portfolio.searches.gauss_newton.model import Model, is_held, solved
from jfddfd._solvers.quadratic import dot
from jfddfd._solvers.region import Region


class Correction(NamedTuple):
    """What a correction needs of earlier steps.

    Attributes:
        ends: Those of the `Probes` of the model's Jacobian.
        damping: What was added to the diagonal for the present trial.
        x: The trial that the iterate corrects.
        value: The cost there, or inf if the iterate is no correction.
    """

    ends: Array
    damping: Array
    x: Array
    value: Array

    @classmethod
    def none(cls, like: Any) -> "Correction":
        zeros = jnp.zeros(like.shape, like.dtype)
        return cls(ends=jnp.tile(zeros, 2), damping=zeros, x=zeros, value=jnp.full((), jnp.inf, like.dtype))

    @property
    def is_tried(self) -> Array:
        return self.value < jnp.inf

    def probes(self, model: Model) -> Probes:
        """The model's forward differences."""
        count = jnp.int32(len(model.x))
        return Probes(x=model.x, ends=self.ends, spacing=self.ends, first=0, count=count, total=count)

    def shift(self, model: Model, step: Array, residuals: Array, region: Region) -> Array:
        """In units of `sigma`, from the rows of a `Trial`. It undoes what the linear model has missed."""
        dim = len(step)
        start, ahead = residuals[1], residuals[2 : 2 + dim]
        changes = jnp.vstack([ahead - start[None], jnp.full_like(ahead, jnp.nan)])
        slopes, _ = differences.derivatives(self.probes(model), changes, region.sigma)
        missed = residuals[0] - start - dot(step, slopes)
        pulled = model._replace(gradient=dot(slopes, missed))
        return solved(pulled, self.damping, is_held(model, region), jnp.zeros_like(step))


@dataclasses.dataclass(frozen=True)
class Trial:
    """`Points`: those of `probes`. If it `revisits`, the iterate is followed by the `earlier` ones instead."""

    probes: Probes
    earlier: Probes
    revisits: Any

    @property
    def used(self) -> Array:
        return jnp.where(self.revisits, 1 + self.earlier.used, self.probes.used)

    def at(self, indices: Any) -> Array:
        if self.revisits is False:
            return self.probes.at(indices)
        is_earlier = self.revisits & (indices > 0)
        return jnp.where(is_earlier[:, None], self.earlier.at(indices - 1), self.probes.at(indices))
