"""What a compiled run depends on, and what it merely takes as arguments."""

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
from jfddfd._directions.chunks import Chunks
from jfddfd._methods.default.plan import Plan
from jfddfd._objective.loss import Loss
from jfddfd._objective.tracing import Traced
from jfddfd._run import sizing
from jfddfd._space.layout import Layout
from jfddfd._space.space import Space
from jfddfd._step.chain import Found
from jfddfd._step.optimizer import Optimizer, Setup

NEVER = int(np.iinfo(np.int32).max)
# An accelerator waits for the host at every test of a loop's condition, so it takes this many steps between two.
_BLOCK = 16
# With at most this many numbers in a step, a run on a CPU usually takes longer to compile than to finish.
_MOST_SMALL_NUMBERS = 2**16
# With at most this many in the objective too, a few hundred steps do not even repay any optimization.
_MOST_LIGHT_NUMBERS = 2**12


class Inputs(NamedTuple):
    """What may change between calls without another compilation. `target` is NaN if there is none.

    A run is `budgeted` if the user gave `max_evals`, so that the plan may spread its work over that.
    `rows` are those of a `Group`.
    """

    objective: Traced
    record: Traced | None
    space: Space
    target: Any
    tol: Any
    precision: Any
    budgeted: Any
    loss: Loss | None = None
    rows: list[Any] | None = None

    def of(self, problem: Any) -> "Inputs":
        """Those of one problem of a group. The data of `args` is the last that the objective was given."""
        if not self.rows:
            return self
        given = list(self.objective.given)
        for index, rows in enumerate(self.rows, len(given) - len(self.rows)):
            if rows is not None:
                given[index] = jax.lax.dynamic_index_in_dim(rows, problem, keepdims=False, allow_negative_indices=False)
        return self._replace(objective=dataclasses.replace(self.objective, given=given), rows=None)


class Limit(NamedTuple):
    """For each restart, the `nit` and the `nfev` at which its steps end."""

    step: Any
    evals: Any


def over_rows(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.vmap`, except for a lone row, which traces in half the time without it."""

    def mapped(*arguments: Any) -> Any:
        if len(jax.tree.leaves(arguments)[0]) > 1:
            return jax.vmap(function)(*arguments)
        result = function(*jax.tree.map(lambda leaf: leaf[0], arguments))
        return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], result)

    return mapped


@dataclasses.dataclass(frozen=True)
class Program:
    """Equal programs compile to the same code.

    Attributes:
        build: From one restart's settings, its optimizer.
        found: Our optimizers in that chain.
        space: Its layout and integers count; its limits are inputs.
        identity: Of the chain, the objective and `record`.
        noisy: Whether the objective is.
        guessed: Whether `sigma` was guessed from the start.
        skips: Whether the objective is called only for the rows that a step uses, and its calls are counted.
        numbers: The size of the largest array that one sample needs.
        has_loop: Whether the objective has one, so that its size says little about its cost.
        num_residuals: For least squares.
        problems: The size of a `Group`, or 0.
        restarts: Their number, for all problems together.
        history: False, True or the most rows.
        mesh: The devices over which the restarts are spread.
        chunks: The user's `batch_size`, and the devices over which each step's samples are spread.
        tile_size: The user's.
        calls_python: Whether the objective or `record` does, and so must not run in several threads.
        pause: The steps of which every pause is a multiple, or 0.
        platform: That of the devices, or None inside a caller's program, which may be compiled for any.
        opening: Whether the step leaves out the searches that many runs never reach.
    """

    build: Callable[[dict[str, Any]], optax.GradientTransformation] = dataclasses.field(compare=False)
    found: list[Found] = dataclasses.field(compare=False)
    space: Space = dataclasses.field(compare=False)
    identity: Hashable
    noisy: bool
    guessed: bool
    skips: bool
    numbers: int
    has_loop: bool
    num_residuals: int
    problems: int
    restarts: int
    history: bool | int
    mesh: Mesh | None
    chunks: Chunks
    tile_size: int | None
    calls_python: bool
    pause: int
    platform: str | None
    opening: bool = False

    @property
    def key(self) -> Hashable:
        compared = [getattr(self, field.name) for field in dataclasses.fields(self) if field.compare]
        return *compared, self.history is True, self.layout, self.space.integers

    @property
    def layout(self) -> Layout:
        return self.space.layout

    def setup(self, index: int, optimizer: Optimizer, space: Space) -> Setup:
        """That of one of our optimizers, with this call's arguments in place of its own."""
        setup = optimizer.setup(
            space.within(self.found[index].layout),
            noisy=self.noisy,
            attempts=not self.noisy,
            guessed=self.guessed,
            skips=self.skips,
            opening=self.opening,
            num_residuals=self.num_residuals,
        )
        chunks = Chunks(self.chunks.batch_size or setup.chunks.batch_size, self.chunks.mesh or setup.chunks.mesh)
        return setup._replace(chunks=chunks).fitting(self.numbers)

    @functools.cached_property
    def setups(self) -> list[Setup]:
        """For their shapes and sizes only: they have no bounds, and their settings are another trace's."""
        space = Space(self.layout, integers=self.space.integers)
        return [self.setup(index, found.optimizer, space) for index, found in enumerate(self.found)]

    @property
    def evals_per_step(self) -> int:
        return sum(setup.chunks.padded(setup.num_evals) for setup in self.setups)

    @property
    def evals_at_once(self) -> int:
        return max(min(setup.num_evals, setup.chunks.batch_size or NEVER) for setup in self.setups)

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
    def jit_options(self) -> dict[str, Any]:
        """In a distributed run, each process must be able to read every restart."""
        mesh = self.distributed_mesh
        return {} if mesh is None else {"out_shardings": NamedSharding(mesh, PartitionSpec())}

    def optimization_level(self, is_brief: bool) -> int | None:
        """LLVM's, for a function that takes few steps or for any other. Level 0 compiles in two thirds of the time."""
        if self.problems:  # One level for any number of them, since each rounds in its own way.
            return 1 if is_brief and self.platform == "cpu" else None
        evals = self.restarts_here * self.evals_per_step
        if self.platform != "cpu" or evals * self.layout.size > _MOST_SMALL_NUMBERS:
            return None
        is_light = evals * self.numbers <= _MOST_LIGHT_NUMBERS and not self.has_loop
        return 0 if is_brief and is_light else 1

    @property
    def has_opening(self) -> bool:
        """Whether a run begins with the shorter program. Restarts of one problem keep in step, so they do not."""
        has_choice = any(isinstance(setup.method, Plan) and setup.method.has_region for setup in self.setups)
        return has_choice and (self.restarts == 1 or self.problems > 0)

    def check_memory(self) -> None:
        memories = [jax.eval_shape(functools.partial(setup.method.init, setup.space.layout)) for setup in self.setups]
        device = jax.local_devices()[0] if self.mesh is None else self.mesh.local_devices[0]
        sizing.check_memory((memories, [self.layout.shapes()] * 2), self.restarts, device, self.num_devices)

    def tile(self, on_cpu: bool) -> int:
        numbers = self.evals_at_once * self.numbers
        if self.problems and on_cpu:
            return self.tile_size or min(sizing.problems_in_tile(numbers), self.restarts_here)
        return self.tile_size or sizing.tile_size(self.restarts, self.restarts_here, numbers, on_cpu)

    def block(self, on_cpu: bool) -> int:
        """A block's steps beyond the end are computed and dropped, so no block straddles a pause that the user sets."""
        return 1 if on_cpu else math.gcd(_BLOCK, self.pause)

    def each(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Map over restarts, with no more evaluations at once than a tile makes."""
        at_once = self.tile(self.platform in ("cpu", None)) * self.evals_at_once * self.num_devices
        if self.restarts <= at_once:
            return over_rows(function)(*arguments)
        return jax.lax.map(lambda each: function(*each), arguments, batch_size=at_once)

    def placed(self, batch: Any) -> Any:
        """The same placement after every call, so that the next one does not compile again."""
        if self.mesh is None:
            return batch
        mesh = _meshes.in_context(self.mesh)
        spec = PartitionSpec() if self.restarts % self.num_devices else PartitionSpec(_meshes.own_axes(mesh))
        return jax.lax.with_sharding_constraint(batch, NamedSharding(mesh, spec))
