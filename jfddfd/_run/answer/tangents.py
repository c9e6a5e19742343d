"""Giving a value a derivative that works in either of JAX's modes, or that is NaN with a warning."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfddfd import _checks
from jfddfd._solvers.branch import anywhere

# `jax.jacrev` or `jax.jacfwd`.
Mode = Callable[..., Any]

_NO_DERIVATIVE = (
    "The point found is no smooth minimum, so its derivative is NaN. The run has not converged, "
    "or the objective has a kink or is flat there."
)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Varied:
    """Some arguments, the tangents of those of their leaves that vary, and the places of these among all."""

    given: Any
    tangents: list[Array]
    places: tuple[int, ...] = dataclasses.field(metadata={"static": True})

    @property
    def primals(self) -> list[Array]:
        leaves = jax.tree.leaves(self.given)
        return [leaves[place] for place in self.places]

    def arguments(self, primals: list[Array]) -> Any:
        """With these in place of the leaves that vary."""
        treedef: Any
        leaves, treedef = jax.tree.flatten(self.given)
        by_place = dict(zip(self.places, primals, strict=True))
        return treedef.unflatten([by_place.get(place, leaf) for place, leaf in enumerate(leaves)])

    def only_if(self, exists: Array, linear: Callable[[list[Array]], Any]) -> Any:
        """`linear(tangents)` if the derivative exists, and otherwise NaN wherever it is asked for.

        The selections keep a NaN within `linear` from reaching the gradient of a problem beside this one.
        """
        result = linear([jnp.where(exists, tangent, 0) for tangent in self.tangents])
        total = sum((_generic_sum(tangent) for tangent in self.tangents), jnp.zeros((), np.float32))

        def one(leaf: Array) -> Array:
            undefined = _nan_unless_zero(jnp.broadcast_to(jnp.where(exists, 0, total), leaf.shape), exists)
            return jnp.where(exists, leaf, undefined.astype(leaf.dtype))

        return jax.tree.map(one, result)


def with_tangent(value: Any, arguments: Any, tangent: Callable[[Any, Varied], Any]) -> Any:
    """`value`, whose derivative is `tangent(value, varied)`. That can be differentiated again."""

    @jax.custom_jvp
    def known(value: Any, arguments: Any) -> Any:
        return value

    # An argument that does not vary is left out, where a tangent of 0 would turn an infinite slope into NaN.
    @functools.partial(known.defjvp, symbolic_zeros=True)
    def rule(primals: Any, tangents: Any) -> tuple[Any, Any]:
        value = known(*primals)
        varying = {place: each for place, each in enumerate(jax.tree.leaves(tangents[1])) if _varies(each)}
        return value, tangent(value, Varied(primals[1], list(varying.values()), tuple(varying)))

    return known(value, arguments)


def first_possible(attempt: Callable[..., Any], *choices: tuple[Mode | None, ...]) -> Any:
    """`attempt(*modes)` with the first modes that JAX allows. It cannot reverse a `while_loop`, for example."""
    for modes in choices[:-1]:
        with contextlib.suppress(TypeError, ValueError, NotImplementedError):
            return attempt(*modes)
    return attempt(*choices[-1])


def applied(jacobians: list[Array], tangents: list[Array], like: Array) -> Array:
    """The sum of the products of each Jacobian of `like` with its tangent."""
    products = [
        jnp.tensordot(jacobian, tangent.astype(jacobian.dtype), tangent.ndim, precision="highest").real
        for jacobian, tangent in zip(jacobians, tangents, strict=True)
    ]
    return sum((product.astype(like.dtype) for product in products), jnp.zeros_like(like))


def _varies(tangent: Any) -> bool:
    return (
        not isinstance(tangent, jax.custom_derivatives.SymbolicZero) and jax.typeof(tangent).dtype != jax.dtypes.float0
    )


def _generic_sum(tangent: Array) -> Array:
    """With weights that no usual tangent cancels."""
    weights = 2 + jnp.sin(jnp.arange(tangent.size, dtype=np.float32)).reshape(tangent.shape)
    return jnp.sum(weights * tangent.real.astype(np.float32))


def _nan_unless_zero(tangent: Array, exists: Array) -> Array:
    """As a linear solve, so that it does the same to a cotangent. A product with NaN would spoil a 0 too."""

    def solve(_: Any, tangent: Array) -> Array:
        is_asked = (tangent != 0) & ~exists
        nan = jax.lax.cond(anywhere(jnp.any(is_asked)), _nan_with_warning, lambda: jnp.zeros((), np.float32))
        return jnp.where(is_asked, nan, 0)

    return jax.lax.custom_linear_solve(lambda tangent: tangent, tangent, solve, symmetric=True)


def _nan_with_warning() -> Array:
    return jax.pure_callback(_warn, jax.ShapeDtypeStruct((), np.float32))


def _warn() -> np.floating:
    _checks.warn(_NO_DERIVATIVE)
    return np.float32(np.nan)
