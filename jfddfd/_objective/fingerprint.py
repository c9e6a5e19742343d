"""Telling whether two traces compute the same, so that a compiled program is found by what it does.

A function's identity cannot tell: its closure or its object may have changed, and an equal lambda is a new object.
"""

import hashlib
import weakref
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jfddfd._jaxprs import equations, inner_jaxprs, opened

# Rules for derivatives. Each trace makes new ones, and nothing here is differentiated.
_UNUSED = frozenset({"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees", "policy"})
# A large array is summed along the rows and columns of a table this wide first, which is ten times as fast.
_ROW = 4093
_DIGESTS: dict[int, bytes] = {}


def digest(array: Any) -> bytes:
    """Of an array's contents. That of a JAX array, which cannot change, is computed once."""
    if id(array) in _DIGESTS:
        return _DIGESTS[id(array)]
    parts = [array]
    if isinstance(array, jax.Array):
        data = jax.random.key_data(array) if jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key) else array
        parts = [data] if data.is_fully_addressable else [shard.data for shard in data.addressable_shards]
    hashed = hashlib.sha1(usedforsecurity=False)
    for part in map(np.asarray, parts):
        hashed.update(f"{part.dtype.str}{part.shape}".encode())
        raw = np.ascontiguousarray(part).reshape(-1).view(np.uint8)
        table = raw[: len(raw) - len(raw) % (8 * _ROW)].view(np.uint64).reshape(-1, _ROW)
        hashed.update(
            raw[table.nbytes :].tobytes() + table.sum(axis=1).tobytes() + table.sum(axis=0)[: table.size].tobytes()
        )
    if isinstance(array, jax.Array):
        _DIGESTS[id(array)] = hashed.digest()
        weakref.finalize(array, _DIGESTS.pop, id(array), None)
    return hashed.digest()


def fingerprint(value: Any) -> Hashable:
    """Equal for equal jaxprs, arrays, hashable values, and tuples and lists of them. Other things never match."""
    if hasattr(value, "eqns"):
        return _of_jaxpr(value)
    if isinstance(value, jax.core.Tracer):
        return object()
    if isinstance(value, jax.Array | np.ndarray | np.generic) and value.dtype != object:
        return digest(value)
    if isinstance(value, tuple | list):
        return type(value), *map(fingerprint, value)
    if isinstance(value, float | complex):
        return repr(value)  # NaN equals itself, and -0 differs from 0.
    return (type(value), value) if _is_hashable(value) else object()


def _is_hashable(value: Any) -> bool:
    try:
        hash(value)
    except TypeError:
        return False
    return True


def _of_jaxpr(closed: Any) -> Hashable:
    jaxpr = opened(closed)
    numbers = {var: number for number, var in enumerate([*jaxpr.constvars, *jaxpr.invars])}

    def read(var: Any) -> Hashable:
        return (var.aval, fingerprint(var.val)) if isinstance(var, core.Literal) else numbers[var]

    lines: list[Any] = [fingerprint(list(getattr(closed, "consts", ()))), tuple(var.aval for var in numbers)]
    for eqn in jaxpr.eqns:
        params = tuple((name, fingerprint(value)) for name, value in eqn.params.items() if name not in _UNUSED)
        lines.append((eqn.primitive, tuple(map(read, eqn.invars)), params))
        numbers.update((var, (len(lines), place)) for place, var in enumerate(eqn.outvars))  # type: ignore[misc]
    return *lines, tuple(map(read, jaxpr.outvars))


def summary(jaxpr: Any) -> list[Any]:
    """Less than a fingerprint, but the same in every process: the operations, and their plain numbers."""
    return [
        (
            eqn.primitive.name,
            [digest(np.asarray(var.val)) for var in eqn.invars if isinstance(var, core.Literal)],
            [
                value
                for value in eqn.params.values()
                if all(type(leaf) in (int, float) for leaf in jax.tree.leaves(value))
            ],
            [digest(const) for inner in inner_jaxprs(eqn) for const in getattr(inner, "consts", ())],
        )
        for eqn in equations(jaxpr)
    ]
