"""Compiling our own functions: once for each key, and quickly."""

import collections
import concurrent.futures
import contextlib
import functools
import gc
import threading
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import numpy as np

from jfddfd import _checks

_MOST_KEYS = 64
# The programs that compile at a time.
_COMPILERS = 2
# XLA's older code generator compiles our many small kernels in half the time, but wide ones run up to half as long
# again. Versions that no longer have it refuse the option.
_OLDER_GENERATOR = {"xla_cpu_use_fusion_emitters": False}
_JITTED: collections.OrderedDict[Hashable, dict[Any, Any]] = collections.OrderedDict()
_LOCK = threading.Lock()


def is_concrete(arguments: Any) -> bool:
    """Whether no transformation is tracing this call. Under `jax.jit` even a constant is traced."""
    return not _checks.is_traced((arguments, jax.device_put(np.int32(0))))


def constant(tree: Any) -> Any:
    """Without derivatives. Under `jax.grad` alone, that leaves plain arrays."""
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if _checks.is_traced(leaf) else leaf, tree)


@functools.cache
def with_static(function: Callable[..., Any], value: Hashable) -> Callable[..., Any]:
    """`function` with this first argument, as the same object every time, so that its program is found again."""
    return functools.update_wrapper(functools.partial(function, value), function)


def forget() -> None:
    _JITTED.clear()


@functools.cache
def _accepted(level: int) -> dict[str, Any]:
    options = {"xla_backend_optimization_level": level}
    if level == 0:  # Dividing the code among threads would take longer than they save.
        options["xla_cpu_parallel_codegen_split_count"] = 1
    try:
        jax.jit(lambda x: x, compiler_options=options | _OLDER_GENERATOR).lower(0).compile()
    except jax.errors.JaxRuntimeError:
        return options
    return options | _OLDER_GENERATOR


def _cpu_options(level: int | None) -> dict[str, Any] | None:
    if level is None:
        return None
    return _accepted(0 if jax.config.read("jax_disable_most_optimizations") else level)


@contextlib.contextmanager
def _collecting_later() -> Iterator[None]:
    """Tracing makes so many objects that Python's collector would take a fifth of its time. It runs while XLA does."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class _Holder:
    """A static argument that always matches. JAX's cache keeps it, so it is emptied after use."""

    def __init__(self, source: Any) -> None:
        self.source = source

    def __hash__(self) -> int:
        return 0

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Holder)


class Compiled:
    """Within a `with` block, calls `function(source, *arguments)` under `jax.jit`.

    Args:
        key: All that a trace depends on in `source`. What differs in the arguments, `jax.jit` tells apart itself.
        source: Any object. It is not kept.
        levels: LLVM's level of optimization on a CPU for a function that is called a few times, and for one that is
            called `often`. None leaves all to XLA, as a caller's program requires.
        **options: For `jax.jit`.
    """

    def __init__(
        self, key: Hashable, source: Any, levels: tuple[int | None, int | None] = (None, None), **options: Any
    ) -> None:
        with _LOCK:
            self._jitted = _JITTED[key] = _JITTED.pop(key, {})
            if len(_JITTED) > _MOST_KEYS:
                _JITTED.popitem(last=False)
        self._holder, self._levels, self._options = _Holder(source), levels, options
        self._ahead: dict[Any, concurrent.futures.Future[Any]] = {}
        self._pool = concurrent.futures.ThreadPoolExecutor(_COMPILERS)

    def __enter__(self) -> "Compiled":
        return self

    def __exit__(self, *error: Any) -> None:
        self._pool.shutdown(cancel_futures=True)
        self._holder.source = None

    def call(self, function: Callable[..., Any], *arguments: Any, often: bool = False) -> Any:
        if function in self._ahead:
            concurrent.futures.wait([self._ahead.pop(function)])
        return self._jit(function, self._levels[often])(self._holder, *arguments)

    def has(self, function: Callable[..., Any]) -> bool:
        """Whether it has been traced before, and so will most likely not be compiled again."""
        return any((function, level) in self._jitted for level in self._levels)

    def trace(self, function: Callable[..., Any], *arguments: Any, often: bool = False) -> Any:
        """JAX remembers the trace, so a later call with the same types does not repeat it."""
        with _collecting_later():
            return self._jit(function, self._levels[often]).trace(self._holder, *arguments)

    def ahead(self, function: Callable[..., Any], *arguments: Any, often: bool = False) -> Any:
        """Compile on another thread, while this one traces the next. Returns the shapes of the result.

        A failure shows when the call compiles again.
        """
        with _collecting_later():
            traced = self.trace(function, *arguments, often=often)
            if function not in self._ahead:
                self._ahead[function] = self._pool.submit(traced.lower().compile)
        return traced.out_info

    def is_compiling(self, function: Callable[..., Any]) -> bool:
        return function in self._ahead and not self._ahead[function].done()

    def meanwhile(self, function: Callable[..., Any], chores: Iterator[None]) -> None:
        """Iterate over `chores` for as long as `function` is compiling."""
        while self.is_compiling(function) and next(chores, False) is None:
            pass

    def _jit(self, function: Callable[..., Any], level: int | None) -> Any:
        if (function, level) not in self._jitted:

            def with_source(holder: _Holder, *arguments: Any) -> Any:
                return function(holder.source, *arguments)

            with_source.__name__ = function.__name__
            options: dict[str, Any] = self._options | {"compiler_options": _cpu_options(level)}
            self._jitted[function, level] = jax.jit(with_source, static_argnums=0, **options)
        return self._jitted[function, level]
