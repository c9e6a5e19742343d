"""`upgrade`, the door to an optimizer's state that an earlier release stored."""

from typing import Any

import jax
import jax.numpy as jnp
import optax

from jfddfd._optax import holding
from jfddfd._optax.chain import find_ours, replace_ours, visit
from jfddfd._optax.optimizer import Optimizer
from jfddfd._space.leaves import with_arrays
from jfddfd._stored.leaves import Mismatch, by_name, restored


def upgrade(opt: optax.GradientTransformation, stored: Any, params: Any) -> Any:
    """An optimizer's state of this or an earlier release, in today's format.

    Args:
        opt: The optimizer or chain that made it, with the same arguments.
        stored: The unpickled state, or the nested dict that `flax.serialization.msgpack_restore` or Orbax returns.
        params: The parameters that were stored with it.

    Examples:
        >>> import flax.serialization, jax.numpy as jnp, jfddfd
        >>> opt, x = jfddfd.adaptive_fd_dfd(), jnp.zeros(3)
        >>> saved = flax.serialization.to_bytes(opt.init(x))
        >>> state = jfddfd.upgrade(opt, flax.serialization.msgpack_restore(saved), x)
        >>> jfddfd.ask(opt, state, x).shape
        (11, 3)
    """
    params = with_arrays(params)
    fresh = opt.init(params)
    setups = visit(opt, fresh, params, {}, Optimizer.own_setup)
    solvers = [(setup.solver, setup.space.layout) for setup in setups]
    fresh = replace_ours(fresh, list(map(holding.unsealed, find_ours(fresh))))
    try:
        state = jax.tree.map(jnp.asarray, restored(fresh, by_name(stored), solvers))
    except Mismatch as error:
        raise ValueError(f"`stored` is no state of `opt` for these parameters: {error}.") from None
    sealed = [ours if ours.reflected[0] else holding.handed_out(ours) for ours in find_ours(state)]
    return holding.with_own_buffers(replace_ours(state, sealed))
