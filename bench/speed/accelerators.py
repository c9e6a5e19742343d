"""Counts from NVIDIA's and Google's real compilers, without their devices. Nothing is run, and nothing is timed.

Install `jax[cuda12]` (6 GB) or `jax[tpu]`, each in an environment of its own, with this package and evosax. Then:

    unshare -n python -m bench.speed.accelerators cuda
    unshare -n python -m bench.speed.accelerators tpu

Without root, use `unshare -rn`.
"""

import argparse
import itertools
import math
import os
import re

os.environ["JAX_PLATFORMS"] = "cpu"

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.experimental import topologies

import jfddfd
from bench.common import print_head, print_row
from bench.speed.sweeps import evosax_sweep, sphere

RESTARTS, DIM, STEPS = 4096, 100, 200
A100 = """
gpu_device_info {
  threads_per_block_limit: 1024  threads_per_warp: 32  threads_per_core_limit: 2048
  shared_memory_per_block: 49152  shared_memory_per_core: 167936  shared_memory_per_block_optin: 166912
  core_count: 108  fpus_per_core: 64  clock_rate_ghz: 1.41
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
  memory_bandwidth: 2039040000000  l2_cache_size: 41943040  device_memory_size: 85100068864
  registers_per_core_limit: 65536  registers_per_block_limit: 65536
  cuda_compute_capability { major: 8 }
}
platform_name: "CUDA"
dnn_version_info { major: 9 minor: 8 }
device_description_str: "NVIDIA A100-SXM4-80GB"
"""
KERNEL = re.compile(r" (fusion|custom-call|copy|sort|dot|convolution)\(")
DEFINITION = re.compile(r"%([\w.-]+)(?: =|:) \(?\w+\[([\d,]*)\]")
PRODUCT = re.compile(r"%([\w.-]+) = [^\n]*? (?:dot|convolution|custom-call(?=[^\n]*gemm|[^\n]*matmul))\(([^)]*)\)")


def is_offline():
    """A new network namespace has a loopback, and at most the kernel's unconfigured tunnels."""
    with open("/proc/self/net/route") as routes, open("/proc/self/net/if_inet6") as addresses:
        return len(routes.readlines()) <= 1 and all(line.split()[-1] == "lo" for line in addresses)


def devices(kind):
    if kind == "cuda":
        return topologies.get_topology_desc("a100", "cuda", target_config=A100, topology="1x1x1").devices
    if not is_offline():
        raise SystemExit("The TPU library would look for a cloud's metadata server. Run this under `unshare -n`.")
    os.environ.update(TPU_SKIP_MDS_QUERY="1", TPU_WORKER_HOSTNAMES="localhost", TPU_WORKER_ID="0")
    os.environ.update(TPU_ACCELERATOR_TYPE="v5litepod-4")
    return topologies.get_topology_desc("v5e:2x2", "tpu").devices


def compiled(function, device, *arguments):
    place = jax.NamedSharding(jax.sharding.Mesh([device], "chip"), jax.P())
    shapes = jax.tree.map(lambda each: jax.ShapeDtypeStruct(each.shape, each.dtype, sharding=place), arguments)
    return jax.jit(function).lower(*shapes).compile()


def loops(text):
    """For each loop of steps: its trip count or None, its kernels, and whether it holds none."""
    bodies = dict(re.findall(r"^(?:ENTRY )?%?([\w.-]+) \([^\n]*\{\n(.*?)^\}", text, re.M | re.S))

    def kernels(name):
        branches = re.findall(r"branch_computations=\{([^}]*)\}", bodies[name])
        costliest = (max(kernels(each.strip(" %")) for each in names.split(",")) for names in branches)
        return len(KERNEL.findall(bodies[name])) + sum(costliest)

    def inlined(name):
        return bodies[name] + "".join(map(inlined, re.findall(r"calls=%?([\w.-]+)", bodies[name])))

    for line in re.findall(r"^.* while\(.*$", text, re.M):
        count, body = re.search(r'"known_trip_count":\{"n":"(\d+)"', line), re.search(r"body=%?([\w.-]+)", line)[1]
        # The final check's loop evaluates it too, but takes no step.
        if "objective" in inlined(body) and "jit(rows_in_jax)" not in inlined(body):
            yield count and int(count[1]), kernels(body), " while(" not in bodies[body]


def sweeps(device, kind, only):
    def ours(dim, **options):
        run = {"restarts": RESTARTS, "tile_size": RESTARTS, "max_steps": STEPS, **options}
        return lambda x: jfddfd.minimize(sphere, x, **run).restarts.x, np.ones(dim, np.float32)

    keys = jax.random.split(jax.random.key(0), RESTARTS)
    runs = {
        "`fd_dfd`, 20 samples": ours(DIM, optimizer=jfddfd.fd_dfd()),
        "evosax Open_ES, 20": (evosax_sweep("Open_ES", 20, DIM, STEPS), keys),
        "the default, 201": ours(DIM, sigma=1.0),
        "evosax CR_FM_NES, 200": (evosax_sweep("CR_FM_NES", 200, DIM, STEPS), keys),
        "evosax CMA_ES, 200": (evosax_sweep("CMA_ES", 200, DIM, STEPS), keys),
        "the default at d = 10, 21": ours(10, sigma=1.0),
    }
    print_head(f"{RESTARTS} restarts, d = {DIM}", "kernels a step", "scratch, MB", "loops in a step", "its trip count")
    for name, (function, argument) in runs.items():
        if not re.search(only, name):
            continue
        program = compiled(function, device, argument)
        found = list(loops(program.as_text()))
        count, kernels, innermost = max(found, key=lambda loop: loop[1])
        # The TPU's compiler does not print trip counts.
        trips = count or ("unknown" if kind == "cuda" else "not shown")
        scratch = program.memory_analysis().temp_size_in_bytes / 1e6
        print_row(name, kernels, f"{scratch:.0f}", "no" if innermost else "yes", trips)


def mlp(weights, batch):
    # The first leaf shifts the inputs, so that even the first matrix meets other rows for each sample.
    batch = batch + weights[0]
    for weight in weights[1:]:
        batch = jnp.tanh(batch.astype(weight.dtype) @ weight)
    return jnp.mean(batch.astype(jnp.float32) ** 2)


def training_step(**options):
    opt = jfddfd.fd_dfd(sigma=0.01, **options)

    def step(weights, batch):
        return optax.apply_updates(weights, opt.update(None, opt.init(weights), weights, value_fn=mlp, batch=batch)[0])

    return step


def rows_met(text, inputs, outputs):
    """For each product that has the unshifted matrix as an operand, the rows of its result."""
    sizes = {name: math.prod(map(int, filter(None, shape.split(",")))) for name, shape in DEFINITION.findall(text)}
    products = ((name, re.findall(r"%([\w.-]+)", operands)) for name, operands in PRODUCT.findall(text))
    return [sizes[name] // outputs for name, operands in products if inputs * outputs in map(sizes.get, operands)]


def low_rank(device, widths=(384, 512, 640, 768), rows=8, samples=128):
    """The layers differ in width, so that a product's size says which matrix it belongs to."""
    shapes = list(itertools.pairwise(widths))
    arguments = [np.zeros(shape, np.float32) for shape in [widths[0], *shapes]], np.zeros((rows, widths[0]), np.float32)
    print_head(
        f"a training step, {samples} samples of {rows} rows",
        "kernels",
        "scratch, in models",
        "rows in each matrix's products",
    )
    for sampler in ("mirrored", "low_rank"):
        program = compiled(training_step(sampler=sampler, num_samples=samples), device, *arguments)
        text = program.as_text()
        found = [rows_met(text, *shape) for shape in shapes]
        scratch = program.memory_analysis().temp_size_in_bytes / sum(weight.nbytes for weight in arguments[0])
        print_row(f"`{sampler}`", len(KERNEL.findall(text[text.index("ENTRY") :])), f"{scratch:.1f}", found)


def too_large(chips, layers=10, width=32_768, rows=8):
    """A bfloat16 model beyond the 16 GB of one chip, sharded by column over four."""
    mesh = jax.sharding.Mesh(np.reshape(chips, (2, 2)), ("x", "y"))
    weights = [
        jax.ShapeDtypeStruct((width, width), jnp.bfloat16, sharding=jax.NamedSharding(mesh, jax.P(None, ("x", "y"))))
    ] * layers
    shift, batch = (
        jax.ShapeDtypeStruct(shape, jnp.bfloat16, sharding=jax.NamedSharding(mesh, jax.P()))
        for shape in ((width,), (rows, width))
    )
    print_head(
        f"a model of {layers * width**2 * 2 / 1e9:.1f} GB on 2 x 2 chips",
        "GB of weights a chip",
        "GB of scratch a chip",
    )
    for options in ({"sampler": "low_rank", "num_samples": 128}, {"sampler": "mirrored", "batch_size": 1}):
        name = ", ".join(f"{name}={value!r}" for name, value in options.items())
        try:
            plan = (
                jax.jit(training_step(**options), donate_argnums=0)
                .lower([shift, *weights], batch)
                .compile()
                .memory_analysis()
            )
        except jax.errors.JaxRuntimeError as error:
            print_row(f"`{name}`", "refused", re.sub(r"\s+", " ", str(error))[:160])
        else:
            print_row(f"`{name}`", f"{plan.argument_size_in_bytes / 1e9:.1f}", f"{plan.temp_size_in_bytes / 1e9:.1f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("kind", choices=["cuda", "tpu"])
    parser.add_argument("--only", default="", help="a regular expression for the rows, or low_rank, or too_large")
    options = parser.parse_args()
    chips = devices(options.kind)
    print(f"Compiled for {chips[0].device_kind} with JAX {jax.__version__}; not run.\n")
    sweeps(chips[0], options.kind, options.only)
    if re.search(options.only, "low_rank"):
        print()
        low_rank(chips[0])
    if re.search(options.only, "too_large") and options.kind == "tpu":
        print()
        too_large(chips)
