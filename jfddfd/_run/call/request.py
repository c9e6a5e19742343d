"""The arguments of one call of `minimize`, checked once."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

from jfddfd import _checks, _meshes
from jfddfd._compile import is_concrete
from jfddfd._directions import random
from jfddfd._objective import calling, constraints, jac
from jfddfd._objective.host import HostObjective
from jfddfd._objective.loss import Loss
from jfddfd._space.leaves import with_arrays
from jfddfd.states import RunState


class Group(NamedTuple):
    """Problems that run in one program. The request has the `args` of the first.

    Attributes:
        size: Their number.
        used: How many of them count. The rest are padding.
        rows: For each array or float of `args`, those of all problems along a leading axis, or None if it is shared.
        has_starts: Whether `starts` holds those of each problem in turn.
    """

    size: int
    used: int
    rows: list[Any]
    has_starts: bool


@dataclasses.dataclass(frozen=True)
class Request:
    """The fields are the arguments of `minimize`, the `loss` of `least_squares`, and the `group` of `in_axes`.

    `settings` has those of the optimizer that have proved to be traced. Once checked, `jac` returns the value too.
    """

    fun: Callable[..., Any]
    x0: Any
    args: tuple[Any, ...]
    jac: Any
    sigma: Any
    optimizer: Any
    restarts: int
    starts: Any
    bounds: Any
    integrality: Any
    constraints: Any
    maximize: bool
    has_aux: bool
    max_evals: Any
    max_steps: Any
    target: Any
    tol: Any
    key: Any
    noisy: Any
    history: bool | int
    record: Callable[[Any], Any] | None
    progress: bool
    callback: Callable[..., Any] | None
    callback_every: int | None
    time_limit: float | None
    state: RunState | None
    checkpoint: Any
    checkpoint_every: float
    mesh: Any
    spread: str
    batch_size: int | None
    tile_size: int | None
    in_axes: Any
    loss: Loss | None = None
    # For a fit: from `args[0]` to the ranges of `Observations`, and what a host objective has returned at `x0`.
    ranges: Callable[[Any], Any] | None = None
    at_start: Any = None
    group: Group | None = None
    settings: tuple[Any, ...] = ()

    @property
    def is_host(self) -> bool:
        return isinstance(self.fun, HostObjective)

    @property
    def skips(self) -> bool:
        """Whether calls of the objective can be saved."""
        return self.is_host and not self.noisy

    @property
    def offers_jac(self) -> bool:
        """Constraints need differences anyway, noise allows no descent, and one point cannot be spread."""
        is_spread = self.mesh is not None and self.spread == "samples"
        return self.jac is not None and not (self.constraints or self.noisy or is_spread)

    @property
    def needs_check(self) -> bool:
        """Whether `success` rests on the final check. A target is its own, and under noise no one value tells."""
        return self.target is None and not self.noisy

    @property
    def numbers(self) -> tuple[Any, ...]:
        """Those that may be traced, besides `args`."""
        return self.x0, self.sigma, self.starts, self.bounds, self.target, self.tol, self.key, self.state

    @property
    def is_concrete(self) -> bool:
        return is_concrete((self.args, self.numbers, self.settings))


def checked(request: Request) -> Request:
    """With each argument in one form, as far as that needs no look at the parameters."""
    _checks.function("fun", request.fun)
    random.check_key(request.key)
    _checks.choice("noisy", request.noisy, (None, True, False))
    _checks.choice("maximize", request.maximize, (True, False))
    _checks.choice("has_aux", request.has_aux, (True, False))
    _checks.choice("spread", request.spread, ("restarts", "samples"))
    if request.record is not None:
        _checks.function("record", request.record)
    if request.state is not None and not isinstance(request.state, RunState):
        raise TypeError(f"`state` must be the `state` of an earlier result, got a {type(request.state).__name__}.")
    if request.mesh is not None and request.is_host:
        raise ValueError("`mesh` cannot spread a host objective. Use host_objective(fun, workers=...) instead.")
    args = request.args if isinstance(request.args, tuple) else (request.args,)
    takes_key = calling.takes_key(request.fun, num_positional=1 + len(args))
    fun, both = jac.separated(request.fun, request.jac)
    return dataclasses.replace(
        request,
        fun=fun,
        jac=both,
        args=args,
        sigma=with_arrays(request.sigma, like=request.x0),
        restarts=_checks.count("restarts", request.restarts),
        starts=with_arrays(request.starts, like=request.x0),
        bounds=with_arrays(request.bounds, like=request.x0),
        integrality=with_arrays(request.integrality, like=request.x0),
        constraints=constraints.listed(request.constraints),
        max_evals=_checks.optional_limit("max_evals", request.max_evals),
        max_steps=_checks.optional_limit("max_steps", request.max_steps),
        noisy=takes_key if request.noisy is None else bool(request.noisy),
        history=_history(request.history, request.record),
        mesh=_meshes.read(request.mesh),
        batch_size=_checks.optional_count("batch_size", request.batch_size),
        tile_size=_checks.optional_count("tile_size", request.tile_size),
    )


def _history(history: Any, record: Any) -> bool | int:
    if _checks.is_flag(history):
        return bool(history) or record is not None
    return _checks.count("history", history, least=4)
