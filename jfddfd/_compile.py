"""Compiling our own programs quickly."""

import concurrent.futures
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jfddfd import _checks

_CPU_OPTIONS = {
    # XLA's older code generator compiles our many small kernels in half the time, but wide ones run up to
    # half as long again. Versions that no longer have it refuse the option.
    "xla_cpu_use_fusion_emitters": False,
    # LLVM's higher levels add up to a sixth to the compilation, and small programs run no faster for it.
    "xla_backend_optimization_level": 1,
}


def is_concrete(arguments: Any) -> bool:
    """Whether no transformation is tracing this call. Under `jax.jit` even a constant is traced."""
    return not _checks.is_traced((arguments, jax.device_put(np.int32(0))))


@functools.cache
def _accepts(name: str) -> bool:
    try:
        jax.jit(lambda x: x, compiler_options={name: _CPU_OPTIONS[name]}).lower(0).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _accepted_options() -> dict[str, Any]:
    return {name: value for name, value in _CPU_OPTIONS.items() if jax.default_backend() == "cpu" and _accepts(name)}


class Jitted:
    """`jax.jit`, with options that suit a `small` program, except inside a caller's program, where JAX forbids them.

    JAX remembers what `trace` and `compile_ahead` do, so a later call with the same types does not repeat it.
    """

    def __init__(self, function: Callable[..., Any], small: bool, **options: Any) -> None:
        self._inner = jax.jit(function, **options)
        self._outermost = functools.cache(
            lambda: jax.jit(function, compiler_options=_accepted_options() if small else None, **options)
        )
        self._ahead: list[concurrent.futures.Future[Any]] = []

    def __call__(self, *arguments: Any) -> Any:
        concurrent.futures.wait(self._ahead)
        return (self._outermost() if is_concrete(arguments) else self._inner)(*arguments)

    def trace(self, *arguments: Any) -> Any:
        return self._outermost().trace(*arguments)

    def compile_ahead(self, *arguments: Any) -> Any:
        """Compile on another thread, and return the result's shapes. A failure shows when the call compiles again."""
        traced, pool = self.trace(*arguments), concurrent.futures.ThreadPoolExecutor(1)
        self._ahead = [pool.submit(traced.lower().compile)]
        pool.shutdown(wait=False)
        return traced.out_info
