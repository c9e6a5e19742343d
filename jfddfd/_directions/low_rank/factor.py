"""Factors: the thin arrays that a weight is made of, and their products.

After a first axis for the rank, a factor has the weight's axes, with length 1 where it is constant. Unlike two
matrices, this form survives transposes, slices and most reshapes.
"""

import functools
import math
import operator
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# Written out, a sum of so few terms fuses with what follows.
_MOST_TERMS = 4


class Labelled(NamedTuple):
    """An array, and a label for each axis, as in `einsum`."""

    array: Array
    labels: list[int]

    def size_along(self, is_chosen: Callable[[int], bool]) -> int:
        pairs = zip(self.array.shape, self.labels, strict=True)
        return math.prod(length for length, label in pairs if is_chosen(label))

    def aligned(self, labels: list[int]) -> Array:
        """The array with these axes, of length 1 where it has none."""
        array = self.array.transpose([self.labels.index(label) for label in labels if label in self.labels])
        return jnp.expand_dims(array, [axis for axis, label in enumerate(labels) if label not in self.labels])


def varies(factor: Array, axis: int) -> bool:
    """Whether the factor varies along this axis of the weight."""
    return factor.shape[1 + axis] > 1


def spread(factor: Array, shape: tuple[int, ...], axes: Any) -> Array:
    """The factor at the full length of these axes of `shape`."""
    lengths = [shape[axis] if axis in axes else length for axis, length in enumerate(factor.shape[1:])]
    return jnp.broadcast_to(factor, (len(factor), *lengths))


def joint_size(*factors: Array) -> int:
    """That of one term of their product."""
    return math.prod(np.broadcast_shapes(*(factor.shape[1:] for factor in factors)))


def labelled(factor: Array, rank: int, labels: Any) -> Labelled:
    """Without its constant axes."""
    kept = [axis for axis in range(factor.ndim - 1) if varies(factor, axis)]
    lengths = [factor.shape[1 + axis] for axis in kept]
    return Labelled(factor.reshape(len(factor), *lengths), [rank, *(labels[axis] for axis in kept)])


def contract(a: Labelled, b: Labelled, keep: Collection[int], precision: Any) -> Labelled:
    """The product, summed over all axes but `keep`. `einsum` may swap the operands, and so transpose activations."""
    common = [label for label in a.labels if label in b.labels]
    summed = [label for label in common if label not in keep]
    batch = [label for label in common if label in keep]
    labels = [*batch, *(label for label in a.labels + b.labels if label not in common)]
    if a.size_along(lambda label: label in summed) <= _MOST_TERMS:
        x, y = a.aligned(summed + labels), b.aligned(summed + labels)
        product = functools.reduce(operator.add, (x[term] * y[term] for term in np.ndindex(x.shape[: len(summed)])))
    else:
        numbers: Any = [[[each.labels.index(label) for label in axes] for each in (a, b)] for axes in (summed, batch)]
        product = lax.dot_general(a.array, b.array, numbers, precision)
    alone = [axis for axis, label in enumerate(labels) if label not in keep]
    return Labelled(product.sum(alone) if alone else product, [label for label in labels if label in keep])
