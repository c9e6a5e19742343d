"""The compiled form of a problem: start, advance and finish, over all restarts."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jfddfd import _compile, _history, _restart, _sizing
from jfddfd._bounds import limits_by_path
from jfddfd._history import History
from jfddfd._host import HostObjective
from jfddfd._layout import Layout
from jfddfd._loop import Loop, next_clock
from jfddfd._packing import Packed, pack
from jfddfd._restart import Cost, Inputs, Problem
from jfddfd._result import Batch, Progress, Restarts, RunState
from jfddfd._split import AXIS
from jfddfd._state import find_ours
from jfddfd._supervise import samplings_of

# The rows of `history=True`, and the numbers that it may hold in all before it takes fewer.
_HISTORY_ROWS, _HISTORY_NUMBERS, _LEAST_HISTORY_ROWS = 1025, 2**25, 17
# With at most this many numbers in a step, a run usually takes longer to compile than to finish.
_MOST_SMALL_NUMBERS = 2**16


class Beginning(NamedTuple):
    """What a new run is made from.

    Attributes:
        starts: The moving leaves, with a leading axis that repeats to fill the restarts.
        settings: The optimizer's settings, with a leading axis whose rows each cover a run of restarts.
        key: The key's data.
        streams: Each restart's random stream.
        spend: Whether the budget allows the start to be evaluated.
    """

    starts: Any
    settings: dict[str, Any]
    key: Any
    streams: Any
    spend: bool


class Program:
    """Holds the compiled functions, so that they are freed when it leaves the cache.

    Attributes:
        evals_per_step: The evaluations of one restart's step.
        limits: The limits of each leaf's path, from each optimizer that has bounds of its own.
        launched: Whether it has been run before.
    """

    def __init__(
        self, problem: Problem, shapes: Any, restarts: int, mesh: Mesh | None, history: bool | int, tile: int | None
    ) -> None:
        self.problem, self.restarts, self.mesh, self._history = problem, restarts, mesh, history
        self.evals_per_step, self.launched = 0, False
        self.limits: list[dict[str, tuple[Any, Any]]] = []
        inputs, settings = shapes[0].unflatten(shapes[1])
        state = jax.eval_shape(self._inspect, settings)
        x = jax.ShapeDtypeStruct((problem.layout.size,), problem.layout.dtype)

        device = jax.local_devices()[0] if mesh is None else mesh.local_devices[0]
        num_devices = 1 if mesh is None else mesh.size
        _sizing.check_memory((state, x, x), restarts, device, num_devices)
        here = -(-restarts // num_devices)
        numbers = self._numbers_per_sample(inputs, x) if here > 1 else None
        tile = tile or _sizing.tile_size(restarts, here, self.evals_per_step * (numbers or 1), device)
        self._loop = Loop(problem, Cost(self.evals_per_step, cheap=numbers == x.size), tile, mesh)

        # Each process of a distributed run must be able to read every restart.
        everywhere = mesh if mesh is not None else problem.sample_mesh
        shared: dict[str, Any] = {}
        if everywhere is not None and is_distributed(everywhere):
            shared["out_shardings"] = NamedSharding(everywhere, PartitionSpec())
        small = here * self.evals_per_step * x.size <= _MOST_SMALL_NUMBERS
        parts = (self._start, self._resume, self._advance, self._glance, self._finish)
        self.start, self.resume, self.advance, self.glance, self.finish = (
            _compile.Jitted(part, small, **shared) for part in parts
        )

    @property
    def is_local(self) -> bool:
        return self.mesh is None and self.problem.sample_mesh is None

    def _inspect(self, settings: Any) -> Any:
        layout, opt = self.problem.layout, self.problem.build.value(settings)
        params = layout.unflatten(jnp.zeros(layout.size, layout.dtype))
        state = opt.init(params)
        if not find_ours(state):
            raise ValueError(
                "`optimizer` must be a jfddfd optimizer, such as jfddfd.fd_dfd(), or a chain that holds one."
            )
        for sampling in samplings_of(opt, state, params, self.problem.supervisor(), {}):
            moving = Layout.of(params, sampling.mask)
            self.evals_per_step += sampling.split.padded(sampling.method.plan(moving.size).num_evals)
            if sampling.bounds is not None:
                self.limits.append(limits_by_path(sampling.bounds, moving))
        return state

    def _numbers_per_sample(self, inputs: Inputs, x: jax.ShapeDtypeStruct) -> int:
        def value(inputs: Inputs, x: Array) -> Array:
            return self.problem.value(inputs, self.problem.layout.unflatten(x), jax.random.key(0), True)

        return max(x.size, _sizing.largest_array(jax.make_jaxpr(value)(inputs, x).jaxpr))

    def _each(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Map over restarts, with no more evaluations at once than a tile makes."""
        at_once = self._loop.tile * self.evals_per_step * (1 if self.mesh is None else self.mesh.size)
        if self.restarts <= at_once:
            return jax.vmap(function)(*arguments)
        return jax.lax.map(lambda each: function(*each), arguments, batch_size=at_once)

    def _placed(self, batch: Batch) -> Batch:
        """The same placement after every call, so that the next one does not compile again."""
        if self.mesh is None:
            return batch
        spec = PartitionSpec() if self.restarts % self.mesh.size else PartitionSpec(AXIS)
        return jax.lax.with_sharding_constraint(batch, NamedSharding(self.mesh, spec))

    def _start(self, inputs: Inputs, beginning: Beginning) -> Batch:
        starts, settings, key, streams, spend = beginning
        x = jax.vmap(self.problem.layout.flatten)(starts)
        x = jnp.tile(x, (self.restarts // len(x), 1))
        settings = jax.tree.map(lambda leaf: jnp.repeat(leaf, self.restarts // len(leaf), axis=0), settings)

        def start(x: Array, settings: Any, stream: Array) -> Packed:
            return pack(_restart.start(self.problem, inputs, x, settings, key, stream, spend))

        packed = self._each(start, x, settings, streams)
        return self._placed(Batch(packed, self._new_history(inputs, packed)))

    def _resume(self, inputs: Inputs, run: RunState) -> Batch:
        packed = jax.vmap(pack)(run._replace(history=None))
        return self._placed(Batch(packed, self._new_history(inputs, packed) if run.history is None else run.history))

    def _new_history(self, inputs: Inputs, packed: Packed) -> History | None:
        if self._history is False:
            return None
        first, rows = self._loop.row(inputs, packed), self._history
        if rows is True:
            affordable = _HISTORY_NUMBERS // sum(field.size for field in jax.tree.leaves(first))
            rows = int(np.clip(affordable, _LEAST_HISTORY_ROWS, _HISTORY_ROWS)) + 1
        # The buffer's rows are odd in number, and reading it adds one.
        return _history.start(first, rows - 1 - rows % 2)

    def _advance(self, inputs: Inputs, batch: Batch, last_step: Array, until: Array) -> tuple[Batch, Array]:
        batch = self._placed(self._loop.advance(inputs, batch, last_step, until))
        return batch, next_clock(inputs, batch.run, last_step)

    def _glance(self, inputs: Inputs, batch: Batch, last_step: Array) -> Progress:
        """`x` is still flat, and `nit` and `nfev` are for each restart."""
        run = batch.run
        best = jnp.argmin(run.best_value)
        x = (run.x if self.problem.noisy else run.best_x)[best]
        sigma, running = jax.vmap(_restart.radius)(run.opt_state), _restart.is_running(inputs, run, last_step)
        return Progress._make((x, run.best_value[best], sigma[best], run.nit, run.nfev, jnp.sum(running), 0.0))

    def _finish(
        self, inputs: Inputs, batch: Batch, last_step: Array, spend: Array, spent: Array, stopped: Array
    ) -> tuple[Restarts, History | None]:
        """The outcomes, with flat points. A running restart's status is `spent` at its last step, else `stopped`."""

        def finish(packed: Packed, last_step: Array) -> Restarts:
            run = packed.unpack()
            status = jnp.where(run.nit < last_step, stopped, spent)
            return _restart.finish(self.problem, inputs, run, spend & (run.nit > 0), status)

        restarts = self._each(finish, batch.packed, last_step)
        history = None if batch.history is None else _history.read(batch.history, self._loop.row(inputs, batch.packed))
        return restarts, history


def is_distributed(mesh: Mesh | None) -> bool:
    return mesh is not None and len(mesh.local_devices) < mesh.size


def program_for(
    problem: Problem,
    inputs: Inputs,
    settings: Any,
    restarts: int,
    mesh: Mesh | None,
    history: bool | int,
    tile: int | None,
) -> Program:
    """`settings` has a leading axis."""
    if isinstance(problem.objective.fill(inputs.objective)[0], HostObjective):
        tile = restarts  # The whole batch goes to the workers at once, and finished restarts are skipped there.
    one = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], jnp.result_type(leaf)), settings)
    types = jax.tree.map(jax.typeof, inputs)
    shapes = jax.tree.map(lambda each: jax.ShapeDtypeStruct(each.shape, each.dtype, weak_type=each.weak_type), types)
    leaves, treedef = jax.tree.flatten((shapes, one))
    return _cached(problem, (treedef, tuple(leaves)), restarts, mesh, history, tile, jnp.result_type(float))


@functools.lru_cache(maxsize=32, typed=True)
def _cached(problem: Problem, shapes: Any, restarts: int, mesh: Any, history: Any, tile: Any, widest: Any) -> Program:
    del widest  # Part of the key only: turning x64 on or off changes the program.
    return Program(problem, shapes, restarts, mesh, history, tile)
