"""The objective of `minimize` in the one form that its program takes, wherever the user's function runs.

That is a `Traced` from the moving leaves, a key's data and whether the result will be used, to a row: the value,
signed so that less is better, and then the constraints or the residuals. Where calls are counted, a last entry says
if one was made.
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
from jfddfd._objective.loss import Loss, as_residuals
from jfddfd._objective.memo import Memo
from jfddfd._objective.session import Session
from jfddfd._objective.tracing import Traced, trace
from jfddfd._space.layout import Layout
from jfddfd._space.leaves import Skeleton, is_array, split

KEY = jax.ShapeDtypeStruct((2,), np.uint32)
ACTIVE = jax.ShapeDtypeStruct((), bool)


class NeedsHost(Exception):
    """One trace cannot serve many problems, because some function does not run in JAX."""


@dataclasses.dataclass(frozen=True)
class Problem:
    """The user's side of one call. Inside `jax.shard_map`, the run differs along `axes`.

    It `counts_calls` if the objective runs on the host and has no noise, so that a call can be saved. With a `loss`,
    `fun` returns residuals. If it `is_one_of_many`, its trace must serve other `args` too.
    """

    fun: Callable[..., Any]
    args: tuple[Any, ...]
    x0: Any
    layout: Layout
    constraints: Constraints | None
    maximize: bool
    has_aux: bool
    counts_calls: bool
    axes: frozenset[Any]
    loss: Loss | None = None
    is_one_of_many: bool = False

    @property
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

    def aux(self, x: Any, key: Any) -> Any:
        if isinstance(self.fun, HostObjective):
            return self.fun.aux(x, self.args, self.keywords(key))
        x = self.layout.place(list(map(jnp.asarray, self.layout.select(x))), x)
        return self.fun(x, *self.args, **self.keywords(key))[1]


def in_jax(problem: Problem, session: Session | None) -> Traced:
    """There is no `session` inside a caller's program, which outlives this call."""
    if isinstance(problem.fun, HostObjective) and problem.has_aux:
        raise ValueError("`has_aux` cannot bring a host objective's aux into jax.jit or vmap. Call minimize outside.")
    if isinstance(problem.fun, HostObjective) and problem.loss is not None:
        raise TypeError(
            "Residuals in NumPy, or from a `host_objective`, cannot be fitted inside jax.jit, vmap or grad. "
            "Write them with jax.numpy, or fit outside."
        )

    def row(x: Any, given: Any, key: Array, active: Array) -> Array:
        fun, args = given  # The function may be a pytree with arrays too.
        if isinstance(fun, HostObjective):
            returned = fun.traced(x, args, problem.keywords(key), active)
        else:
            returned = fun(x, *args, **problem.keywords(key))
        if problem.loss is not None:
            return problem.loss.row(as_residuals(returned, jnp))
        value = calling.as_value(calling.without_aux(returned) if problem.has_aux else returned)
        parts = [(-value if problem.maximize else value)[None]]
        if problem.constraints is not None:
            parts.append(_constraints_in_jax(problem, session, x, args, active))
        if problem.counts_calls:
            parts.append(active[None])
        return jnp.concatenate([part.astype(value.dtype) for part in parts])

    narrowing.check("args", problem.args)
    narrowing.check("fun", problem.fun)
    objective = problem.traced(row, KEY, ACTIVE, given=(problem.fun, problem.args))
    if objective.varying_axes - problem.axes:
        return in_jax(dataclasses.replace(problem, axes=objective.varying_axes | problem.axes), session)
    if session is not None and session.evaluate is not None and _checks.is_traced(objective):
        return in_jax(problem, None)
    objects = {f"args[{index}]": arg for index, arg in enumerate(problem.args) if not split(arg)[1]}
    narrowing.check_captured(None if split(problem.fun)[1] else problem.fun, objects, objective.data)
    return objective


def in_session(problem: Problem, session: Session) -> Traced:
    """For a host objective, whose `args` never pass through JAX."""
    assert isinstance(problem.fun, HostObjective)
    together = problem.constraints is not None and problem.fun.can_send(problem.constraints.users_calls)
    rows_at = functools.partial(_host_rows, problem, session, together)
    memo = Memo(lambda points: rows_at(points, []))
    width = 1 + _count_constraints(problem) + problem.counts_calls

    def evaluate(points: list[np.ndarray], keys: list[np.ndarray]) -> np.ndarray:
        if not problem.counts_calls:
            return rows_at(points, keys)
        return np.pad(rows_at(points, keys), ((0, 0), (0, 1)), constant_values=1) if keys else memo(points)

    def row(_: Any, moving: list[Array], key: Array, active: Array) -> Array:
        return session.row(evaluate, moving, [key] if problem.takes_key else [], active, width)

    return trace(row, (problem.moving, KEY, ACTIVE))


def residuals_in_session(problem: Problem, session: Session, start: list[Any]) -> Traced:
    """Likewise for least squares. Only a call tells how many residuals there are, so the `start` is evaluated now."""
    assert isinstance(problem.fun, HostObjective) and problem.loss is not None
    fun, loss = problem.fun, problem.loss
    counts: set[int] = set()

    def read(returned: Any) -> np.ndarray:
        session.raise_failure()
        residuals = as_residuals(returned, np)
        counts.add(len(residuals))
        if len(counts) > 1:
            raise ValueError(f"`fun` must return the same number of residuals at every point, got {sorted(counts)}.")
        return residuals

    memo = Memo(lambda points: np.stack(list(map(read, fun.each(*_whole(problem, points), problem.args)))))
    width = memo([np.asarray(leaf)[None] for leaf in start]).shape[1]

    def evaluate(points: list[np.ndarray], _: list[np.ndarray]) -> np.ndarray:
        return memo(points)

    def row(_: Any, moving: list[Array], key: Array, active: Array) -> Array:
        own = session.row(evaluate, moving, [], active, width)
        return jnp.concatenate([loss.row(own[:-1]), own[-1:]])

    return trace(row, (problem.moving, KEY, ACTIVE))


def _host_rows(
    problem: Problem, session: Session, together: bool, points: list[np.ndarray], keys: list[np.ndarray]
) -> np.ndarray:
    """If `together`, the constraints follow the objective at each point, as they may share a simulation."""

    def select(returned: Any) -> Any:
        session.raise_failure()
        return calling.without_aux(returned) if problem.has_aux else returned

    assert isinstance(problem.fun, HostObjective)
    others = problem.constraints.users_calls if problem.constraints is not None and together else []
    keywords = {"key": keys[0]} if keys else {}
    values, returned = problem.fun.values_and_others(*_whole(problem, points), problem.args, keywords, select, others)
    values = (-values if problem.maximize else values)[:, None]
    if problem.constraints is None:
        return values
    return np.hstack([values, _constraints_on_host(problem, points, returned if together else None)])


def _whole(problem: Problem, points: list[np.ndarray]) -> tuple[Skeleton, list[np.ndarray]]:
    """The user's tree at these points, in which the arrays that stay fixed get the leading axis too."""
    skeleton, leaves = split(problem.layout.place([leaf[0] for leaf in points], problem.x0), is_array)
    if len(leaves) == len(points):
        return skeleton, points
    repeated = [np.repeat(np.asarray(leaf)[None], len(points[0]), 0) for leaf in leaves]
    return skeleton, split(problem.layout.place(points, skeleton.fill(repeated)), is_array)[1]


def _constraints_in_jax(
    problem: Problem, session: Session | None, x: Any, args: tuple[Any, ...], active: Array
) -> Array:
    """Constraints are often written in NumPy, and then they run on the host."""
    assert problem.constraints is not None
    try:
        return problem.constraints.with_args(args)(x, jnp)
    except Exception as error:  # A tracer upsets NumPy in many ways. A real fault shows again on the host.
        if problem.is_one_of_many:
            raise NeedsHost from error
        if _checks.is_traced((problem.x0, problem.args)):
            error.add_note("With a traced `x0` or `args`, `constraints` must be written with jax.numpy.")
            raise

    def evaluate(points: list[np.ndarray], shared: list[np.ndarray]) -> np.ndarray:
        return _constraints_on_host(problem, points)

    row = on_host if session is None else session.row
    return row(evaluate, problem.layout.select(x), [], active, _count_constraints(problem))


def _constraints_on_host(problem: Problem, points: list[np.ndarray], returned: Any = None) -> np.ndarray:
    assert problem.constraints is not None
    trees = [problem.layout.place(row, problem.x0) for row in zip(*points, strict=True)]
    pairs = zip(trees, returned or [None] * len(trees), strict=True)
    return np.array([problem.constraints(tree, np, known) for tree, known in pairs])


def _count_constraints(problem: Problem) -> int:
    return 0 if problem.constraints is None else problem.constraints.count(problem.x0)
