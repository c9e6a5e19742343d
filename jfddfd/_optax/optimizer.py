"""An optimizer's arguments, and the solver that they come to for given parameters."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jfddfd import _checks
from jfddfd._directions import random
from jfddfd._directions.chunks import Chunks
from jfddfd._solvers.protocol import Solver, Traits
from jfddfd._solvers.status import Status
from jfddfd._space import bounds as reading
from jfddfd._space.layout import Layout
from jfddfd._space.leaves import with_arrays
from jfddfd._space.space import Space, read_integrality
from jfddfd.states import FDDFDState, PairedState


class Setup(NamedTuple):
    """A solver, and where it moves. `ascent` signs the updates like a gradient, and `restricted` is a trait."""

    solver: Solver
    space: Space
    sigma: Any
    chunks: Chunks
    ascent: bool
    restricted: bool

    @property
    def num_rows(self) -> int:
        return self.solver.num_rows(self.space)

    @property
    def half_rows(self) -> int:
        """Those of a half step."""
        return self.num_rows // 2 + 1

    def fitting(self, numbers: int, device: Any) -> "Setup":
        """With chunks that fit in memory, given a dense sample's `numbers`. Low-rank samples are measured later."""
        chunks = dataclasses.replace(self.chunks, device=device)
        if self.solver.low_rank is not None:
            if self.solver.low_rank.has_factors(self.space.layout):
                return self._replace(chunks=chunks)
            numbers = self.space.layout.size
        return self._replace(chunks=chunks.fitting(self.num_rows, numbers))

    def sigma_at(self, count: Any) -> Any:
        return with_arrays(self.sigma(count) if _checks.is_function(self.sigma) else self.sigma)

    def scaled_sigma(self, count: Any, radius: Any) -> Any:
        dtype = self.space.layout.dtype
        return jax.tree.map(lambda first: jnp.asarray(first).astype(dtype) * radius, self.sigma_at(count))

    def init(self, key: Any) -> FDDFDState:
        layout = self.space.layout
        return FDDFDState(
            count=jnp.zeros((), jnp.int32),
            key=jnp.asarray(random.key_data(key)),
            stream=jnp.zeros((), jnp.uint32),
            sigma=self.scaled_sigma(0, 1),
            least_value=jnp.full((), jnp.finfo(layout.dtype).max, layout.dtype),
            status=jnp.full((), int(Status.RUNNING), jnp.int32),
            idle=jnp.zeros((), jnp.int32),
            varied=jnp.zeros((), bool),
            reflected=jnp.zeros(1, bool),
            memory=self.solver.init(layout),
        )

    def for_run(self, state: FDDFDState) -> FDDFDState:
        """From the state that `opt.init` has made, which may be that of another solver."""
        flags = {"varied": jnp.zeros((), bool), "reflected": jnp.zeros(1, bool)}
        return FDDFDState(*state)._replace(memory=self.solver.init(self.space.layout), **flags)

    def reopen(self, state: FDDFDState) -> FDDFDState:
        return state._replace(memory=self.solver.reopen(state.memory))


@dataclasses.dataclass(frozen=True, eq=False)
class Optimizer:
    """The arguments of one of our optimizers. `make_solver` lacks only the `Traits`."""

    make_solver: functools.partial[Solver]
    sigma: Any
    key: Any
    mask: Any
    bounds: Any
    integrality: Any
    chunks: Chunks
    ascent: bool

    def space(self, params: Any, paired: bool) -> Space:
        layout = Layout.of(params, self.mask)
        box = {} if self.bounds is None else reading.limits(self.bounds, params, layout, paired)
        return Space.of(layout, [box], [read_integrality(self.integrality, layout)])

    def own_setup(self, state: FDDFDState, params: Any) -> Setup:
        """For a user's own loop."""
        return self.setup(self.space(params, isinstance(state, PairedState)))

    def takes_differences(self, layout: Layout, is_noisy: bool, **traits: Any) -> bool:
        """See `Solver`."""
        space = Space.of(layout, integers=[read_integrality(self.integrality, layout)])
        return self.setup(space, **traits).solver.takes_differences(layout, is_noisy)

    def setup(self, space: Space, **traits: Any) -> Setup:
        known = Traits(space.layout, len(space.integers), **traits)
        solver = self.make_solver(known)
        space = space.within(solver.arranged(space.layout))
        return Setup(solver, space, self.sigma, self.chunks, self.ascent, known.restricted)
