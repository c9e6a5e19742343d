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
from jfddfd._objective.identity import Identity
from jfddfd._objective.problem import Problem, in_jax, in_session
from jfddfd._objective.session import Session
from jfddfd._run import arguments, sizing
from jfddfd._run.arguments import Family
from jfddfd._run.batch import Beginning
from jfddfd._run.budget import Budget
from jfddfd._run.checkpoint import Checkpoint
from jfddfd._run.program import Inputs, Program
from jfddfd._run.request import Request
from jfddfd._run.stamp import Stamp, proves_same
from jfddfd._space import resolution
from jfddfd._space.layout import Layout
from jfddfd._space.leaves import as_params, with_moving_integers
from jfddfd._space.space import Space, leaf_sigmas, read_integrality
from jfddfd._step.chain import Found, with_integers_of
from jfddfd._step.upgrade import by_name

# The leaves of a stored run, by name.
Stored = dict[str, Any]


class Job(NamedTuple):
    """One call's. The `stored` run comes from the checkpoint `saved`, or else from `state`."""

    problem: Problem
    program: Program
    inputs: Inputs
    beginning: Beginning
    budget: Budget
    stamp: Stamp
    stored: Stored | None
    saved: Checkpoint | None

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
    if stored is None:
        resolution.warn_of_lost_digits(start.layout, start.points, radii, search.space.whole_entries)
    problem = _problem(request, start, search.space, radii)
    inputs = _inputs(request, problem, search.space, session)

    num_starts = None if request.starts is None else len(start.points[0])
    streams = arguments.num_restarts(request.restarts, num_starts, request.state, search.family.size)
    concrete = request.is_concrete and is_concrete((inputs, search.family.settings))
    program = _program(request, search, inputs, restarts=streams * search.family.size, concrete=concrete)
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
    return Job(problem, program, inputs, beginning, budget, stamp, stored, saved)


def _start(request: Request) -> _Start:
    x0 = with_moving_integers(as_params(request.x0), request.integrality)
    if hasattr(request.optimizer, "update"):
        x0 = with_integers_of(request.optimizer, x0)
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
    found, chain = arguments.survey_of(family, family.settings, moving)
    integers = read_integrality(request.integrality, start.layout)
    name = "x0" if request.starts is None else "starts"
    return _Search(family, found, chain, arguments.search_space(name, start.points, moving, bounds, integers, found))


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
    )


def _first_radii(request: Request, start: _Start, search: _Search) -> list[Any]:
    """The scale of each moving leaf: its `sigma` where that is known before the run, and otherwise a guess."""
    layout, own = search.space.layout, search.found[-1]
    if request.optimizer is None:
        return leaf_sigmas(jax.tree.map(lambda rows: rows[0], search.family.settings["sigma"]), layout)
    sigma = own.optimizer.sigma
    if _checks.is_function(sigma) or _checks.is_traced(sigma) or own.layout.slots != layout.slots:
        return leaf_sigmas(first_sigma(start.x0, {}, start.layout), start.layout)
    return leaf_sigmas(sigma, layout)


def _inputs(request: Request, problem: Problem, space: Space, session: Session | None) -> Inputs:
    objective = in_session(problem, session) if request.is_host and session else in_jax(problem, session)
    record = request.record
    recorder = None if record is None else problem.traced(lambda x, _: jax.tree.map(jnp.asarray, record(x)))
    goals = arguments.goals(request.target, request.tol, request.maximize, space.layout)
    return Inputs(objective, recorder, space, *goals, budgeted=np.bool_(request.max_evals is not None))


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
