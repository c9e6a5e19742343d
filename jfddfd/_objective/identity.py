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
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfddfd import _checks, _jaxprs
from jfddfd._directions.random import mixed

# An array with more entries than this stays on its device, and only its checksum comes to the host.
_MOST_COPIED = 2**14
_SALTS = np.array([0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344], np.uint32)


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
    if part.size > _MOST_COPIED:
        # Even while a caller's program is traced, this data is known.
        with jax.ensure_compile_time_eval():
            part = _checksum(part if isinstance(part, jax.Array) else _in_words(part))
    is_spread = isinstance(part, jax.Array) and not part.is_fully_addressable
    for shard in [each.data for each in part.addressable_shards] if is_spread else [part]:
        yield np.ascontiguousarray(shard).reshape(-1).view(np.uint8).data


def _in_words(array: np.ndarray) -> np.ndarray:
    """JAX would narrow 64 bits to 32."""
    return array if jax.dtypes.canonicalize_dtype(array.dtype) == array.dtype else np.ravel(array).view(np.uint32)


@jax.jit
def _checksum(array: Array) -> Array:
    """128 bits that depend on every bit of the array and on its place, computed where the array lies."""
    if jnp.iscomplexobj(array):
        return jnp.concatenate([_checksum(array.real), _checksum(array.imag)])
    is_whole = not jnp.issubdtype(array.dtype, jnp.floating) and array.dtype.itemsize < 4
    words = array if is_whole else jax.lax.bitcast_convert_type(array, f"uint{min(8 * array.dtype.itemsize, 32)}")
    places = jnp.zeros((), np.uint32)
    for axis, length in enumerate(words.shape):
        places = places * np.uint32(length) + jax.lax.broadcasted_iota(np.uint32, words.shape, axis)
    terms = [mixed(words.astype(np.uint32) ^ mixed(places + salt)) for salt in _SALTS]
    return jnp.stack([jnp.sum(each, dtype=np.uint32) for each in terms])
