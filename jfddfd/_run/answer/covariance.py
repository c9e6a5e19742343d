"""What a fit tells besides its point: the residuals, their Jacobian and the covariance."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfddfd._directions.chunks import most_numbers
from jfddfd._run.answer.site import Site
from jfddfd._run.call.evaluation import Query
from jfddfd._run.call.program import Inputs, Program, over_rows
from jfddfd._solvers import differences
from jfddfd._solvers.differences import Probes
from jfddfd._solvers.quadratic import dot, or_one
from jfddfd._solvers.region import Region
from jfddfd._space.blocks import Blocks
from jfddfd._space.layout import Layout

# The widest spacing is this share of a coordinate's scale, and the narrowest this power of the dtype's epsilon.
_WIDEST, _NARROWEST = 0.02, 0.88
# A lone spacing lies this share of the way between them.
_CENTRAL, _ONE_SIDED = 0.3, 0.5
# The data determines a direction if the residuals change along it by this many times the Jacobian's error.
_MARGIN = 3.0


class Covariance(NamedTuple):
    """With the Jacobian J, whose rows a robust loss has weighted.

    Attributes:
        residuals: One vector.
        jacobian: J, with a column for each coordinate.
        inverse: That of J' J, with inf in the row and column of a coordinate that the data does not determine.
        covariance: That times the residuals' variance.
        stderr: The roots of its diagonal.
        gradient: That of the cost.
        active: -1 for a coordinate on its lower bound, 1 for one on its upper bound, and otherwise 0.
        remaining: The length of a further Gauss-Newton step, in standard errors.
        signal: The length of the term that a typical parameter adds to the residuals.
    """

    residuals: Array
    jacobian: Any
    inverse: Array
    covariance: Array
    stderr: Any
    gradient: Array
    active: Array
    remaining: Array
    signal: Array


def shares(spacings: int, evaluations: int, layout: Layout) -> np.ndarray:
    """Of the way from the widest difference step to the narrowest. One that is one-sided must be narrower."""
    lone = _CENTRAL if evaluations > layout.size else _ONE_SIDED
    return (np.linspace(0, 1, spacings) if spacings > 1 else np.array([lone])).astype(layout.dtype)


def measure(program: Program, inputs: Inputs, sites: Site, shares: Array) -> Covariance:
    """At a few sites at a time, since the residuals at all their points would not fit in memory."""

    def one(site: Site) -> Covariance:
        points = _points(inputs, site, shares)
        rows = jax.lax.map(lambda x: site.row(inputs, x), points, batch_size=program.evals_at_once)
        return _estimated(inputs, site, shares, points, rows)

    def each(on_cpu: bool) -> Covariance:
        """On a CPU one at a time is as fast, and rounds the same for any number of problems."""
        numbers = (1 + 2 * program.layout.size * len(shares)) * program.numbers
        at_once = int(np.clip(most_numbers(program.device) // numbers, 1, len(sites.x)))
        return jax.lax.map(one, sites, batch_size=None if on_cpu else at_once)

    return program.by_platform(each) if program.problems else over_rows(one)(sites)


def unknown(program: Program, count: int) -> Covariance:
    """NaN, for so many sites."""
    dim, size = program.layout.size, program.num_residuals
    shapes = (size,), (size, dim), (dim, dim), (dim, dim), (dim,), (dim,), (dim,), (), ()
    return Covariance._make(np.full((count, *shape), np.nan, program.layout.dtype) for shape in shapes)


def query(program: Program, inputs: Inputs, sites: Site, shares: Array, count: Array) -> Query:
    """The first half of `measure` by itself, for one site. Only the first `count` points are wanted."""
    points = over_rows(lambda site: _points(inputs, site, shares))(sites)
    x = program.layout.convert(points, program.layout.joined())
    return Query(x, count[None], jnp.zeros((1, 2), jnp.uint32))


def from_reply(program: Program, inputs: Inputs, sites: Site, shares: Array, x: Blocks, rows: Array) -> Covariance:
    points = program.layout.joined().convert(x, program.layout)
    return over_rows(lambda site, *own: _estimated(inputs, site, shares, *own))(sites, points, rows)


def _points(inputs: Inputs, site: Site, shares: Array) -> Array:
    """The site, and its central differences at a step for each of `shares`, from 0 for the widest to 1."""
    region, space = site.region(inputs), inputs.space.within(inputs.space.layout.joined())

    def around(spacing: Array) -> Array:
        probes = _probes(site.x, differences.ends(site.x, spacing, region, space), spacing)
        return probes.at(np.arange(1, 2 * len(site.x) + 1, dtype=np.int32))

    points = jax.vmap(around)(_spacings(site.x, region, shares, space.layout.eps))
    return jnp.concatenate([site.x[None], jax.lax.collapse(points, 0, 2)])


def _probes(x: Array, ends: Array, spacing: Any) -> Probes:
    count = jnp.int32(len(ends))
    return Probes(x=x, ends=ends, spacing=spacing, first=0, count=count, total=count)


def _estimated(inputs: Inputs, site: Site, shares: Array, points: Array, rows: Array) -> Covariance:
    dim, region = len(site.x), site.region(inputs)
    residuals, others = rows[0, 1:].astype(points.dtype), rows[1:, 1:].astype(points.dtype)

    def slopes_at(points: Array, rows: Array) -> Array:
        ends = jnp.diagonal(points.reshape(2, dim, dim), axis1=1, axis2=2).ravel()
        return differences.derivatives(_probes(site.x, ends, None), rows - residuals[None], jnp.ones_like(site.x))[0]

    by_spacing = jax.vmap(slopes_at)(*(each.reshape(len(shares), 2 * dim, -1) for each in (points[1:], others)))
    slopes, error = _most_consistent(by_spacing)
    invert = functools.partial(_inverse, error=error, is_free=region.lower < region.upper)
    return summary(inputs, site, residuals, slopes.T, invert)


def summary(
    inputs: Inputs, site: Site, residuals: Array, slopes: Array, invert: Callable[[Array], Array]
) -> Covariance:
    """`invert` gives the inverse of J' J, for columns of J whose largest entry is 1. No square then underflows.

    A coordinate that equal bounds hold has no error. Without more residuals than others, those have no bound.
    """
    assert inputs.loss is not None
    region, (pulls, weights) = site.region(inputs), inputs.loss.weights(residuals)
    jacobian = weights[:, None] * slopes
    units = jax.lax.stop_gradient(1 / or_one(jnp.max(jnp.abs(jacobian), axis=0)))
    inverse = invert(jacobian * units[None])

    is_free = region.lower < region.upper
    freedom = (inputs.observations.count - jnp.sum(is_free, dtype=jnp.int32)).astype(residuals.dtype)
    variance = 2 * inputs.loss.cost(residuals) / jnp.maximum(freedom, 1)
    is_unknown = jnp.isinf(inverse) | ((freedom < 1) & is_free[:, None] & is_free[None])
    covariance = jnp.where(is_unknown, jnp.inf, variance * jnp.where(is_unknown, 0, inverse))
    stderr = units * jnp.where(is_free, jnp.sqrt(jnp.where(is_free, jnp.diagonal(covariance), 1)), 0)

    gradient = jax.lax.stop_gradient(dot(pulls * residuals, slopes))
    active = (site.x >= region.upper).astype(gradient.dtype) - (site.x <= region.lower).astype(gradient.dtype)
    free_gradient = units * jnp.where(active * gradient < 0, 0, gradient)
    remaining = _remaining(*jax.lax.stop_gradient((site.x / units, free_gradient, inverse, variance)))
    terms = jnp.abs(site.x) / units * jnp.linalg.norm(slopes * units[None], axis=0)
    signal = jax.lax.stop_gradient(jnp.sort(terms)[(len(terms) - 1) // 2])
    inverse, covariance = (units[:, None] * each * units[None] for each in (inverse, covariance))
    return Covariance(residuals, jacobian, inverse, covariance, stderr, gradient, active, remaining, signal)


def _remaining(x: Array, gradient: Array, inverse: Array, variance: Array) -> Array:
    """0 if the step would change only the last half of the point's digits, and NaN if the data does not tell."""
    step = dot(inverse, gradient)
    is_negligible = jnp.all(jnp.abs(step) <= float(jnp.finfo(x.dtype).eps) ** 0.5 * jnp.abs(x))
    return jnp.where(is_negligible, 0, jnp.sqrt(jnp.abs(dot(gradient, step)) / variance))


def _spacings(x: Array, region: Region, shares: Array, eps: Any) -> Array:
    """In units of `sigma`. The residuals may bend on the scale of the point, or on that of `sigma`."""
    size = jnp.abs(x) / region.sigma
    widest = _WIDEST * jnp.minimum(jnp.maximum(size, 1), (region.upper - region.lower) / region.sigma)
    narrowest = eps**_NARROWEST * jnp.maximum(size, eps ** (1 / 4))
    return widest[None] ** (1 - shares[:, None]) * jnp.minimum(narrowest, widest)[None] ** shares[:, None]


def _most_consistent(by_spacing: Array) -> tuple[Array, Array]:
    """For each coordinate, the slopes that agree best with the next wider step's, and that share as their error.

    Wide differences miss a bend and narrow ones drown in noise, and only the values can tell where neither happens.
    """
    eps = float(jnp.finfo(by_spacing.dtype).eps)
    if len(by_spacing) == 1:
        return by_spacing[0], jnp.full(by_spacing.shape[1], eps**0.5, by_spacing.dtype)
    unit = or_one(jnp.max(jnp.abs(by_spacing[1:]), axis=2, keepdims=True))
    gaps = jnp.linalg.norm(jnp.diff(by_spacing, axis=0) / unit, axis=2) / jnp.linalg.norm(by_spacing[1:] / unit, axis=2)
    gaps = jnp.where(gaps < 1, gaps, 1)
    chosen = jax.lax.argmin(gaps, 0, jnp.int32)
    slopes = jnp.take_along_axis(by_spacing[1:], chosen[None, :, None], axis=0)[0]
    return slopes, jnp.min(gaps, axis=0) + 4 * eps


def _inverse(jacobian: Array, error: Array, is_free: Array) -> Array:
    """From the singular values of the columns at unit length, each of which is off by its `error`."""
    dim = jacobian.shape[1]
    lengths = or_one(jnp.linalg.norm(jacobian, axis=0))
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
