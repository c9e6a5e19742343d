"""Telling programs and data apart. JAX says what a program is, by the text that it lowers to, and every byte is hashed.

A function's identity cannot tell: its closure or its object may have changed, and an equal lambda is a new object.
A digest of None means that nothing is proved, and so that a change must be assumed.
"""

import contextlib
import dataclasses
import functools
import hashlib
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jfddfd import _checks, _jaxprs


class Identity(NamedTuple):
    """Of a program.

    Attributes:
        digest: Of all that it computes in XLA. It is the same in every process.
        python: What it runs in Python, which can only be compared within one.
    """

    digest: bytes | None
    python: tuple[Any, ...] = ()

    @property
    def key(self) -> Hashable:
        """Equal keys may share compiled code."""
        try:
            hash(self.python)
        except TypeError:
            return object()
        return object() if self.digest is None else self

    @property
    def proof(self) -> bytes | None:
        """Equal proofs give equal results. A callback may answer differently at every call."""
        return None if self.python else self.digest


def of_program(jaxpr: Any) -> Identity:
    """For a hoisted jaxpr."""
    inputs = [jax.ShapeDtypeStruct(each.shape, each.dtype) for each in _jaxprs.input_types(jaxpr)]
    python = tuple(_jaxprs.python_operations(jaxpr))
    try:
        text = _jitted(jaxpr).lower(inputs).as_text()
    except Exception:  # It needs its caller's axes, for example. A real fault shows when the run is compiled.
        return Identity(None, python)
    if "callback" in text and not python:  # Some library's own primitive calls Python.
        return Identity(None, (object(),))
    # Newer versions of JAX keep large constants out of the text.
    return Identity(digest(text, *_jaxprs.embedded_arrays(jaxpr)), python)


@dataclasses.dataclass(frozen=True)
class _Listed:
    listing: Hashable
    jaxpr: Any = dataclasses.field(compare=False)


def _jitted(jaxpr: Any) -> Any:
    """Equal plain jaxprs get one function, so that JAX may remember its lowering for as long as its settings stay."""
    if _jaxprs.is_plain(jaxpr):
        with contextlib.suppress(TypeError):  # Some part has no hash.
            return _shared(_Listed(_jaxprs.listing(jaxpr), jaxpr))
    return _fresh(jaxpr)


@functools.lru_cache(maxsize=64)
def _shared(listed: _Listed) -> Any:
    return _fresh(listed.jaxpr)


def _fresh(jaxpr: Any) -> Any:
    return jax.jit(functools.partial(_jaxprs.evaluate, jaxpr), keep_unused=True)


def digest(*parts: Any) -> bytes | None:
    """Of arrays, digests, and plain values whose `repr` says all."""
    if any(part is None for part in parts) or _checks.is_traced(parts):
        return None
    hashed = hashlib.sha256()
    for part in parts:
        for piece in _pieces(part):
            hashed.update(len(piece).to_bytes(8))
            hashed.update(piece)
    return hashed.digest()


def _pieces(part: Any) -> Iterator[Any]:
    if not hasattr(part, "dtype"):
        yield repr(part).encode()
        return
    yield f"{part.dtype}{part.shape}".encode()
    if _checks.is_typed_key(part):
        part = jax.random.key_data(part)
    is_spread = isinstance(part, jax.Array) and not part.is_fully_addressable
    for shard in [each.data for each in part.addressable_shards] if is_spread else [part]:
        yield np.ascontiguousarray(shard).reshape(-1).view(np.uint8).data
