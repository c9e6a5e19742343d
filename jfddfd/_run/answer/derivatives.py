"""Derivatives of the answer, by the implicit function theorem: the gradient at a minimum stays 0 as the data changes.

The search itself is never differentiated. Coordinates on a bound follow the bound, and integers stay put.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfddfd import _checks
from jfddfd._run.answer import covariance
from jfddfd._run.answer.covariance import Covariance
from jfddfd._run.answer.site import Site
from jfddfd._run.call.program import Inputs
from jfddfd._solvers.quadratic import dot, or_one
from jfddfd._space.leaves import is_inexact, split

# A point counts as a minimum, or as lying on a bound, to within this many `sigma`.
_NEAR = 0.01

# From a function of the arguments, its derivative along their tangents.
Along = Callable[[Callable[[Any], Any]], Any]


class Conditions(NamedTuple):
    """What is known before any derivative is taken.

    Attributes:
        is_masked: Which coordinates no optimizer moves.
        obstacle: What stands in the way of a derivative, if anything does.
    """

    is_masked: np.ndarray
    obstacle: str | None


def with_tangent(value: Any, arguments: Any, tangent: Callable[[Any, Any, Along], Any]) -> Any:
    """`value`, whose derivative is `tangent(value, arguments, along)`. That can be differentiated again."""
    skeleton, traced = split(arguments, _checks.is_traced)

    @jax.custom_jvp
    def known(value: Any, traced: list[Any]) -> Any:
        return value

    # An argument that does not vary is left out, where a tangent of 0 would turn an infinite slope into NaN.
    @functools.partial(known.defjvp, symbolic_zeros=True)
    def rule(primals: Any, tangents: Any) -> tuple[Any, Any]:
        value, traced = known(*primals), primals[1]
        zero = jax.custom_derivatives.SymbolicZero
        varied = {index: each for index, each in enumerate(tangents[1]) if not isinstance(each, zero)}

        def along(function: Callable[[Any], Any]) -> Any:
            def of_varied(own: dict[int, Any]) -> Any:
                return function(skeleton.fill([own.get(index, leaf) for index, leaf in enumerate(traced)]))

            return jax.jvp(of_varied, ({index: traced[index] for index in varied},), (varied,))[1]

        return value, tangent(value, skeleton.fill(traced), along)

    return known(value, traced)


def minima(conditions: Conditions, inputs: Inputs, sites: Site, starts: Array, values: Array) -> tuple[Array, Array]:
    """The sites' points and their values, with derivatives. All have a leading axis."""

    def tangents(found: tuple[Array, Array], arguments: Any, along: Along) -> tuple[Array, Array]:
        if conditions.obstacle is not None:
            raise NotImplementedError(
                f"The answer has no derivative here, because of {conditions.obstacle}. "
                "If you need none, pass what varies through jax.lax.stop_gradient."
            )
        one = functools.partial(_tangent, conditions.is_masked, arguments, along)
        shifts, changes, is_minimum = jax.vmap(one)(*found, jnp.arange(len(values), dtype=jnp.int32))
        if not _checks.is_traced(is_minimum) and not np.all(is_minimum):
            _checks.warn(
                "The point found is no smooth minimum, so its derivative is NaN. The run has not converged, "
                "or the objective has a kink or is flat there."
            )
        return shifts, changes

    return with_tangent((sites.x, values), (inputs, sites, starts), tangents)


def _tangent(
    is_masked: np.ndarray, arguments: Any, along: Along, x: Array, value: Array, index: Array
) -> tuple[Array, Array, Array]:
    """At one site: those of the point and of the value, and whether it is an isolated minimum."""
    inputs, sites, _ = arguments
    site = jax.tree.map(lambda rows: jnp.asarray(rows)[index], sites)
    region = site.region(inputs)

    def objective(x: Array, inputs: Inputs) -> Array:
        return site.row(inputs, x)[0].astype(value.dtype)

    # Forward mode passes through loops of any kind.
    gradient_at = jax.jacfwd(objective)
    gradient, hessian = gradient_at(x, inputs), jax.jacfwd(gradient_at)(x, inputs)
    reach = jnp.minimum(jnp.abs(gradient / jnp.diagonal(hessian)), _NEAR * region.sigma)
    is_low = (x <= region.lower) | ((gradient > 0) & (x - region.lower <= reach))
    is_high = (x >= region.upper) | ((gradient < 0) & (region.upper - x <= reach))
    is_integer = inputs.space.is_integer
    is_free = ~(is_low | is_high | is_integer | is_masked)

    def placed(arguments: Any) -> Array:
        """The point, of which only the coordinates that are held can vary."""
        inputs, _, starts = arguments
        box = site.region(inputs)
        held = jnp.where(is_masked, starts[index], jnp.where(is_low, box.lower, box.upper))
        return jnp.where(is_free | is_integer, x, held)

    solve = _newton(hessian, is_free)
    is_minimum = _is_minimum(solve(gradient, float(jnp.finfo(x.dtype).eps)), x, region.sigma)
    shift = along(placed) - solve(along(lambda arguments: gradient_at(placed(arguments), arguments[0])), 0.0)
    change = along(lambda arguments: objective(placed(arguments), arguments[0]))
    is_isolated = is_minimum & jnp.all(jnp.isfinite(solve(jnp.ones_like(x), 0.0)))

    # Reverse mode sees a NaN only as a factor of the tangents, on which a derivative of 0 does not depend.
    everything = along(lambda arguments: _total(arguments[0].of(site.problem).objective, x.dtype))
    shift += jnp.where(is_isolated, 0, jnp.nan).astype(x.dtype) * everything
    change += (jnp.where(is_minimum, 0, jnp.nan).astype(x.dtype) * everything).astype(value.dtype)
    return shift, change, is_isolated


def _total(tree: Any, dtype: Any) -> Array:
    floats = [leaf for leaf in jax.tree.leaves(tree) if _checks.is_traced(leaf) and is_inexact(leaf)]
    return sum((jnp.sum(leaf).real.astype(dtype) for leaf in floats), jnp.zeros((), dtype))


def _newton(hessian: Array, is_free: Array) -> Callable[[Array, float], Array]:
    """From a gradient and a damping, the Newton step of the free coordinates, without its minus sign."""
    scales = jnp.where(is_free, jax.lax.rsqrt(or_one(jnp.abs(jnp.diagonal(hessian)))), 0)
    scaled = scales[:, None] * jnp.where(is_free[:, None] & is_free[None], hessian, 0) * scales[None]

    def solve(gradient: Array, damping: float) -> Array:
        matrix = scaled + jnp.diag(jnp.where(is_free, 4 * damping, 1).astype(scaled.dtype))
        return scales * jnp.linalg.solve(matrix, scales * jnp.where(is_free, gradient, 0))

    return solve


def _is_minimum(step: Array, x: Array, sigma: Array) -> Array:
    return jnp.all(jnp.abs(step) <= _NEAR * sigma + float(jnp.finfo(x.dtype).eps) ** 0.5 * jnp.abs(x))


def fit_covariance(inputs: Inputs, sites: Site, measured: Covariance) -> Covariance:
    """With derivatives, for sites whose points have theirs."""

    def tangent(measured: Covariance, arguments: Any, along: Along) -> Covariance:
        return along(lambda arguments: _exact_covariance(*arguments))

    return jax.vmap(lambda site, own: with_tangent(own, (inputs, site), tangent))(sites, measured)


def _exact_covariance(inputs: Inputs, site: Site) -> Covariance:
    def residuals_at(x: Array) -> Array:
        return site.row(inputs, x)[1:].astype(x.dtype)

    assert inputs.loss is not None
    region, residuals = site.region(inputs), residuals_at(site.x)
    is_free = region.lower < region.upper
    jacobian = inputs.loss.weights(residuals)[:, None] * jnp.where(is_free[None], jax.jacfwd(residuals_at)(site.x), 0)
    inverse = jnp.linalg.inv(dot(jacobian.T, jacobian) + jnp.diag(~is_free).astype(jacobian.dtype))
    return covariance.summary(inputs, residuals, jacobian, jnp.where(is_free[None], inverse, 0), region)
