"""Calling Python from a compiled program: once for all that `vmap` batches, and with every bit intact."""

import contextlib
import ctypes
import dataclasses
import functools
import sys
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfddfd import _checks

# From leaves with a leading axis of points and other leaves that they share, a row of float64 for each point.
Evaluate = Callable[[list[np.ndarray], list[np.ndarray]], np.ndarray]


def on_host(evaluate: Evaluate, point: list[Any], shared: list[Any], active: Any, width: int) -> Array:
    """The row for one point. Where not `active` it is 0, at no call."""
    leaves, dtype = [jnp.asarray(leaf) for leaf in point + shared], np.dtype(jnp.result_type(float))
    callback = _Callback(evaluate, tuple(leaf.dtype for leaf in leaves), len(point), dtype, width)
    _usual_arithmetic()
    words = jax.ShapeDtypeStruct((width, dtype.itemsize // 4), jnp.uint32)
    packed = jax.pure_callback(callback, words, active, list(map(_pack, leaves)), vmap_method="expand_dims")
    return jax.lax.bitcast_convert_type(packed, dtype).reshape(width)


@dataclasses.dataclass(frozen=True)
class _Callback:
    """It compares by value, so that an equal trace finds its program again."""

    evaluate: Evaluate
    dtypes: tuple[Any, ...]
    num_moving: int
    dtype: np.dtype
    width: int

    def __call__(self, active: Any, packed: list[Any]) -> np.ndarray:
        """Every array starts with `active.ndim` batch axes, of full size or of size 1."""
        active, rank = np.asarray(active), np.ndim(active)
        leaves = [_unpack(np.asarray(array), dtype) for array, dtype in zip(packed, self.dtypes, strict=True)]
        points, shared = leaves[: self.num_moving], leaves[self.num_moving :]
        shape = np.broadcast_shapes(active.shape, *(leaf.shape[:rank] for leaf in leaves))

        def batched(leaf: np.ndarray) -> np.ndarray:
            return np.broadcast_to(leaf, shape + leaf.shape[rank:])

        # Points that share their other arguments are evaluated together.
        groups = np.broadcast_shapes((1,) * rank, *(leaf.shape[:rank] for leaf in shared))
        labels, rows = batched(np.arange(np.prod(groups, dtype=int)).reshape(groups)), np.zeros((*shape, self.width))
        with _with_subnormals():
            for label, index in enumerate(np.ndindex(groups)):
                if (chosen := batched(active) & (labels == label)).any():
                    own = [np.array(batched(leaf)[index]) for leaf in shared]
                    rows[chosen] = self.evaluate([batched(leaf)[chosen] for leaf in points], own)
        return _narrow(rows, self.dtype)[..., None].view(np.uint32)


@functools.cache
def _usual_arithmetic() -> tuple[Any, Any]:
    """The C library, and the floating-point environment of the thread that first traces a callback."""
    library, environment = (
        ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None),
        ctypes.create_string_buffer(1024),
    )
    library.fegetenv(environment)
    return library, environment


@contextlib.contextmanager
def _with_subnormals() -> Iterator[None]:
    """XLA's threads flush subnormal numbers to zero, and so would the user's function in them."""
    (library, usual), ours = _usual_arithmetic(), ctypes.create_string_buffer(1024)
    library.fegetenv(ours)
    library.fesetenv(usual)
    try:
        yield
    finally:
        library.fesetenv(ours)


def _narrow(rows: np.ndarray, dtype: np.dtype) -> np.ndarray:
    if dtype == rows.dtype:
        return rows
    with np.errstate(over="ignore"):
        narrowed = rows.astype(dtype)
    if 2 * len(np.unique(narrowed)) < len(np.unique(rows)):
        _checks.warn(
            "float32 cannot tell the objective's values apart. Use jfddfd.minimize or ask and tell, "
            "which keep float64, or turn on jax_enable_x64.",
            RuntimeWarning,
        )
    return narrowed


def _is_wide(dtype: Any) -> bool:
    return dtype in (np.float64, np.int64, np.uint64, np.complex128)


def _pack(leaf: Array) -> Array:
    """64-bit numbers cross as 32-bit words: JAX narrows them in a callback's thread, where x64 may be off."""
    if not _is_wide(leaf.dtype):
        return leaf
    parts = jnp.stack([leaf.real, leaf.imag], axis=-1) if leaf.dtype == np.complex128 else leaf
    return jax.lax.bitcast_convert_type(parts, jnp.uint32).reshape(*leaf.shape, leaf.dtype.itemsize // 4)


def _unpack(array: np.ndarray, dtype: Any) -> np.ndarray:
    return np.ascontiguousarray(array).view(dtype)[..., 0] if _is_wide(dtype) else array
