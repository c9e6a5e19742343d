"""The state in a user's hands, where optax's tools compute with it, donate it and set its `sigma`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfddfd import _checks
from jfddfd._directions.random import mixed
from jfddfd._optax.optimizer import Setup
from jfddfd._space import blocks
from jfddfd._space.leaves import with_arrays
from jfddfd._stored.leaves import plain
from jfddfd.states import FDDFDState


def handed_out(state: FDDFDState) -> FDDFDState:
    """With integers for its flags, since wrappers blend two states by sums of products, and with a seal on `sigma`.

    A state of an earlier release has a flag in the seal's place. It keeps its dtypes, as a loop's carry must.
    """
    state = plain(state)
    if jnp.result_type(state.reflected) == np.bool_:
        return state
    state = state._replace(reflected=_seal(state.sigma) | (state.reflected & 1))
    return jax.tree.map(lambda leaf: leaf.astype(jnp.int32) if leaf.dtype == np.bool_ else leaf, state)


def unsealed(state: FDDFDState) -> FDDFDState:
    return state._replace(reflected=jnp.zeros(1, jnp.int32))


def with_own_buffers(tree: Any) -> Any:
    """So that it can be donated: no leaf is another, or one of the user's."""
    return jax.tree.map(lambda leaf: leaf if _checks.is_traced(leaf) else jax.device_put(leaf, may_alias=False), tree)


def with_sigma_as_set(setup: Setup, state: FDDFDState) -> tuple[Setup, FDDFDState]:
    """The setup and the state that take the next step at `state.sigma`, if the user has changed that.

    Only a seal can tell. The optimizer's own `sigma` cannot, since `optax.inject_hyperparams` may have changed it.
    """
    if jnp.result_type(state.reflected) == np.bool_:
        return setup, state
    dtype, given = setup.space.layout.dtype, with_arrays(state.sigma)
    sigma = jax.tree.map(lambda leaf: jnp.asarray(leaf).astype(dtype), given)
    seal = state.reflected[0]
    is_set = (seal != 0) & (seal & ~1 != _seal(sigma))
    state = state._replace(sigma=sigma, reflected=state.reflected | is_set.astype(jnp.int32))
    setup = _in_proportion(setup, sigma, was_set=state.reflected[0] & 1 == 1)
    if not _checks.is_traced(is_set):
        if not is_set:
            return setup, state
        _checks.radius(given)
    radius = _largest(sigma) / _largest(setup.scaled_sigma(state.count, 1))
    memory = setup.solver.with_radius(state.memory, radius, setup.space.layout)
    return setup, blocks.where(is_set, state._replace(memory=memory, idle=jnp.zeros_like(state.idle)), state)


def _in_proportion(setup: Setup, sigma: Any, was_set: Array) -> Setup:
    """Once a `sigma` of several numbers has been set, it gives the coordinates' proportions for good."""
    if jax.tree.map(np.shape, sigma) == () == jax.tree.map(np.shape, setup.sigma_at(0)):
        return setup
    largest = _largest(sigma)
    is_legible = largest > float(jnp.finfo(largest.dtype).tiny) ** 0.5
    shares = jax.tree.map(lambda leaf: jnp.where(is_legible, leaf / jnp.where(is_legible, largest, 1), 1), sigma)

    def at(count: Any) -> Any:
        own = setup.scaled_sigma(count, 1)
        chosen = blocks.scale(_largest(own), shares)
        has_same_form = jax.tree.map(np.shape, own) == jax.tree.map(np.shape, sigma)
        return blocks.where(was_set, chosen, own) if has_same_form else chosen

    return setup._replace(sigma=at)


def _largest(sigma: Any) -> Array:
    return blocks.maxima(sigma)[0]


@jax.jit
def _seal(sigma: Any) -> Array:
    """A checksum, which is even and not 0. The last bit of a state's says whether `sigma` was ever set."""
    total = jnp.zeros((), jnp.uint32)
    for leaf in jax.tree.leaves(sigma):
        words = jax.lax.bitcast_convert_type(jnp.asarray(leaf, jnp.float32), jnp.uint32)
        places = sum(jax.lax.broadcasted_iota(np.uint32, words.shape, axis) for axis in range(words.ndim))
        total = mixed(total + jnp.sum(mixed(words + places), dtype=jnp.uint32))
    return (total.astype(jnp.int32) | 2) & ~1
