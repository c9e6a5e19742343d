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

from jfddfd import _checks, _meshes
from jfddfd._compile import is_concrete
from jfddfd._objective import narrowing
from jfddfd._objective.host import num_cores
from jfddfd._objective.objective import NeedsHost
from jfddfd._run import driver, salvage
from jfddfd._run.answer import assembly
from jfddfd._run.call import sizing
from jfddfd._run.call.arguments import Family
from jfddfd._run.call.job import read_x0
from jfddfd._run.call.request import Group, Request
from jfddfd._run.result import Progress, Result
from jfddfd._space.layout import Layout
from jfddfd._space.leaves import as_params, is_array, is_data, is_foreign, is_number_list, split, with_arrays

# A group has at most this many problems for each core of a CPU, or on an accelerator,
_PROBLEMS_PER_CORE, _ACCELERATOR_PROBLEMS = 512, 2**16
# and about this many numbers in all.
_GROUP_NUMBERS = 2**26
# A restart's state has about this many for each coordinate.
_STATE_NUMBERS = 400

Keep = Callable[[Result], Result]


@dataclasses.dataclass(frozen=True)
class Problems:
    """All of one call's.

    Attributes:
        count: Their number.
        treedef: The structure of `args`.
        leaves: Its leaves.
        mapped: For each, whether it has a leading axis of problems.
        layout: That of `x0`.
        starts: If each problem has its own, the moving leaves with axes of problems and of restarts.
    """

    count: int
    treedef: Any
    leaves: list[Any]
    mapped: list[bool]
    layout: Layout
    starts: list[Any] | None

    @classmethod
    def of(cls, request: Request) -> "Problems":
        args, axes = _with_axes(request.args, request.in_axes)
        named, treedef = jax.tree.flatten_with_path(args)
        leaves = []
        lengths: dict[Any, Any] = {}
        for (path, leaf), axis in zip(named, axes, strict=True):
            name = f"args{jax.tree_util.keystr(path)}"
            leaves.append(leaf if axis is None else _axis_first(name, leaf, axis))
            lengths |= {} if axis is None else {name: len(leaves[-1])}
        layout = Layout.of(read_x0(request))
        starts = _own_starts(request.starts, layout)
        lengths |= {} if starts is None else {"starts": len(starts[0])}
        if len(set(lengths.values())) != 1 or not all(lengths.values()):
            raise ValueError(f"`in_axes` must name axes that all have one length, of at least 1. It names {lengths}.")
        return cls(max(lengths.values()), treedef, leaves, [axis is not None for axis in axes], layout, starts)

    @property
    def args(self) -> tuple[Any, ...]:
        return self.treedef.unflatten(self.leaves)

    @property
    def num_starts(self) -> int:
        return 1 if self.starts is None else self.starts[0].shape[1]

    @property
    def numbers(self) -> int:
        """In the data of one problem."""
        return sum(leaf.size for leaf, is_mapped in self._pairs if is_mapped) // self.count

    def single(self, request: Request, index: Any) -> Request:
        """For one problem. If it has its own starts, the first stands in for `x0`, and so suggests its `sigma`."""
        own = dataclasses.replace(request, args=self._args_of(index))
        if self.starts is None:
            return own
        starts, x0 = [_taken(leaf, index) for leaf in self.starts], read_x0(request)
        first = [leaf[0].astype(slot.dtype) for leaf, slot in zip(starts, self.layout.slots, strict=True)]
        return dataclasses.replace(own, x0=self.layout.place(first, x0), starts=self.layout.place(starts, x0))

    def group(self, request: Request, first: int, size: int) -> Request:
        """For `size` problems from the one numbered `first`. The last problem repeats to fill them."""
        indices = np.minimum(first + np.arange(size), self.count - 1)
        rows = [_taken(leaf, indices) if is_mapped else None for leaf, is_mapped in self._pairs if is_data(leaf)]
        group = Group(size, used=min(size, self.count - first), rows=rows, has_starts=self.starts is not None)
        own = dataclasses.replace(request, args=self._args_of(first), group=group)
        if self.starts is None:
            return own
        starts = [_taken(leaf, indices).reshape(-1, *leaf.shape[2:]) for leaf in self.starts]
        return dataclasses.replace(own, starts=self.layout.place(starts, read_x0(request)))

    @property
    def _pairs(self) -> list[tuple[Any, bool]]:
        return list(zip(self.leaves, self.mapped, strict=True))

    def _args_of(self, index: Any) -> tuple[Any, ...]:
        return self.treedef.unflatten(_taken(leaf, index) if is_mapped else leaf for leaf, is_mapped in self._pairs)


def _taken(rows: Any, index: Any) -> Any:
    return jnp.asarray(rows)[index] if _checks.is_traced(index) else rows[index]


def _with_axes(args: tuple[Any, ...], in_axes: Any) -> tuple[tuple[Any, ...], list[int | None]]:
    """`args` with arrays for the lists and tables that are mapped, and an axis or None for each of its leaves."""
    prefix = tuple(in_axes) if isinstance(in_axes, list) else in_axes
    treedef: Any
    axes, treedef = jax.tree.flatten(prefix, is_leaf=lambda axis: axis is None)
    try:
        subtrees = treedef.flatten_up_to(args)
    except (ValueError, TypeError):
        subtrees = None
    if subtrees is None or not all(axis is None or type(axis) is int for axis in axes):
        raise ValueError(f"`in_axes` must be an int, or hold an int or None for each of `args`, got {in_axes!r}.")

    def array(node: Any) -> Any:
        return np.asarray(node) if type(node) is list and is_number_list(node) else with_arrays(node)

    def is_array_like(node: Any) -> bool:
        return is_foreign(node) or (type(node) is list and is_number_list(node))

    pairs = zip(subtrees, axes, strict=True)
    subtrees = [each if axis is None else jax.tree.map(array, each, is_leaf=is_array_like) for each, axis in pairs]
    each_axis = [axis for each, axis in zip(subtrees, axes, strict=True) for _ in jax.tree.leaves(each)]
    return treedef.unflatten(subtrees), each_axis


def _axis_first(name: str, leaf: Any, axis: int) -> Any:
    if not (is_array(leaf) and is_data(leaf) and -leaf.ndim <= axis < leaf.ndim):
        raise ValueError(
            f"`in_axes` names axis {axis} of `{name}`, which is no array of numbers with that axis. "
            "Write None for what all problems share."
        )
    return leaf if axis == 0 else (jnp if isinstance(leaf, jax.Array) else np).moveaxis(leaf, axis, 0)


def _own_starts(starts: Any, layout: Layout) -> list[Any] | None:
    """Starts of any other shape are judged later, as those that all problems share."""
    try:
        leaves = [] if starts is None else layout.select(as_params(starts))
    except (ValueError, TypeError):
        return None
    if not leaves or np.ndim(leaves[0]) != 2 + len(layout.slots[0].shape):
        return None
    leaves = [_checks.library(leaf).asarray(leaf) for leaf in leaves]
    for slot, leaf in zip(layout.slots, leaves, strict=True):
        if leaf.shape != (*leaves[0].shape[:2], *slot.shape):
            raise ValueError(
                f"`starts` for {slot.path} must have shape (problems, restarts, *{slot.shape}), got {leaf.shape}."
            )
    return leaves


def solve(request: Request, keep: Keep = lambda result: result) -> Result:
    """Of one problem or of many. `keep` may drop what the caller does not need from each group's result."""
    try:
        return assembly.trimmed(_solved(request, keep))
    except BaseException as error:
        if (result := salvage.result_of(error)) is not None:
            salvage.attach(error, assembly.trimmed(result))
            salvage.note(error, result)
        raise


def _solved(request: Request, keep: Keep) -> Result:
    if request.in_axes is None:
        return _run(request, keep)
    _check(request)
    with _in_its_precision(request):
        problems = Problems.of(request)
    if not request.is_host:
        narrowing.check("args", problems.args)
        with contextlib.suppress(NeedsHost):
            return _in_groups(request, problems, keep)
    return _one_by_one(request, problems, keep)


def _in_its_precision(request: Request) -> contextlib.AbstractContextManager[Any]:
    """A host objective's starts keep float64."""
    return jax.enable_x64(True) if request.is_host and request.is_concrete else contextlib.nullcontext()


def _run(request: Request, keep: Keep) -> Result:
    with salvage.converting(keep):
        return keep(driver.run(request))


def _check(request: Request) -> None:
    if isinstance(request.optimizer, Family):
        raise ValueError("`in_axes` cannot be swept. Call `sweep` once for each problem.")
    for name in ("state", "checkpoint", "callback"):
        if getattr(request, name) is not None:
            raise ValueError(f"`{name}` belongs to one problem, so it cannot go with `in_axes`. Leave one of them out.")


def _in_groups(request: Request, problems: Problems, keep: Keep) -> Result:
    if not is_concrete((problems.args, request.numbers)):
        return keep(driver.run(problems.group(request, 0, problems.count)))
    size = _group_size(problems, request.restarts, _meshes.home((problems.args, request.numbers), request.mesh))
    whole, first = None, 0
    with _Pace(request, problems.count) as pace:
        try:
            for first in range(0, problems.count, size):
                group = pace.limited(problems.group(request, first, size))
                if request.progress:
                    group = dataclasses.replace(group, callback=functools.partial(pace.show_group, group, first))
                whole = _written(whole, _run(group, keep), first, problems.count)
                pace.show(min(first + size, problems.count))
        except BaseException as error:
            parts = [] if whole is None else [_first(whole, first)]
            if (begun := salvage.result_of(error)) is not None:
                parts.append(_first(begun, problems.count - first))
            salvage.attach(error, _joined(np.concatenate, [dataclasses.replace(part, aux=None) for part in parts]))
            raise
    assert whole is not None
    return whole


def _first(result: Result, count: int) -> Result:
    return jax.tree.map(lambda leaf: leaf[:count] if is_array(leaf) else leaf, result)


def _joined(join: Callable[..., Any], results: list[Result]) -> Any:
    if not results:
        return None
    return jax.tree.map(lambda *each: join(each) if is_array(each[0]) else each[0], *results)


def _group_size(problems: Problems, restarts: int, device: Any) -> int:
    """A power of two, so that few programs serve any number of problems."""
    restarts = max(restarts, problems.num_starts)
    most = _PROBLEMS_PER_CORE * num_cores() if device.platform == "cpu" else _ACCELERATOR_PROBLEMS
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
        with _in_its_precision(request):
            single = pace.limited(problems.single(request, index))
        return _run(single, lambda result: dataclasses.replace(keep(result), _state=None))

    results: list[Result] = []
    with _Pace(request, problems.count) as pace:
        if not is_concrete((problems.args, request.numbers)):
            return jax.vmap(lambda index: one(index, pace))(jnp.arange(problems.count))
        try:
            for index in range(problems.count):
                results.append(one(index, pace))
                pace.show(index + 1)
        except BaseException as error:
            error.add_note(f"It ended the problem with the index {len(results)}.")
            results += filter(None, [salvage.result_of(error)])
            salvage.attach(error, _joined(np.stack, [dataclasses.replace(each, aux=None) for each in results]))
            raise
    return _joined(np.stack, results)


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
