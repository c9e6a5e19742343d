"""`in_axes`: many problems in one call.

They run in groups, whose problems are the restarts of one program. Only a group's results are kept, so the memory
does not grow with the searches' states. Every problem has the same random streams, and so ignores its neighbours.
"""

import contextlib
import dataclasses
import functools
import math
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jfddfd import _checks
from jfddfd._compile import is_concrete
from jfddfd._objective import narrowing
from jfddfd._objective.host import num_cores
from jfddfd._objective.objective import NeedsHost
from jfddfd._run import answer, driver, sizing
from jfddfd._run.arguments import Family
from jfddfd._run.axes import Problems
from jfddfd._run.request import Request
from jfddfd._run.result import Progress, Result
from jfddfd._space.leaves import is_array, split

# A group has at most this many problems for each core of a CPU, or on an accelerator,
_PROBLEMS_PER_CORE, _ACCELERATOR_PROBLEMS = 512, 2**16
# and about this many numbers in all.
_GROUP_NUMBERS = 2**26
# A restart's state has about this many for each coordinate.
_STATE_NUMBERS = 400

Keep = Callable[[Result], Result]


def solve(request: Request, keep: Keep = lambda result: result) -> Result:
    """Of one problem or of many. `keep` may drop what the caller does not need from each group's result."""
    if request.in_axes is None:
        return answer.trimmed(keep(driver.run(request)))
    _check(request)
    problems = Problems.of(request)
    if not request.is_host:
        narrowing.check("args", problems.args)
        with contextlib.suppress(NeedsHost):
            return answer.trimmed(_in_groups(request, problems, keep))
    return answer.trimmed(_one_by_one(request, problems, keep))


def _check(request: Request) -> None:
    if isinstance(request.optimizer, Family):
        raise ValueError("`in_axes` cannot be swept. Call `sweep` once for each problem.")
    for name in ("state", "checkpoint", "callback"):
        if getattr(request, name) is not None:
            raise ValueError(f"`{name}` belongs to one problem, so it cannot go with `in_axes`. Leave one of them out.")


def _in_groups(request: Request, problems: Problems, keep: Keep) -> Result:
    if not is_concrete((problems.args, request.numbers)):
        return keep(driver.run(problems.group(request, 0, problems.count)))
    size = _group_size(problems, request.restarts)
    whole = None
    with _Pace(request, problems.count) as pace:
        for first in range(0, problems.count, size):
            group = pace.limited(problems.group(request, first, size))
            if request.progress:
                group = dataclasses.replace(group, callback=functools.partial(pace.show_group, group, first))
            whole = _written(whole, keep(driver.run(group)), first, problems.count)
            pace.show(min(first + size, problems.count))
    assert whole is not None
    return whole


def _group_size(problems: Problems, restarts: int) -> int:
    """A power of two, so that few programs serve any number of problems."""
    restarts = max(restarts, problems.num_starts)
    most = _PROBLEMS_PER_CORE * num_cores() if jax.default_backend() == "cpu" else _ACCELERATOR_PROBLEMS
    numbers = problems.numbers + restarts * problems.layout.size * _STATE_NUMBERS
    wanted = 2 ** math.ceil(math.log2(max(problems.count, sizing.PROBLEMS_IN_TILE)))
    return max(min(wanted, most // restarts, _GROUP_NUMBERS // numbers), 1)


def _written(whole: Result | None, part: Result, first: int, count: int) -> Result:
    """The results of all problems, with those of the group that begins at `first`."""
    skeleton, rows = split(part, is_array)
    if len(part.fun) >= count:
        return skeleton.fill(_leading(rows, count))
    blank = [jnp.zeros((count, *each.shape[1:]), each.dtype) for each in rows] if whole is None else None
    return skeleton.fill(_write(blank or split(whole, is_array)[1], rows, first))


@functools.partial(jax.jit, static_argnums=1)
def _leading(rows: list[Any], count: int) -> list[Any]:
    return [each[:count] for each in rows]


@functools.partial(jax.jit, donate_argnums=0)
def _write(whole: list[Any], rows: list[Any], first: Any) -> list[Any]:
    """In place, since the results may fill most of the memory."""
    places = first + jnp.arange(len(rows[0]))
    return [old.at[places].set(new, mode="drop") for old, new in zip(whole, rows, strict=True)]


def _one_by_one(request: Request, problems: Problems, keep: Keep) -> Result:
    """Where Python evaluates the objective or the constraints, a group would gain little."""

    def one(index: Any, pace: _Pace) -> Result:
        result = keep(driver.run(pace.limited(problems.single(request, index))))
        return dataclasses.replace(result, _state=None)

    results = []
    with _Pace(request, problems.count) as pace:
        if not is_concrete((problems.args, request.numbers)):
            return jax.vmap(lambda index: one(index, pace))(jnp.arange(problems.count))
        for index in range(problems.count):
            results.append(one(index, pace))
            pace.show(index + 1)
    return jax.tree.map(lambda *each: np.stack(each) if is_array(each[0]) else each[0], *results)


class _Pace(contextlib.AbstractContextManager["_Pace"]):
    """The clock and the progress bar that all problems share."""

    def __init__(self, request: Request, count: int) -> None:
        self._started = time.perf_counter()
        self._bar = None
        if request.progress:
            import tqdm.auto  # In a notebook without widgets, importing it warns.

            self._bar = tqdm.auto.tqdm(total=count, unit="problem")

    def __exit__(self, *error: Any) -> None:
        if self._bar is not None:
            self._bar.close()

    def limited(self, request: Request) -> Request:
        """With the time that is left, and no bar of its own."""
        left = request.time_limit
        if left is not None:
            _checks.seconds("time_limit", left)
            left = max(left - (time.perf_counter() - self._started), 0)
        return dataclasses.replace(request, time_limit=left, progress=False)

    def show(self, done: int) -> None:
        if self._bar is not None:
            self._bar.update(done - self._bar.n)

    def show_group(self, request: Request, first: int, progress: Progress) -> None:
        assert request.group is not None
        self.show(first + max(request.group.used - math.ceil(progress.running / request.restarts), 0))
