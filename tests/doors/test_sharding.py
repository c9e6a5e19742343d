"""Sharded models, batches and samples, on simulated devices."""

import re
import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from support import FD_DFD, OPTIMIZERS, bowl, sphere, train

import jfddfd

pytestmark = pytest.mark.slow

P = jax.P
RNG = np.random.default_rng(0)
WEIGHTS = {
    name: RNG.normal(size=shape).astype("f") / 8 for name, shape in {"in": (72, 96), "out": (96, 72), "b": 72}.items()
}
SPECS = {"in": P(None, "model"), "out": P("model"), "b": P()}
BATCH = RNG.normal(size=(6, 72)).astype("f")


def network(params, batch):
    hidden = jax.nn.relu(batch @ params["in"])
    # Explicit axes ask how a contraction over a sharded axis ends.
    spec = P(jax.typeof(hidden).sharding.spec[0]) if jax.typeof(hidden).sharding.mesh.explicit_axes else None
    return jnp.mean((jnp.matmul(hidden, params["out"], out_sharding=spec) + params["b"] - batch) ** 2)


def placed(mesh, tree, specs):
    return jax.tree.map(lambda leaf, spec: jax.device_put(leaf, NamedSharding(mesh, spec)), tree, specs)


def updater(opt):
    return jax.jit(lambda params, batch: opt.update(None, opt.init(params), params, value_fn=network, batch=batch)[0])


@pytest.mark.parametrize("axis_type", [AxisType.Auto, AxisType.Explicit])
@pytest.mark.parametrize(
    "opt",
    [
        jfddfd.fd_dfd(sigma=0.1, batch_size=1),
        jfddfd.fd_dfd(sigma=0.1, sampler="low_rank"),
        jfddfd.adaptive_fd_dfd(0.1, batch_size=1, metric="diagonal"),
        jfddfd.adaptive_fd_dfd(batch_size=1),
    ],
    ids=["dense", "low_rank", "adaptive", "noisy"],
)
def test_a_sharded_model_is_never_gathered(opt, axis_type):
    mesh = jax.make_mesh((3,), ("model",), axis_types=(axis_type,))
    with jax.set_mesh(mesh):
        params = placed(mesh, WEIGHTS, SPECS)
        compiled = updater(opt).lower(params, BATCH).compile()
        updates = compiled(params, BATCH)
    assert not re.search(r"f32\[(\d+,)?(72,96|96,72)\]", compiled.as_text().split("\n", 1)[1])
    for name, param in params.items():
        assert updates[name].sharding.is_equivalent_to(param.sharding, param.ndim)
    chex.assert_trees_all_close(jax.device_get(updates), updater(opt)(WEIGHTS, BATCH), rtol=0, atol=1e-4)


@pytest.mark.parametrize("in_context", [True, False])
@pytest.mark.parametrize("axis_type", [AxisType.Auto, AxisType.Explicit])
def test_a_sharded_batch_in_a_loop_a_closure_and_minimize(axis_type, in_context):
    mesh, x = jax.make_mesh((3,), ("rows",), axis_types=(axis_type,)), jnp.zeros(72)
    batch = placed(mesh, BATCH, P("rows"))

    def loss(x, batch):
        return sphere(batch - x)

    def three_ways(batch):
        looped = train(FD_DFD, loss, x if not in_context else jnp.zeros(72), 2, batch=batch)[0]
        gradient = jfddfd.grad(lambda x: loss(x, batch), key=0, sigma=1.0)(x)
        return looped, gradient / 100, jfddfd.minimize(loss, x, args=(batch,), optimizer=FD_DFD, max_steps=2).x

    expected = jax.jit(three_ways)(BATCH)
    with jax.set_mesh(mesh if in_context else None):
        eager = jfddfd.minimize(loss, np.zeros(72), args=(batch,), optimizer=FD_DFD, max_steps=2).x
        chex.assert_trees_all_close(
            *jax.device_get(((*jax.jit(three_ways)(batch), eager), (*expected, expected[2]))), atol=1e-3
        )


@pytest.mark.parametrize("spread", ["restarts", "samples"])
def test_a_mesh_inside_set_mesh(spread):
    mesh, run = jax.make_mesh((3,), ("any",)), {"optimizer": FD_DFD, "restarts": 4, "max_steps": 3, "spread": spread}
    expected = jfddfd.minimize(bowl, np.zeros(5), **run).restarts.x
    with jax.set_mesh(mesh):
        for devices in (mesh, jax.devices()):
            np.testing.assert_allclose(
                jfddfd.minimize(bowl, np.zeros(5), mesh=devices, **run).restarts.x, expected, atol=1e-5
            )


@pytest.mark.parametrize("name", ["fd_dfd", "adaptive_fd_dfd"])
def test_minimize_and_update_inside_shard_map(name):
    def solve(goal):
        def loss(x):
            return sphere(x - goal)

        opt = OPTIMIZERS[name](batch_size=7)
        looped = train(
            OPTIMIZERS[name](batch_size=5), loss, 0 * goal, 1, jax.lax.pcast(opt.init(goal), "a", to="varying")
        )[0]
        return jfddfd.minimize(loss, jnp.zeros(2), optimizer=opt, restarts=2, history=4, target=1e-8).x, looped

    mesh, goals = jax.make_mesh((3,), ("a",)), np.arange(1.0, 7, dtype="f")
    solved, looped = jax.jit(jax.shard_map(solve, mesh=mesh, in_specs=P("a"), out_specs=P("a")))(
        placed(mesh, goals, P("a"))
    )
    np.testing.assert_allclose(solved, goals, atol=1e-3)
    assert sphere(np.asarray(looped) - goals) < sphere(goals)


THREE_AXES = """
import re, sys
import jax
jax.config.update("jax_num_cpu_devices", 8)
sys.path[:0] = sys.argv[1:]
from test_sharding import *
for sampler, axis_type in (("mirrored", AxisType.Auto), ("low_rank", AxisType.Explicit)):
    mesh = jax.make_mesh((2, 2, 2), ("rows", "model", "samples"), axis_types=(axis_type,) * 3)
    with jax.set_mesh(mesh):
        arguments = placed(mesh, (WEIGHTS, BATCH), (SPECS, P("rows")))
        compiled = updater(jfddfd.fd_dfd(sigma=0.1, sampler=sampler, mesh=mesh)).lower(*arguments).compile()
        updates = jax.device_get(compiled(*arguments))
    assert not re.search(r"f32\\[(\\d+,)?(72,96|96,72)\\]", compiled.as_text().split("\\n", 1)[1])
    assert re.search(r"f32\\[(11,3,48|33,48|3,11,48)\\]", compiled.as_text())
    alone = updater(jfddfd.fd_dfd(sigma=0.1, sampler=sampler))(WEIGHTS, BATCH)
    chex.assert_trees_all_close(updates, alone, rtol=0, atol=1e-4)
"""


def test_the_batch_the_model_and_the_samples_each_have_an_axis(request):
    folder = request.path.parent
    subprocess.run([sys.executable, "-c", THREE_AXES, folder, folder.parent], check=True)


@pytest.mark.parametrize("name", ["fd_dfd", "adaptive_fd_dfd"])
def test_scratch_falls_with_the_devices(name):
    mesh, opt = jax.make_mesh((3,), ("model",), axis_types=(AxisType.Auto,)), OPTIMIZERS[name](batch_size=1)
    params = [jax.ShapeDtypeStruct((1023, 1023), "f", sharding=NamedSharding(mesh, P(None, "model")))] * 4

    def loss(weights):
        hidden = jnp.ones((8, 1023))
        for weight in weights:
            hidden = jnp.tanh(hidden @ weight)
        return jnp.mean(hidden)

    update = jax.jit(lambda params: opt.update(None, opt.init(params), params, value_fn=loss)[0])
    # One and a half models on each of four devices are two on each of three.
    assert update.lower(params).compile().memory_analysis().temp_size_in_bytes < 2 * 4 * 4 * 1023**2


def test_an_objective_may_call_a_function_with_shardings_of_its_own():
    with jax.set_mesh(jax.sharding.Mesh(np.array(jax.devices()), ("rows",))):
        model = jax.jit(lambda x: jnp.ones((6, 3)) * x, in_shardings=P(), out_shardings=P("rows"))
        result = jfddfd.minimize(lambda x: sphere(model(x) - 1), jnp.zeros(3), optimizer=FD_DFD)
    np.testing.assert_allclose(result.x, 1, atol=1e-3)
