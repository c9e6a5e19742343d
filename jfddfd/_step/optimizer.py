"""An optimizer's settings, and what they come to for given parameters."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jfddfd import _checks
from jfddfd._directions import random
from jfddfd._directions.chunks import Chunks
from jfddfd._methods import integers
from jfddfd._methods.default.alone import Alone
from jfddfd._methods.default.plan import Plan
from jfddfd._methods.method import Context, Method
from jfddfd._methods.status import Status
from jfddfd._space import bounds as reading
from jfddfd._space.layout import Layout
from jfddfd._space.leaves import with_arrays
from jfddfd._space.space import Space, read_integrality
from jfddfd._step.state import FDDFDState, PairedState

# A smoothing method, or the default's searches.
AnyMethod = Method | Plan | Alone


class Setup(NamedTuple):
    """All that a step needs besides the state. `ascent` signs the updates like a gradient."""

    method: AnyMethod
    space: Space
    sigma: Any
    chunks: Chunks
    ascent: bool

    @property
    def num_evals(self) -> int:
        return self.method.stencil.num_evals + integers.num_probes(len(self.space.integers), self.method.stencil)

    @property
    def is_low_rank(self) -> bool:
        """Whether the samples reach the objective through the low-rank interpreter."""
        return isinstance(self.method, Method) and self.method.stencil.sampler == "low_rank"

    def fitting(self, numbers: int) -> "Setup":
        """With chunks that fit in memory, given a dense sample's `numbers`. Low-rank samples are measured later."""
        if self.is_low_rank:
            if self.method.stencil.has_factors(self.space.layout):
                return self
            numbers = self.space.layout.size
        return self._replace(chunks=self.chunks.fitting(self.num_evals, numbers))

    def sigma_at(self, count: Any) -> Any:
        return with_arrays(self.sigma(count) if _checks.is_function(self.sigma) else self.sigma)

    def current_sigma(self, count: Any, memory: Any) -> Any:
        radius, dtype = self.method.radius(memory), self.space.layout.dtype
        return jax.tree.map(lambda first: jnp.asarray(first).astype(dtype) * radius, self.sigma_at(count))

    def first_state(self, key: Any) -> FDDFDState:
        layout = self.space.layout
        memory = self.method.init(layout)
        return FDDFDState(
            count=jnp.zeros((), jnp.int32),
            key=jnp.asarray(random.key_data(key)),
            stream=jnp.zeros((), jnp.uint32),
            sigma=self.current_sigma(0, memory),
            least_value=jnp.full((), jnp.finfo(layout.dtype).max, layout.dtype),
            status=jnp.full((), int(Status.RUNNING), jnp.int32),
            idle=jnp.zeros((), jnp.int32),
            varied=jnp.zeros((), bool),
            reflected=jnp.zeros(1, bool),
            memory=memory,
        )


@dataclasses.dataclass(frozen=True, eq=False)
class Optimizer:
    """The arguments of one of our optimizers. `method` lacks only its `Context`."""

    method: functools.partial[AnyMethod]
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

    def setup(self, space: Space, **context: Any) -> Setup:
        method = self.method(Context(space.layout, len(space.integers), **context))
        layout = space.layout.grouped(lambda slot: slot.index in space.layout.apart or method.stencil.factors(slot))
        if not isinstance(method, Method) and method.full:
            layout = layout.joined()
        return Setup(method, space.within(layout), self.sigma, self.chunks, self.ascent)
