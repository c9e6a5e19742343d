"""The user's gradient, and whether the values bear it out."""

import enum

import jax.numpy as jnp
from jax import Array

from jfddfd._solvers.differences import Probes
from jfddfd._solvers.portfolio.findings import Jac
from jfddfd._solvers.portfolio.search import SearchContext
from jfddfd._solvers.status import first_true
from jfddfd._solvers.values import tolerance

# A gradient may be off by this share, as one from coarse differences is.
_ALLOWED = 0.02


class Source(enum.IntEnum):
    """Where a descent's next gradient comes from. Stored states hold these numbers."""

    DIFFERENCES = 0
    JAC = 1
    # From central differences, at a point where that of `jac` is known.
    COMPARING = 2


def first_source(context: SearchContext) -> Array:
    return first_true((context.uses_jac, Source.JAC), otherwise=Source.DIFFERENCES)


def after_gradient(source: Array, known: Array, is_new: Array, is_wrong: Array) -> tuple[Array, Array]:
    """The next source, and the next `Jac`. After the run's first test the descent goes back to a `jac` that passed."""
    has_compared = is_new & (source == int(Source.COMPARING))
    goes_back = has_compared & ~is_wrong & (known == int(Jac.UNTESTED))
    return (
        first_true((goes_back, Source.JAC), (has_compared, Source.DIFFERENCES), otherwise=source),
        first_true((has_compared & is_wrong, Jac.WRONG), (has_compared, Jac.RIGHT), otherwise=known),
    )


def contradicts(gradient: Array, probes: Probes, changes: Array, value: Array, context: SearchContext) -> Array:
    """A bend or a kink parts the slopes on the two sides of a point, and any gradient between them is right."""
    steps = (probes.ends - jnp.tile(probes.x, 2)) / jnp.tile(jnp.broadcast_to(context.sigma, probes.x.shape), 2)
    ahead, behind = jnp.split(changes / steps, 2)
    rounding = tolerance(value).astype(steps.dtype) / jnp.abs(jnp.split(steps, 2)[0])
    is_known = jnp.isfinite(ahead - behind)

    def norm(vector: Array) -> Array:
        return jnp.linalg.norm(jnp.where(is_known, vector, 0))

    measured = (ahead + behind) / 2
    return norm(gradient - measured) > _ALLOWED * norm(measured) + 2 * norm(ahead - behind) + norm(rounding)
