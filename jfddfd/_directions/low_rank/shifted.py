"""A weight plus a low-rank matrix, as the step gives it and as it travels through a program."""

import dataclasses
import logging
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

_LOGGER = logging.getLogger("jfddfd")


class Shifted(NamedTuple):
    """base + (left @ right.T).reshape(base.shape). The factors are of at least float32."""

    base: Array
    left: Array  # (rows, rank)
    right: Array  # (columns, rank)


def _cut(shape: tuple[int, ...]) -> int:
    """How many leading axes make the rows: the squarest matrix has the shortest factors."""
    return min(range(1, len(shape)), key=lambda cut: math.prod(shape[:cut]) + math.prod(shape[cut:]))


def matrix_shape(shape: tuple[int, ...]) -> tuple[int, int]:
    """The rows and columns of the matrix as which an array of two or more axes is shifted."""
    cut = _cut(shape)
    return math.prod(shape[:cut]), math.prod(shape[cut:])


def factor_dtype(dtype: Any) -> Any:
    """The dtype of the factors of a weight: in a coarser one, a small shift would be lost."""
    return jnp.float64 if dtype == jnp.float64 else jnp.float32


@dataclasses.dataclass(frozen=True)
class Factored:
    """base + sum(left * right, axis=0).

    After the axis of the rank, a factor has the base's axes, with length 1 where it is constant. Unlike two
    matrices, this form survives transposes, slices and most reshapes.
    """

    base: Array
    left: Array
    right: Array
    name: str  # The path of the leaf from which it came.
    # If it has just been concatenated from like parts: the axis, and their factors stacked before that axis.
    stacked: tuple[int, Array, Array] | None = None

    @staticmethod
    def of(value: Shifted, name: str) -> "Factored":
        shape = value.base.shape
        cut = _cut(shape)
        left = value.left.T.reshape(-1, *shape[:cut], *[1] * (len(shape) - cut))
        return Factored(value.base, left, value.right.T.reshape(-1, *[1] * cut, *shape[cut:]), name)

    @property
    def is_thin(self) -> bool:
        """Whether each factor is smaller than the weight. If not, forming it costs nothing more."""
        return all(math.prod(factor.shape[1:]) < self.base.size for factor in (self.left, self.right))

    def map(self, base: Array, function: Callable[[Array], Array]) -> "Factored":
        return Factored(base, function(self.left), function(self.right), self.name)

    def formed(self) -> Array:
        return add_rounding_once(self.base, jnp.sum(self.left * self.right, axis=0), self.base.dtype)


@dataclasses.dataclass(frozen=True)
class Squared:
    """The square of each entry of a weight, put off because a penalty needs only their sum."""

    weight: Factored

    @property
    def base(self) -> Array:
        return self.weight.base

    @property
    def name(self) -> str:
        return self.weight.name

    def formed(self) -> Array:
        return jnp.square(self.weight.formed())


def is_unformed(value: Any) -> bool:
    return isinstance(value, Factored | Squared)


def fall_back(value: Any, reason: str) -> Any:
    """The plain array, with a record in the log if it had to be formed."""
    if not is_unformed(value):
        return value
    report(value.name, value.base.shape, reason)
    return value.formed()


def report(name: str, shape: tuple[int, ...], reason: str) -> None:
    _LOGGER.info("low_rank: %s is formed for each sample, with shape %s, because of `%s`.", name, shape, reason)


def add_rounding_once(shared: Array, shift: Array, dtype: Any) -> Array:
    return (shared.astype(shift.dtype) + shift).astype(dtype)


def varies(factor: Array, axis: int) -> bool:
    """Whether the factor varies along this axis of the base."""
    return factor.shape[1 + axis] > 1


def spread(factor: Array, shape: tuple[int, ...], axes: Any) -> Array:
    """The factor at the full length of these axes of `shape`."""
    lengths = [shape[axis] if axis in axes else length for axis, length in enumerate(factor.shape[1:])]
    return jnp.broadcast_to(factor, (len(factor), *lengths))
