"""The user's function as it is at this call, traced and parted into code and data.

A compiled program takes the data as arguments. So it serves any function with the same code, gives the answer
for today's data, and keeps none of it alive.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import numpy as np

from jfddfd import _checks, _jaxprs, _meshes
from jfddfd._objective import identity, narrowing
from jfddfd._objective.identity import Identity
from jfddfd._space.leaves import split


@dataclasses.dataclass(frozen=True, eq=False)
class Code:
    """A jaxpr without constants, and the structure of its results. Codes that compute the same are equal."""

    jaxpr: Any
    outputs: Any

    @functools.cached_property
    def identity(self) -> Identity:
        return identity.of_program(self.jaxpr)

    @functools.cached_property
    def key(self) -> Hashable:
        return self.identity.key, self.outputs

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Code) and self.key == other.key


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Traced:
    """A callable pytree.

    Attributes:
        code: What it computes.
        captured: The arrays that the function closed over.
        floats: The Python floats of its code, in one vector for each dtype.
        given: The arrays and floats that it was given.
    """

    code: Code = dataclasses.field(metadata={"static": True})
    captured: list[Any]
    floats: list[Any]
    given: list[Any]

    def __call__(self, *arguments: Any) -> Any:
        floats = [vector[index] for vector in self.floats for index in range(len(vector))]
        operands = [*self.captured, *floats, *self.given, *jax.tree.leaves(arguments)]
        axes = map(_meshes.varying_axes, _jaxprs.input_types(self.code.jaxpr))
        results = _jaxprs.evaluate(self.code.jaxpr, list(map(_meshes.varying, operands, axes)))
        return self.code.outputs.unflatten(results)

    @property
    def data(self) -> list[Any]:
        return [*self.captured, *self.given]

    @property
    def proof(self) -> bytes | None:
        """Equal proofs give equal results, in any process."""
        return identity.digest(self.code.identity.proof, *jax.tree.leaves(self))

    @property
    def calls_python(self) -> bool:
        return bool(self.code.identity.python)

    @property
    def row(self) -> Any:
        """The type of the one row that it returns."""
        return _jaxprs.output_types(self.code.jaxpr)[0]

    @property
    def varying_axes(self) -> frozenset[Any]:
        """Those of `jax.shard_map` along which its results differ."""
        return _meshes.varying_axes(_jaxprs.output_types(self.code.jaxpr))

    @property
    def numbers_per_sample(self) -> int:
        """The size of the largest array that differs from sample to sample. The data that they share does not count."""
        num_shared = len(self.data) + sum(map(len, self.floats))
        num_arguments = len(_jaxprs.input_types(self.code.jaxpr)) - num_shared
        return _jaxprs.largest_varying(self.code.jaxpr, [True] * num_arguments)


def trace(function: Callable[..., Any], arguments: Sequence[Any], given: Any = ()) -> Traced:
    """`function(given, *arguments)`, for arguments like these. The arrays and floats of `given` are traced."""
    skeleton, data = split(narrowing.read_anew(given))

    # A new function each time, because JAX too remembers traces by identity.
    def filled(data: list[Any], *arguments: Any) -> Any:
        return function(skeleton.fill(data), *arguments)

    closed, shapes = jax.make_jaxpr(filled, return_shape=True)(data, *arguments)
    jaxpr, captured, floats = _jaxprs.hoisted(closed, num_varying=len(jax.tree.leaves(arguments)))
    if _jaxprs.writes_to_inputs(jaxpr):
        _checks.warn(
            "The objective writes to a jax.Ref that it did not make. Each evaluation gets a copy, so the Ref itself "
            "keeps its value. Return what you need with `has_aux`."
        )
    return Traced(Code(jaxpr, jax.tree.structure(shapes)), _plain(captured), floats, _plain(data))


def full_precision(is_needed: bool = True) -> contextlib.AbstractContextManager[Any]:
    """Within it, matrix products are traced with all digits of their dtype, unless the user has chosen a precision.

    Under `vmap` a product with a vector becomes one of two matrices, which a GPU rounds to 10 bits and a TPU to 7.
    """
    is_chosen = jax.config.jax_default_matmul_precision is not None  # type: ignore[attr-defined]
    return jax.default_matmul_precision("highest") if is_needed and not is_chosen else contextlib.nullcontext()


def _plain(arrays: list[Any]) -> list[Any]:
    """JAX wraps a constant in a subclass of its own."""
    return [np.asarray(each) if isinstance(each, np.ndarray) else each for each in arrays]
