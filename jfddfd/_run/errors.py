"""What a fit tells besides its point: the residuals, their Jacobian and the covariance. `measure` is compiled."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfddfd._methods.default.descent import differences
from jfddfd._methods.default.descent.differences import Probes
from jfddfd._methods.default.region import Region
from jfddfd._methods.quadratic import dot, or_one
from jfddfd._run.program import Inputs, Program
from jfddfd._run.site import Site

# The widest spacing is this share of a coordinate's scale, and the narrowest this power of the dtype's epsilon.
_WIDEST, _NARROWEST = 0.02, 0.7
# The data determines a direction if the residuals change along it by this many times the Jacobian's error.
_MARGIN = 3.0


class Errors(NamedTuple):
    """With the Jacobian J, whose rows a robust loss has weighted.

    Attributes:
        residuals: One vector.
        jacobian: J, with a column for each coordinate.
        inverse: That of J' J, with inf in the row and column of a coordinate that the data does not determine.
        covariance: That times the residuals' variance.
        stderr: The roots of its diagonal.
    """

    residuals: Array
    jacobian: Any
    inverse: Array
    covariance: Array
    stderr: Any


def measure(program: Program, inputs: Inputs, sites: Site, rungs: Array) -> tuple[Errors, Array]:
    """At each site, and the calls that it took. There is a spacing for each of `rungs`, from 0 for the widest to 1."""

    def one(site: Site) -> tuple[Errors, Array]:
        def rows_at(points: Array) -> tuple[Array, Array]:
            rows = jax.lax.map(lambda x: site.row(inputs, x), points, batch_size=program.evals_at_once)
            calls = jnp.sum(rows[:, -1]) if program.skips else len(rows)
            return rows[:, 1 : 1 + program.num_residuals].astype(points.dtype), jnp.int32(calls)

        region = site.region(inputs)
        (residuals,), first_call = rows_at(site.x[None])

        def slopes_at(spacing: Array) -> tuple[Array, Array]:
            ends = differences.ends(site.x, spacing, region, inputs.space.within(inputs.space.layout.joined()))
            count = jnp.int32(len(ends))
            probes = Probes(x=site.x, ends=ends, spacing=spacing, first=0, count=count, total=count)
            rows, calls = rows_at(probes.points(np.arange(1, len(ends) + 1, dtype=np.int32)))
            return differences.derivatives(probes, rows - residuals[None], jnp.ones_like(site.x))[0], calls

        ladder, calls = jax.lax.map(slopes_at, _spacings(site.x, region, rungs, inputs.space.layout.joined().eps))
        slopes, error = _most_consistent(ladder)
        assert inputs.loss is not None
        jacobian = inputs.loss.weights(residuals)[:, None] * slopes.T
        inverse = _inverse(jacobian, error, is_free=region.lower < region.upper)
        return summary(inputs, residuals, jacobian, inverse, region), first_call + jnp.sum(calls, dtype=jnp.int32)

    if not program.problems:
        return jax.tree.map(lambda leaf: leaf[None], one(jax.tree.map(lambda leaf: leaf[0], sites)))
    return jax.lax.map(one, sites)


def summary(inputs: Inputs, residuals: Array, jacobian: Array, inverse: Array, region: Region) -> Errors:
    """A coordinate that equal bounds hold has no error. Without more residuals than others, those have no bound."""
    assert inputs.loss is not None
    is_free = region.lower < region.upper
    freedom = len(residuals) - jnp.sum(is_free, dtype=residuals.dtype)
    variance = 2 * inputs.loss.cost(residuals) / jnp.maximum(freedom, 1)
    is_unknown = jnp.isinf(inverse) | ((freedom < 1) & is_free[:, None] & is_free[None])
    covariance = jnp.where(is_unknown, jnp.inf, variance * jnp.where(is_unknown, 0, inverse))
    stderr = jnp.where(is_free, jnp.sqrt(jnp.where(is_free, jnp.diagonal(covariance), 1)), 0)
    return Errors(residuals, jacobian, inverse, covariance, stderr)


def _spacings(x: Array, region: Region, rungs: Array, eps: Any) -> Array:
    """In units of `sigma`. The residuals may bend on the scale of the point, or on that of `sigma`."""
    size = jnp.abs(x) / region.sigma
    widest = _WIDEST * jnp.minimum(jnp.maximum(size, 1), (region.upper - region.lower) / region.sigma)
    narrowest = eps**_NARROWEST * jnp.maximum(size, eps ** (1 / 4))
    return widest[None] ** (1 - rungs[:, None]) * jnp.minimum(narrowest, widest)[None] ** rungs[:, None]


def _most_consistent(ladder: Array) -> tuple[Array, Array]:
    """For each coordinate, the slopes that agree best with the next wider rung's, and that share as their error.

    Wide differences miss a bend and narrow ones drown in noise, and only the values can tell where neither happens.
    """
    eps = float(jnp.finfo(ladder.dtype).eps)
    if len(ladder) == 1:
        return ladder[0], jnp.full(ladder.shape[1], eps**0.5, ladder.dtype)
    unit = or_one(jnp.max(jnp.abs(ladder[1:]), axis=2, keepdims=True))
    gaps = jnp.linalg.norm(jnp.diff(ladder, axis=0) / unit, axis=2) / jnp.linalg.norm(ladder[1:] / unit, axis=2)
    gaps = jnp.where(gaps < 1, gaps, 1)
    chosen = jax.lax.argmin(gaps, 0, jnp.int32)
    slopes = jnp.take_along_axis(ladder[1:], chosen[None, :, None], axis=0)[0]
    return slopes, jnp.min(gaps, axis=0) + 4 * eps


def _inverse(jacobian: Array, error: Array, is_free: Array) -> Array:
    """From the singular values of the columns at unit length, each of which is off by its `error`."""
    dim = jacobian.shape[1]
    largest = or_one(jnp.max(jnp.abs(jacobian), axis=0))
    lengths = largest * or_one(jnp.linalg.norm(jacobian / largest[None], axis=0))
    is_known = is_free & (_MARGIN * error < 1)
    unit = jnp.where(is_known[None], jacobian / lengths[None], 0)
    # Each of the others gets a row of its own, so that its error spoils no direction of these.
    _, values, directions = jnp.linalg.svd(jnp.vstack([unit, jnp.diag(~is_known).astype(unit.dtype)]), False)
    blur = jnp.linalg.norm(directions * jnp.where(is_known, error, 0)[None], axis=1)
    is_flat = values <= _MARGIN * blur
    roots = jnp.where(is_flat[:, None], 0, directions / values[:, None] / lengths[None])

    # The errors alone tilt a flat direction towards each of the others, by their size over its singular value.
    tilt = jnp.max(jnp.where(is_flat, blur, 0)) * lengths * jnp.linalg.norm(roots, axis=0)
    flatness = jnp.linalg.norm(jnp.where(is_flat[:, None], directions, 0), axis=0)
    is_lost = ~is_known | (flatness > jnp.minimum(_MARGIN * tilt, 0.5 / dim**0.5)) | ~jnp.all(jnp.isfinite(values))
    inverse = jnp.where(is_lost[:, None] | is_lost[None], jnp.inf, dot(roots.T, roots))
    return jnp.where(is_free[:, None] & is_free[None], inverse, 0)
