"""Splitting a pytree into what JAX traces and what is part of the program."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jfddfd._layout import is_array


def _is_data(leaf: Any) -> bool:
    """Numeric arrays and Python floats. Python ints stay in the program, because they are often sizes."""
    if is_array(leaf):
        return not (isinstance(leaf.dtype, np.dtype) and leaf.dtype.kind in "OUSMm")
    return isinstance(leaf, float | complex)


class Static:
    """Any object as part of a cache key: by value if it is hashable, or else by identity."""

    def __init__(self, value: Any) -> None:
        self.value = value
        try:
            hash(value)
            self._key = (type(value), value)
        except TypeError:
            self._key = (type(value), id(value))

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Static) and self._key == other._key


@dataclasses.dataclass(frozen=True)
class Skeleton:
    """A pytree without its arrays."""

    treedef: Any
    statics: tuple[Static | None, ...]

    def fill(self, arrays: Sequence[Any]) -> Any:
        remaining = iter(arrays)
        return self.treedef.unflatten(next(remaining) if static is None else static.value for static in self.statics)


def split(tree: Any, is_traced: Callable[[Any], bool] = _is_data) -> tuple[Skeleton, list[Any]]:
    leaves, treedef = jax.tree.flatten(tree)
    statics = tuple(None if is_traced(leaf) else Static(leaf) for leaf in leaves)
    return Skeleton(treedef, statics), [leaf for leaf in leaves if is_traced(leaf)]
