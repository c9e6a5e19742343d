"""What travels through a program: unformed weights, parameters, and plain arrays, which are activations.

Which of these a value is decides only the cost of the program. Each stands for exactly one array.
"""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jfddfd._directions.low_rank.factor import contract, joint_size, labelled
from jfddfd._directions.low_rank.shifted import Shifted, factor_dtype, num_row_axes

# A cast to anything coarser is a quantization, which the model means to apply to the sample's own weight.
FLOATS = (jnp.bfloat16, jnp.float16, jnp.float32, jnp.float64)
# Up to this many entries, a matrix costs about as much as a few rows of activations.
MOST_SMALL = 4096


@dataclasses.dataclass(frozen=True)
class Parameter:
    """An array that is computed from leaves and constants alone.

    Attributes:
        array: Its value.
        names: The paths of the trained leaves in it. With none it is frozen: all samples share it.
        formed_by: The operation that made it larger than those leaves, or formed it, if that is yet to be reported.
    """

    array: Any
    names: tuple[str, ...] = ()
    formed_by: str | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return getattr(self.array, "shape", ())

    def holding(self, array: Array) -> "Parameter":
        return dataclasses.replace(self, array=array)


class Scaled(NamedTuple):
    """A matrix that all samples share, times each of the sample's scales, which are factors of rank 1."""

    matrix: Array
    scales: tuple[Array, ...] = ()

    def formed(self, dtype: Any) -> Array:
        return functools.reduce(operator.mul, (scale[0] for scale in self.scales), self.matrix.astype(dtype))


class Outer(NamedTuple):
    """A few outer products: sum(left * right, axis=0)."""

    left: Array
    right: Array

    def formed(self) -> Array:
        *axes, rank = range(self.left.ndim)
        left, right = (labelled(factor, rank, axes) for factor in self)
        return contract(left, right, axes, "highest").aligned(axes)


@dataclasses.dataclass(frozen=True)
class Weight:
    """The sum of its `shared` and its `outers`.

    Attributes:
        shared: Each matrix has the weight's shape, and may have a wider dtype.
        outers: Their factors, like the scales, have the `factor_dtype`.
        shape: That of the sum.
        dtype: The sum is rounded to it once.
        names: The paths of the trained leaves in it.
        is_leaf: It is a trained matrix, at most rearranged or scaled. Any other may prove to be an activation.
        may_cancel: It is a difference, whose terms may be far larger than their sum.
        gates: If it has just been concatenated from like parts: the axis, and their outers stacked before that axis.
    """

    shared: tuple[Scaled, ...]
    outers: tuple[Outer, ...]
    shape: tuple[int, ...]
    dtype: Any
    names: tuple[str, ...]
    is_leaf: bool = False
    may_cancel: bool = False
    gates: tuple[int, Outer] | None = None

    @staticmethod
    def of(leaf: Shifted, name: str) -> "Weight":
        shape = leaf.base.shape
        cut = num_row_axes(shape)
        left = leaf.left.T.reshape(-1, *shape[:cut], *[1] * (len(shape) - cut))
        right = leaf.right.T.reshape(-1, *[1] * cut, *shape[cut:])
        shared = Scaled(jnp.asarray(leaf.base))
        return Weight((shared,), (Outer(left, right),), shape, leaf.base.dtype, (name,), is_leaf=True)

    @property
    def terms(self) -> list[Scaled | Outer]:
        return [*self.shared, *self.outers]

    @property
    def factors(self) -> list[Array]:
        scales = [scale for term in self.shared for scale in term.scales]
        return [*scales, *(factor for outer in self.outers for factor in outer)]

    @property
    def is_thin(self) -> bool:
        """Whether each factor is smaller than the weight. If not, forming it costs nothing more."""
        return all(joint_size(factor) < size(self) for factor in self.factors)

    def changed(self, **changes: Any) -> "Weight":
        return dataclasses.replace(self, gates=None, **changes)

    def map(self, on_matrix: Callable[[Array], Any], on_factor: Callable[[Array], Any], shape: Any) -> "Weight":
        shared = tuple(Scaled(on_matrix(term.matrix), tuple(map(on_factor, term.scales))) for term in self.shared)
        outers = tuple(Outer(*map(on_factor, outer)) for outer in self.outers)
        return self.changed(shared=shared, outers=outers, shape=tuple(shape))

    def formed(self) -> Array:
        shared = [term.formed(factor_dtype(self.dtype)) for term in self.shared]
        total = functools.reduce(operator.add, [*shared, *(outer.formed() for outer in self.outers)])
        return jnp.broadcast_to(total, self.shape).astype(self.dtype)


@dataclasses.dataclass(frozen=True)
class Squared:
    """The square of each entry of a weight, put off because a norm needs only their sum."""

    weight: Weight

    @property
    def shape(self) -> tuple[int, ...]:
        return self.weight.shape

    @property
    def names(self) -> tuple[str, ...]:
        return self.weight.names

    @property
    def is_leaf(self) -> bool:
        return self.weight.is_leaf

    def formed(self) -> Array:
        return jnp.square(self.weight.formed())


def size(value: Any) -> int:
    return math.prod(getattr(value, "shape", ()))


def is_unformed(value: Any) -> bool:
    return isinstance(value, Weight | Squared)


def is_activation(value: Any) -> bool:
    return not isinstance(value, Weight | Squared | Parameter)


def may_be_activation(value: Any) -> bool:
    """Data and a trained bias look like a frozen matrix and an adapter, until a product tells them apart."""
    if isinstance(value, Parameter):
        return value.formed_by is not None and size(value) > MOST_SMALL
    return not is_unformed(value) or not value.is_leaf


def is_frozen(value: Any) -> bool:
    return isinstance(value, Parameter) and not value.names


def names_in(values: Iterable[Any]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name for value in values if not is_activation(value) for name in value.names))


def array_of(value: Any) -> Any:
    """Formed without a word."""
    if is_unformed(value):
        return value.formed()
    return value.array if isinstance(value, Parameter) else value


def derived(array: Array, names: tuple[str, ...], formed_by: str | None = None) -> Any:
    """An array that differs from sample to sample."""
    return Parameter(array, names, formed_by) if names else array


def in_widest_dtype(matrices: list[Array]) -> list[Array]:
    widest = max((matrix.dtype for matrix in matrices), key=lambda dtype: dtype.itemsize)
    return [matrix.astype(widest) for matrix in matrices]
