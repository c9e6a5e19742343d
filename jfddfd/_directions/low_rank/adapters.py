"""Products that are larger than their operands, such as an adapter's A @ B. They become unformed weights."""

import math
from typing import Any

import jax.numpy as jnp
from jax.extend.core import JaxprEqn

from jfddfd._directions.low_rank.equation import operand_types, precision, product_labels, result_type, wide_product
from jfddfd._directions.low_rank.factor import Labelled, contract, labelled, spread, varies
from jfddfd._directions.low_rank.products import with_outer
from jfddfd._directions.low_rank.shifted import factor_dtype
from jfddfd._directions.low_rank.values import (
    FLOATS,
    Outer,
    Scaled,
    Weight,
    array_of,
    is_frozen,
    may_be_activation,
    names_in,
    size,
)

# A product over more entries than this, of operands that differ between samples, is a layer and not an adapter.
_MOST_RANK = 64
_RANK = -3


def _is_expandable(value: Any, summed: tuple[int, ...]) -> bool:
    """Whether it is one shared matrix, plus outer products of which one factor alone meets the other operand."""
    if not isinstance(value, Weight):
        return is_frozen(value)
    splits = all(any(not _meets(factor, summed) for factor in outer) for outer in value.outers)
    return splits and [len(term.scales) for term in value.shared] == [0]


def _meets(factor: Any, summed: tuple[int, ...]) -> bool:
    return any(varies(factor, axis) for axis in summed)


def _expanded(eqn: JaxprEqn, *operands: Any) -> tuple[Scaled, list[Outer]]:
    """(A + a) @ (B + b) is A @ B, which all samples share, plus a @ (B + b), plus A @ b."""
    *labels, output = product_labels(eqn)
    dtype, keep = factor_dtype(result_type(eqn).dtype), [_RANK, *output]
    matrices = [each.shared[0].matrix if isinstance(each, Weight) else jnp.asarray(each.array) for each in operands]
    shifts = [each.outers if isinstance(each, Weight) else () for each in operands]

    def through(outer: Outer, side: int, others: tuple[Outer, ...]) -> Outer:
        summed = eqn.params["dimension_numbers"][0][side]
        free, inner = sorted(outer, key=lambda factor: _meets(factor, summed))
        x = labelled(spread(inner, operands[side].shape, summed).astype(dtype), _RANK, labels[side])
        matrix = Labelled(matrices[1 - side].astype(dtype), labels[1 - side])
        product = contract(x, matrix, keep, precision(eqn)).aligned(keep)
        for other in others:
            product += with_outer(x, other, labels[1 - side], keep, precision(eqn))
        return Outer(labelled(free.astype(dtype), _RANK, labels[side]).aligned(keep), product)

    types = operand_types(eqn)
    narrow = [matrix.astype(each.dtype) for matrix, each in zip(matrices, types, strict=True)]
    outers = [*(through(outer, 0, shifts[1]) for outer in shifts[0]), *(through(outer, 1, ()) for outer in shifts[1])]
    return Scaled(wide_product(eqn, narrow, dtype)), outers


def _as_factors(eqn: JaxprEqn, *operands: Any) -> Outer:
    """The operands themselves, with the summed axes as their rank."""
    *labels, output = product_labels(eqn)
    summed = [label for label in labels[0] if label not in output]

    def factor(operand: Any, own: list[int]) -> Any:
        array = jnp.asarray(array_of(operand)).astype(factor_dtype(result_type(eqn).dtype))
        aligned = Labelled(array, own).aligned([*summed, *output])
        return aligned.reshape(-1, *aligned.shape[len(summed) :])

    return Outer(*map(factor, operands, labels))


def dot(eqn: JaxprEqn, a: Any, b: Any) -> Weight | None:
    result, summed = result_type(eqn), eqn.params["dimension_numbers"][0]
    types = operand_types(eqn)
    if size(result) <= size(a) + size(b) or any(each.dtype not in FLOATS for each in (*types, result)):
        return None
    empty = Weight((), (), result.shape, result.dtype, names_in([a, b]))
    if all(map(_is_expandable, (a, b), summed)):
        shared, outers = _expanded(eqn, a, b)
        return empty.changed(shared=(shared,), outers=tuple(outers))
    has_activation = any(may_be_activation(each) and not isinstance(each, Weight) for each in (a, b))
    is_layer = has_activation and not is_frozen(a) and not is_frozen(b)
    if is_layer or math.prod(types[0].shape[axis] for axis in summed[0]) > _MOST_RANK:
        return None
    return empty.changed(outers=(_as_factors(eqn, a, b),))
