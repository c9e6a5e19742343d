"""Operations that rearrange, select or scale a weight: done to its base, and in kind to each factor.

A rule takes the equation and its operands. It returns the result or results, or None if it does not apply.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn

from jfddfd._directions.low_rank.shifted import Factored, factor_dtype, spread, varies

# A cast to anything coarser is a quantization, which the model means to apply to the shifted weight.
_FLOATS = (jnp.bfloat16, jnp.float16, jnp.float32, jnp.float64)


def bind(eqn: JaxprEqn, *operands: Any, **changes: Any) -> Any:
    """The equation's operation on other operands."""
    with eqn.ctx.manager:
        return eqn.primitive.bind(*operands, **eqn.primitive.get_bind_params({**eqn.params, **changes}))


def _base(value: Any) -> Any:
    return value.base if isinstance(value, Factored) else value


def _view(on_term: Callable[..., Array]) -> Callable[..., Factored]:
    """The rule that applies `on_term(eqn, term, *other operands)` to each rank-one term of each factor."""

    def rule(eqn: JaxprEqn, weight: Factored, *others: Any) -> Factored:
        return weight.map(bind(eqn, weight.base, *others), jax.vmap(lambda term: on_term(eqn, term, *others)))

    return rule


def _window(sizes: Any, term: Array) -> tuple[int, ...]:
    return tuple(map(min, sizes, term.shape))


def _slice(eqn: JaxprEqn, term: Array) -> Array:
    strides = eqn.params["strides"] or [1] * term.ndim
    cuts = zip(eqn.params["start_indices"], eqn.params["limit_indices"], strides, term.shape, strict=True)
    return term[tuple(slice(*cut) if length > 1 else slice(None) for *cut, length in cuts)]


def _dynamic_slice(eqn: JaxprEqn, term: Array, *starts: Array) -> Array:
    """Along a constant axis, the start is clamped to 0."""
    return bind(eqn, term, *starts, slice_sizes=_window(eqn.params["slice_sizes"], term))


def _broadcast(eqn: JaxprEqn, term: Array) -> Array:
    lengths = dict(zip(eqn.params["broadcast_dimensions"], term.shape, strict=True))
    return term.reshape([lengths.get(axis, 1) for axis in range(len(eqn.params["shape"]))])


def _groups(old: tuple[int, ...], new: tuple[int, ...]) -> Iterator[tuple[list[int], list[int]]]:
    """The smallest runs of old and of new axes that hold the same entries. Axes of length 1 belong to none."""
    ends = sorted({1, *np.cumprod(old).tolist()} & {1, *np.cumprod(new).tolist()})

    def run(shape: tuple[int, ...], start: int, end: int) -> list[int]:
        return [axis for axis, length in enumerate(shape) if length > 1 and start < math.prod(shape[: axis + 1]) <= end]

    return ((run(old, *span), run(new, *span)) for span in itertools.pairwise(ends))


def _reshape(eqn: JaxprEqn, weight: Factored) -> Factored | None:
    if eqn.params["dimensions"] is not None:
        return None
    old, new = weight.base.shape, eqn.params["new_sizes"]

    def reshaped(factor: Array) -> Array:
        lengths = [1] * len(new)
        for old_axes, new_axes in _groups(old, new):
            if any(varies(factor, axis) for axis in old_axes):
                factor = spread(factor, old, old_axes)
                lengths = [new[axis] if axis in new_axes else length for axis, length in enumerate(lengths)]
        return factor.reshape(len(factor), *lengths)

    return weight.map(bind(eqn, weight.base), reshaped)


def _gather(eqn: JaxprEqn, weight: Factored, indices: Array) -> Any:
    numbers, sizes, shape = eqn.params["dimension_numbers"], eqn.params["slice_sizes"], weight.base.shape

    def gathered(factor: Array, mode: Any) -> Array:
        def of_term(term: Array) -> Array:
            window = _window(sizes, term)
            return lax.gather(term, indices, numbers, window, mode=mode, fill_value=0)

        return jax.vmap(of_term)(spread(factor, shape, numbers.operand_batching_dims))

    # The factor that knows the indexed axes also knows which indices are out of range. The other is clamped.
    indexed = numbers.start_index_map
    first, second = sorted((weight.left, weight.right), key=lambda each: -sum(varies(each, axis) for axis in indexed))
    left = gathered(spread(first, shape, indexed), eqn.params["mode"])
    result = Factored(bind(eqn, weight.base, indices), left, gathered(second, "clip"), weight.name)
    # Rows of an embedding are activations. Whole matrices, such as the experts of a mixture, are still weights.
    matrices = all(math.prod(map(min, sizes, each.shape[1:])) < math.prod(sizes) for each in (first, second))
    return result if matrices else result.formed()


def _pieces(eqn: JaxprEqn, weight: Factored) -> list[Factored]:
    """`split`, and `unstack`, which also drops the axis."""
    axis, bases = eqn.params["axis"], bind(eqn, weight.base)
    edges = np.cumsum([0, *eqn.params.get("sizes", [1] * len(bases))]).tolist()

    def piece(factor: Array, start: int, end: int) -> Array:
        factor = lax.slice_in_dim(factor, start, end, axis=1 + axis) if varies(factor, axis) else factor
        return factor if "sizes" in eqn.params else factor.squeeze(1 + axis)

    spans = zip(bases, itertools.pairwise(edges), strict=True)
    return [weight.map(base, functools.partial(piece, start=start, end=end)) for base, (start, end) in spans]


def _joined(eqn: JaxprEqn, *parts: Any) -> Factored:
    """`concatenate` and `stack`. The ranks add: each part's terms are zero outside its own stretch."""
    stacks = "axis" in eqn.params
    axis = eqn.params["axis" if stacks else "dimension"]
    base = bind(eqn, *map(_base, parts))
    edges = np.cumsum([0, *(1 if stacks else _base(part).shape[axis] for part in parts)]).tolist()
    terms, names = [], []
    for part, (start, end) in zip(parts, itertools.pairwise(edges), strict=True):
        if isinstance(part, Factored):
            factors = [jnp.expand_dims(each, 1 + axis) if stacks else each for each in (part.left, part.right)]
            first, second = sorted(factors, key=lambda each: not varies(each, axis))
            widths = [(start, edges[-1] - end) if each == 1 + axis else (0, 0) for each in range(first.ndim)]
            first = jnp.pad(spread(first, (end - start,) * base.ndim, [axis]), widths)
            terms.append((first, jnp.pad(second, widths) if varies(second, axis) else second))
            names.append(part.name)

    def all_terms(factors: tuple[Array, ...]) -> Array:
        shape = np.broadcast_shapes(*(each.shape[1:] for each in factors))
        return jnp.concatenate([spread(each, shape, range(base.ndim)) for each in factors])

    left, right = map(all_terms, zip(*terms, strict=True))
    return Factored(base, left, right, " and ".join(dict.fromkeys(names)), None if stacks else _stacked(parts, axis))


def _stacked(parts: tuple[Any, ...], axis: int) -> tuple[int, Array, Array] | None:
    if not all(isinstance(part, Factored) for part in parts):
        return None
    if len({(part.base.shape, part.left.shape, part.right.shape) for part in parts}) > 1:
        return None
    return axis, jnp.stack([part.left for part in parts], 1 + axis), jnp.stack([part.right for part in parts], 1 + axis)


def _cast(eqn: JaxprEqn, weight: Factored) -> Factored | None:
    dtype = eqn.params["new_dtype"]
    if dtype not in _FLOATS:
        return None
    return weight.map(bind(eqn, weight.base), lambda factor: factor.astype(factor_dtype(dtype)))


def _scaled(eqn: JaxprEqn, a: Any, b: Any) -> Factored | None:
    """A product with, or a quotient by, a number or an array that one factor can take in."""
    weight, scale = (a, b) if isinstance(a, Factored) else (b, a)
    if isinstance(scale, Factored) or (eqn.primitive.name == "div" and weight is b):
        return None
    base = bind(eqn, _base(a), _base(b))
    if base.dtype != weight.base.dtype:
        return None
    scale = lax.broadcast_to_rank(jnp.asarray(scale).astype(weight.left.dtype), weight.left.ndim)
    apply = jnp.divide if eqn.primitive.name == "div" else jnp.multiply
    growth = [
        math.prod(np.broadcast_shapes(each.shape, scale.shape)) / each.size for each in (weight.left, weight.right)
    ]
    if growth[0] <= growth[1]:
        return Factored(base, apply(weight.left, scale), weight.right, weight.name)
    return Factored(base, weight.left, apply(weight.right, scale), weight.name)


def _annotated(eqn: JaxprEqn, *operands: Any) -> list[Any]:
    """Operations that change no value."""
    bases = bind(eqn, *map(_base, operands))
    pairs = zip(operands, bases if eqn.primitive.multiple_results else [bases], strict=True)
    return [dataclasses.replace(old, base=new) if isinstance(old, Factored) else new for old, new in pairs]


RULES: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("transpose", "squeeze", "rev", "stop_gradient", "pvary"), _view(bind)),
    **dict.fromkeys(("copy", "name", "device_put", "sharding_constraint", "reshard"), _annotated),
    **dict.fromkeys(("split", "unstack"), _pieces),
    **dict.fromkeys(("concatenate", "stack"), _joined),
    **dict.fromkeys(("mul", "div"), _scaled),
    "optimization_barrier": _annotated,
    "neg": lambda eqn, weight: Factored(-weight.base, -weight.left, weight.right, weight.name),
    "slice": _view(_slice),
    "dynamic_slice": _view(_dynamic_slice),
    "broadcast_in_dim": _view(_broadcast),
    "reshape": _reshape,
    "gather": _gather,
    "convert_element_type": _cast,
}
