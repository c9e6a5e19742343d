"""Derivatives of the answer, by the implicit function theorem: the gradient at a minimum stays 0 as the data changes.

The search itself is never differentiated. Coordinates on a bound follow the bound, and integers stay put.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfddfd._objective.tracing import full_precision
from jfddfd._run.answer import covariance
from jfddfd._run.answer.covariance import Covariance
from jfddfd._run.answer.regularity import Scaled, examined
from jfddfd._run.answer.site import Site
from jfddfd._run.answer.tangents import Mode, Varied, applied, first_possible, with_tangent
from jfddfd._run.call.program import Inputs
from jfddfd._solvers.quadratic import dot


class Conditions(NamedTuple):
    """What is known before any derivative is taken.

    Attributes:
        is_masked: Which coordinates no optimizer moves.
        obstacle: What stands in the way of a derivative, if anything does.
    """

    is_masked: np.ndarray
    obstacle: str | None


class Claim(NamedTuple):
    """What a restart says of its answer: its value, its `success`, and whether the final check has passed it."""

    value: Array
    success: Array
    is_checked: Array


class _Arguments(NamedTuple):
    """All that an answer depends on, and what is known of it."""

    inputs: Inputs
    start: Array
    site: Site
    claim: Claim


def minima(conditions: Conditions, inputs: Inputs, sites: Site, starts: Array, claims: Claim) -> tuple[Array, Array]:
    """The sites' points and their values, with derivatives. All have a leading axis."""

    def tangent(found: tuple[Array, Array], varied: Varied) -> tuple[Array, Array]:
        if conditions.obstacle is not None:
            raise NotImplementedError(
                f"The answer has no derivative here, because of {conditions.obstacle}. "
                "If you need none, pass what varies through jax.lax.stop_gradient."
            )
        attempt = functools.partial(_tangents, conditions.is_masked, *found, varied)
        with full_precision():
            return first_possible(attempt, (jax.jacrev, jax.jacrev), (jax.jacrev, jax.jacfwd), (jax.jacfwd, jax.jacfwd))

    def one(site: Site, start: Array, claim: Claim) -> tuple[Array, Array]:
        return with_tangent((site.x, claim.value), _Arguments(inputs.of(site.problem), start, site, claim), tangent)

    return jax.vmap(one)(sites, starts, claims)


@functools.partial(jax.jit, static_argnums=(4, 5))
def _tangents(
    is_masked: Array, x: Array, value: Array, varied: Varied, inner: Mode, outer: Mode
) -> tuple[Array, Array]:
    """Those of the point and of the value. `inner` takes the objective's gradient, and `outer` differentiates that."""
    known = varied.arguments(jax.lax.stop_gradient(varied.primals))
    site, claim, region = known.site, known.claim, known.site.region(known.inputs)
    is_fixed = known.inputs.space.is_integer | is_masked

    def objective(x: Array, inputs: Inputs = known.inputs) -> Array:
        return site.row(inputs, x)[0].astype(x.dtype)

    found = jax.lax.stop_gradient(x)
    point = examined(found, objective, inner(objective), outer(inner(objective)), is_fixed, region)
    held, is_free = point.held, ~(point.held.low | point.held.high | is_fixed)
    is_isolated = point.is_isolated & (claim.success | point.is_close_to(found, known.start))

    def placed(x: Array, arguments: _Arguments) -> Array:
        """With each coordinate that is not free following its bound, or its start."""
        box = site.region(arguments.inputs)
        leader = jnp.where(is_masked, arguments.start, held.placed(jnp.zeros_like(x), box))
        return jnp.where(is_free, x, jax.lax.stop_gradient(x) + (leader - jax.lax.stop_gradient(leader)))

    def conditions(x: Array, primals: list[Array]) -> tuple[Array, Array, Array]:
        arguments = varied.arguments(primals)
        point = placed(x, arguments)
        gradient, value = inner(lambda x: (objective(x, arguments.inputs),) * 2, has_aux=True)(point)
        return point, jnp.where(is_free, gradient, 0), value

    polished = point.x + (x - found)
    (_, follows), (hessian, pulls), (_, changes) = outer(conditions, (0, 1))(polished, varied.primals)
    newton = Scaled.of(jnp.where(is_isolated, hessian, jnp.eye(len(x), dtype=x.dtype)), is_free)

    def shift(tangents: list[Array]) -> Array:
        return applied(follows, tangents, x) - newton.solve(applied(pulls, tangents, x))

    is_stationary = is_isolated | (claim.success & claim.is_checked & point.is_smooth)
    change = varied.only_if(is_stationary, lambda tangents: applied(changes, tangents, value))
    return varied.only_if(is_isolated, shift), change


def fit_covariance(inputs: Inputs, sites: Site, measured: Covariance) -> Covariance:
    """With derivatives, for sites whose points have theirs."""

    def tangent(measured: Covariance, varied: Varied) -> Covariance:
        attempt = functools.partial(_covariance_tangent, measured, varied)
        with full_precision():
            return first_possible(attempt, (jax.jacfwd,), (jax.jacrev,), (None,))

    def one(site: Site, own: Covariance) -> Covariance:
        return with_tangent(own, (inputs.of(site.problem), site), tangent)

    return jax.vmap(one)(sites, measured)


@functools.partial(jax.jit, static_argnums=2)
def _covariance_tangent(measured: Covariance, varied: Varied, mode: Mode | None) -> Covariance:
    """`mode` takes the residuals' Jacobian. Where JAX has none that it can differentiate again, the result is NaN."""
    if mode is None:
        return varied.only_if(jnp.asarray(False), lambda _: jax.tree.map(jnp.zeros_like, measured))

    def along(tangents: list[Array]) -> Covariance:
        return jax.jvp(lambda own: _exact_covariance(mode, *varied.arguments(own)), (varied.primals,), (tangents,))[1]

    return varied.only_if(jnp.all(jnp.isfinite(measured.inverse)), along)


def _exact_covariance(mode: Mode, inputs: Inputs, site: Site) -> Covariance:
    def residuals_at(x: Array) -> tuple[Array, Array]:
        return (site.row(inputs, x)[1:].astype(x.dtype),) * 2

    def invert(jacobian: Array) -> Array:
        inverse = jnp.linalg.inv(dot(jacobian.T, jacobian) + jnp.diag(~is_free).astype(jacobian.dtype))
        return jnp.where(is_free[None], inverse, 0)

    region, (slopes, residuals) = site.region(inputs), mode(residuals_at, has_aux=True)(site.x)
    is_free = region.lower < region.upper
    return covariance.summary(inputs, site, residuals, jnp.where(is_free[None], slopes, 0), invert)
