"""`minimize`, the door to a whole run."""

import os
from collections.abc import Callable
from typing import Any

import optax
from jax.typing import ArrayLike

from jfddfd._run import many
from jfddfd._run.call.request import Request, checked
from jfddfd._run.result import Progress, Result
from jfddfd.states import RunState


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    *,
    args: tuple[Any, ...] = (),
    jac: Callable[..., Any] | bool | None = None,
    sigma: Any = None,
    optimizer: optax.GradientTransformation | None = None,
    restarts: int = 1,
    starts: Any = None,
    bounds: Any = None,
    integrality: Any = None,
    constraints: Any = None,
    maximize: bool = False,
    has_aux: bool = False,
    max_evals: float | None = None,
    max_steps: float | None = None,
    target: ArrayLike | None = None,
    tol: ArrayLike | None = None,
    key: ArrayLike = 0,
    noisy: bool | None = None,
    history: bool | int = False,
    record: Callable[[Any], Any] | None = None,
    progress: bool = False,
    callback: Callable[[Progress], Any] | None = None,
    callback_every: int | None = None,
    time_limit: float | None = None,
    state: RunState | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_every: float = 60.0,
    mesh: Any = None,
    spread: str = "restarts",
    batch_size: int | None = None,
    tile_size: int | None = None,
    in_axes: Any = None,
) -> Result:
    """Find the global minimum of `fun` from its values alone.

    Works under `jax.jit` and `jax.vmap`, except for `progress`, `callback`, `time_limit` and
    `checkpoint`. Each call traces `fun` as it is then, and compiles only if that trace is a new one.
    `jax.grad` and `jax.jacfwd` differentiate the minimum found with respect to `args` and what `fun` closes over.

    Args:
        fun: `fun(x, *args)` returns one number. NaN counts as worst. If it has a parameter `key`, it
            gets a key that all samples of a step share.
        x0: The start: a number, an array or a pytree. In a pytree, only float and complex leaves move.
        args: More arguments for `fun`. Arrays and floats among them are traced.
        jac: `jac(x, *args)` returns the gradient, like `x0`; or True if `fun` returns `(value, gradient)`. The default
            optimizer's descents use it, unless there are `constraints` or noise. A value with its gradient counts once.
        sigma: For the default optimizer, a rough distance from `x0` to the answer along each
            coordinate: a number or a pytree like `x0`.
            By default it follows from the bounds, or from `x0`.
        optimizer: A jfddfd optimizer, or a chain that holds one. By default `adaptive_fd_dfd`.
        restarts: The number of independent runs.
        starts: A start for each restart: a pytree like `x0` with a leading axis, which sets `restarts`.
        bounds: `(lower, upper)`, each a number, None or a pytree like `x0`; or SciPy's list of (min, max)
            pairs or `Bounds`. `fun` sees no point outside.
        integrality: True, or booleans like `x0`. `fun` sees integers there, and `result.x` holds them.
        constraints: `g(x, *args)` returns an array or a pytree, and x is feasible where all of it is <= 0. Or
            SciPy's constraint objects and dicts, or a list of any of these. `fun` also sees infeasible points.
        maximize: Find the maximum. `fun`, `target` and the history keep their sign.
        has_aux: `fun` returns `(value, aux)`. One more evaluation gives `result.aux`, the aux at `result.x`.
        max_evals: The most evaluations of one restart in this call. If neither budget is given, 20,000
            for each coordinate, but at least 1e5 and at most 1e7.
        max_steps: The most steps of one restart in this call.
        target: A restart stops once it has seen a value this low, or under noise an average. Until then
            the default optimizer keeps trying, for as long as the budget lasts.
        tol: An attempt has converged when the radius has shrunk by this factor. By default the
            dtype's epsilon, or 0 when there is a target.
        key: An int, a typed key or a legacy key.
        noisy: If true, the answer is the last iterate rather than the luckiest sample, and the default
            optimizer makes one attempt, with at most 20 samples a step. By default, whether `fun` has a
            parameter `key`.
        history: True keeps a `History` of about a thousand evenly spaced steps; an int sets the most rows.
        record: A function of the iterate, whose values go into the history. It turns `history` on.
        progress: Show a progress bar.
        callback: Gets a `Progress` about four times a second. Returning the boolean True stops the run.
        callback_every: Call `callback` at every multiple of this many steps instead.
        time_limit: Stop after about this many seconds, compilation included.
        state: An earlier `result.state`, to go on from. Budgets start anew; `nit` and `nfev` add up.
            Unless the problem is proved to be the same, its best point is evaluated and searched from again.
        checkpoint: A folder in which the run is saved. If it holds a run, the same call goes on from there.
        checkpoint_every: Seconds between saves.
        mesh: A `jax.sharding.Mesh` or a list of devices to run on.
        spread: What is divided among those devices: "restarts", or each step's "samples".
        batch_size: How many of a restart's samples are evaluated at a time; it caps memory.
        tile_size: How many restarts step at a time on a device. By default, as many as suit its cache.
        in_axes: As for `jax.vmap`, the axis of each of `args` that holds a problem in each row, or None. Each field
            of the result gains a leading axis, and `starts` may have one too.

    Examples:
        >>> import jax.numpy as jnp, jfddfd
        >>> def rugged(x):
        ...     return jnp.sum((x - 1) ** 2 + jnp.sin(8 * (x - 1)) ** 2)
        >>> result = jfddfd.minimize(rugged, jnp.zeros(5), sigma=2.0, restarts=4)
        >>> result.success, result.x.round(3).tolist()
        (True, [1.0, 1.0, 1.0, 1.0, 1.0])
    """
    return many.solve(checked(Request(**locals())))
