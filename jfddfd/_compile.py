"""Compiling our own functions: once for each key, and quickly."""

import collections
import concurrent.futures
import functools
import threading
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np

from jfddfd import _checks

_MOST_KEYS = 32
_CPU_OPTIONS = {
    # XLA's older code generator compiles our many small kernels in half the time, but wide ones run up to
    # half as long again. Versions that no longer have it refuse the option.
    "xla_cpu_use_fusion_emitters": False,
    # LLVM's higher levels add up to a sixth to the compilation, and small programs run no faster for it.
    "xla_backend_optimization_level": 1,
}
_JITTED: collections.OrderedDict[Hashable, dict[Any, Any]] = collections.OrderedDict()
_LOCK = threading.Lock()


def is_concrete(arguments: Any) -> bool:
    """Whether no transformation is tracing this call. Under `jax.jit` even a constant is traced."""
    return not _checks.is_traced((arguments, jax.device_put(np.int32(0))))


def forget() -> None:
    _JITTED.clear()


@functools.cache
def _accepts(name: str) -> bool:
    try:
        jax.jit(lambda x: x, compiler_options={name: _CPU_OPTIONS[name]}).lower(0).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


class _Loan:
    """A static argument that always matches. JAX's cache keeps it, so its content is taken out after use."""

    def __init__(self, source: Any) -> None:
        self.source = source

    def __hash__(self) -> int:
        return 0

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Loan)


class Compiled:
    """Within a `with` block, calls `function(source, *arguments)` under `jax.jit`.

    `key` must say all that a trace depends on in `source`. Programs are found by it, and `source` is not kept.

    Args:
        key: See above.
        source: Any object.
        small: Compile for a CPU program that takes longer to compile than to run.
        **options: For `jax.jit`.
    """

    def __init__(self, key: Hashable, source: Any, small: bool = False, **options: Any) -> None:
        with _LOCK:
            self._jitted = _JITTED[key] = _JITTED.pop(key, {})
            if len(_JITTED) > _MOST_KEYS:
                _JITTED.popitem(last=False)
        self.is_new = not self._jitted
        self._loan, self._small, self._options = _Loan(source), small, options
        self._ahead: dict[Any, concurrent.futures.Future[Any]] = {}

    def __enter__(self) -> "Compiled":
        return self

    def __exit__(self, *error: Any) -> None:
        self._loan.source = None

    def __call__(self, function: Callable[..., Any], *arguments: Any) -> Any:
        if function in self._ahead:
            concurrent.futures.wait([self._ahead.pop(function)])
        # JAX forbids compiler options inside a caller's program.
        return self._jit(function, self._small and is_concrete(arguments))(self._loan, *arguments)

    def trace(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """JAX remembers the trace, so a later call with the same types does not repeat it."""
        return self._jit(function, self._small).trace(self._loan, *arguments)

    def executable(self, function: Callable[..., Any], *arguments: Any) -> Callable[..., Any]:
        """For these types of arguments, in any thread."""
        return self.trace(function, *arguments).lower().compile()

    def ahead(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Compile on another thread, and return the result's shapes. A failure shows when the call compiles again."""
        traced, pool = self.trace(function, *arguments), concurrent.futures.ThreadPoolExecutor(1)
        self._ahead[function] = pool.submit(traced.lower().compile)
        pool.shutdown(wait=False)
        return traced.out_info

    def _jit(self, function: Callable[..., Any], quick: bool) -> Any:
        if (function, quick) not in self._jitted:

            def lent(loan: _Loan, *arguments: Any) -> Any:
                return function(loan.source, *arguments)

            lent.__name__ = function.__name__
            options = {name: value for name, value in _CPU_OPTIONS.items() if quick and _accepts(name)} or None
            self._jitted[function, quick] = jax.jit(lent, static_argnums=0, compiler_options=options, **self._options)
        return self._jitted[function, quick]
