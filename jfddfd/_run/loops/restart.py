"""The restarts before their steps, and a glance at them in between. These functions are compiled.

Where one needs the objective, it comes as a pair: the query, and what is made of the reply.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jfddfd import _checks, _meshes
from jfddfd._directions import random
from jfddfd._optax.chain import find_ours, replace_ours
from jfddfd._run import history as histories
from jfddfd._run.call.evaluation import Query, Reply
from jfddfd._run.call.packing import PackedTree, pack
from jfddfd._run.call.program import Batch, Inputs, Limit, Program, over_rows
from jfddfd._run.history import History
from jfddfd._run.loops import step, stopping
from jfddfd._run.result import Progress
from jfddfd._solvers.status import Status, first_true
from jfddfd._solvers.values import Evaluated, evaluated, index_of_best
from jfddfd._space import blocks
from jfddfd._space.blocks import Blocks
from jfddfd.states import FDDFDState, RunState

# A path of this many coordinates can be drawn, so the history keeps it.
_MOST_DRAWN_COORDINATES = 3


def first_query(program: Program, inputs: Inputs, spend: Array) -> Query:
    """At the starts, if there is an evaluation to `spend`."""

    def one(x: Blocks, settings: Any, stream: Array) -> Query:
        return query_at(inputs, inputs.space.clip(x), _seeded_state(program, inputs, x, settings, stream), spend)

    return over_rows(one)(*_beginnings(program, inputs))


def start(program: Program, inputs: Inputs, reply: Reply, spend: Array) -> Batch:
    """The restarts before their first step, without a history."""
    space = inputs.space

    def one(x: Blocks, settings: Any, stream: Array, problem: Any, reply: Reply) -> PackedTree:
        x = space.clip(x)
        first, calls = replied(inputs, x, reply, spend)
        is_pinned = space.is_bounded and ~blocks.maxima(jax.tree.map(jnp.less, space.lower, space.upper))[0]
        run = RunState(
            x=x,
            best_x=first.x,
            best_value=first.value,
            nit=jnp.zeros((), jnp.int32),
            nfev=calls,
            status=first_true((is_pinned, Status.CONVERGED), otherwise=Status.RUNNING),
            settings=settings,
            opt_state=_seeded_state(program, inputs, x, settings, stream),
            history=None,
            violation=first.violation,
            statistics=stopping.begin(x, first.value, jnp.logical_not(is_pinned), program.noisy),
            problem=problem,
        )
        if program.links.restrict and not program.noisy:
            worst = evaluated(jnp.full_like(reply.rows[0, : 1 if first.violation is None else None], jnp.inf), first.x)
            best = blocks.where(step.is_forbidden(program, inputs, run, x), worst, first)
            run = run._replace(best_value=best.value, violation=best.violation)
        return pack(run, program.most_packed)

    return _placed(program, over_rows(one)(*_beginnings(program, inputs), program.problem_of_each, reply), None)


def packed(program: Program, run: RunState) -> Batch:
    return _placed(
        program, jax.vmap(lambda each: pack(each, program.most_packed))(run._replace(history=None)), run.history
    )


def with_history(rows: int, program: Program, inputs: Inputs, restarts: PackedTree) -> Batch:
    """With a new history of at most so many rows, or as many as suit it if that is 0."""
    first = history_rows(program, inputs, restarts)
    program.check_memory(jax.tree.map(lambda field: jax.ShapeDtypeStruct((rows, *field.shape[1:]), field.dtype), first))
    return _placed(program, restarts, histories.start(first, rows))


def history_rows(program: Program, inputs: Inputs, restarts: PackedTree) -> History:
    def one(each: PackedTree) -> History:
        run = each.unpack()
        params = program.layout.tree(inputs.space.snap(run.x))
        drawn = params if program.layout.size <= _MOST_DRAWN_COORDINATES else None
        record = None if inputs.record is None else inputs.record(program.layout.select(params))
        return History(run.nit, run.nfev, run.best_value, _radius(run.opt_state), drawn, record)

    return jax.vmap(one)(restarts)


def whole_history(program: Program, inputs: Inputs, batch: Batch) -> History:
    assert batch.history is not None
    return histories.read(batch.history, history_rows(program, inputs, batch.packed))


def glance(program: Program, inputs: Inputs, restarts: PackedTree, limit: Limit) -> Progress:
    """`x` is still blocks, and `nit` and `nfev` are for each restart."""
    run = restarts.unpack()
    best = index_of_best(stopping.best_of(run))
    x = inputs.space.snap(jax.tree.map(lambda block: block[best], run.x if program.noisy else run.best_x))
    sigma = jax.vmap(_radius)(run.opt_state)
    running = jnp.sum(stopping.is_running(program, inputs, run, limit))
    return Progress._make((x, run.best_value[best], sigma[best], run.nit, run.nfev, running, 0.0))


def query_at(inputs: Inputs, x: Blocks, opt_state: Any, is_wanted: Any) -> Query:
    return Query.at(inputs.space.snap(x), is_wanted, iterate_key(opt_state))


def replied(inputs: Inputs, x: Blocks, reply: Reply, was_wanted: Any) -> tuple[Evaluated, Array]:
    """The point of `query_at`, as a failure if it was not wanted, and the calls that it took."""
    row = reply.rows[0] if inputs.loss is None else reply.rows[0, :1]
    calls = jnp.asarray(was_wanted if reply.calls is None else reply.calls).astype(jnp.int32)
    return evaluated(jnp.where(was_wanted, row, jnp.inf), inputs.space.snap(x)), calls


def iterate_key(opt_state: Any) -> Array:
    """That of a step number that no step has, so that its noise is new."""
    ours = find_ours(opt_state)[0]
    return random.Stream(ours.key, ours.stream, -1 - ours.count).objective_key()


def first_state(program: Program, x: Blocks, settings: Any) -> Any:
    """The chain's, in which each of ours has the solver that this call's arguments choose."""
    with _checks.silent():
        opt_state = program.build(settings).init(program.layout.tree(x))
    pairs = zip(program.setups, find_ours(opt_state), strict=True)
    return replace_ours(opt_state, [setup.for_run(ours) for setup, ours in pairs])


def continuing(first: FDDFDState, old: FDDFDState) -> FDDFDState:
    """A first state that goes on with the old one's count and random stream."""
    return first._replace(count=old.count, key=old.key, stream=old.stream)


def _beginnings(program: Program, inputs: Inputs) -> tuple[Blocks, Any, Array]:
    """Each restart's start, settings and random stream."""
    settings = jax.tree.map(lambda leaf: jnp.repeat(leaf, program.restarts // len(leaf), axis=0), inputs.settings)
    streams = jnp.arange(program.restarts, dtype=jnp.uint32) % inputs.num_streams
    return program.for_each(inputs.starts), settings, streams


def _seeded_state(program: Program, inputs: Inputs, x: Blocks, settings: Any, stream: Array) -> Any:
    def own(index: int, ours: FDDFDState) -> FDDFDState:
        seed = random.fold(random.Seed(*ours.key), inputs.key[0], inputs.key[1], index)
        return ours._replace(key=jnp.stack(seed), stream=stream)

    opt_state = first_state(program, x, settings)
    return replace_ours(opt_state, [own(*each) for each in enumerate(find_ours(opt_state))])


def _placed(program: Program, restarts: PackedTree, history: History | None) -> Batch:
    return program.placed(_meshes.varying(Batch(restarts, history), _meshes.varying_axes(restarts)))


def _radius(opt_state: Any) -> Array:
    return blocks.maxima(find_ours(opt_state)[-1].sigma)[0]
