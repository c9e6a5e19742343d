"""Products that are larger than their operands, such as an adapter's A @ B. They become unformed weights."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn

from jfddfd._directions.low_rank.equation import operand_types, precision, product_labels, result_type, wide_product
from jfddfd._directions.low_rank.factor import Labelled, contract, joint_size, labelled, spread, varies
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


class _Terms(NamedTuple):
    """A product, as a sum. All samples share the left factors of `half_shared`."""

    outers: tuple[Outer, ...]
    shared: tuple[Scaled, ...] = ()
    half_shared: tuple[Outer, ...] = ()


def _is_shifted(value: Any) -> bool:
    """Whether it is one shared matrix plus outer products."""
    return isinstance(value, Weight) and [len(term.scales) for term in value.shared] == [0]


def _is_expandable(value: Any, summed: tuple[int, ...]) -> bool:
    """Whether it is frozen, or shifted by outer products of which one factor alone meets the other operand."""
    if not _is_shifted(value):
        return is_frozen(value)
    return all(any(not _meets(factor, summed) for factor in outer) for outer in value.outers)


def _meets(factor: Any, summed: tuple[int, ...]) -> bool:
    return any(varies(factor, axis) for axis in summed)


def _expanded(eqn: JaxprEqn, *operands: Any) -> _Terms:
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
    return _Terms(tuple(outers), shared=(Scaled(wide_product(eqn, narrow, dtype)),))


def _by_rank(eqn: JaxprEqn, factor: Array, side: int) -> Array:
    """A factor of one operand, with the axes of the rank, of the sum and of the result."""
    *labels, output = product_labels(eqn)
    summed = [label for label in labels[0] if label not in output]
    wide = jnp.asarray(factor).astype(factor_dtype(result_type(eqn).dtype))
    return labelled(wide, _RANK, labels[side]).aligned([_RANK, *summed, *output])


def _summed_as_rank(eqn: JaxprEqn, *factors: Array) -> Outer:
    axes = len(result_type(eqn).shape)
    ranks = np.broadcast_shapes(*(factor.shape[:-axes] for factor in factors))
    full = (jnp.broadcast_to(factor, (*ranks, *factor.shape[-axes:])) for factor in factors)
    return Outer(*(jax.lax.collapse(factor, 0, len(ranks)) for factor in full))


def _as_factors(eqn: JaxprEqn, *operands: Any) -> _Terms:
    """The operands themselves, with the summed axes as their rank."""
    factors = (_by_rank(eqn, array_of(operand)[None], side) for side, operand in enumerate(operands))
    return _Terms((_summed_as_rank(eqn, *factors),))


def _regrouped(side: int, eqn: JaxprEqn, *operands: Any) -> _Terms:
    """(A + u * v) @ b is A @ b + u @ (v * b). Heads in a stack of layers leave both axes of an adapter to u."""
    shifted, other = operands[side], _by_rank(eqn, array_of(operands[1 - side])[None], 1 - side)

    def of_shift(shift: Outer) -> Outer:
        v, u = sorted((_by_rank(eqn, factor, side) for factor in shift), key=lambda factor: joint_size(factor, other))
        return _summed_as_rank(eqn, u, v * other)

    base = _summed_as_rank(eqn, _by_rank(eqn, shifted.shared[0].matrix[None], side), other)
    return _Terms(tuple(map(of_shift, shifted.outers)), half_shared=(base,))


def _numbers_per_sample(form: Callable[[], _Terms]) -> int:
    terms = jax.eval_shape(form)
    return sum(map(size, jax.tree.leaves((terms.outers, [outer.right for outer in terms.half_shared]))))


def _forms(eqn: JaxprEqn, a: Any, b: Any) -> list[Callable[..., _Terms]]:
    """The ways in which this product can stay unformed."""
    summed = eqn.params["dimension_numbers"][0]
    expansion = [_expanded] if all(map(_is_expandable, (a, b), summed)) else []
    has_activation = any(may_be_activation(each) and not isinstance(each, Weight) for each in (a, b))
    is_layer = has_activation and not is_frozen(a) and not is_frozen(b)
    if is_layer or math.prod(operand_types(eqn)[0].shape[axis] for axis in summed[0]) > _MOST_RANK:
        return expansion
    regroupings = [functools.partial(_regrouped, side) for side, each in enumerate((a, b)) if _is_shifted(each)]
    return [*expansion, _as_factors, *regroupings]


def dot(eqn: JaxprEqn, a: Any, b: Any) -> Weight | None:
    result = result_type(eqn)
    if size(result) <= size(a) + size(b) or any(each.dtype not in FLOATS for each in (*operand_types(eqn), result)):
        return None
    forms = [functools.partial(form, eqn, a, b) for form in _forms(eqn, a, b)]
    if not forms:
        return None
    terms = min(forms, key=_numbers_per_sample)()
    return Weight(terms.shared, terms.half_shared + terms.outers, result.shape, result.dtype, names_in([a, b]))
