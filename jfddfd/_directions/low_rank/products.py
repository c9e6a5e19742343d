"""Products with a weight: one with its base, which all samples share, and a small one with each factor."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn

from jfddfd._directions.low_rank.shifted import (
    Factored,
    Squared,
    add_rounding_once,
    factor_dtype,
    fall_back,
    spread,
    varies,
)
from jfddfd._directions.low_rank.views import bind

# XLA is slow at a convolution with a kernel for each sample. Up to this size, adding shifted slices is faster.
_MOST_TAPS = 49
_MOST_TERMS = 4

Labelled = tuple[Array, list[int]]  # An array, and a label for each axis, as in `einsum`.


def _labelled(factor: Array, rank: int, labels: Any, dtype: Any) -> Labelled:
    """A factor as an operand of `einsum`, without its constant axes."""
    kept = [axis for axis in range(factor.ndim - 1) if varies(factor, axis)]
    lengths = [factor.shape[1 + axis] for axis in kept]
    return factor.reshape(len(factor), *lengths).astype(dtype), [rank, *(labels[axis] for axis in kept)]


def _count(array: Labelled, chosen: Callable[[int], bool]) -> int:
    return math.prod(length for length, label in zip(array[0].shape, array[1], strict=True) if chosen(label))


def _aligned(array: Labelled, labels: list[int]) -> Array:
    """The array with these axes, of length 1 where it has none."""
    values, own = array
    values = values.transpose([own.index(label) for label in labels if label in own])
    return jnp.expand_dims(values, [axis for axis, label in enumerate(labels) if label not in own])


def _contract(a: Labelled, b: Labelled, keep: set[int], precision: Any) -> Labelled:
    """The product, summed over all axes but `keep`. `einsum` may swap the operands, and so transpose activations."""
    shared = [label for label in a[1] if label in b[1]]
    summed, batch = ([label for label in shared if (label in keep) == kept] for kept in (False, True))
    labels = [*batch, *(label for label in a[1] + b[1] if label not in shared)]
    if _count(a, lambda label: label in summed) <= _MOST_TERMS:
        # Written out, a short sum fuses with what follows.
        x, y = (_aligned(each, summed + labels) for each in (a, b))
        product = functools.reduce(operator.add, (x[term] * y[term] for term in np.ndindex(x.shape[: len(summed)])))
    else:
        numbers: Any = [[[own.index(label) for label in axes] for own in (a[1], b[1])] for axes in (summed, batch)]
        product = lax.dot_general(a[0], b[0], numbers, precision)
    alone = [axis for axis, label in enumerate(labels) if label not in keep]
    return product.sum(alone) if alone else product, [label for label in labels if label in keep]


def _precision(eqn: JaxprEqn) -> Any:
    """That of the model's product, unless it names an algorithm for the model's own dtypes."""
    return eqn.params["precision"] if isinstance(eqn.params["precision"], tuple) else None


def _with_shared(eqn: JaxprEqn, operands: Any, shift: Array) -> Array:
    """The shift joins the product before that is rounded to half precision, after which it could vanish."""
    widen = _precision(eqn) == eqn.params["precision"]
    shared = bind(eqn, *operands, **({"preferred_element_type": shift.dtype} if widen else {}))
    return add_rounding_once(shared, shift, _result(eqn).dtype)


def _result(eqn: JaxprEqn) -> Any:
    return eqn.outvars[0].aval


def _dot(eqn: JaxprEqn, *operands: Any) -> Array | None:
    if not jnp.issubdtype(_result(eqn).dtype, jnp.floating):
        return None
    side = max((0, 1), key=lambda side: operands[side].base.size if isinstance(operands[side], Factored) else -1)
    weight, x = operands[side], fall_back(operands[1 - side], "dot_general with another weight")
    bases = (x, weight.base) if side else (weight.base, x)

    contracted, batch = eqn.params["dimension_numbers"]
    paired = dict(zip((*contracted[1], *batch[1]), (*contracted[0], *batch[0]), strict=True))
    first = list(range(bases[0].ndim))
    second = [paired.get(axis, len(first) + axis) for axis in range(bases[1].ndim)]
    output = [*batch[0], *(label for label in first + second if label not in paired.values())]
    of_weight, of_x = (second, first) if side else (first, second)

    dtype, rank, shape = factor_dtype(_result(eqn).dtype), len(first) + len(second), list(_result(eqn).shape)
    factors = [weight.left, weight.right]
    if weight.stacked is not None and of_weight[weight.stacked[0]] not in of_x:
        # The gates of a recurrent cell get an axis of their own, which spares the zeros that pad their factors.
        axis, gate, factors = weight.stacked[0], rank + 1, list(weight.stacked[1:])
        place, count = output.index(of_weight[axis]), factors[0].shape[1 + axis]
        shape[place : place + 1] = count, shape[place] // count
        output.insert(place, gate)
        of_weight.insert(axis, gate)
    labelled = (_labelled(factor, rank, of_weight, dtype) for factor in factors)
    inner, outer = sorted(labelled, key=lambda factor: _count(factor, lambda label: label not in of_x))
    middle = _contract((x.astype(dtype), of_x), inner, {*output, *outer[1]}, _precision(eqn))
    shift = _aligned(_contract(middle, outer, set(output), _precision(eqn)), output)
    return _with_shared(eqn, bases, jnp.broadcast_to(shift, shape).reshape(_result(eqn).shape))


def _sum_of_taps(eqn: JaxprEqn, x: Array, kernel: Array, lengths: list[int]) -> Array:
    """Convolve x (batch, *space, channel) with kernels (rank, *taps, channel), into (batch, *lengths, rank)."""
    params, taps = eqn.params, kernel.shape[1:-1]
    by_tap = jnp.tensordot(x, kernel.reshape(len(kernel), -1, x.shape[-1]), (-1, -1), precision=_precision(eqn))
    padding = [(*edges, gap - 1) for edges, gap in zip(params["padding"], params["lhs_dilation"], strict=True)]
    by_tap = lax.pad(by_tap, np.zeros((), x.dtype), [(0, 0, 0), *padding, (0, 0, 0), (0, 0, 0)])

    def part(index: int, tap: tuple[int, ...]) -> Array:
        starts = np.multiply(tap, params["rhs_dilation"]).tolist()
        axes = zip(starts, lengths, params["window_strides"], strict=True)
        window = [slice(start, start + (length - 1) * stride + 1, stride) for start, length, stride in axes]
        return by_tap[:, *window, :, index]

    return jnp.stack([part(*each) for each in enumerate(np.ndindex(taps))]).sum(0)


def _convolution(eqn: JaxprEqn, x: Any, weight: Any) -> Array | None:
    """With one factor along the output channels, the other is a kernel of one output channel."""
    params, result = eqn.params, _result(eqn)
    if not isinstance(weight, Factored) or params["batch_group_count"] > 1 or not result.size:
        return None
    of_x, (outputs, inputs, *taps), of_result = params["dimension_numbers"]
    inner, outer = sorted((weight.left, weight.right), key=lambda factor: varies(factor, outputs))
    if varies(inner, outputs) or any(varies(outer, axis) for axis in (inputs, *taps)):
        return None
    x = fall_back(x, "conv_general_dilated with another weight")
    dtype, groups, shape = factor_dtype(result.dtype), params["feature_group_count"], weight.base.shape
    kernel = spread(inner, shape, (inputs, *taps)).transpose(0, *(1 + axis for axis in (outputs, *taps, inputs)))
    kernel, scales = kernel[:, 0].astype(dtype), spread(outer, shape, [outputs]).astype(dtype)

    # Every group of channels meets the same kernel, so the groups can join the batch.
    grouped = x.astype(dtype).transpose(of_x[0], *of_x[2:], of_x[1])
    grouped = jnp.moveaxis(grouped.reshape(*grouped.shape[:-1], groups, -1), -2, 0)
    grouped, lengths = lax.collapse(grouped, 0, 2), [result.shape[axis] for axis in of_result[2:]]
    if np.prod(kernel.shape[1:-1]) <= _MOST_TAPS:
        responses = _sum_of_taps(eqn, grouped, kernel, lengths)
    else:
        last = (0, x.ndim - 1, *range(1, x.ndim - 1))
        geometry = {name: params[name] for name in ("window_strides", "padding", "lhs_dilation", "rhs_dilation")}
        numbers = lax.ConvDimensionNumbers(last, last, last)
        responses = lax.conv_general_dilated(
            grouped, kernel, **geometry, dimension_numbers=numbers, precision=_precision(eqn)
        )
    responses = responses.reshape(groups, -1, *responses.shape[1:])
    *positions, group, rank, channel = range(x.ndim + 2)
    terms = (responses, [group, *positions, rank]), (scales.reshape(len(scales), groups, -1), [rank, group, channel])
    output = [*positions, group, channel]
    shift = _aligned(_contract(*terms, set(output), _precision(eqn)), output)
    shift = jnp.moveaxis(lax.collapse(shift, -2), range(x.ndim), (of_result[0], *of_result[2:], of_result[1]))
    return _with_shared(eqn, (x, weight.base), shift)


def _sum(eqn: JaxprEqn, value: Any) -> Array | None:
    """The sum of all squares, as in weight decay: |W + S|^2 = |W|^2 + 2 <W, S> + |S|^2."""
    if not isinstance(value, Squared) or _result(eqn).shape:
        return None
    weight, axes = value.weight, list(range(value.base.ndim))
    dtype, shape = weight.left.dtype, weight.base.shape
    constant = [axis for axis in axes if not varies(weight.right, axis)]
    factors = spread(weight.left, shape, constant), weight.right
    shift, again = (
        [each for factor in factors for each in _labelled(factor, rank, axes, dtype)]
        for rank in (len(axes), len(axes) + 1)
    )
    base = weight.base.astype(dtype)
    change = 2 * jnp.einsum(base, axes, *shift, []) + jnp.einsum(*shift, *again, [])
    return add_rounding_once(jnp.sum(jnp.square(base)), change, _result(eqn).dtype)


RULES: dict[str, Callable[..., Any]] = {
    "dot_general": _dot,
    "conv_general_dilated": _convolution,
    "square": lambda eqn, weight: Squared(weight),
    "integer_pow": lambda eqn, weight: Squared(weight) if eqn.params["y"] == 2 else None,
    "reduce_sum": _sum,
}
