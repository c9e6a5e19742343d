"""A host objective within one call of `minimize`."""

import concurrent.futures
import contextlib
import itertools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

from jfddfd._objective import calling
from jfddfd._objective.callback import on_host
from jfddfd._objective.host import HostObjective
from jfddfd._objective.problem import KEY, Problem, constraints_on_host, count_constraints
from jfddfd._objective.tracing import Traced, trace
from jfddfd._space.leaves import is_array, split


class Session:
    """One call of `minimize` with a host objective. Its `args` never pass through JAX.

    The compiled program holds only the session's number, so it serves any other function, call or thread too.
    """

    def __init__(self) -> None:
        self.number = next(_SESSION_NUMBERS)
        self.failure: BaseException | None = None

    def objective(self, problem: Problem) -> Traced:
        self._problem, self._width, self._takes_key = problem, 1 + count_constraints(problem), problem.takes_key

        def row(args: tuple[Any, ...], moving: list[Array], key: Array, active: Array) -> Array:
            return on_host(_in_session, moving, [*args, key] if self._takes_key else [*args], active, self._width)

        moving = [jax.ShapeDtypeStruct(slot.shape, slot.dtype) for slot in problem.layout.slots]
        arguments = (moving, KEY, jax.ShapeDtypeStruct((), bool))
        return trace(row, arguments, (np.int32(self.number),))

    def raise_failure(self) -> None:
        if self.failure is not None:
            raise self.failure

    def rows(self, points: list[np.ndarray], keys: list[np.ndarray]) -> np.ndarray:
        problem, count = self._problem, len(points[0])

        def select(returned: Any) -> Any:
            self.raise_failure()
            return calling.without_aux(returned) if problem.has_aux else returned

        skeleton, leaves = split(problem.layout.place([leaf[0] for leaf in points], problem.x0), is_array)
        if len(leaves) > len(points):  # The arrays that stay fixed get the leading axis too.
            repeated = jax.tree.map(lambda leaf: np.repeat(np.asarray(leaf)[None], count, 0), leaves)
            leaves = split(problem.layout.place(points, skeleton.fill(repeated)), is_array)[1]
        else:
            leaves = points
        assert isinstance(problem.fun, HostObjective)
        values = problem.fun.values(skeleton, leaves, problem.args, {"key": keys[0]} if keys else {}, select)
        values = (-values if problem.maximize else values)[:, None]
        return values if self._width == 1 else np.hstack([values, constraints_on_host(problem, points)])


_SESSIONS: dict[int, Session] = {}
_SESSION_NUMBERS = itertools.count(1)


def _in_session(points: list[np.ndarray], shared: list[np.ndarray]) -> np.ndarray:
    session = _SESSIONS.get(int(shared[0]))
    if session is not None and session.failure is None:
        try:
            return session.rows(points, shared[1:])
        except BaseException as error:
            # JAX would wrap it in an error of its own; `minimize` raises the original instead.
            session.failure = session.failure or error
    return np.zeros((len(points[0]), 1))


@contextlib.contextmanager
def open_session() -> Iterator[Session]:
    """Within it JAX computes in float64 and on the CPU, beside the objective."""
    session = Session()
    _SESSIONS[session.number] = session
    try:
        with jax.enable_x64(True), jax.default_device(_cpu()):
            yield session
    finally:
        session.failure = session.failure or concurrent.futures.CancelledError()
        del _SESSIONS[session.number]


def _cpu() -> Any:
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # JAX_PLATFORMS leaves it out.
        return None
