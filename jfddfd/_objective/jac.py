"""The user's gradient. Whichever form `jac` has, it becomes one function that returns the value and the gradient."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfddfd import _checks
from jfddfd._objective import calling
from jfddfd._objective.callback import on_host
from jfddfd._objective.host import HostObjective
from jfddfd._space.layout import Layout, Slot
from jfddfd._space.leaves import Skeleton, split


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _ValueOf:
    both: Callable[..., Any]

    @property
    def __wrapped__(self) -> Callable[..., Any]:
        """`inspect.signature` follows this name."""
        return self.both

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return _pair(self.both(*args, **kwargs))[0]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Both:
    fun: Callable[..., Any]
    jac: Callable[..., Any]

    def __call__(self, x: Any, *args: Any, **kwargs: Any) -> Any:
        # A function in NumPy may overwrite its argument.
        copy = jax.tree.map(lambda leaf: leaf.copy() if isinstance(leaf, np.ndarray) else leaf, x)
        return self.fun(copy, *args, **kwargs), self.jac(x, *args, **calling.named_arguments(self.jac, kwargs))


def separated(fun: Callable[..., Any], jac: Any) -> tuple[Callable[..., Any], Callable[..., Any] | None]:
    """A function of the value alone, and one of the value and the gradient, or None."""
    if jac is None or (_checks.is_flag(jac) and not jac):
        return fun, None
    if not (_checks.is_flag(jac) or callable(jac)):
        raise TypeError(f"`jac` must be a function, or True if `fun` returns (value, gradient), got {jac!r}.")
    if not isinstance(fun, HostObjective):
        return (fun, _Both(fun, jac)) if callable(jac) else (_ValueOf(fun), fun)
    if not callable(jac):
        return fun.beside(_ValueOf(fun.__wrapped__)), fun
    return fun, fun.beside(_Both(fun.__wrapped__, jac.__wrapped__ if isinstance(jac, HostObjective) else jac))


class Reader(NamedTuple):
    """From what that function returns to a value and a vector, signed so that less is better."""

    layout: Layout
    maximize: bool
    has_aux: bool

    def __call__(self, returned: Any, xp: Any) -> tuple[Any, Any]:
        value, gradient = _pair(returned)
        value = calling.without_aux(value) if self.has_aux else value
        value = calling.as_value(value) if xp is jnp else calling.as_numbers(value).reshape(())
        try:
            entries = self.layout.select(gradient)
        except (ValueError, TypeError):
            raise ValueError(f"`jac` must return a pytree like `x0`, got {calling.describe(gradient)}.") from None
        leaves = [_like(slot, entry, xp) for slot, entry in zip(self.layout.slots, entries, strict=True)]
        vector = self.layout.joined().blocks(self.layout.place(leaves))
        return (-value, -vector) if self.maximize else (value, vector)

    def on_host(self, both: HostObjective, x: Skeleton, points: list[np.ndarray], args: Any) -> np.ndarray:
        """For each point a row of its value and its gradient."""
        return np.array([np.append(*self(returned, np)) for returned in both.each(x, points, args)], np.float64)

    def traced(self, both: Callable[..., Any], x: Any, args: Any, keywords: Any, active: Any) -> tuple[Array, Array]:
        if not isinstance(both, HostObjective):
            return self(both(x, *args, **keywords), jnp)
        (x_skeleton, point), (skeleton, shared) = split(x), split(args, _checks.is_traced)
        row = on_host(_Call(self, both, x_skeleton, skeleton), point, shared, active, 1 + self.layout.size)
        return row[0], row[1:].astype(self.layout.dtype)


@dataclasses.dataclass(frozen=True)
class _Call:
    reader: Reader
    both: HostObjective
    x: Skeleton
    args: Skeleton

    def __call__(self, points: list[np.ndarray], shared: list[np.ndarray]) -> np.ndarray:
        return self.reader.on_host(self.both, self.x, points, self.args.fill(shared))


def _pair(returned: Any) -> Any:
    if not isinstance(returned, tuple | list) or len(returned) != 2:
        raise TypeError(f"With `jac=True`, `fun` must return (value, gradient), got {calling.describe(returned)}.")
    return returned


def _like(slot: Slot, entry: Any, xp: Any) -> Any:
    """The gradient of one leaf. That of a complex one is conjugated, as `jax.grad` returns it."""
    leaf = None if entry is None or isinstance(entry, dict) else xp.asarray(entry)
    if leaf is None or not (leaf.shape == slot.shape or leaf.size == slot.size == 1):
        found = calling.describe(entry if leaf is None else leaf)
        raise ValueError(f"`jac` must return a gradient of shape {slot.shape} for x{slot.path}, got {found}.")
    return leaf.reshape(slot.shape).conj().astype(slot.dtype)
