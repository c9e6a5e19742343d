"""`minimize`: read the arguments, find the compiled program, and run it."""

import contextlib
import os
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import ArrayLike

from jfddfd import _checks, _meshes
from jfddfd._compile import Compiled, is_concrete
from jfddfd._directions import random
from jfddfd._directions.chunks import Chunks
from jfddfd._methods.status import Status
from jfddfd._objective import constraints as constraining
from jfddfd._objective import inspection
from jfddfd._objective.host import HostObjective
from jfddfd._objective.problem import Problem, in_jax
from jfddfd._objective.session import Session, open_session
from jfddfd._run import arguments, cores, loop, report, resume, sizing
from jfddfd._run import batch as batches
from jfddfd._run.arguments import Budget
from jfddfd._run.checkpoint import Checkpoint
from jfddfd._run.program import NEVER, Inputs, Program
from jfddfd._run.result import Batch, Progress, Result, RunState
from jfddfd._run.watch import Watch
from jfddfd._space.leaves import with_arrays
from jfddfd._space.space import read_integrality
from jfddfd._step.upgrade import by_name


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    *,
    args: tuple[Any, ...] = (),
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
) -> Result:
    """Find the global minimum of `fun` from its values alone.

    Works under `jax.jit` and `jax.vmap`, except for `progress`, `callback`, `time_limit` and
    `checkpoint`. Each call traces `fun` as it is then, and compiles only if that trace is a new one.

    Args:
        fun: `fun(x, *args)` returns one number. NaN counts as worst. If it has a parameter `key`, it
            gets a key that all samples of a step share.
        x0: The start: a number, an array or a pytree. In a pytree, only float and complex leaves move.
        args: More arguments for `fun`. Arrays and floats among them are traced.
        sigma: For the default optimizer, a rough distance from `x0` to the answer along each
            coordinate: a number or a pytree like `x0`.
            By default it follows from the bounds, or from `x0`.
        optimizer: A jfddfd optimizer, or a chain that holds one. By default `adaptive_fd_dfd`.
        restarts: The number of independent runs.
        starts: A start for each restart: a pytree like `x0` with a leading axis, which sets `restarts`.
        bounds: `(lower, upper)`, each a number, None or a pytree like `x0`; or SciPy's list of (min, max)
            pairs or `Bounds`. `fun` sees no point outside.
        integrality: True, or booleans like `x0`. `fun` sees whole numbers there, and `result.x` holds them.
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
            If the problem has changed, the search starts again from the state's best point.
        checkpoint: A folder in which the run is saved. If it holds a run, the same call goes on from there.
        checkpoint_every: Seconds between saves.
        mesh: A `jax.sharding.Mesh` or a list of devices to run on.
        spread: What is divided among those devices: "restarts", or each step's "samples".
        batch_size: How many of a restart's samples are evaluated at a time; it caps memory.
        tile_size: How many restarts step at a time on a device. By default, as many as suit its cache.

    Examples:
        >>> import jax.numpy as jnp, jfddfd
        >>> def rugged(x):
        ...     return jnp.sum((x - 1) ** 2 + jnp.sin(8 * (x - 1)) ** 2)
        >>> result = jfddfd.minimize(rugged, jnp.zeros(5), sigma=2.0, restarts=4)
        >>> result.success, result.x.round(3).tolist()
        (True, [1.0, 1.0, 1.0, 1.0, 1.0])
    """
    _checks.function("fun", fun)
    random.check_key(key)
    _checks.choice("noisy", noisy, (None, True, False))
    _checks.choice("maximize", maximize, (True, False))
    _checks.choice("has_aux", has_aux, (True, False))
    _checks.choice("spread", spread, ("restarts", "samples"))
    if state is not None and not isinstance(state, RunState):
        raise TypeError(f"`state` must be the `state` of an earlier result, got a {type(state).__name__}.")
    if mesh is not None and isinstance(fun, HostObjective):
        raise ValueError("`mesh` cannot spread a host objective. Use host_objective(fun, workers=...) instead.")
    watch = Watch.checked(progress, callback, callback_every, time_limit, checkpoint, checkpoint_every)
    args, mesh = args if isinstance(args, tuple) else (args,), _meshes.read(mesh)
    sigma, starts, bounds, integrality = with_arrays((sigma, starts, bounds, integrality), like=x0)
    numbers, is_host = (x0, sigma, starts, bounds, target, tol, key, state), isinstance(fun, HostObjective)

    with contextlib.ExitStack() as contexts:
        # The objective, as it is now.
        session = contexts.enter_context(open_session()) if is_host and is_concrete((args, numbers)) else None
        x0, given = arguments.read_start(x0, integrality)
        points, layout = arguments.starting_points(x0, starts, given), given.moving()
        limits, axes = constraining.read(constraints, given.dtype), _meshes.varying_axes(numbers)
        problem = Problem(fun, args, x0, given, limits, maximize, has_aux, axes)
        objective = in_jax(problem) if session is None else session.objective(problem)
        recorder = None if record is None else problem.traced(lambda x, _: jax.tree.map(jnp.asarray, record(x)))
        noisy = problem.takes_key if noisy is None else bool(noisy)

        # The optimizer, and the space in which it moves.
        box = arguments.read_bounds(bounds, x0, given, points)
        family = arguments.family(optimizer, sigma, x0, box, given, noisy)
        restarts = arguments.num_restarts(restarts, None if starts is None else len(points[0]), state, family.size)
        saved = watch.checkpoint if watch.checkpoint is not None and watch.checkpoint.exists() else None
        stored = saved.load(given.describe()) if saved else None if state is None else by_name(state)
        guessed = optimizer is None and sigma is None
        settings = resume.stored_settings(stored, family.settings, layout) if stored and guessed else family.settings
        found, chain = arguments.survey_of(family, settings, layout)
        whole = read_integrality(integrality, given)
        space = arguments.search_space("x0" if starts is None else "starts", points, layout, box, whole, found)

        # The program, and what it takes.
        inputs = Inputs(objective, recorder, space, *arguments.goals(target, tol, maximize, layout))
        stamp, total = resume.stamp(inputs, maximize), restarts * family.size
        data = inputs, points, settings, random.key_data(key), stored
        explicit, concrete = _meshes.explicit_mesh(data), is_concrete(data)
        inputs, points, settings, key_data, stored = contexts.enter_context(_meshes.automatic_axes(data))
        program = Program(
            build=family.build,
            found=found,
            space=space,
            fingerprint=(chain, objective.code, recorder and recorder.code),
            noisy=noisy,
            guessed=guessed,
            numbers=max(layout.size, inspection.numbers_per_sample(objective)),
            restarts=total,
            history=arguments.history_setting(history, record),
            mesh=mesh if spread == "restarts" else None,
            chunks=Chunks(_checks.optional_count("batch_size", batch_size), mesh if spread == "samples" else None),
            # A host objective gets the whole batch at once, and skips the finished restarts itself.
            tile_size=total if is_host else _checks.optional_count("tile_size", tile_size),
            calls_python=any(inspection.calls_python(each) for each in (objective, recorder) if each),
            pause=watch.callback_every or 0,
            platform="cpu" if is_host else sizing.platform(mesh, concrete),
        )
        first = state is None or resume.needs_evaluating(by_name(state), stamp)
        budget = Budget.of(max_evals, max_steps, program, state, first, has_aux)
        axes |= _meshes.varying_axes(objective.code.jaxpr.outvars[0].aval)
        x, key_data = _meshes.varying((space.layout.blocks(layout.place(points)), key_data), axes)
        beginning = batches.Beginning(x, settings, key_data, np.uint32(restarts), budget.first)

        compiled = contexts.enter_context(Compiled(program.key, program, **program.compile_options))
        result = _run(
            _Call(problem, session, program, compiled, budget, stamp, saved), inputs, beginning, stored, watch
        )
    return result if explicit is None else jax.tree.map(lambda leaf: _meshes.with_explicit_axes(leaf, explicit), result)


class _Call(NamedTuple):
    problem: Problem
    session: Session | None
    program: Program
    compiled: Compiled
    budget: Budget
    stamp: np.ndarray
    saved: Checkpoint | None


def _run(call: _Call, inputs: Inputs, beginning: batches.Beginning, stored: Any, watch: Watch) -> Result:
    """Start or resume, let `loop.advance` take the steps, and finish."""
    problem, session, program, compiled, budget, stamp, saved = call
    concrete, last_step = is_concrete((inputs, beginning, stored)), budget.last_step

    def checked(arrays: Any) -> Any:
        if session is not None:
            jax.block_until_ready(arrays)
            session.raise_failure()
        return arrays

    def advance(batch: Batch, until: int) -> tuple[Batch, Any]:
        return checked(cores.call(compiled, loop.advance, program, inputs, batch, last_step, np.int32(until)))

    def glance(batch: Batch) -> Progress:
        return report.progress(problem, program.layout, compiled(batches.glance, inputs, batch, last_step))

    def finishing(batch: Batch, stopped: Status) -> tuple[Any, ...]:
        return inputs, batch, beginning.starts, last_step, budget.last, np.array([budget.spent, stopped], np.int32)

    def save(checkpoint: Checkpoint, batch: Batch) -> None:
        checkpoint.save(batch.run._replace(stamp=report.stamps(stamp, program.restarts)), problem.layout.describe())

    if compiled.is_new:
        program.check_memory()
    if concrete and program.is_local:
        # Data is copied to the device once, and not at every pause.
        inputs = jax.device_put(inputs)
        if compiled.is_new and stored is None:
            # Tracing and much of compiling use one core, so the short programs compile beside the long one.
            shapes = compiled.ahead(batches.start, inputs, beginning)
            compiled.ahead(batches.finish, *finishing(shapes, Status.RUNNING))
    if stored is None:
        batch = checked(compiled(batches.start, inputs, beginning))
    else:
        batch = checked(resume.first_batch(compiled, program, inputs, beginning, stored, stamp, saved))

    if concrete:
        batch, stopped = watch.drive(advance, glance, save, batch, last_step, bool(program.distributed_mesh))
    else:
        watch.check_unused()
        batch, stopped = advance(batch, NEVER)[0], Status.RUNNING
    finished = checked(compiled(batches.finish, *finishing(batch, stopped)))
    if session is None:
        return report.on_device(report.result(problem, program.layout, finished, batch, stamp, budget.aux))
    # NumPy arrays, because JAX would narrow its own at their first use outside the session.
    finished, batch = jax.device_get((finished, batch))
    return report.result(problem, program.layout, finished, batch, stamp, budget.aux)
