"""From a request to a program, and all that it takes."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jfddfd import _checks, _meshes
from jfddfd._compile import constant, is_concrete
from jfddfd._directions import random
from jfddfd._directions.chunks import Chunks
from jfddfd._objective import constraints
from jfddfd._objective.equalities import Coordinates
from jfddfd._objective.host_rows import HostRows
from jfddfd._objective.loss import padded_count
from jfddfd._objective.objective import NeedsHost, Objective, in_jax, jac_in_jax
from jfddfd._objective.tracing import Traced, full_precision
from jfddfd._optax.chain import Chain, with_integers_of
from jfddfd._run.call import arguments, fitting
from jfddfd._run.call.arguments import Family
from jfddfd._run.call.budget import Budget
from jfddfd._run.call.program import Inputs, Program
from jfddfd._run.call.request import Request
from jfddfd._run.loops import stepwise
from jfddfd._solvers.scales import first_sigma
from jfddfd._space import resolution
from jfddfd._space.bounds import Limits
from jfddfd._space.layout import Layout
from jfddfd._space.leaves import as_params, is_inexact, with_moving_integers
from jfddfd._space.space import Space, leaf_sigmas, read_integrality
from jfddfd._stored import migrations
from jfddfd._stored.checkpoint import Checkpoint
from jfddfd._stored.fingerprint import Fingerprint, proves_same
from jfddfd._stored.leaves import by_name
from jfddfd._stored.migrations import Leaves


class Job(NamedTuple):
    """One call, ready to run.

    Attributes:
        request: Its arguments.
        objective: The user's side of it.
        program: What is static.
        inputs: What is traced, without derivatives, which the search never sees.
        differentiable: The same as it was given.
        host: The rows of a host objective, unless a caller's program holds it.
        has_host_constraints: Whether the constraints are left out of the objective's trace.
        budget: Each restart's.
        fingerprint: That of the problem.
        stored: The leaves of the run to go on from, by name.
        saved: The checkpoint that they come from, if it is not `state`.
        radii: The first scale of each moving leaf, in a row for each problem or one for all.
    """

    request: Request
    objective: Objective
    program: Program
    inputs: Inputs
    differentiable: Inputs
    host: HostRows | None
    has_host_constraints: bool
    budget: Budget
    fingerprint: Fingerprint
    stored: Leaves | None
    saved: Checkpoint | None
    radii: list[Any]


class _Start(NamedTuple):
    """The user's tree and its layout, and the moving leaves of each start."""

    x0: Any
    layout: Layout
    points: list[Any]


def prepare(request: Request, checkpoint: Checkpoint | None, users_settings: Callable[[], Any] | None) -> Job:
    """There are `users_settings` if the objective is called on the host."""
    start = _start(request)
    if checkpoint is not None and request.is_concrete:
        checkpoint.check_writable()
    saved = checkpoint if checkpoint is not None and checkpoint.exists() else None
    stored = _stored(request, saved, start.layout)
    family, chain, space = _optimizers(request, start, stored)
    radii = _first_radii(request, start, family, chain, space)
    first_radii = [rows[0] for rows in radii]
    if stored is None:
        resolution.warn_of_lost_digits(start.layout, start.points, first_radii, space.integer_entries)

    objective = _objective(request, start, space, first_radii)
    host, traced, jac, has_host_constraints = None, None, None, False
    first = [rows[0] for rows in start.points]
    if users_settings is not None:
        host = HostRows(objective, first, request.noisy, users_settings, request.at_start)
    else:
        with full_precision(_takes_differences(request, chain)):
            traced, has_host_constraints = _traced(request, objective)
            objective, traced = _in_unit(request, objective, traced, first)
            jac = jac_in_jax(objective) if request.offers_jac else None
    streams = arguments.num_restarts(request.restarts, _num_starts(request, start), request.state, family.size)
    given = _inputs(request, objective, traced, start, family, space, streams)
    if request.loss is not None:
        given = given._replace(observations=fitting.observations(request, _count(traced, host), space.layout.dtype))
    inputs = constant(given._replace(jac=jac))

    calls_python = host is not None or has_host_constraints
    program = _program(request, family, chain, inputs, host, streams, calls_python, objective.takes_key)
    if calls_python or (is_concrete((inputs, stored)) and not chain.traced and stepwise.suits(program, inputs)):
        room = 0 if request.loss is None else padded_count(request.loss, program.num_residuals)
        program = dataclasses.replace(program, is_stepwise=True, num_residuals=room)
    proof = None if traced is None or has_host_constraints else traced.proof
    fingerprint = Fingerprint.of(space, request.maximize, proof, chain.identity, request.noisy)
    needs_first = saved is not None or not _is_proved(stored, fingerprint, program.restarts)
    probes = request.loss is not None and (request.is_host or fitting.needs_unit(objective, traced))
    return Job(
        request=request,
        objective=objective,
        program=program,
        inputs=inputs,
        differentiable=_with_settings_in_starts(given, chain),
        host=host,
        has_host_constraints=has_host_constraints,
        budget=Budget.of(request, program, needs_first, probes),
        fingerprint=fingerprint,
        stored=constant(stored),
        saved=saved,
        radii=constant(radii),
    )


def read_x0(request: Request) -> Any:
    x0 = with_moving_integers(as_params(request.x0), request.integrality)
    return with_integers_of(request.optimizer, x0) if hasattr(request.optimizer, "update") else x0


def _with_settings_in_starts(given: Inputs, chain: Chain) -> Inputs:
    """Like the start, a setting has no effect on a minimum, and an unknown one on any other answer."""
    starts = given.starts
    for setting in filter(_checks.is_traced, jax.tree.leaves((given.settings, chain.traced))):
        if is_inexact(setting):
            zero = 0 * jnp.ravel(jnp.nan_to_num(setting))[0]
            starts = jax.tree.map(functools.partial(jnp.add, zero.astype(given.space.layout.dtype)), starts)
    return given._replace(starts=starts, settings=None, key=None)


def _num_starts(request: Request, start: _Start) -> int | None:
    """Of one problem."""
    if request.starts is None:
        return None
    return len(start.points[0]) // (request.group.size if request.group and request.group.has_starts else 1)


def _start(request: Request) -> _Start:
    x0 = read_x0(request)
    layout = arguments.start_layout(x0)
    return _Start(x0, layout, arguments.starting_points(x0, request.starts, layout))


def _stored(request: Request, saved: Checkpoint | None, layout: Layout) -> Leaves | None:
    if saved is not None:
        return migrations.run_state(saved.load(layout.describe()))
    return None if request.state is None else migrations.run_state(by_name(request.state))


def _guesses_sigma(request: Request) -> bool:
    return request.optimizer is None and request.sigma is None


def _optimizers(request: Request, start: _Start, stored: Leaves | None) -> tuple[Family, Chain, Space]:
    """The optimizers with their settings, what their chain does, and where they move."""
    moving = start.layout.moving()
    bounds = arguments.read_bounds(request.bounds, start.x0, start.layout, start.points)
    family = arguments.family(request.optimizer, request.sigma, start.x0, bounds, start.layout, request.noisy)
    if stored is not None and _guesses_sigma(request):
        family = family._replace(settings=arguments.stored_settings(stored, family.settings, moving))
    if request.group is not None and request.group.has_starts and _guesses_sigma(request):
        family = family._replace(settings=_own_settings(request, start, bounds))
    chain = arguments.chain_of(family, moving)
    integers = read_integrality(request.integrality, start.layout)
    name = "x0" if request.starts is None else "starts"
    return family, chain, arguments.search_space(name, start.points, moving, bounds, integers, chain)


def _own_settings(request: Request, start: _Start, bounds: Limits) -> dict[str, Any]:
    """For each problem of a group, the `sigma` that its first start suggests."""

    def guessed(leaves: list[Any]) -> dict[str, Any]:
        x0 = start.layout.place(leaves, start.x0)
        settings = arguments.family(None, None, x0, bounds, start.layout, request.noisy).settings
        return jax.tree.map(lambda rows: rows[0], settings)

    return jax.vmap(guessed)([rows[:: _num_starts(request, start)] for rows in start.points])


def _objective(request: Request, start: _Start, space: Space, radii: list[Any]) -> Objective:
    limits = None
    if request.constraints:
        limits = constraints.read(request.constraints, Coordinates.of(start.layout, space, radii))
    return Objective(
        fun=request.fun,
        args=request.args,
        x0=start.x0,
        layout=start.layout,
        constraints=limits and limits.with_args(request.args),
        maximize=request.maximize,
        has_aux=request.has_aux,
        axes=_meshes.varying_axes(request.numbers),
        loss=request.loss,
        both=request.jac,
    )


def _first_radii(request: Request, start: _Start, family: Family, chain: Chain, space: Space) -> list[Any]:
    """The scale of each moving leaf, in rows: its `sigma` where that is known before the run, and otherwise a guess."""
    layout = space.layout
    if request.optimizer is None:
        rows = jax.tree.leaves(family.settings["sigma"])
        return rows if len(rows) == len(layout.slots) else rows * len(layout.slots)
    sigma = chain.optimizers[-1].sigma
    if _checks.is_function(sigma) or _checks.is_traced(sigma) or chain.layouts[-1].slots != layout.slots:
        sigma, layout = first_sigma(start.x0, {}, start.layout), start.layout
    return [_checks.library(each).asarray(each)[None] for each in leaf_sigmas(sigma, layout)]


def _takes_differences(request: Request, chain: Chain) -> bool:
    traits = {"noisy": request.noisy, "attempts": not request.noisy}
    pairs = zip(chain.optimizers, chain.layouts, strict=True)
    return any(optimizer.takes_differences(layout, request.noisy, **traits) for optimizer, layout in pairs)


def _traced(request: Request, objective: Objective) -> tuple[Traced, bool]:
    """The objective's trace, and whether that leaves out constraints which only NumPy can compute."""
    if request.group is not None:
        return in_jax(objective, may_call_back=False), False
    if request.is_concrete and request.mesh is None:
        try:
            return in_jax(objective, may_call_back=False), False
        except NeedsHost:
            traced = in_jax(dataclasses.replace(objective, constraints=None), may_call_back=False)
        if not _checks.is_traced(traced):
            return traced, True
    return in_jax(objective, may_call_back=True), False


def _in_unit(request: Request, objective: Objective, traced: Traced, first: list[Any]) -> tuple[Objective, Traced]:
    if not fitting.needs_unit(objective, traced):
        return objective, traced
    scaled = fitting.in_unit(objective, traced, request.group and request.group.rows, first)
    return (objective, traced) if scaled is objective else (scaled, _traced(request, scaled)[0])


def _count(traced: Any, host: Any) -> int:
    """Of a fit's residuals."""
    return traced.row.size - 1 if host is None else host.residuals.count


def _inputs(
    request: Request,
    objective: Objective,
    traced: Traced | None,
    start: _Start,
    family: Family,
    space: Space,
    streams: int,
) -> Inputs:
    record = request.record
    target, tol, precision = arguments.goals(request.target, request.tol, request.maximize, space.layout)
    axes = objective.axes if traced is None else objective.axes | traced.varying_axes
    return Inputs(
        space=space,
        target=target if request.target is None or objective.unit is None else target / objective.unit / objective.unit,
        tol=tol,
        precision=precision,
        budgeted=np.bool_(request.max_evals is not None),
        loss=objective.loss,
        objective=traced,
        record=None if record is None else objective.traced(lambda x, _: jax.tree.map(jnp.asarray, record(x))),
        rows=None if request.group is None else request.group.rows,
        starts=_meshes.varying(space.layout.blocks(space.layout.place(start.points)), axes),
        settings=family.settings,
        key=_meshes.varying(random.key_data(request.key), axes),
        num_streams=np.uint32(streams),
    )


def _program(
    request: Request,
    family: Family,
    chain: Chain,
    inputs: Inputs,
    host: HostRows | None,
    streams: int,
    calls_python: bool,
    takes_key: bool,
) -> Program:
    restarts = streams * (family.size if request.group is None else request.group.size)
    concrete = is_concrete((constant(request.numbers), inputs)) and not chain.traced
    device = _meshes.home((request.numbers, inputs), request.mesh)
    platform = device.platform if concrete or request.mesh is not None else None
    width = inputs.objective.row.size if host is None else host.width
    return Program(
        build=family.build,
        chain=chain,
        links=arguments.links_of(family, chain, inputs.space.layout),
        space=inputs.space,
        noisy=request.noisy,
        guessed=_guesses_sigma(request),
        skips=request.skips,
        offers_jac=request.offers_jac and len(chain.optimizers) == 1,
        num_residuals=0 if request.loss is None else width - 1,
        problems=0 if request.group is None else request.group.size,
        restarts=restarts,
        mesh=request.mesh if request.spread == "restarts" else None,
        chunks=Chunks(request.batch_size, request.mesh if request.spread == "samples" else None),
        device=device,
        platform="cpu" if request.is_host else platform,
        calls_python=calls_python,
        takes_key=takes_key,
        numbers=inputs.objective.numbers_per_sample if host is None else 1,
        # A host objective gets the whole batch at once, and skips the finished restarts itself.
        tile_size=restarts if request.is_host else request.tile_size,
        pause=0 if platform == "cpu" or request.is_host else int(request.callback_every or 0),
    )


def _is_proved(stored: Leaves | None, fingerprint: Fingerprint, restarts: int) -> bool:
    """Whether the stored run is one of this very problem, so that its best values still hold."""
    rows = None if stored is None else stored.get("fingerprint")
    if rows is None or _checks.is_traced(rows):
        return False
    return bool(np.all(proves_same(Fingerprint.stored(rows, restarts), fingerprint)))
