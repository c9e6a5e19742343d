"""Products with a weight: one with each matrix that all samples share, and a small one with each factor."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.extend.core import JaxprEqn

from jfddfd._directions.low_rank import report
from jfddfd._directions.low_rank.arithmetic import scaled_dtype
from jfddfd._directions.low_rank.equation import precision, product_labels, result_type, wide_product
from jfddfd._directions.low_rank.factor import Labelled, contract, labelled
from jfddfd._directions.low_rank.shifted import factor_dtype
from jfddfd._directions.low_rank.values import (
    FLOATS,
    Outer,
    Scaled,
    Weight,
    array_of,
    derived,
    is_frozen,
    may_be_activation,
    names_in,
    size,
)

# Labels beside those of a product's own axes.
_RANK, _GATE = -1, -2

# From a scale: whether it multiplies the input, rather than the result, and the scale with the axes of that.
Placing = Callable[[Array], tuple[bool, Array]]


def with_shared(eqn: JaxprEqn, x: Array, term: Scaled, side: int, place: Placing) -> Array:
    """x @ (W * rows * columns) is ((x * rows) @ W) * columns. The weight is operand number `side`."""
    wide = factor_dtype(result_type(eqn).dtype)
    own: Any = eqn.invars[side].aval
    dtype = scaled_dtype(own.dtype) if term.scales else own.dtype
    placed = list(map(place, term.scales))
    for scale in (scale for is_before, scale in placed if is_before):
        x = x.astype(scale.dtype) * scale
    x, matrix = x.astype(dtype) if term.scales else x, term.matrix.astype(dtype)
    product = wide_product(eqn, (x, matrix) if side else (matrix, x), wide)
    return functools.reduce(operator.mul, (scale.astype(wide) for is_before, scale in placed if not is_before), product)


def with_outer(x: Labelled, outer: Outer, labels: list[int], output: list[int], precision: Any) -> Array:
    """x @ (left @ right.T) is (x @ left) @ right.T. The result has length 1 along axes where it is constant."""
    factors = (labelled(factor.astype(x.array.dtype), _RANK, labels) for factor in outer)
    inner, last = sorted(factors, key=lambda factor: factor.size_along(lambda label: label not in x.labels))
    middle = contract(x, inner, {*output, *last.labels}, precision)
    return contract(middle, last, output, precision).aligned(output)


def _with_gates(eqn: JaxprEqn, x: Labelled, weight: Weight, labels: list[int], output: list[int]) -> Array:
    """The gates of a recurrent cell get an axis of their own, which spares the zeros that pad their factors."""
    assert weight.gates is not None
    axis, outer = weight.gates
    place, count = output.index(labels[axis]), outer.left.shape[1 + axis]
    shape = list(result_type(eqn).shape)
    shape[place : place + 1] = count, shape[place] // count
    labels = [*labels[:axis], _GATE, *labels[axis:]]
    output = [*output[:place], _GATE, *output[place:]]
    shift = with_outer(x, outer, labels, output, precision(eqn))
    return jnp.broadcast_to(shift, shape).reshape(result_type(eqn).shape)


def total(eqn: JaxprEqn, parts: list[Array]) -> Array:
    result = result_type(eqn)
    return jnp.broadcast_to(functools.reduce(operator.add, parts), result.shape).astype(result.dtype)


def dot(eqn: JaxprEqn, *operands: Any) -> Any:
    def claim(side: int) -> tuple[bool, int]:
        """A trained matrix is surely the weight. Anything else that is unformed may be an activation."""
        return isinstance(operands[side], Weight) and operands[side].is_leaf, size(operands[side])

    side = max((1, 0), key=claim)
    weight, other, result = operands[side], operands[1 - side], result_type(eqn)
    if not isinstance(weight, Weight) or result.dtype not in FLOATS:
        return None
    *of_operands, output = product_labels(eqn)
    of_weight, of_x = of_operands[side], of_operands[1 - side]

    def is_along(scale: Array, labels: list[int]) -> bool:
        return {*labelled(scale, _RANK, of_weight).labels} <= {_RANK, *labels}

    def place(scale: Array) -> tuple[bool, Array]:
        is_before = not is_along(scale, output)
        return is_before, labelled(scale, _RANK, of_weight).aligned([_RANK, *(of_x if is_before else output)])[0]

    if not all(is_along(scale, output) or is_along(scale, of_x) for term in weight.shared for scale in term.scales):
        return None
    x = jnp.asarray(array_of(report.fall_back(other, "dot_general with another weight", size(result) - 1)))
    parts = [with_shared(eqn, x, term, side, place) for term in weight.shared]
    wide = Labelled(x.astype(factor_dtype(result.dtype)), of_x)
    if weight.gates is not None and of_weight[weight.gates[0]] not in of_x:
        parts.append(_with_gates(eqn, wide, weight, of_weight, output))
    else:
        parts += [with_outer(wide, outer, of_weight, output, precision(eqn)) for outer in weight.outers]
    is_layer = is_frozen(other) or may_be_activation(other)
    return derived(total(eqn, parts), () if is_layer else names_in(operands))
