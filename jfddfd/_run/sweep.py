"""A grid of hyperparameters times restarts, in one compilation."""

import dataclasses
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jfddfd import _checks
from jfddfd._run.call.arguments import Family
from jfddfd._run.minimize import minimize
from jfddfd._run.result import Restarts, Result
from jfddfd._solvers.status import Status

# These fix the program's shapes or its random streams, so they cannot vary within one.
_STRUCTURAL = ("num_samples", "batch_size", "key", "sampler", "baseline", "normalize", "mask", "metric", "rank")


@dataclasses.dataclass(frozen=True, eq=False)
class SweepResult:
    """The outcome of `sweep`. Each table has one axis for each name of `grid`, in its order.

    Attributes:
        grid: The values of each hyperparameter.
        success_rate: The share of restarts that reached the target or, without one, converged.
        cost: The evaluations of all of a cell's restarts, divided by its successes; inf if there are none.
        fun: The median of the restarts' best values. One that found no feasible point counts as the worst.
        best: The best setting. With a target, that has the highest success rate and then the least
            cost; without one, or if nothing reached it, the best `fun`.
        restarts: Every restart's outcome, with the grid's axes and then a restart axis.
        result: The `Result` of all cells together, with one flat restart axis.
    """

    grid: dict[str, np.ndarray]
    success_rate: np.ndarray
    cost: np.ndarray
    fun: np.ndarray
    best: dict[str, float]
    restarts: Restarts = dataclasses.field(repr=False)
    result: Result = dataclasses.field(repr=False)


def sweep(
    fun: Callable[..., Any],
    x0: Any,
    factory: Callable[..., optax.GradientTransformation],
    grid: Mapping[str, Sequence[float] | np.ndarray],
    *,
    restarts: int = 32,
    **options: Any,
) -> SweepResult:
    """Run `minimize` for every combination of hyperparameters, in one compiled program.

    Restart i has the same start and random stream in every cell, so cells differ by their settings alone.

    Args:
        fun: The objective, as for `minimize`.
        x0: The start, as for `minimize`.
        factory: From the grid's names as keywords, an optimizer: `jfddfd.fd_dfd`, a `functools.partial`
            of it that fixes other arguments, or your own function that builds a chain.
        grid: The values to try for each float hyperparameter.
        restarts: The number of restarts in each cell.
        **options: Passed on to `minimize`. Give a `target`: without one, a restart that converges in
            a local minimum counts as a success.

    Examples:
        >>> import jax.numpy as jnp, jfddfd
        >>> grid = {"sigma": [0.01, 2.0], "decay": [0.5, 0.97]}
        >>> swept = jfddfd.sweep(jfddfd.problems.revised_rastrigin, jnp.ones(5), jfddfd.fd_dfd, grid, target=1e-6)
        >>> swept.best
        {'sigma': 2.0, 'decay': 0.97}
    """
    if "optimizer" in options or "sigma" in options:
        raise TypeError(
            "`sweep` builds its optimizers with `factory`. Put `sigma` in `grid`, or in a functools.partial."
        )
    axes = _axes(factory, grid)
    cells = np.array(list(itertools.product(*axes.values())))
    family = Family(lambda settings: factory(**settings), dict(zip(axes, cells.T, strict=True)), len(cells))
    result = minimize(fun, x0, optimizer=family, restarts=restarts, **options)
    if _checks.is_traced(result):
        raise ValueError("`sweep` compiles its own program. Call it outside jax.jit and jax.vmap.")

    shape = tuple(map(len, axes.values()))

    def by_cell(leaf: Any) -> Any:
        is_array = isinstance(leaf, jax.Array | np.ndarray)
        return np.asarray(leaf).reshape(*shape, len(leaf) // len(cells), *leaf.shape[1:]) if is_array else leaf

    each: Restarts = jax.tree.map(by_cell, result.restarts)
    rate, successes = np.mean(each.success, axis=-1), np.sum(each.success, axis=-1)
    cost = np.where(successes > 0, np.sum(each.nfev, axis=-1, dtype=np.int64) / np.maximum(successes, 1), np.inf)
    sign = -1 if options.get("maximize") else 1
    median = np.median(np.where(each.status == Status.INFEASIBLE, sign * np.inf, each.fun), axis=-1)
    criteria = (sign * median, cost) if options.get("target") is None else (-rate, cost, sign * median)
    best = cells[np.lexsort([criterion.ravel() for criterion in reversed(criteria)])[0]]
    return SweepResult(axes, rate, cost, median, dict(zip(axes, best.tolist(), strict=True)), each, result)


def _axes(factory: Any, grid: Any) -> dict[str, np.ndarray]:
    _checks.function("factory", factory)
    if not isinstance(grid, Mapping) or not grid:
        raise TypeError(f"`grid` must be a dict from hyperparameter names to lists of numbers, got {grid!r}.")
    axes = {}
    for name, values in grid.items():
        if name in _STRUCTURAL:
            raise ValueError(f"`grid` cannot vary `{name}` within one compilation. Call `sweep` once for each value.")
        axis = np.asarray(values)
        if axis.ndim != 1 or not axis.size or not jnp.issubdtype(axis.dtype, jnp.number):
            raise ValueError(f"`grid[{name!r}]` must be a non-empty list of numbers, got {values!r}.")
        axes[name] = axis.astype(np.float64)
    # Traced values escape the factory's checks, so it sees each one here first.
    first = {name: float(axis[0]) for name, axis in axes.items()}
    for name, axis in axes.items():
        for value in axis.tolist():
            factory(**{**first, name: value})
    return axes
