"""What the tests share."""

import hashlib

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jfddfd


def scaled(**options):
    return optax.chain(jfddfd.scale_by_fd_dfd(**options), optax.scale(-0.4))


# Every optimizer, as a factory of the keywords that they share.
OPTIMIZERS = {
    "fd_dfd": jfddfd.fd_dfd,
    "scale_by_fd_dfd": scaled,
    "rad": jfddfd.rad,
    "adaptive_fd_dfd": jfddfd.adaptive_fd_dfd,
}
FD_DFD = jfddfd.fd_dfd()
# For a bowl nearby, where every step calls Python.
HASTY = jfddfd.fd_dfd(decay=0.9)


def bowl(params):
    """The squared distance of every float of a tree from 1."""
    leaves = [leaf for leaf in jax.tree.leaves(params) if hasattr(leaf, "dtype")]
    floats = [leaf for leaf in leaves if jnp.issubdtype(leaf.dtype, jnp.floating)]
    return sum(jnp.sum((leaf.astype(leaf.dtype if leaf.itemsize == 8 else jnp.float32) - 1) ** 2) for leaf in floats)


def step(opt, fun, params, state, **extra):
    updates, state = opt.update(optax.tree.zeros_like(params), state, params, value_fn=fun, **extra)
    return optax.apply_updates(params, updates), state


def train(opt, fun, params, steps, state=None, **extra):
    """The parameters and the state after a compiled loop."""
    carry = (params, opt.init(params) if state is None else state)
    return jax.lax.fori_loop(0, steps, lambda _, carry: step(opt, fun, *carry, **extra), carry)


class Recorded:
    def __init__(self, center=1.0):
        self.center, self.points = center, []

    def __call__(self, x):
        self.points.extend(np.atleast_2d(x))
        return np.sum((x - self.center) ** 2, axis=-1)


def sphere(x):
    return jnp.sum(x**2)


def contents(folder):
    return {path: hashlib.sha256(path.read_bytes()).digest() for path in folder.rglob("*") if path.is_file()}
