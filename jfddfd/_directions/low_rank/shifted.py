"""The leaves of a sample, as the step gives them to the interpreter."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array


class Shifted(NamedTuple):
    """base + (left @ right.T).reshape(base.shape). The factors are of at least float32."""

    base: Array
    left: Array  # (rows, rank)
    right: Array  # (columns, rank)


class Moved(NamedTuple):
    """Any other trained leaf. If it could have been `Shifted`, `formed_by` names the setting that forbade it."""

    array: Array
    formed_by: str | None = None


def num_row_axes(shape: tuple[int, ...]) -> int:
    """How many leading axes make the rows: the squarest matrix has the shortest factors."""
    return min(range(1, len(shape)), key=lambda cut: math.prod(shape[:cut]) + math.prod(shape[cut:]))


def matrix_shape(shape: tuple[int, ...]) -> tuple[int, int]:
    """The rows and columns of the matrix as which an array of two or more axes is shifted."""
    cut = num_row_axes(shape)
    return math.prod(shape[:cut]), math.prod(shape[cut:])


def factor_dtype(dtype: Any) -> Any:
    """The dtype of the factors of a weight: in a coarser one, a small shift would be lost."""
    return jnp.float64 if dtype == jnp.float64 else jnp.float32
