"""Objectives that run outside JAX."""

import concurrent.futures
import dataclasses
import functools
import itertools
import operator
import os
import pickle
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jfddfd import _checks
from jfddfd._objective import calling
from jfddfd._objective.callback import on_host
from jfddfd._space.leaves import Skeleton, is_inexact, split, with_arrays

# A function of a point, and its further arguments.
Call = tuple[Callable[..., Any], tuple[Any, ...]]


class Failure(NamedTuple):
    """What went wrong at a point. It is text, since not every error can come back from another process."""

    text: str


class HostObjective:
    """What `host_objective` returns."""

    def __init__(self, fun: Callable[..., Any], vectorized: bool, workers: Any) -> None:
        # `inspect.signature` follows this name, so extra arguments and keys are routed as for `fun`.
        self.__wrapped__ = fun
        self._vectorized, self._workers = vectorized, workers

    @property
    def is_vectorized(self) -> bool:
        return self._vectorized

    def __call__(self, x: Any, *args: Any, **kwargs: Any) -> Any:
        if _checks.is_traced((x, args, kwargs)):
            return self.traced(x, args, kwargs, active=True)
        skeleton, leaves = split(with_arrays(x))
        points = [np.asarray(leaf)[None] for leaf in leaves]
        return self.values(skeleton, points, args, jax.tree.map(_checks.without_typed_key, kwargs))[0]

    def traced(self, x: Any, args: tuple[Any, ...], kwargs: dict[str, Any], active: Any) -> jax.Array:
        x_skeleton, point = split(x)
        skeleton, shared = split(jax.tree.map(_checks.without_typed_key, (args, kwargs)), _checks.is_traced)
        return on_host(_Call(self, x_skeleton, skeleton), point, shared, active, 1)[0]

    def values(self, skeleton: Skeleton, points: list[np.ndarray], args: Any, kwargs: dict[str, Any]) -> np.ndarray:
        """One for each row of `points`."""
        return np.array([value for value, _ in self.each_value(skeleton, points, args, kwargs)], np.float64)

    def each_value(
        self,
        skeleton: Skeleton,
        points: list[np.ndarray],
        args: tuple[Any, ...],
        kwargs: dict[str, Any],
        select: Callable[[Any], Any] = lambda returned: returned,
        others: Sequence[Call] = (),
    ) -> Iterator[tuple[float, Any]]:
        """For each row of `points` in turn, the value that `select` takes from what the function returns.

        Also what the `others` return there. They follow the objective, in the same worker.
        """
        for count, own, of_others in self._results(skeleton, points, args, kwargs, others):
            yield from zip(_as_values(select(own), count), of_others or itertools.repeat(None), strict=False)

    def each(self, skeleton: Skeleton, points: list[np.ndarray], args: tuple[Any, ...]) -> Iterator[Any]:
        """Whatever the function returns, for each row of `points` in turn."""
        for count, own, _ in self._results(skeleton, points, args, {}, []):
            yield from _by_point(own, count) if self._vectorized and not isinstance(own, Failure) else [own] * count

    def _results(
        self, skeleton: Skeleton, points: list[np.ndarray], args: Any, kwargs: dict[str, Any], others: Sequence[Call]
    ) -> Iterator[Any]:
        """What `_apply` returns for each call."""
        tasks = self._tasks(skeleton, list(map(widen, points)), len(others))
        apply = functools.partial(_apply, self.__wrapped__, args, kwargs, others)
        if not isinstance(self._workers, int):
            results = getattr(self._workers, "map", self._workers)(apply, tasks)
            return (result for result, _ in zip(results, tasks, strict=True))
        if self._workers > 1:
            return _on_threads(apply, tasks, self._workers)
        # `map` would take a StopIteration of the objective for its own end.
        return (apply(task) for task in tasks)

    def _tasks(self, skeleton: Skeleton, points: list[np.ndarray], num_others: int) -> list["_Task"]:
        count = len(points[0])

        def copies(rows: Any) -> list[list[Any]]:
            """Each other function gets a point of its own, which it may overwrite."""
            return [[skeleton.fill([leaf[row].copy() for leaf in points]) for _ in range(num_others)] for row in rows]

        if not self._vectorized:
            trees = map(skeleton.fill, zip(*points, strict=True))
            return [_Task(tree, 1, copies([row]) if num_others else []) for row, tree in enumerate(trees)]
        parts = np.array_split(np.arange(count), min(count, self._workers if type(self._workers) is int else count))
        return [_Task(skeleton.fill([leaf[rows] for leaf in points]), len(rows), copies(rows)) for rows in parts]

    def around(self, fun: Callable[..., Any]) -> "HostObjective":
        """Another function of single points, for the same workers."""
        if self._vectorized:
            raise ValueError("A model cannot be `vectorized`, since it takes its parameters one by one.")
        return HostObjective(fun, vectorized=False, workers=self._workers)

    def forgiving(self) -> "HostObjective":
        """One that returns a `Failure` where this raises, and is silent about overflows."""
        return HostObjective(functools.partial(_or_failure, self.__wrapped__), self._vectorized, self._workers)

    def beside(self, fun: Callable[..., Any]) -> "HostObjective":
        """Another function of the same points, for the same workers if they can be sent it."""
        return HostObjective(fun, self._vectorized, self._workers if self.can_send([(fun, ())]) else 1)

    def can_send(self, others: list[Call]) -> bool:
        """Whether its workers can call these too. Processes cannot get a lambda."""
        if isinstance(self._workers, int):
            return True
        return _can_pickle(others) or not _can_pickle(self.__wrapped__)

    def aux(self, x: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        """The second of what the function returns for one point."""
        skeleton, leaves = split(x)
        leaves = [widen(np.array(leaf)[None] if self._vectorized else np.array(leaf)) for leaf in leaves]
        aux = self.__wrapped__(skeleton.fill(leaves), *args, **jax.tree.map(_checks.without_typed_key, kwargs))[1]
        return jax.tree.map(lambda leaf: leaf[0] if self._vectorized and np.shape(leaf)[:1] == (1,) else leaf, aux)


def host_objective(fun: Callable[..., Any], vectorized: bool = False, workers: Any = 1) -> Callable[..., Any]:
    """Make a NumPy or plain Python function usable as `fun` or `value_fn`.

    `fun` gets float64 NumPy arrays in the parameters' structure. `minimize` keeps float64 throughout,
    whatever JAX's setting, and calls `fun` on the caller's thread, so exceptions, Ctrl-C and a debugger work.
    If `fun` has a parameter `key`, it gets two uint32 words, which `numpy.random.default_rng` accepts.
    NaN or a masked value marks a failed evaluation.

    Args:
        fun: The objective.
        vectorized: `fun` takes points along a new leading axis, and returns one value, or row of residuals, for each.
        workers: A number of threads, or -1 for one on each core. Or a function like `map`, or a pool that has one,
            such as a `concurrent.futures.ProcessPoolExecutor` for code that holds the interpreter's lock.

    Examples:
        >>> import jfddfd, math
        >>> fun = jfddfd.host_objective(lambda x: math.hypot(x[0] - 1, x[1] + 2))
        >>> jfddfd.minimize(fun, [0, 0]).x.round(6).tolist()
        [1.0, -2.0]
    """
    _checks.function("fun", fun)
    _checks.choice("vectorized", vectorized, (True, False))
    if not (hasattr(workers, "map") or callable(workers)):
        workers = num_cores() if np.array_equal(workers, -1) else _checks.count("workers", workers)
    return HostObjective(fun, vectorized, workers)


def num_cores() -> int:
    """Those that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def widen(leaf: np.ndarray) -> np.ndarray:
    return leaf.astype(np.complex128 if np.iscomplexobj(leaf) else np.float64) if is_inexact(leaf) else leaf


@dataclasses.dataclass(frozen=True)
class _Call:
    objective: HostObjective
    x: Skeleton
    arguments: Skeleton

    def __call__(self, points: list[np.ndarray], shared: list[np.ndarray]) -> np.ndarray:
        return self.objective.values(self.x, points, *self.arguments.fill(shared))[:, None]


class _Task(NamedTuple):
    """The objective's argument, its number of points, and for each of them the argument of each other function."""

    x: Any
    size: int
    copies: list[list[Any]]


def _apply(
    fun: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any], others: Sequence[Call], task: _Task
) -> tuple[int, Any, list[list[Any]]]:
    """The number of points, what the objective returns, and for each point what the others do."""
    try:
        returned = fun(task.x, *args, **kwargs)
        if not others:
            return task.size, returned, []
        pairs = (zip(others, each, strict=True) for each in task.copies)
        return task.size, returned, [[other(x, *more) for (other, more), x in each] for each in pairs]
    except Exception as error:
        calling.note_point(error, task.x)
        raise


def _or_failure(fun: Callable[..., Any], x: Any, *args: Any) -> Any:
    try:
        with np.errstate(all="ignore"):
            return fun(x, *args)
    except Exception as error:
        return Failure(f"{type(error).__name__}: {error}, at x = {x!r}")


def _on_threads(function: Callable[[Any], Any], tasks: list[_Task], workers: int) -> Iterator[Any]:
    pool, waits = concurrent.futures.ThreadPoolExecutor(workers), True
    try:
        yield from pool.map(function, tasks)
    except KeyboardInterrupt:
        waits = False  # A call that hangs is left behind.
        raise
    finally:
        pool.shutdown(waits, cancel_futures=True)


def _can_pickle(value: Any) -> bool:
    try:
        pickle.dumps(value)
    except Exception:  # Each object fails in its own way.
        return False
    return True


def _by_point(returned: Any, count: int) -> list[Any]:
    if any(np.shape(leaf)[:1] != (count,) for leaf in jax.tree.leaves(with_arrays(returned))):
        raise TypeError(f"`fun` must return a row for each of the {count} points, got {calling.describe(returned)}.")
    return [jax.tree.map(operator.itemgetter(row), with_arrays(returned)) for row in range(count)]


def _as_values(returned: Any, count: int) -> list[float]:
    if count == 1 and isinstance(returned, float):  # The checks below take as long as a cheap objective.
        return [returned]
    returned = calling.in_order("fun", returned, strict=False)
    values = calling.as_numbers(None if count == 1 and isinstance(returned, tuple) else returned)
    if values.size != count or values.dtype.kind not in "biuf":
        wanted = "one real number" if count == 1 else f"one real number for each of the {count} points"
        raise TypeError(f"The objective must return {wanted}, got {calling.describe(returned)}.")
    return values.astype(np.float64).ravel().tolist()
