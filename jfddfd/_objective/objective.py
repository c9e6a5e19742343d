"""The user's objective, and its trace.

Wherever it runs, it gives a row for each point: the value, signed so that less is better, and then the constraints or
the residuals.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfddfd import _checks, _meshes
from jfddfd._objective import calling, narrowing
from jfddfd._objective.callback import on_host
from jfddfd._objective.constraints import Constraints
from jfddfd._objective.host import HostObjective
from jfddfd._objective.jac import Reader
from jfddfd._objective.loss import Loss, as_residuals
from jfddfd._objective.tracing import Traced, trace
from jfddfd._space.layout import Layout
from jfddfd._space.leaves import is_array, split

KEY = jax.ShapeDtypeStruct((2,), np.uint32)
ACTIVE = jax.ShapeDtypeStruct((), bool)


class NeedsHost(Exception):
    """Some constraint does not run in JAX."""


@dataclasses.dataclass(frozen=True)
class Objective:
    """With a `loss`, `fun` returns residuals. `both` returns the value and the gradient, if the user has one.

    Inside `jax.shard_map`, the run differs along `axes`. If there is a `unit`, the residuals are divided by it.
    """

    fun: Callable[..., Any]
    args: tuple[Any, ...]
    x0: Any
    layout: Layout
    constraints: Constraints | None
    maximize: bool
    has_aux: bool
    axes: frozenset[Any]
    loss: Loss | None = None
    both: Callable[..., Any] | None = None
    unit: Any = None

    @property
    def reader(self) -> Reader:
        return Reader(self.layout, self.maximize, self.has_aux)

    @functools.cached_property
    def _constraints_count(self) -> int | None:
        return 0 if self.constraints is None else self.constraints.count(self.x0)

    @property
    def num_constraints(self) -> int:
        """From one call of each on the host. If they fail at the start, the largest stands for all."""
        return 1 if self._constraints_count is None else self._constraints_count

    @functools.cached_property
    def takes_key(self) -> bool:
        return calling.takes_key(self.fun, 1 + len(self.args))

    @property
    def moving(self) -> list[jax.ShapeDtypeStruct]:
        return [jax.ShapeDtypeStruct(slot.shape, slot.dtype) for slot in self.layout.slots]

    def keywords(self, key: Any) -> dict[str, Any]:
        return calling.key_argument(key, self.takes_key)

    def traced(self, function: Callable[..., Any], *more: Any, given: Any = ()) -> Traced:
        """`function(x, given, *more)` as a function of the moving leaves of x, and of `more`."""
        # A Python float that stays fixed is a setting, which the function may branch on.
        skeleton, fixed = split(self.layout.place([0] * len(self.moving), self.x0), is_array)

        def whole(data: Any, moving: list[Array], *more: Any) -> Any:
            return function(self.layout.place(moving, skeleton.fill(data[0])), data[1], *more)

        arguments: Any = (self.moving, *more)
        if self.axes:
            arguments = _meshes.varying(
                jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), arguments), self.axes
            )
        with calling.advice_if_untraceable():
            return trace(whole, arguments, (fixed, given))

    def constraints_at(self, points: list[np.ndarray], returned: Any = None) -> np.ndarray:
        """In NumPy. `returned` has the results of the user's own functions at each point, if they are known."""
        assert self.constraints is not None
        trees = [self.layout.place(row, self.x0) for row in zip(*points, strict=True)]
        rows = []
        for tree, known in zip(trees, returned or [None] * len(trees), strict=True):
            try:
                rows.append(self._as_row(self.constraints(tree, np, known)))
            except Exception as error:
                calling.note_point(error, tree)
                raise
        return np.array(rows)

    def _as_row(self, levels: np.ndarray) -> np.ndarray:
        if self._constraints_count is None or calling.is_failure(levels):
            return np.full(self.num_constraints, np.max(levels, initial=-np.inf))
        if len(levels) != self.num_constraints:
            raise ValueError(
                f"`constraints` must return as many values at every point, or one NaN where they fail. "
                f"They gave {self.num_constraints} at `x0`, and now {len(levels)}."
            )
        return levels

    def aux(self, x: Any, key: Any) -> Any:
        if isinstance(self.fun, HostObjective):
            return self.fun.aux(x, self.args, self.keywords(key))
        x = self.layout.place(list(map(jnp.asarray, self.layout.select(x))), x)
        return self.fun(x, *narrowing.read_anew(self.args), **self.keywords(key))[1]


def in_jax(objective: Objective, may_call_back: bool) -> Traced:
    """From the moving leaves, a key's data and whether the result will be used, to a row.

    Constraints that JAX cannot trace are called back from the program if that may be, and otherwise raise `NeedsHost`.
    """
    if isinstance(objective.fun, HostObjective) and objective.has_aux:
        raise ValueError("`has_aux` cannot bring a host objective's aux into jax.jit or vmap. Call minimize outside.")
    if isinstance(objective.fun, HostObjective) and objective.loss is not None:
        raise TypeError(
            "Residuals in NumPy, or from a `host_objective`, cannot be fitted inside jax.jit, vmap or grad. "
            "Write them with jax.numpy, or fit outside."
        )

    def row(x: Any, given: Any, key: Array, active: Array) -> Array:
        fun, args = given  # The function may be a pytree with arrays too.
        if isinstance(fun, HostObjective):
            returned = fun.traced(x, args, objective.keywords(key), active)
        else:
            returned = fun(x, *args, **objective.keywords(key))
        if objective.loss is not None:
            residuals = as_residuals(returned, jnp)
            return objective.loss.row(residuals if objective.unit is None else residuals / objective.unit)
        value = calling.as_value(calling.without_aux(returned) if objective.has_aux else returned)
        parts = [(-value if objective.maximize else value)[None]]
        if objective.constraints is not None:
            parts.append(_constraints_in_jax(objective, may_call_back, x, args, active))
        return jnp.concatenate([part.astype(value.dtype) for part in parts])

    narrowing.check("args", objective.args)
    narrowing.check("fun", objective.fun)
    traced = objective.traced(row, KEY, ACTIVE, given=(objective.fun, objective.args))
    if traced.varying_axes - objective.axes:
        return in_jax(dataclasses.replace(objective, axes=traced.varying_axes | objective.axes), may_call_back)
    objects = {f"args[{index}]": arg for index, arg in enumerate(objective.args) if not split(arg)[1]}
    narrowing.check_captured(None if split(objective.fun)[1] else objective.fun, objects, traced.data)
    return traced


def jac_in_jax(objective: Objective) -> Traced:
    """From the same arguments, to the value and the gradient as one vector."""

    def both(x: Any, given: Any, key: Array, active: Array) -> tuple[Array, Array]:
        return objective.reader.traced(given[0], x, given[1], objective.keywords(key), active)

    return objective.traced(both, KEY, ACTIVE, given=(objective.both, objective.args))


def _constraints_in_jax(objective: Objective, may_call_back: bool, x: Any, args: Any, active: Array) -> Array:
    assert objective.constraints is not None
    try:
        return objective.constraints.with_args(args)(x, jnp)
    except Exception as error:  # A tracer upsets NumPy in many ways. A real fault shows again on the host.
        if not may_call_back:
            raise NeedsHost from error
        if _checks.is_traced((objective.x0, objective.args)):
            error.add_note("With a traced `x0` or `args`, `constraints` must be written with jax.numpy.")
            raise

    def evaluate(points: list[np.ndarray], shared: list[np.ndarray]) -> np.ndarray:
        return objective.constraints_at(points)

    return on_host(evaluate, objective.layout.select(x), [], active, objective.num_constraints)
