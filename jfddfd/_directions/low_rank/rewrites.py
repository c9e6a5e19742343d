"""Operations that are written again in others, which the rules can follow."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.extend.core import JaxprEqn

from jfddfd._directions.low_rank.equation import operand_types, product_labels, result_type
from jfddfd._directions.low_rank.factor import Labelled


def _entrywise(eqn: JaxprEqn) -> Callable[..., Array] | None:
    """A `dot_general` that sums over nothing, as `einsum("ij,j->ij")` makes."""
    if eqn.params["dimension_numbers"][0][0]:
        return None
    first, second, output = product_labels(eqn)
    dtype = result_type(eqn).dtype

    def product(a: Array, b: Array) -> Array:
        return Labelled(a.astype(dtype), first).aligned(output) * Labelled(b.astype(dtype), second).aligned(output)

    return product


def _ragged(eqn: JaxprEqn) -> Callable[..., Array] | None:
    """`lax.ragged_dot`, as JAX writes it for a CPU: each expert sees all rows, with zeros for those of the others.

    JAX cannot vmap the operation itself unless each sample has its own copy of the experts.
    """
    numbers = eqn.params["ragged_dot_dimension_numbers"]
    (summed, batch), types = numbers.dot_dimension_numbers, operand_types(eqn)
    axes = [*summed, *batch, numbers.lhs_ragged_dimensions, numbers.rhs_group_dimensions]
    is_plain = list(map(tuple, axes)) == [(1,), (1,), (), (), (0,), (0,)] and eqn.params["group_offset"] is None
    if not is_plain or [getattr(each, "ndim", 0) for each in types] != [2, 3, 1]:
        return None
    options = {"precision": eqn.params["precision"], "preferred_element_type": result_type(eqn).dtype}

    def product(x: Array, experts: Array, sizes: Array) -> Array:
        ends = jnp.cumsum(sizes)[None]
        rows = jnp.arange(len(x), dtype=ends.dtype)[:, None]
        is_own = (ends - sizes[None] <= rows) & (rows < ends)
        return jnp.tensordot(jnp.where(is_own[:, :, None], x[:, None], 0), experts, 2, **options)

    return product


RULES: dict[str, Callable[[JaxprEqn], Any]] = {"dot_general": _entrywise, "ragged_dot_general": _ragged}
