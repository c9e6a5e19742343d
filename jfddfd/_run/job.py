"""From a request to a program, and all that it takes."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jfddfd import _checks, _meshes
from jfddfd._compile import is_concrete
from jfddfd._directions import random
from jfddfd._directions.chunks import Chunks
from jfddfd._methods.default.scales import first_sigma
from jfddfd._objective import constraints
from jfddfd._objective.equalities import Coordinates
from jfddfd._objective.host import HostObjective
from jfddfd._objective.identity import Identity
from jfddfd._objective.problem import Problem, in_jax, in_session, residuals_in_session
from jfddfd._objective.session import Session
from jfddfd._objective.tracing import Traced
from jfddfd._run import arguments, sizing
from jfddfd._run.arguments import Family
from jfddfd._run.batch import Beginning
from jfddfd._run.budget import Budget
from jfddfd._run.checkpoint import Checkpoint
from jfddfd._run.program import Inputs, Program
from jfddfd._run.request import Group, Request
from jfddfd._run.stamp import Stamp, proves_same
from jfddfd._space import resolution
from jfddfd._space.blocks import Blocks
from jfddfd._space.bounds import Limits
from jfddfd._space.layout import Layout
from jfddfd._space.leaves import as_params, with_moving_integers
from jfddfd._space.space import Space, leaf_sigmas, read_integrality
from jfddfd._step.chain import Found, with_integers_of
from jfddfd._step.upgrade import by_name

# The leaves of a stored run, by name.
Stored = dict[str, Any]


class Job(NamedTuple):
    """One call's. The `stored` run comes from the checkpoint `saved`, or else from `state`.

    `radii` has the first scale of each moving leaf, in a row for each problem or one for all. The search sees no
    derivatives, so `differentiable` keeps the inputs and the starts as they were given.
    """

    problem: Problem
    program: Program
    inputs: Inputs
    beginning: Beginning
    budget: Budget
    stamp: Stamp
    stored: Stored | None
    saved: Checkpoint | None
    group: Group | None
    radii: list[Any]
    differentiable: tuple[Inputs, Blocks]

    @property
    def data(self) -> tuple[Any, ...]:
        return self.inputs, self.beginning, self.stored

    def with_data(self, data: tuple[Any, ...]) -> "Job":
        inputs, beginning, stored = data
        return self._replace(inputs=inputs, beginning=beginning, stored=stored)


class _Start(NamedTuple):
    """The user's tree and its layout, and the moving leaves of each start."""

    x0: Any
    layout: Layout
    points: list[Any]


class _Search(NamedTuple):
    """The optimizers with their settings, ours among them, what their chain does, and where they move."""

    family: Family
    found: list[Found]
    chain: Identity
    space: Space


def prepare(request: Request, session: Session | None, checkpoint: Checkpoint | None) -> Job:
    start = _start(request)
    saved = checkpoint if checkpoint is not None and checkpoint.exists() else None
    stored = _stored(request, saved, start.layout)
    search = _search(request, start, stored)
    radii = _first_radii(request, start, search)
    first_radii = [rows[0] for rows in radii]
    if stored is None:
        resolution.warn_of_lost_digits(start.layout, start.points, first_radii, search.space.whole_entries)
    problem = _problem(request, start, search.space, first_radii)
    inputs = _inputs(request, problem, start, search.space, session)

    streams = arguments.num_restarts(request.restarts, _num_starts(request, start), request.state, search.family.size)
    cells = search.family.size if request.group is None else request.group.size
    concrete = is_concrete(_constant((request.numbers, inputs, search.family.settings)))
    program = _program(request, search, inputs, restarts=streams * cells, concrete=concrete)
    stamp = Stamp.of(search.space, request.maximize, inputs.objective, search.chain, request.noisy)
    budget = Budget.of(request, program, first=not _is_proved(request.state, stamp, program.restarts))

    starts = program.layout.blocks(program.layout.place(start.points))
    axes = problem.axes | inputs.objective.varying_axes
    beginning = Beginning(
        starts=_meshes.varying(starts, axes),
        settings=search.family.settings,
        key=_meshes.varying(random.key_data(request.key), axes),
        num_streams=np.uint32(streams),
        spend=budget.first,
    )
    job = Job(
        problem=problem,
        program=program,
        inputs=inputs,
        beginning=beginning,
        budget=budget,
        stamp=stamp,
        stored=stored,
        saved=saved,
        group=request.group,
        radii=_constant(radii),
        differentiable=(inputs, starts),
    )
    return job.with_data(_constant(job.data))


def read_x0(request: Request) -> Any:
    x0 = with_moving_integers(as_params(request.x0), request.integrality)
    return with_integers_of(request.optimizer, x0) if hasattr(request.optimizer, "update") else x0


def _constant(tree: Any) -> Any:
    """Without derivatives. Under `jax.grad` alone, that leaves plain arrays."""
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if _checks.is_traced(leaf) else leaf, tree)


def _num_starts(request: Request, start: _Start) -> int | None:
    """Of one problem."""
    if request.starts is None:
        return None
    return len(start.points[0]) // (request.group.size if request.group and request.group.has_starts else 1)


def _start(request: Request) -> _Start:
    x0 = read_x0(request)
    layout = arguments.start_layout(x0)
    return _Start(x0, layout, arguments.starting_points(x0, request.starts, layout))


def _stored(request: Request, saved: Checkpoint | None, layout: Layout) -> Stored | None:
    if saved is not None:
        return saved.load(layout.describe())
    return None if request.state is None else by_name(request.state)


def _guesses_sigma(request: Request) -> bool:
    return request.optimizer is None and request.sigma is None


def _search(request: Request, start: _Start, stored: Stored | None) -> _Search:
    moving = start.layout.moving()
    bounds = arguments.read_bounds(request.bounds, start.x0, start.layout, start.points)
    family = arguments.family(request.optimizer, request.sigma, start.x0, bounds, start.layout, request.noisy)
    if stored is not None and _guesses_sigma(request):
        family = family._replace(settings=arguments.stored_settings(stored, family.settings, moving))
    if request.group is not None and request.group.has_starts and _guesses_sigma(request):
        family = family._replace(settings=_own_settings(request, start, bounds))
    found, chain = arguments.survey_of(family, family.settings, moving)
    integers = read_integrality(request.integrality, start.layout)
    name = "x0" if request.starts is None else "starts"
    return _Search(family, found, chain, arguments.search_space(name, start.points, moving, bounds, integers, found))


def _own_settings(request: Request, start: _Start, bounds: Limits) -> dict[str, Any]:
    """For each problem of a group, the `sigma` that its first start suggests."""

    def guessed(leaves: list[Any]) -> dict[str, Any]:
        x0 = start.layout.place(leaves, start.x0)
        settings = arguments.family(None, None, x0, bounds, start.layout, request.noisy).settings
        return jax.tree.map(lambda rows: rows[0], settings)

    return jax.vmap(guessed)([rows[:: _num_starts(request, start)] for rows in start.points])


def _problem(request: Request, start: _Start, space: Space, radii: list[Any]) -> Problem:
    limits = None
    if request.constraints:
        limits = constraints.read(request.constraints, Coordinates.of(start.layout, space, radii)).with_args(
            request.args
        )
    return Problem(
        fun=request.fun,
        args=request.args,
        x0=start.x0,
        layout=start.layout,
        constraints=limits,
        maximize=request.maximize,
        has_aux=request.has_aux,
        counts_calls=request.skips,
        axes=_meshes.varying_axes(request.numbers),
        loss=request.loss,
        is_one_of_many=request.group is not None,
    )


def _first_radii(request: Request, start: _Start, search: _Search) -> list[Any]:
    """The scale of each moving leaf, in rows: its `sigma` where that is known before the run, and otherwise a guess."""
    layout, own = search.space.layout, search.found[-1]
    if request.optimizer is None:
        rows = jax.tree.leaves(search.family.settings["sigma"])
        return rows if len(rows) == len(layout.slots) else rows * len(layout.slots)
    sigma = own.optimizer.sigma
    if _checks.is_function(sigma) or _checks.is_traced(sigma) or own.layout.slots != layout.slots:
        sigma, layout = first_sigma(start.x0, {}, start.layout), start.layout
    return [_checks.library(each).asarray(each)[None] for each in leaf_sigmas(sigma, layout)]


def _objective(problem: Problem, start: _Start, session: Session | None) -> Traced:
    if session is None or not isinstance(problem.fun, HostObjective):
        return in_jax(problem, session)
    if problem.loss is None:
        return in_session(problem, session)
    return residuals_in_session(problem, session, [rows[0] for rows in start.points])


def _inputs(request: Request, problem: Problem, start: _Start, space: Space, session: Session | None) -> Inputs:
    objective = _objective(problem, start, session)
    record = request.record
    recorder = None if record is None else problem.traced(lambda x, _: jax.tree.map(jnp.asarray, record(x)))
    goals = arguments.goals(request.target, request.tol, request.maximize, space.layout)
    budgeted = np.bool_(request.max_evals is not None)
    rows = None if request.group is None else request.group.rows
    return Inputs(objective, recorder, space, *goals, budgeted=budgeted, loss=request.loss, rows=rows)


def _program(request: Request, search: _Search, inputs: Inputs, restarts: int, concrete: bool) -> Program:
    traces = [each for each in (inputs.objective, inputs.record) if each is not None]
    own_chunks = tuple(found.optimizer.chunks for found in search.found)
    return Program(
        build=search.family.build,
        found=search.found,
        space=search.space,
        identity=(search.chain.key, own_chunks, *(each.code.key for each in traces)),
        noisy=request.noisy,
        guessed=_guesses_sigma(request),
        skips=request.skips,
        numbers=max(search.space.layout.size, inputs.objective.numbers_per_sample),
        has_loop=inputs.objective.has_loop,
        num_residuals=0 if request.loss is None else inputs.objective.width - 1 - request.skips,
        problems=0 if request.group is None else request.group.size,
        restarts=restarts,
        history=request.history,
        mesh=request.mesh if request.spread == "restarts" else None,
        chunks=Chunks(request.batch_size, request.mesh if request.spread == "samples" else None),
        # A host objective gets the whole batch at once, and skips the finished restarts itself.
        tile_size=restarts if request.is_host else request.tile_size,
        calls_python=any(each.calls_python for each in traces),
        pause=int(request.callback_every or 0),
        platform="cpu" if request.is_host else sizing.platform(request.mesh, concrete),
    )


def _is_proved(state: Any, stamp: Stamp, restarts: int) -> bool:
    """Whether `state` is one of this very problem, so that its best values still hold."""
    if state is None or _checks.is_traced(state.stamp):
        return False
    return bool(np.all(proves_same(Stamp.stored(state.stamp, restarts), stamp)))
