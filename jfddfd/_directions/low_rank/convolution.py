"""Convolutions with a weight."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn

from jfddfd._directions.low_rank import report
from jfddfd._directions.low_rank.equation import precision, result_type
from jfddfd._directions.low_rank.factor import Labelled, contract, joint_size, spread, varies
from jfddfd._directions.low_rank.products import total, with_shared
from jfddfd._directions.low_rank.shifted import factor_dtype
from jfddfd._directions.low_rank.values import FLOATS, Outer, Weight

# XLA is slow at a convolution with a kernel for each sample. Up to this size, adding shifted slices is faster.
_MOST_TAPS = 49


def _windows(eqn: JaxprEqn, x: Array, taps: tuple[int, ...]) -> list[Array]:
    """Of x (batch, *space, ...), what each tap of a kernel meets."""
    params = eqn.params
    lengths = [result_type(eqn).shape[axis] for axis in params["dimension_numbers"].out_spec[2:]]
    padding = [(*edges, gap - 1) for edges, gap in zip(params["padding"], params["lhs_dilation"], strict=True)]
    x = lax.pad(x, np.zeros((), x.dtype), [(0, 0, 0), *padding, *[(0, 0, 0)] * (x.ndim - 1 - len(taps))])

    def window(tap: tuple[int, ...]) -> Array:
        starts = np.multiply(tap, params["rhs_dilation"]).tolist()
        axes = zip(starts, lengths, params["window_strides"], strict=True)
        return x[:, *(slice(start, start + (length - 1) * stride + 1, stride) for start, length, stride in axes)]

    return list(map(window, np.ndindex(taps)))


def _sum_of_taps(eqn: JaxprEqn, x: Array, kernel: Array) -> Array:
    """Convolve x (batch, *space, channel) with kernels (rank, *taps, channel), into (batch, *space, rank)."""
    by_tap = jnp.tensordot(x, kernel.reshape(len(kernel), -1, x.shape[-1]), (-1, -1), precision=precision(eqn))
    windows = _windows(eqn, by_tap, kernel.shape[1:-1])
    return jnp.stack([window[..., tap] for tap, window in enumerate(windows)]).sum(0)


def _responses(eqn: JaxprEqn, x: Array, kernel: Array) -> Array:
    """Of each group of channels to the same kernels, as (group, batch, *space, rank)."""
    params = eqn.params
    of_x = params["dimension_numbers"].lhs_spec
    groups = params["feature_group_count"]
    x = x.transpose(of_x[0], *of_x[2:], of_x[1])
    x = lax.collapse(jnp.moveaxis(x.reshape(*x.shape[:-1], groups, -1), -2, 0), 0, 2)
    if np.prod(kernel.shape[1:-1]) <= _MOST_TAPS:
        responses = _sum_of_taps(eqn, x, kernel)
    else:
        last = (0, x.ndim - 1, *range(1, x.ndim - 1))
        geometry = {name: params[name] for name in ("window_strides", "padding", "lhs_dilation", "rhs_dilation")}
        numbers = lax.ConvDimensionNumbers(last, last, last)
        responses = lax.conv_general_dilated(x, kernel, **geometry, dimension_numbers=numbers, precision=precision(eqn))
    return responses.reshape(groups, -1, *responses.shape[1:])


def _kernel_first(outer: Outer, channels: int) -> list[Array]:
    return sorted(outer, key=lambda factor: (varies(factor, channels), -joint_size(factor)))


def _by_outputs(eqn: JaxprEqn, x: Array, outer: Outer, shape: tuple[int, ...]) -> Array:
    """With one factor along the output channels, the other is a kernel of one output channel."""
    _, (outputs, inputs, *taps), of_result = eqn.params["dimension_numbers"]
    inner, last = _kernel_first(outer, outputs)
    kernel = spread(inner, shape, (inputs, *taps)).transpose(0, *(1 + axis for axis in (outputs, *taps, inputs)))
    responses = _responses(eqn, x, kernel[:, 0].astype(x.dtype))
    scales = spread(last, shape, [outputs]).astype(x.dtype).reshape(len(last), len(responses), -1)

    *positions, group, rank, channel = range(x.ndim + 2)
    terms = Labelled(responses, [group, *positions, rank]), Labelled(scales, [rank, group, channel])
    output = [*positions, group, channel]
    shift = contract(*terms, output, precision(eqn)).aligned(output)
    return jnp.moveaxis(lax.collapse(shift, -2), range(x.ndim), (of_result[0], *of_result[2:], of_result[1]))


def _by_inputs(eqn: JaxprEqn, x: Array, outer: Outer, shape: tuple[int, ...]) -> Array:
    """With one factor along the input channels, the other is a kernel of one input channel."""
    of_x, (outputs, inputs, *taps), of_result = eqn.params["dimension_numbers"]
    kernel, first = _kernel_first(outer, inputs)
    first = spread(first, shape, [inputs]).astype(x.dtype).reshape(len(first), -1)
    mixed = jnp.tensordot(x.transpose(of_x[0], *of_x[2:], of_x[1]), first, (-1, -1), precision=precision(eqn))
    patches = jnp.stack(_windows(eqn, mixed, tuple(shape[axis] for axis in taps)), -1)
    kernel = spread(kernel, shape, (outputs, *taps)).transpose(0, *(1 + axis for axis in (inputs, *taps, outputs)))
    shift = jnp.matmul(lax.collapse(patches, -2), lax.collapse(kernel, 0, -1).astype(x.dtype), precision=precision(eqn))
    return jnp.moveaxis(shift, range(x.ndim), (of_result[0], *of_result[2:], of_result[1]))


def _is_along(factor: Array, axis: int) -> bool:
    return joint_size(factor) == factor.shape[1 + axis]


def convolution(eqn: JaxprEqn, x: Any, weight: Any) -> Array | None:
    params, result = eqn.params, result_type(eqn)
    if not isinstance(weight, Weight) or params["batch_group_count"] > 1 or not result.size:
        return None
    of_x, (outputs, inputs, *_), of_result = params["dimension_numbers"]

    is_grouped = params["feature_group_count"] > 1

    def splits(outer: Outer, channels: int) -> bool:
        kernel, other = _kernel_first(outer, channels)
        return not varies(kernel, channels) and _is_along(other, channels)

    def rule(outer: Outer) -> Any:
        if splits(outer, outputs):
            return _by_outputs
        return _by_inputs if splits(outer, inputs) and not is_grouped else None

    def fits(scale: Array) -> bool:
        return _is_along(scale, outputs) or (_is_along(scale, inputs) and not is_grouped)

    def place(scale: Array) -> tuple[bool, Array]:
        is_before = not _is_along(scale, outputs)
        channels = Labelled(scale.reshape(-1), [of_x[1] if is_before else of_result[1]])
        return is_before, channels.aligned(list(range(result.ndim)))

    scales = [scale for term in weight.shared for scale in term.scales]
    if result.dtype not in FLOATS or not all(map(rule, weight.outers)) or not all(map(fits, scales)):
        return None
    x = jnp.asarray(report.plain(x, "conv_general_dilated with another weight"))
    shared = [with_shared(eqn, x, term, 1, place) for term in weight.shared]
    wide = x.astype(factor_dtype(result.dtype))
    return total(eqn, [*shared, *(rule(outer)(eqn, wide, outer, weight.shape) for outer in weight.outers)])
