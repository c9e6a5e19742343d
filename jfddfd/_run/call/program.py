"""What a run's compiled code depends on, and what it merely takes as arguments."""

import dataclasses
import functools
import math
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jfddfd import _meshes
from jfddfd._compile import Compiled
from jfddfd._directions.chunks import Chunks
from jfddfd._objective.loss import Loss
from jfddfd._objective.tracing import Traced
from jfddfd._optax.chain import Chain
from jfddfd._optax.links import Links
from jfddfd._optax.optimizer import Optimizer, Setup
from jfddfd._run.call import sizing
from jfddfd._run.call.packing import PackedTree
from jfddfd._run.call.sizing import Need
from jfddfd._run.history import History
from jfddfd._space.blocks import Blocks
from jfddfd._space.layout import Layout
from jfddfd._space.space import Space
from jfddfd.states import RunState

NEVER = int(np.iinfo(np.int32).max)
# An accelerator waits for the host at every test of a loop's condition, so it takes this many steps between two.
_BLOCK = 16
# With at most this many numbers in a step, a run on a CPU usually takes longer to compile than to finish.
_MOST_SMALL_NUMBERS = 2**16
# A leaf with more numbers than this, over all restarts, takes longer to copy than to pass in a call of its own.
_MOST_PACKED_NUMBERS = 2**11


class Inputs(NamedTuple):
    """What may change between calls without another compilation.

    Attributes:
        space: Its limits.
        target: Signed so that less is better, or NaN if there is none.
        tol: See `Context`.
        precision: See `Context`.
        budgeted: Whether the user gave `max_evals`, so that a solver may spread its work over that.
        loss: For least squares.
        observations: Likewise. In a `Group` their ranges have a leading axis of problems.
        objective: Its trace, or None if it runs on the host.
        jac: That of the value with its gradient, likewise.
        record: The user's, likewise.
        rows: Those of a `Group`.
        starts: Blocks with a leading axis that repeats to fill the restarts.
        settings: The optimizer's, with a leading axis whose rows each cover a run of restarts.
        key: The key's data.
        num_streams: The restarts of one row of the settings. Each has a random stream of its own.
    """

    space: Space
    target: Any
    tol: Any
    precision: Any
    budgeted: Any
    loss: Loss | None
    observations: Any = None
    objective: Any = None
    jac: Any = None
    record: Traced | None = None
    rows: list[Any] | None = None
    starts: Blocks = None
    settings: Any = None
    key: Any = None
    num_streams: Any = None

    def of(self, problem: Any) -> "Inputs":
        """Those of one problem of a group. The data of `args` is the last that the objective was given."""
        if not self.rows:
            return self
        own = [
            None
            if rows is None
            else jax.lax.dynamic_index_in_dim(rows, problem, 0, False, allow_negative_indices=False)
            for rows in self.rows
        ]

        def with_own(traced: Traced) -> Traced:
            first = len(traced.given) - len(own)
            args = [shared if row is None else row for row, shared in zip(own, traced.given[first:], strict=True)]
            return dataclasses.replace(traced, given=[*traced.given[:first], *args])

        return self._replace(objective=with_own(self.objective), jac=self.jac and with_own(self.jac), rows=None)

    def observations_of(self, problem: Any) -> Any:
        if self.observations is None or np.ndim(self.observations.ranges) == 2:
            return self.observations
        return self.observations._replace(ranges=jnp.asarray(self.observations.ranges)[problem])

    @property
    def blind(self) -> "Inputs":
        """Without the user's functions, for code that is to serve any."""
        return self._replace(objective=None, jac=None, record=None, rows=None)

    @property
    def for_steps(self) -> "Inputs":
        return self._replace(starts=None, settings=None, key=None, num_streams=None)

    @property
    def for_history(self) -> "Inputs":
        return self.blind.for_steps._replace(record=self.record)

    @property
    def traces(self) -> list[Traced]:
        return [each for each in (self.objective, self.jac, self.record) if each is not None]


class Limit(NamedTuple):
    """For each restart, the `nit` and the `nfev` at which its steps end."""

    step: Any
    evals: Any


class Batch(NamedTuple):
    """A `RunState` as compiled code holds it: packed, and with the history apart."""

    packed: PackedTree
    history: History | None

    @property
    def run(self) -> RunState:
        return self.packed.unpack()._replace(history=self.history)


def over_rows(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.vmap`, except for a lone row, which traces in half the time without it."""

    def mapped(*arguments: Any) -> Any:
        if len(jax.tree.leaves(arguments)[0]) > 1:
            return jax.vmap(function)(*arguments)
        result = function(*jax.tree.map(lambda leaf: leaf.reshape(leaf.shape[1:]), arguments))
        return jax.tree.map(lambda leaf: jax.lax.broadcast(leaf, [1]), result)

    return mapped


@dataclasses.dataclass(frozen=True)
class Program:
    """Equal programs compile to the same code. None holds the objective.

    Attributes:
        build: From one restart's settings, its optimizer.
        chain: What is known of that.
        links: And of its other links.
        space: Its layout and integers count; its limits are inputs.
        noisy: Whether the objective is.
        guessed: Whether `sigma` was guessed from the start.
        skips: Whether the objective is called only for the rows that a step uses.
        offers_jac: Whether a solver may ask for the gradient.
        num_residuals: For least squares, with the zeros that pad them.
        problems: The size of a `Group`, or 0.
        restarts: Their number, for all problems together.
        mesh: The devices over which the restarts are spread.
        chunks: The user's `batch_size`, and the devices over which each step's samples are spread.
        device: One of those that run it, whose memory sets the sizes.
        platform: That of the devices, or None inside a caller's program, which may be compiled for any.
        calls_python: Whether the objective or its constraints are evaluated outside JAX.
        takes_key: Whether the objective does.
        is_stepwise: Whether the loop runs in Python.
        numbers: The size of the largest array that the objective needs for one point, where that matters.
        tile_size: The user's, likewise.
        pause: The steps of which every pause is a multiple, likewise.
    """

    build: Callable[[dict[str, Any]], optax.GradientTransformation] = dataclasses.field(compare=False)
    chain: Chain = dataclasses.field(compare=False)
    space: Space = dataclasses.field(compare=False)
    links: Links
    noisy: bool
    guessed: bool
    skips: bool
    offers_jac: bool
    num_residuals: int
    problems: int
    restarts: int
    mesh: Mesh | None
    chunks: Chunks
    device: Any
    platform: str | None
    calls_python: bool
    takes_key: bool
    is_stepwise: bool = False
    numbers: int = 1
    tile_size: int | None = None
    pause: int = 0

    @property
    def blind(self) -> "Program":
        """Without what it knows of the objective's size, for code that is to serve any."""
        return dataclasses.replace(self, numbers=1, tile_size=None, pause=0)

    def compiled(self, is_concrete: bool, *traces: Traced) -> Compiled:
        """The functions of this program that call these traces, and no others."""
        fields = [getattr(self, field.name) for field in dataclasses.fields(self) if field.compare]
        key: Hashable = (*fields, self.chain.key, self.layout, self.space.integers, *(each.code for each in traces))
        mesh = self.distributed_mesh
        # In a distributed run, each process must be able to read every restart.
        options = {} if mesh is None else {"out_shardings": NamedSharding(mesh, PartitionSpec())}
        return Compiled(key, self, self._optimization_levels if is_concrete else (None, None), **options)

    @property
    def layout(self) -> Layout:
        return self.space.layout

    def setup(self, index: int, optimizer: Optimizer, space: Space) -> Setup:
        """That of one of our optimizers, with this call's arguments in place of its own."""
        setup = optimizer.setup(
            space.within(self.chain.layouts[index]),
            noisy=self.noisy,
            attempts=not self.noisy,
            guessed=self.guessed,
            skips=self.skips,
            halves=self.is_stepwise and not self.skips and self.chain.is_bare,
            has_jac=self.offers_jac and not self.links.restrict,
            num_residuals=self.num_residuals,
            restricted=self.links.need_value or (self.links.restrict and not self.noisy),
        )
        chunks = Chunks(self.chunks.batch_size or setup.chunks.batch_size, self.chunks.mesh or setup.chunks.mesh)
        return setup._replace(chunks=chunks).fitting(max(self.numbers, self.layout.size), self.device)

    @functools.cached_property
    def setups(self) -> list[Setup]:
        """For their shapes and sizes only: they have no bounds, and their settings are another trace's."""
        space = Space(self.layout, integers=self.space.integers)
        return [self.setup(index, optimizer, space) for index, optimizer in enumerate(self.chain.optimizers)]

    @property
    def has_jac(self) -> bool:
        return self.setups[-1].solver.takes_gradients

    @property
    def varies(self) -> bool:
        """Whether a step may cost less than `evals_per_step`."""
        return self.skips or self.has_jac or self.setups[-1].solver.takes_half_steps

    @property
    def evals_per_step(self) -> int:
        return sum(setup.chunks.padded(setup.num_rows) for setup in self.setups)

    @functools.cached_property
    def evals_at_once(self) -> int:
        return max(min(setup.num_rows, setup.chunks.batch_size or NEVER) for setup in self.setups)

    @property
    def most_packed(self) -> int:
        """The longest leaf that is packed with others."""
        return _MOST_PACKED_NUMBERS // self.restarts if self.is_stepwise else 0

    @property
    def problem_of_each(self) -> Any:
        """For each restart of a `Group`, the index of its problem."""
        return np.arange(self.restarts, dtype=np.int32) // (self.restarts // self.problems) if self.problems else None

    @property
    def num_devices(self) -> int:
        return _meshes.own_size(self.mesh)

    @property
    def restarts_here(self) -> int:
        return -(-self.restarts // self.num_devices)

    @property
    def is_local(self) -> bool:
        return self.mesh is None and all(setup.chunks.mesh is None for setup in self.setups)

    @property
    def distributed_mesh(self) -> Mesh | None:
        meshes = (mesh for mesh in (self.mesh, self.chunks.mesh) if mesh is not None)
        return next((mesh for mesh in meshes if len(mesh.local_devices) < mesh.size), None)

    @property
    def _optimization_levels(self) -> tuple[int | None, int | None]:
        """LLVM's, for a function that is called a few times and for any other. 0 compiles in two thirds of the time."""
        if self.platform != "cpu":
            return None, None
        if self.problems:  # One level for any number of them, since each rounds in its own way.
            return 1, None
        is_small = self.restarts_here * self.evals_per_step * self.layout.size <= _MOST_SMALL_NUMBERS
        return (0, 1) if is_small else (None, None)

    def check_memory(self, history: Any = None) -> None:
        """`history` has the shapes of one restart's."""
        states = [jax.eval_shape(functools.partial(setup.solver.init, setup.space.layout)) for setup in self.setups]
        rows = jax.ShapeDtypeStruct((self.evals_per_step, 1 + self.num_residuals), self.layout.dtype)
        for_fits = "Give `minimize` the sum of squares instead, or fit fewer parameters to fewer points."
        needs = [
            Need("its parameters", [self.layout.shapes()] * 2, "Optimize fewer, or shard them in a loop of your own."),
            Need("the optimizer's state", states, for_fits if self.num_residuals else 'Use `metric="diagonal"`.'),
            Need("the values of one step", rows, for_fits if self.num_residuals else "Lower `num_samples`."),
            Need("the history", history, "Set `history` to fewer rows or to True, or let `record` return less."),
        ]
        sizing.check_memory(needs, self.restarts, self.device, self.num_devices)

    def tile(self, on_cpu: bool) -> int:
        numbers = self.evals_at_once * max(self.numbers, self.layout.size)
        if self.problems and on_cpu:
            return self.tile_size or min(sizing.problems_in_tile(numbers), self.restarts_here)
        return self.tile_size or sizing.tile_size(self.restarts, self.restarts_here, numbers, on_cpu, self.device)

    def block(self, on_cpu: bool) -> int:
        """A block's steps beyond the end are computed and dropped, so no block straddles a pause that the user sets."""
        return 1 if on_cpu else math.gcd(_BLOCK, self.pause)

    def each(self, function: Callable[..., Any], *arguments: Any, evals: int = 1) -> Any:
        """Map over restarts that make `evals` evaluations each, with no more at once than a tile makes."""

        def in_tiles(on_cpu: bool) -> Any:
            at_once = max(self.tile(on_cpu) * self.evals_at_once * self.num_devices // evals, 1)
            if len(jax.tree.leaves(arguments)[0]) <= at_once:
                return over_rows(function)(*arguments)
            return jax.lax.map(lambda each: function(*each), arguments, batch_size=at_once)

        fits_a_cpu = len(jax.tree.leaves(arguments)[0]) * evals <= self.tile(on_cpu=True) * self.evals_at_once
        return in_tiles(True) if fits_a_cpu and self.platform is None else self.by_platform(in_tiles)

    def by_platform(self, compute: Callable[[bool], Any]) -> Any:
        """`compute(on_cpu)`. Inside a caller's program both are traced, and the compiler keeps one."""
        if self.platform is not None:
            return compute(self.platform == "cpu")
        return jax.lax.platform_dependent(cpu=lambda: compute(True), default=lambda: compute(False))

    def for_each(self, rows: Any) -> Any:
        """Rows that repeat to fill the restarts."""
        return jax.tree.map(lambda own: jnp.tile(own, (self.restarts // len(own),) + (1,) * (own.ndim - 1)), rows)

    def placed(self, batch: Any) -> Any:
        """The same placement after every call, so that the next one does not compile again."""
        if self.mesh is None:
            return batch
        mesh = _meshes.in_context(self.mesh)
        spec = PartitionSpec() if self.restarts % self.num_devices else PartitionSpec(_meshes.own_axes(mesh))
        return jax.lax.with_sharding_constraint(batch, NamedSharding(mesh, spec))
