"""`concatenate` and `stack` of weights and frozen matrices."""

import functools
import itertools
import operator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn

from jfddfd._directions.low_rank.arithmetic import as_factor, as_weight
from jfddfd._directions.low_rank.equation import result_type
from jfddfd._directions.low_rank.factor import joint_size, spread, varies
from jfddfd._directions.low_rank.values import Outer, Scaled, Weight, in_widest_dtype, is_frozen, names_in, size


def _with_axis(weight: Weight, axis: int) -> Weight:
    shape = (*weight.shape[:axis], 1, *weight.shape[axis:])
    return weight.map(lambda matrix: matrix.reshape(shape), lambda factor: jnp.expand_dims(factor, 1 + axis), shape)


def _shared(parts: list[Weight], index: int, axis: int) -> Scaled | None:
    """Each part's term with this index, as one matrix with one scale. None if that cannot be thin."""
    terms = [
        part.shared[index] if index < len(part.shared) else Scaled(jnp.zeros(part.shape, part.dtype)) for part in parts
    ]
    scales = [scale for term in terms for scale in term.scales]
    across = [each for each in range(len(parts[0].shape)) if each == axis or any(varies(s, each) for s in scales)]
    if scales and all(length == 1 or each in across for each, length in enumerate(parts[0].shape)):
        return None

    def scale(part: Weight, term: Scaled) -> Array:
        return spread(functools.reduce(operator.mul, term.scales, as_factor(1, part)), part.shape, across)

    matrix = jnp.concatenate(in_widest_dtype([term.matrix for term in terms]), axis)
    return Scaled(matrix, (jnp.concatenate(list(map(scale, parts, terms)), 1 + axis),) if scales else ())


def _padded(outer: Outer, part: Weight, axis: int, before: int, after: int) -> Outer:
    """Zero outside the part's own stretch."""
    first, second = sorted(outer, key=lambda factor: (not varies(factor, axis), joint_size(factor)))
    widths = [(before, after) if each == 1 + axis else (0, 0) for each in range(first.ndim)]
    first = jnp.pad(spread(first, part.shape, [axis]), widths)
    return Outer(first, jnp.pad(second, widths) if varies(second, axis) else second)


def _gates(parts: list[Weight], axis: int) -> tuple[int, Outer] | None:
    kinds = {(part.shape, *(factor.shape for outer in part.outers for factor in outer)) for part in parts}
    if len(kinds) > 1 or len(parts[0].outers) != 1:
        return None
    lefts, rights = zip(*(part.outers[0] for part in parts), strict=True)
    return axis, Outer(jnp.stack(lefts, 1 + axis), jnp.stack(rights, 1 + axis))


def joined(eqn: JaxprEqn, *operands: Any) -> Weight | None:
    if not all(isinstance(each, Weight) or is_frozen(each) for each in operands) or not all(map(size, operands)):
        return None
    parts: Any = [as_weight(each, var.aval) for each, var in zip(operands, eqn.invars, strict=True)]
    stacks = "axis" in eqn.params
    axis = eqn.params["axis" if stacks else "dimension"]
    parts = [_with_axis(part, axis) if stacks else part for part in parts]
    shared: Any = [_shared(parts, index, axis) for index in range(max(len(part.shared) for part in parts))]
    if any(term is None for term in shared):
        return None
    edges = np.cumsum([0, *(part.shape[axis] for part in parts)]).tolist()
    spans = zip(parts, itertools.pairwise(edges), strict=True)
    outers = [
        _padded(outer, part, axis, start, edges[-1] - end) for part, (start, end) in spans for outer in part.outers
    ]
    return Weight(
        shared=tuple(shared),
        outers=tuple(outers),
        shape=result_type(eqn).shape,
        dtype=result_type(eqn).dtype,
        names=names_in(parts),
        is_leaf=all(part.is_leaf for part in parts),
        may_cancel=any(part.may_cancel for part in parts),
        gates=None if stacks else _gates(parts, axis),
    )
