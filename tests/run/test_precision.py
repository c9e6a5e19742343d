"""What the programs for accelerators hold."""

import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import FD_DFD, step

import jfddfd
from jfddfd._objective import identity

pytestmark = pytest.mark.slow

# No array of ours has this many rows.
DATA = np.linspace(0, 1, 37 * 16, dtype=np.float32).reshape(37, 16)
VECTOR, NETWORK = jnp.zeros(16), {"w": jnp.zeros((16, 16)), "b": jnp.zeros(16)}


def lowered(function, *arguments):
    return jax.jit(function).trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()


def precisions(function, *arguments):
    """Of the products with the data."""
    products = [line for line in lowered(function, *arguments).splitlines() if "dot_general" in line]
    return {re.search(r"precision = \[(\w+)", line)[1] for line in products if "37x" in line}


def of_vector(x):
    return jnp.sum(jnp.tanh(DATA @ x))


def of_network(p):
    return jnp.sum(jnp.tanh(DATA @ p["w"] + p["b"]))


def own_step(opt, fun):
    return lambda x: step(opt, fun, x, opt.init(x))[0]


@pytest.mark.parametrize(
    "function",
    [
        lambda x: jfddfd.minimize(of_vector, x, optimizer=FD_DFD).x,
        lambda x: jfddfd.minimize(jnp.sum, x, constraints=jax.jit(of_vector), optimizer=FD_DFD).x,
        lambda x: jfddfd.least_squares(lambda x: DATA @ x[:16], x).stderr,
        own_step(jfddfd.adaptive_fd_dfd(), of_vector),
    ],
    ids=["fd_dfd", "constraints", "fit", "update"],
)
def test_searches_that_take_differences_see_full_precision(function):
    assert precisions(function, VECTOR) == {"HIGHEST"}


@pytest.mark.parametrize(
    "function",
    [
        jfddfd.grad(of_network, key=0),
        own_step(jfddfd.scale_by_fd_dfd(), of_network),
        lambda p: jfddfd.minimize(of_network, p, noisy=True, max_evals=100).x,
    ],
    ids=["grad", "update", "minimize"],
)
def test_training_keeps_the_fast_products(function):
    assert precisions(function, NETWORK) == {"DEFAULT"}


def test_the_users_own_choice_stands():
    with jax.default_matmul_precision("high"):
        assert precisions(own_step(FD_DFD, of_vector), VECTOR) == {"HIGH"}
    own = own_step(FD_DFD, lambda x: jnp.sum(jnp.dot(DATA, x, precision="default")))
    assert precisions(own, VECTOR) == {"DEFAULT"}


def test_the_standard_errors_of_many_fits_come_from_one_batch():
    def errors(rows):
        return jfddfd.least_squares(lambda p, y: p[0] * jnp.exp(p[1] * y), jnp.ones(2), args=(rows,), in_axes=0).stderr

    shapes = re.findall(r"@cusolver_gesvd.*: \(tensor<([\dx]+)xf32>", lowered(errors, jnp.zeros((4096, 20))))
    assert [math.prod(map(int, shape.split("x")[:-2])) for shape in shapes] == [4096]


@pytest.mark.parametrize("dtype", ["float32", "bfloat16", "int8", "bool", "complex64", "float64"])
def test_large_data_is_told_apart_by_a_checksum(dtype):
    data = np.zeros((200, 100), jnp.dtype(dtype))
    data[3, 5] = 1
    digests = [identity.digest(each) for each in (data, np.roll(data, 1), np.roll(data, 1, axis=0), 0 * data != 0)]
    assert len(set(digests)) == 4 and identity.digest(data.copy()) == digests[0]
    assert dtype == "float64" or identity.digest(jnp.asarray(data)) == digests[0]


def test_sizes_come_from_the_device_that_holds_the_data(monkeypatch):
    asked = set()
    monkeypatch.setattr("jfddfd._directions.chunks.most_numbers", lambda device: asked.add(device) or 2**26)
    data = jax.device_put(jnp.ones(3), jax.devices()[-1])
    result = jfddfd.minimize(lambda x, data: jnp.sum((x - data) ** 2), np.zeros(3), args=(data,), optimizer=FD_DFD)
    assert result.success and asked == {jax.devices()[-1]}
