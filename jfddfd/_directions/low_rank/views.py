"""Operations that rearrange or select a weight's entries: done to each shared matrix, and in kind to each factor."""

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

from jfddfd._directions.low_rank import report
from jfddfd._directions.low_rank.arithmetic import as_factor
from jfddfd._directions.low_rank.equation import bind, result_type
from jfddfd._directions.low_rank.factor import spread, varies
from jfddfd._directions.low_rank.values import FLOATS, Outer, Parameter, Scaled, Weight, array_of, size


def _view(on_term: Callable[..., Array]) -> Callable[..., Weight | None]:
    """The rule that applies `on_term(eqn, term, *other operands)` to each rank-one term of each factor."""

    def rule(eqn: JaxprEqn, weight: Any, *others: Any) -> Weight | None:
        if not isinstance(weight, Weight):
            return None
        arrays = list(map(array_of, others))
        on_factor = jax.vmap(lambda term: on_term(eqn, term, *arrays))
        return weight.map(lambda matrix: bind(eqn, matrix, *arrays), on_factor, result_type(eqn).shape)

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


def _with_new_axes(eqn: JaxprEqn, term: Array) -> Array:
    lengths = dict(zip(eqn.params["broadcast_dimensions"], term.shape, strict=True))
    return term.reshape([lengths.get(axis, 1) for axis in range(len(eqn.params["shape"]))])


def _broadcast(eqn: JaxprEqn, value: Any) -> Weight | None:
    """A trained vector that is repeated is an outer product."""
    result = result_type(eqn)
    grows = size(result) > size(value)
    if isinstance(value, Parameter) and grows and result.dtype in FLOATS:
        outer = Outer(as_factor(_with_new_axes(eqn, value.array), result), as_factor(1, result))
        return Weight((), (outer,), result.shape, result.dtype, value.names)
    weight = _view(_with_new_axes)(eqn, value)
    return weight and weight.changed(is_leaf=weight.is_leaf and not grows)


def _groups(old: tuple[int, ...], new: tuple[int, ...]) -> Iterator[tuple[list[int], list[int]]]:
    """The smallest runs of old and of new axes that hold the same entries. Axes of length 1 belong to none."""
    ends = sorted({1, *np.cumprod(old).tolist()} & {1, *np.cumprod(new).tolist()})

    def run(shape: tuple[int, ...], start: int, end: int) -> list[int]:
        return [axis for axis, length in enumerate(shape) if length > 1 and start < math.prod(shape[: axis + 1]) <= end]

    return ((run(old, *span), run(new, *span)) for span in itertools.pairwise(ends))


def _reshape(eqn: JaxprEqn, weight: Any) -> Weight | None:
    if not isinstance(weight, Weight) or eqn.params["dimensions"] is not None:
        return None
    old, new = weight.shape, eqn.params["new_sizes"]

    def reshaped(factor: Array) -> Array:
        lengths = [1] * len(new)
        for old_axes, new_axes in _groups(old, new):
            if any(varies(factor, axis) for axis in old_axes):
                factor = spread(factor, old, old_axes)
                lengths = [new[axis] if axis in new_axes else length for axis, length in enumerate(lengths)]
        return factor.reshape(len(factor), *lengths)

    return weight.map(functools.partial(bind, eqn), reshaped, new)


def _gather(eqn: JaxprEqn, weight: Any, indices: Any) -> Any:
    if not isinstance(weight, Weight):
        return None
    numbers, sizes, result = eqn.params["dimension_numbers"], eqn.params["slice_sizes"], result_type(eqn)
    indices, indexed = array_of(indices), numbers.start_index_map

    def gathered(factor: Array, mode: Any = "clip", fill: Any = 0) -> Array:
        def of_term(term: Array) -> Array:
            return lax.gather(term, indices, numbers, _window(sizes, term), mode=mode, fill_value=fill)

        return jax.vmap(of_term)(spread(factor, weight.shape, numbers.operand_batching_dims))

    def in_range(factor: Array, fill: Any = 0) -> Array:
        """Only a factor that has the indexed axes can tell which indices are out of range."""
        return gathered(spread(factor, weight.shape, indexed), eqn.params["mode"], fill)

    def of_outer(outer: Outer) -> Outer:
        first, second = sorted(outer, key=lambda factor: -sum(varies(factor, axis) for axis in indexed))
        return Outer(in_range(first), gathered(second))

    # Every term is zero out of range, and one more holds the value that belongs there.
    outers = list(map(of_outer, weight.outers))
    if eqn.params["mode"] == lax.GatherScatterMode.FILL_OR_DROP:
        outers.append(Outer(in_range(as_factor(0, weight), eqn.params["fill_value"]), as_factor(1, result)))
    shared = [Scaled(bind(eqn, each, indices, fill_value=0), tuple(map(gathered, by))) for each, by in weight.shared]
    chosen = weight.changed(shared=tuple(shared), outers=tuple(outers), shape=result.shape)
    # Rows of an embedding are activations. Whole matrices, such as the experts of a mixture, are still weights.
    are_matrices = all(math.prod(map(min, sizes, each.shape[1:])) < math.prod(sizes) for each in weight.factors)
    return chosen if are_matrices else chosen.formed()


def _pieces(eqn: JaxprEqn, weight: Any) -> list[Weight] | None:
    """`split`, and `unstack`, which also drops the axis."""
    if not isinstance(weight, Weight):
        return None
    axis = eqn.params["axis"]
    edges = np.cumsum([0, *eqn.params.get("sizes", [1] * len(eqn.outvars))]).tolist()

    def piece(index: int) -> Weight:
        def cut(factor: Array) -> Array:
            if varies(factor, axis):
                factor = lax.slice_in_dim(factor, edges[index], edges[index + 1], axis=1 + axis)
            return factor if "sizes" in eqn.params else factor.squeeze(1 + axis)

        return weight.map(lambda matrix: cut(matrix[None])[0], cut, result_type(eqn, index).shape)

    return list(map(piece, range(len(eqn.outvars))))


def _annotated(eqn: JaxprEqn, *operands: Any) -> list[Any] | None:
    """Operations that change no value. They apply to a weight's first shared matrix."""
    if not any(isinstance(operand, Weight) for operand in operands):
        return None

    def carrier(value: Any) -> Any:
        if not isinstance(value, Weight):
            return report.plain(value, eqn.primitive.name)
        return value.shared[0].matrix if value.shared else jnp.zeros(value.shape, value.dtype)

    def restored(old: Any, new: Array) -> Any:
        if isinstance(old, Parameter):
            return old.holding(new)
        if not isinstance(old, Weight):
            return new
        return old.changed(shared=(old.shared[0]._replace(matrix=new), *old.shared[1:])) if old.shared else old

    results = bind(eqn, *map(carrier, operands))
    return list(map(restored, operands, results if eqn.primitive.multiple_results else [results]))


RULES: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("transpose", "squeeze", "rev", "stop_gradient", "pvary"), _view(bind)),
    **dict.fromkeys(("copy", "name", "device_put", "sharding_constraint", "reshard"), _annotated),
    **dict.fromkeys(("split", "unstack"), _pieces),
    "optimization_barrier": _annotated,
    "slice": _view(_slice),
    "dynamic_slice": _view(_dynamic_slice),
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "gather": _gather,
}
