"""Sums, scalings and casts. They keep a weight unformed, and make one of a frozen matrix and something thin.

A rule takes the equation and its operands. It returns the result, or None if it does not apply.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn

from jfddfd._directions.low_rank.equation import operand_types, result_type
from jfddfd._directions.low_rank.factor import joint_size
from jfddfd._directions.low_rank.shifted import factor_dtype
from jfddfd._directions.low_rank.values import (
    FLOATS,
    Outer,
    Scaled,
    Squared,
    Weight,
    array_of,
    in_widest_dtype,
    is_activation,
    is_frozen,
    names_in,
    size,
)


def as_factor(value: Any, like: Any) -> Array:
    array = jnp.asarray(array_of(value)).astype(factor_dtype(like.dtype))
    return lax.broadcast_to_rank(array, len(like.shape) + 1)


def as_weight(value: Any, like: Any) -> Weight | None:
    """The value, broadcast to the shape of `like`. None if the samples share nothing of it, and it is not thin."""
    empty = Weight((), (), like.shape, like.dtype, names_in([value]))
    if is_frozen(value):
        return empty.changed(shared=(Scaled(jnp.broadcast_to(jnp.asarray(value.array, like.dtype), like.shape)),))
    if size(value) >= size(like):
        return value if isinstance(value, Weight) else None
    if isinstance(value, Weight) and value.is_thin:
        grown = value.map(lambda matrix: jnp.broadcast_to(matrix, like.shape), lambda factor: factor, like.shape)
        return grown.changed(is_leaf=False)
    return empty.changed(outers=(Outer(as_factor(value, like), as_factor(1, like)),))


def _applies(eqn: JaxprEqn, *operands: Any) -> bool:
    """Activations are left as the model wrote them, unless they are thin and meet a whole weight."""
    result = result_type(eqn)
    types = operand_types(eqn)
    if result.dtype not in FLOATS or any(each.dtype != result.dtype for each in types):
        return False
    has_weight = any(isinstance(each, Weight) and size(each) == size(result) for each in operands)
    return has_weight or not any(map(is_activation, operands))


def _merged(shared: list[Scaled]) -> tuple[Scaled, ...]:
    """Matrices without scales are added once, so that they cost one product."""
    matrices = [term.matrix for term in shared if not term.scales]
    scaled = tuple(term for term in shared if term.scales)
    if not matrices:
        return scaled
    return Scaled(functools.reduce(jnp.add, in_widest_dtype(matrices))), *scaled


def _negated(weight: Weight) -> Weight:
    shared = tuple(term._replace(matrix=-term.matrix) for term in weight.shared)
    return weight.changed(shared=shared, outers=tuple(outer._replace(left=-outer.left) for outer in weight.outers))


def _sum(eqn: JaxprEqn, a: Any, b: Any) -> Weight | None:
    result = result_type(eqn)
    whole = [each for each in (a, b) if size(each) == size(result)]
    if not _applies(eqn, a, b) or not all(is_frozen(each) or isinstance(each, Weight) for each in whole):
        return None
    first, second = as_weight(a, result), as_weight(b, result)
    assert first is not None and second is not None
    is_difference = eqn.primitive.name == "sub"
    second = _negated(second) if is_difference else second
    return Weight(
        shared=_merged([*first.shared, *second.shared]),
        outers=first.outers + second.outers,
        shape=result.shape,
        dtype=result.dtype,
        names=names_in([a, b]),
        is_leaf=bool(whole) and all(isinstance(each, Weight) and each.is_leaf for each in whole),
        may_cancel=first.may_cancel or second.may_cancel or (is_difference and not (first.is_leaf or second.is_leaf)),
    )


def _times(weight: Weight, scale: Array, is_shared: bool) -> Weight | None:
    """None if no factor of some outer product can take the scale in, and stay thin."""

    def of_shared(term: Scaled) -> Scaled:
        if is_shared:
            return term._replace(matrix=(term.matrix.astype(scale.dtype) * scale[0]).astype(term.matrix.dtype))
        return term._replace(scales=(*term.scales, scale))

    def by_growth(outer: Outer) -> list[Array]:
        return sorted(outer, key=lambda factor: joint_size(factor, scale) / joint_size(factor))

    pairs = list(map(by_growth, weight.outers))
    if any(joint_size(taker, scale) >= size(weight) for taker, _ in pairs):
        return None
    outers = tuple(Outer(taker * scale, other) for taker, other in pairs)
    return weight.changed(shared=tuple(map(of_shared, weight.shared)), outers=outers)


def _scales(value: Any, result: Any) -> list[Array] | None:
    """The factors of rank 1 whose product is the value."""
    if is_frozen(value) or size(value) < size(result):
        return [as_factor(value, result)]
    if isinstance(value, Weight) and not value.shared and [len(outer.left) for outer in value.outers] == [1]:
        return list(value.outers[0])
    return None


def _scaled(matrix: Any, by: Any, result: Any, divides: bool) -> Weight | None:
    is_whole = size(matrix) == size(result)
    weight = as_weight(matrix, result) if is_whole and (is_frozen(matrix) or isinstance(matrix, Weight)) else None
    scales = _scales(by, result) if weight is not None else None
    if weight is None or scales is None:
        return None
    for scale in scales:
        weight = weight and _times(weight, 1 / scale if divides else scale, is_frozen(by))
    return weight and weight.changed(names=names_in([matrix, by]))


def _product(eqn: JaxprEqn, a: Any, b: Any) -> Weight | Squared | None:
    result, divides = result_type(eqn), eqn.primitive.name == "div"
    if not _applies(eqn, a, b):
        return None
    if a is b and not divides:
        return _squared(eqn, a)
    if max(size(a), size(b)) < size(result):
        right = as_factor(b, result)
        outer = Outer(as_factor(a, result), 1 / right if divides else right)
        return Weight((), (outer,), result.shape, result.dtype, names_in([a, b]))
    return _scaled(a, b, result, divides) or (None if divides else _scaled(b, a, result, divides))


def _squared(eqn: JaxprEqn, value: Any) -> Squared | None:
    """The sum of the squares of a residual is formed: expanded, it would lose its digits."""
    is_square = eqn.params.get("y", 2) == 2
    return Squared(value) if is_square and isinstance(value, Weight) and not value.may_cancel else None


def scaled_dtype(dtype: Any) -> Any:
    """That in which a matrix waits for its scales. Without them it may not fit the range of float16."""
    return jnp.float32 if dtype == jnp.float16 else dtype


def cast(eqn: JaxprEqn, value: Any) -> Weight | Squared | None:
    dtype = eqn.params["new_dtype"]
    if isinstance(value, Squared):
        weight = cast(eqn, value.weight)
        return Squared(weight) if isinstance(weight, Weight) else None
    if not isinstance(value, Weight) or dtype not in FLOATS:
        return None
    weight = value.map(lambda matrix: matrix, lambda factor: factor.astype(factor_dtype(dtype)), value.shape)
    shared = (
        Scaled(matrix.astype(scaled_dtype(dtype) if scales else dtype), scales) for matrix, scales in weight.shared
    )
    return weight.changed(shared=tuple(shared), dtype=dtype)


RULES: dict[str, Callable[..., Any]] = {
    "add": _sum,
    "add_any": _sum,
    "sub": _sum,
    "mul": _product,
    "div": _product,
    "square": _squared,
    "integer_pow": _squared,
    "neg": lambda eqn, value: _negated(value) if isinstance(value, Weight) else None,
    "convert_element_type": cast,
}
