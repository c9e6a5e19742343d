"""Every form of parameters goes through every entry point, and comes back in its form."""

import collections
import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jfddfd

pytestmark = pytest.mark.slow

Pair = collections.namedtuple("Pair", "a b")


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Record:
    a: object
    b: object


# Each holds two zeros.
FORMS = {
    "array": lambda: jnp.zeros(2),
    "numpy": lambda: np.zeros(2),
    "matrix": lambda: jnp.zeros((2, 1)),
    "list of floats": lambda: [0.0, 0.0],
    "tuple of floats": lambda: (0.0, 0.0),
    "list of scalars": lambda: [jnp.float32(0), jnp.float32(0)],
    "tuple of scalars": lambda: (jnp.float32(0), np.float32(0)),
    "list of arrays": lambda: [jnp.zeros(1), jnp.zeros(1)],
    "dict": lambda: {"a": 0.0, "b": {"c": np.zeros(1, np.float32), "none": None}},
    "named tuple": lambda: Pair(0.0, jnp.zeros(())),
    "dataclass": lambda: Record(jnp.zeros(1), 0.0),
}
# The doors that own the loop read a plain sequence of Python's numbers as an array, as SciPy does.
SEQUENCES = "list of floats", "tuple of floats"
OPT = jfddfd.fd_dfd(decay=0.9)
QUICK = {"optimizer": OPT, "target": 1e-5}


def residuals(params, xp=jnp):
    return xp.concatenate([xp.ravel(leaf) for leaf in jax.tree.leaves(params)]) - np.float32([1, 2])


def loss(params, xp=jnp):
    return xp.sum(residuals(params, xp) ** 2)


def by_update(params):
    def step(_, carry):
        updates, state = OPT.update(None, carry[1], carry[0], value_fn=loss)
        return optax.apply_updates(carry[0], updates), state

    return jax.lax.fori_loop(0, 100, step, (params, OPT.init(params)))[0]


def by_ask_and_tell(params):
    state = OPT.init(params)
    for _ in range(3):
        params, state = jfddfd.tell(OPT, state, params, jax.vmap(loss)(jfddfd.ask(OPT, state, params)))
    return params


def by_gradient(params, transform=lambda function: function):
    """One Newton step."""
    value, grads = transform(jfddfd.value_and_grad(loss, key=0, num_samples=4096))(params)
    assert value == 5
    return jax.tree.map(lambda leaf, grad: leaf - grad / 2, params, grads)


# Each with the loss that it must get below, from 5.
KEEPING = {
    "update": (by_update, 1e-4),
    "ask and tell": (by_ask_and_tell, 3),
    "value_and_grad": (by_gradient, 0.1),
    "jitted value_and_grad": (lambda params: by_gradient(params, jax.jit), 0.1),
}
SOLVING = {
    "minimize": (lambda params: jfddfd.minimize(loss, params, **QUICK).x, 1e-4),
    "host": (lambda params: jfddfd.minimize(jfddfd.host_objective(lambda p: loss(p, np)), params, **QUICK).x, 1e-4),
    "least_squares": (lambda params: jfddfd.least_squares(residuals, params, target=1e-5).x, 1e-4),
    "sweep": (
        lambda params: jfddfd.sweep(loss, params, jfddfd.fd_dfd, {"decay": [0.9]}, restarts=1, target=1e-5).result.x,
        1e-4,
    ),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("door", KEEPING | SOLVING)
def test_each_form_through_each_door(door, form):
    (solve, most), params = (KEEPING | SOLVING)[door], FORMS[form]()
    found = solve(params)
    like = np.zeros(2) if door in SOLVING and form in SEQUENCES else params
    assert jax.tree.structure(found) == jax.tree.structure(like)
    assert list(map(np.shape, jax.tree.leaves(found))) == list(map(np.shape, jax.tree.leaves(like)))
    assert loss(found) < most
