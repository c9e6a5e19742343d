"""Simulated devices, two real processes, and export for accelerators."""

import json
import os
import re
import socket
import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from support import FD_DFD, OPTIMIZERS, bowl, step, train

import jfddfd
from jfddfd import minimize

pytestmark = pytest.mark.slow

X = np.zeros(40, np.float32)
COLLECTIVE = re.compile(r"= \(?\w+\[([\d,]*)\]\S* (all-gather|all-reduce|all-to-all|collective-permute)")


def collectives(function, *args):
    """The size of what each collective operation inside the loop of steps exchanges."""
    lines = jax.jit(function).lower(*args).compile().as_text().splitlines()
    found = (COLLECTIVE.search(line) for line in lines if re.search(r"jit\(advance\).*while/body", line))
    return [int(np.prod([int(size) for size in match[1].split(",") if size])) for match in found if match]


@pytest.mark.parametrize(("optimizer", "restarts"), [(FD_DFD, 6), (FD_DFD, 2), (None, 7)])
def test_restarts_over_devices_match_one_device(x64, optimizer, restarts, compilations):
    options = {"optimizer": optimizer, "restarts": restarts, "max_steps": 70, "target": 1e-2, "history": 8}
    spread = minimize(bowl, X.astype(float), mesh=jax.devices(), **options)
    assert compilations.count("jit(advance)") == 1
    assert len(spread.state.x.devices()) == 3
    alone = minimize(bowl, X.astype(float), mesh=jax.devices()[:1], **options)
    outcomes = [jax.device_get((each.restarts, each.history)) for each in (spread, alone)]
    chex.assert_trees_all_close(*outcomes, rtol=0, atol=1e-7)


def test_restarts_exchange_nothing_and_samples_only_values_and_the_step():
    def run(**options):
        return lambda x: minimize(bowl, x, optimizer=FD_DFD, mesh=jax.devices(), max_steps=9, **options).x

    assert collectives(run(restarts=7), X) == []
    assert sorted(collectives(run(spread="samples"), X)) == [21, 40]


@pytest.mark.parametrize("name", ["fd_dfd", "adaptive_fd_dfd"])
def test_samples_over_devices_match_one_device(x64, name):
    x, mesh = jnp.zeros(5), jax.make_mesh((3,), ("any",))
    spread = train(OPTIMIZERS[name](num_samples=10, mesh=mesh, batch_size=3), bowl, x, 4)[0]
    chex.assert_trees_all_close(spread, train(OPTIMIZERS[name](num_samples=10), bowl, x, 4)[0], rtol=0, atol=1e-9)


def test_samples_that_fill_the_last_device_are_counted():
    options = {"optimizer": jfddfd.fd_dfd(num_samples=10), "max_steps": 5}
    spread = minimize(bowl, X, mesh=jax.devices(), spread="samples", **options)
    assert spread.nfev == 5 * 12 + 2
    chex.assert_trees_all_close(spread.x, minimize(bowl, X, **options).x, rtol=0, atol=1e-5)


@pytest.mark.parametrize("axis_type", [AxisType.Auto, AxisType.Explicit])
@pytest.mark.parametrize("name", ["fd_dfd", "adaptive_fd_dfd"])
def test_sharded_parameters_stay_sharded(name, axis_type):
    mesh, opt = jax.make_mesh((3,), ("model",), axis_types=(axis_type,)), OPTIMIZERS[name]()
    whole = {"rows": jnp.zeros((6, 4)), "columns": jnp.zeros((2, 9)), "bias": jnp.zeros(2)}
    specs = {"rows": PartitionSpec("model"), "columns": PartitionSpec(None, "model"), "bias": PartitionSpec()}
    params = jax.device_put(whole, {leaf: NamedSharding(mesh, spec) for leaf, spec in specs.items()})
    update = jax.jit(lambda params, state: opt.update(None, state, params, value_fn=bowl)[0])
    with jax.set_mesh(mesh):
        updates = update(params, opt.init(params))
    for leaf, param in params.items():
        assert updates[leaf].sharding.is_equivalent_to(param.sharding, param.ndim)
    chex.assert_trees_all_close(jax.device_get(updates), update(whole, opt.init(whole)), rtol=0, atol=1e-3)


WORKER = """
import json, os, signal, sys
import jax, numpy as np
address, index, folder, fate = sys.argv[1:]
jax.distributed.initialize(address, 2, int(index), coordinator_bind_address=address)
import jfddfd
run = dict(fun=jfddfd.problems.sphere, x0=np.ones(40, np.float32), optimizer=jfddfd.fd_dfd(), mesh=jax.devices())
seen = []
def watch(progress):
    seen.append(progress.nit)
    if fate == "killed" and progress.nit == 20:
        os.kill(os.getpid(), signal.SIGKILL)
saving = dict(checkpoint=folder, checkpoint_every=0, callback=watch, callback_every=10)
results = [jfddfd.minimize(**run, restarts=3, max_steps=40, **saving)]
assert seen == [20, 30, 40], seen
results.append(jfddfd.minimize(**run, spread="samples", max_steps=40))
print(json.dumps([np.asarray(result.restarts.x).tolist() for result in results]))
"""


def two_processes(folder, fate):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    environment = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
    # With a warm persistent cache, two CPU processes of JAX 0.12 hang at their first collective.
    environment |= {"JAX_NUM_CPU_DEVICES": "1", "JAX_ENABLE_COMPILATION_CACHE": "false"}
    commands = [[sys.executable, "-c", WORKER, address, index, folder, fate] for index in "01"]
    workers = [subprocess.Popen(command, stdout=subprocess.PIPE, env=environment) for command in commands]
    try:
        return [(worker.communicate(timeout=300)[0], worker.returncode) for worker in workers]
    finally:
        for worker in workers:
            worker.kill()


def test_two_processes_that_were_killed_resume_to_the_result_of_one_device(tmp_path):
    assert -9 in [code for _, code in two_processes(tmp_path, "killed")]
    alone = minimize(jfddfd.problems.sphere, X + 1, optimizer=FD_DFD, restarts=3, max_steps=40).restarts.x
    for output, _ in two_processes(tmp_path, "spared"):
        restarts, samples = json.loads(output.splitlines()[-1])
        np.testing.assert_allclose(restarts, alone, atol=1e-4)
        np.testing.assert_allclose(samples, alone[:1], atol=1e-4)


def assert_fit_for_accelerators(function, *args):
    for platform in ("cuda", "tpu"):
        module = jax.export.export(jax.jit(function), platforms=[platform])(*args).mlir_module()
        assert not re.search(r"custom_call @\w*callback|stablehlo\.(send|recv)|[x<]f64>", module)
        products = [line for line in module.splitlines() if "stablehlo.dot_general" in line]
        assert all("precision = [HIGHEST, HIGHEST]" in line for line in products)
    return products


@pytest.mark.parametrize("name", OPTIMIZERS)
@pytest.mark.parametrize("options", [{}, {"sampler": "random_halton", "bounds": (-1, 1), "batch_size": 4}])
def test_every_step_exports_for_accelerators(name, options):
    opt = OPTIMIZERS[name](**options)
    assert assert_fit_for_accelerators(lambda x: step(opt, bowl, x, opt.init(x))[0], X)


@pytest.mark.parametrize("optimizer", [None, FD_DFD])
def test_the_whole_loop_exports_for_accelerators(optimizer):
    assert assert_fit_for_accelerators(
        lambda x: minimize(bowl, x, optimizer=optimizer, restarts=300, history=True).x, X
    )


@pytest.mark.parametrize("name", ["fd_dfd", "adaptive_fd_dfd"])
def test_with_a_batch_size_no_array_holds_all_directions(name):
    opt, x = OPTIMIZERS[name](num_samples=64, batch_size=2), jnp.zeros(5003)
    program = str(jax.make_jaxpr(lambda x: step(opt, bowl, x, opt.init(x)))(x))
    assert 2 <= max(map(int, re.findall(r"\[(\d+),5003\]", program))) < 32
