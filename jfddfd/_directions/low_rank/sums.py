"""Sums of a weight's entries, or of their squares, along any axes: means, norms and weight decay."""

import functools
import itertools
import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn

from jfddfd._directions.low_rank.equation import result_type
from jfddfd._directions.low_rank.factor import Labelled, labelled, spread
from jfddfd._directions.low_rank.shifted import factor_dtype
from jfddfd._directions.low_rank.values import Outer, Scaled, Squared, Weight, derived, size


def _summed(terms: tuple[Scaled | Outer, ...], weight: Weight, kept: list[int]) -> Array:
    """The product of the terms, summed over all other axes."""
    axes, dtype = list(range(len(weight.shape))), factor_dtype(weight.dtype)
    operands = []
    for rank, term in enumerate(terms, start=len(axes)):
        factors = term.scales if isinstance(term, Scaled) else term
        operands += [labelled(factor, rank, axes) for factor in factors]
    matrices = [term.matrix.astype(dtype) for term in terms if isinstance(term, Scaled)]
    if matrices:  # They meet first, because all samples share their product.
        operands.append(Labelled(math.prod(matrices[1:], start=matrices[0]), axes))
    present = {label for operand in operands for label in operand.labels}
    repeats = math.prod(weight.shape[axis] for axis in axes if axis not in present and axis not in kept)
    output = [axis for axis in kept if axis in present]
    total = jnp.einsum(*itertools.chain(*operands), output, precision="highest")
    return float(repeats) * Labelled(total, output).aligned(kept)


def _of_squares(weight: Weight, kept: list[int]) -> Array:
    """|W + S|^2 = |W|^2 + 2 <W, S> + |S|^2, for any number of terms."""
    pairs = itertools.combinations_with_replacement(weight.terms, 2)
    parts = [(1 if first is second else 2) * _summed((first, second), weight, kept) for first, second in pairs]
    return jnp.maximum(sum(reversed(parts)), 0)  # The small parts first.


def _of_stack(weight: Weight, axes: tuple[int, ...], shape: tuple[int, ...]) -> Weight:
    """The sum of a few weights, whose ranks add."""

    def in_rank(factor: Array) -> Array:
        leading = jnp.moveaxis(spread(factor, weight.shape, axes), [1 + axis for axis in axes], range(len(axes)))
        return lax.collapse(leading, 0, len(axes) + 1)

    return weight.map(lambda matrix: matrix.sum(axes), in_rank, shape)


def reduce_sum(eqn: JaxprEqn, value: Any) -> Any:
    result, axes = result_type(eqn), tuple(eqn.params["axes"])
    if not isinstance(value, Weight | Squared):
        return None
    kept = [axis for axis in range(len(value.shape)) if axis not in axes]
    is_stack = (size(value) // size(result)) ** 2 < size(result)
    if isinstance(value, Squared):
        total = _of_squares(value.weight, kept)
    elif is_stack and not any(term.scales for term in value.shared):
        return _of_stack(value, axes, result.shape)
    elif value.may_cancel:
        return None
    else:
        total = functools.reduce(jnp.add, (_summed((term,), value, kept) for term in value.terms))
    return derived(jnp.broadcast_to(total, result.shape).astype(result.dtype), value.names, "reduce_sum")
