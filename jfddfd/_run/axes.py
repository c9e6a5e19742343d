"""Reading `in_axes`: which arguments differ from problem to problem, and the request for some of the problems."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jfddfd import _checks
from jfddfd._run.job import read_x0
from jfddfd._run.request import Group, Request
from jfddfd._space.layout import Layout
from jfddfd._space.leaves import as_params, is_array, is_data, is_foreign, is_number_list, with_arrays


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
