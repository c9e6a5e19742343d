"""The functions that one call of `minimize` runs on the host: a host objective, or constraints in NumPy."""

import concurrent.futures
import contextlib
import itertools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

from jfddfd._objective.callback import Evaluate, on_host


class Session:
    """The compiled program holds only the session's number, so it serves any other function, call or thread too."""

    def __init__(self) -> None:
        self.number = next(_SESSION_NUMBERS)
        self.failure: BaseException | None = None
        self.evaluate: Evaluate | None = None

    def row(self, evaluate: Evaluate, point: list[Any], shared: list[Any], active: Array, width: int) -> Array:
        """Like `on_host`. A session serves one function."""
        self.evaluate = evaluate
        return on_host(_in_session, point, [np.array([self.number], np.int32), *shared], active, width)

    def raise_failure(self) -> None:
        if self.failure is not None:
            raise self.failure

    def checked(self, arrays: Any) -> Any:
        """The results of a compiled call, once no function has failed in it."""
        if self.evaluate is not None:
            jax.block_until_ready(arrays)
            self.raise_failure()
        return arrays


_SESSIONS: dict[int, Session] = {}
_SESSION_NUMBERS = itertools.count(1)


def _in_session(points: list[np.ndarray], shared: list[np.ndarray]) -> np.ndarray:
    session = _SESSIONS.get(shared[0].item())
    if session is not None and session.evaluate is not None and session.failure is None:
        try:
            return session.evaluate(points, shared[1:])
        except BaseException as error:
            # JAX would wrap it in an error of its own; `minimize` raises the original instead.
            session.failure = session.failure or error
    return np.zeros((len(points[0]), 1))


@contextlib.contextmanager
def open_session() -> Iterator[Session]:
    session = Session()
    _SESSIONS[session.number] = session
    try:
        yield session
    finally:
        session.failure = session.failure or concurrent.futures.CancelledError()
        del _SESSIONS[session.number]


@contextlib.contextmanager
def beside_the_host() -> Iterator[None]:
    """Within it JAX computes in float64 and on the CPU."""
    with jax.enable_x64(True), jax.default_device(_cpu()):
        yield


def _cpu() -> Any:
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # JAX_PLATFORMS leaves it out.
        return None
