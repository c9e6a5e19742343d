"""Warning when JAX's 32 bits lose what the user's 64 bits say."""

import contextlib
import functools
import inspect
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jfddfd import _checks
from jfddfd._space.leaves import is_foreign, split

# Merged values are sought among this many neighbouring rows and as many spread ones, in at most as many columns.
_SAMPLE = 128
# Any large set of numbers has some that merge by chance. It matters if they are this share of a column,
# or if an offset leaves the whole column fewer than `_FEWEST_LEVELS` levels.
_MOST_MERGED, _FEWEST_LEVELS = 0.45, 10_000
# Closer than this, two values are one value computed in two ways.
_SAME = 2.0**-46


def check(name: str, tree: Any) -> None:
    """For arguments that JAX is about to take."""
    for path, leaf in jax.tree.leaves_with_path(tree):
        if loss := _loss(leaf):
            _warn(f"`{name}{jax.tree_util.keystr(path)}`", loss)


def check_captured(function: Any, given: dict[str, Any], data: list[Any]) -> None:
    """For arrays that `function` holds or is `given`. They count only if its trace's `data` has them as they are."""
    holders = [*given.items(), *_captured(function)]
    for name, array in (found for holder in holders for found in _arrays(*holder)):
        if any(np.shape(each) == array.shape for each in data) and _is_stale(array):
            _checks.warn(
                f"The objective's `{name}` was changed in place, but JAX still uses its earlier 32-bit copy. "
                "Make a new array instead, or pass it in `args`."
            )
        if loss := _loss(array):
            with np.errstate(all="ignore"):
                narrowed = array.astype(jax.dtypes.canonicalize_dtype(array.dtype))
            if any(not _checks.is_traced(each) and np.array_equal(each, narrowed) for each in data):
                _warn(f"The objective's `{name}`", loss)


def read_anew(tree: Any) -> Any:
    """JAX remembers an array's narrowed copy by its identity, even after a change in place. A view has its own."""
    if not any(map(_is_narrowed, jax.tree.leaves(tree))):
        return tree
    skeleton, arrays = split(tree, _is_narrowed)
    return skeleton.fill([array.view() for array in arrays])


def _is_narrowed(leaf: Any) -> bool:
    is_numbers = type(leaf) is np.ndarray and leaf.dtype.kind in "fciu"
    return is_numbers and jax.dtypes.canonicalize_dtype(leaf.dtype) != leaf.dtype


def _is_stale(array: np.ndarray) -> bool:
    if not _is_narrowed(array):
        return False
    with np.errstate(all="ignore"):
        copies = jax.make_jaxpr(lambda: jax.lax.copy_p.bind(array))().consts
        return any(not np.array_equal(copy, array.astype(copy.dtype), equal_nan=True) for copy in copies)


def _warn(subject: str, loss: str) -> None:
    _checks.warn(f"{subject} is narrowed to 32 bits, {loss}. Shift or rescale it, or turn on jax_enable_x64.")


def _captured(function: Any) -> Iterator[tuple[str, Any]]:
    function = inspect.unwrap(function)
    if isinstance(function, functools.partial):
        yield from [*(("partial", arg) for arg in function.args), *function.keywords.items(), *_captured(function.func)]
    elif inspect.isfunction(function):
        with contextlib.suppress(ValueError):  # A variable of the closure is not yet set.
            cells = [cell.cell_contents for cell in function.__closure__ or ()]
            yield from zip(function.__code__.co_freevars, cells, strict=True)
        yield from ((name, function.__globals__.get(name)) for name in function.__code__.co_names)
    else:
        yield "self", getattr(function, "__self__", function)


def _arrays(name: str, holder: Any) -> Iterator[tuple[str, np.ndarray]]:
    """The holder itself, or its columns, entries or attributes."""
    if hasattr(holder, "columns") and is_foreign(holder):
        holder = {column: holder[column] for column in holder.columns}
    elif not (inspect.ismodule(holder) or is_foreign(holder)):
        holder = getattr(holder, "__dict__", None) or holder
    holder = dict(enumerate(holder[:_SAMPLE])) if isinstance(holder, list | tuple) else holder
    entries = (
        [(f"{name}.{key}", each) for key, each in holder.items()] if isinstance(holder, dict) else [(name, holder)]
    )
    for label, each in entries:
        if isinstance(each, np.ndarray) or (hasattr(each, "to_numpy") and not isinstance(each, type)):
            yield label, np.asarray(each)


def _loss(leaf: Any) -> str | None:
    if not isinstance(leaf, np.ndarray | np.generic | float) or not np.size(leaf):
        return None
    wide = np.asarray(leaf)
    if wide.dtype.kind not in "fiu" or (dtype := jax.dtypes.canonicalize_dtype(wide.dtype)) == wide.dtype:
        return None
    if wide.dtype.kind != "f":
        return "in which it overflows" if wide.min() < np.iinfo(dtype).min or wide.max() > np.iinfo(dtype).max else None
    info, largest = np.finfo(dtype), np.max(np.abs(wide), initial=0, where=np.isfinite(wide))
    if largest > info.max or 0 < largest < info.tiny:
        return f"in which it {'overflows' if largest > 1 else 'underflows'}"
    table = wide.reshape(len(wide), -1) if wide.ndim else wide.reshape(1, 1)
    # A few long rows may be series too.
    tables = [table, table.T] if len(table) < table.shape[1] else [table]
    return "which merges distinct values" if any(_merges(each, dtype) for each in tables) else None


def _merges(table: np.ndarray, dtype: Any) -> bool:
    middle = table[max(len(table) - _SAMPLE, 0) // 2 :][:_SAMPLE]
    rows = np.concatenate([middle[:, :_SAMPLE], table[:: -(-len(table) // _SAMPLE), :_SAMPLE]])
    rows = np.sort(np.where(np.isfinite(rows), rows, 0), axis=0)
    scale = np.abs(rows).max(axis=0)
    distinct = np.diff(rows, axis=0) > _SAME * scale
    merged = (distinct & (np.diff(rows.astype(dtype), axis=0) == 0)).sum(axis=0)
    coarse = rows[-1] - rows[0] < _FEWEST_LEVELS * np.finfo(dtype).eps * scale
    return bool(np.any((merged > 0) & (coarse | (merged > _MOST_MERGED * distinct.sum(axis=0)))))
