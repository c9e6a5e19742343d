"""Networks as people fine-tune them: the time of `value_and_grad` over that of inference, and its scratch memory.

Three tanh layers of 512 by 512 on 8 rows, with 64 samples. Inference is one vmapped pass of 64 copies of the batch.
Capitals are frozen, and small letters are trained.

    python -m bench.training.adapters [--cases NAME ...]
"""

import argparse
import functools
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import jfddfd
from bench.common import print_head, print_row, print_setup
from bench.training.low_rank import in_turns

WIDTH, ROWS, SAMPLES, LAYERS, EXPERTS, HEADS = 512, 8, 64, 3, 4, 8
MATRIX, IMAGE, KERNEL = (WIDTH, WIDTH), (1, 8, 8, 64), (3, 3, 64, 64)
TOKENS = np.arange(ROWS) * 7


def column_norms(matrix):
    return jnp.linalg.norm(matrix, axis=0)


def experts(x, w, W):
    return lax.ragged_dot(x @ W, w, jnp.full(EXPERTS, len(x) // EXPERTS))


def by_heads(x, weight):
    return jnp.einsum("nd,hdk->nhk", x, weight).reshape(x.shape)


def merged_heads(H, c, d):
    return H + jnp.einsum("...hdr,...hrk->...hdk", c, d)


def scanned(layer, x, *stacks):
    return lax.scan(lambda x, own: (jnp.tanh(layer(x, *own)), None), x, stacks)[0]


def convolution(x, k, **options):
    return lax.conv_general_dilated(x, k, (1, 1), "SAME", dimension_numbers=("NHWC", "HWIO", "NHWC"), **options)


def transposed(x, k, **options):
    doubled = lax.conv_transpose(x, k, (2, 2), "SAME", **options)
    return lax.reduce_window(doubled, 0.0, lax.add, *[(1, 2, 2, 1)] * 2, "VALID")


# A layer's arguments after x are named in SHAPES.
CASES = {
    "x @ w": lambda x, w: x @ w,
    "x @ (W + a @ b)": lambda x, W, a, b: x @ (W + a @ b),
    "x @ W + x @ a @ b": lambda x, W, a, b: x @ W + x @ a @ b,
    "x @ (W + w)": lambda x, W, w: x @ (W + w),
    "x @ (W * s)": lambda x, W, s: x @ (W * s),
    "x @ (Q * s), int8": lambda x, Q, s: x @ (Q * s / 127),
    "x @ (Q * s + a @ b), int8": lambda x, Q, s, a, b: x @ (Q * s / 127 + a @ b),
    "weight normalization": lambda x, s, w: x @ (s * w / column_norms(w)),
    "DoRA": lambda x, W, s, a, b: x @ (s * (W + a @ b) / column_norms(W + a @ b)),
    "LoRA by heads, merged inside scan": lambda x, H, c, d: scanned(
        lambda x, *own: by_heads(x, merged_heads(*own)), x, H, c, d
    ),
    "LoRA by heads, merged before scan": lambda x, H, c, d: scanned(by_heads, x, merged_heads(H, c, d)),
    "ragged_dot": lambda x, e, W: experts(x, e, W),
    "experts by index": lambda x, e: jnp.einsum("ni,nij->nj", x, e[jnp.argmax(x[:, :EXPERTS], 1)]),
    "tied embedding": lambda x, w: (x + w[TOKENS]) @ w.T,
    "concatenated": lambda x, w, v: (x @ jnp.concatenate([w, v], 1)).reshape(ROWS, 2, -1).prod(1),
    "weight decay": lambda x, w: x @ w + 1e-4 * jnp.sum(w**2),
    "convolution": lambda x, k: convolution(x, k),
    "dilated convolution": lambda x, k: convolution(x, k, rhs_dilation=(2, 2)),
    "grouped convolution": lambda x, g: convolution(x, g, feature_group_count=2),
    "transposed convolution": lambda x, k: transposed(x, k),
    "transposed convolution, transposed kernel": lambda x, k: transposed(x, k, transpose_kernel=True),
    "pruning mask": lambda x, W, w: x @ (w * (W > 0)),
    "fake quantization": lambda x, w: x @ (jnp.round(64 * w) / 64),
}
SHAPES = dict.fromkeys("wvWQ", MATRIX) | {"a": (WIDTH, 8), "b": (8, WIDTH), "s": (WIDTH,), "e": (EXPERTS, *MATRIX)}
SHAPES |= {"k": KERNEL, "g": (3, 3, 32, 64)}
SHAPES |= {"H": (LAYERS, HEADS, WIDTH, 64), "c": (LAYERS, HEADS, WIDTH, 8), "d": (LAYERS, HEADS, 8, 64)}


def measure(case, seconds):
    layer, rng = CASES[case], np.random.default_rng(0)
    names = layer.__code__.co_varnames[1 : layer.__code__.co_argcount]

    def drawn(name):
        if name == "Q":
            return jnp.asarray(rng.integers(-127, 128, MATRIX), jnp.int8)
        return jnp.asarray(rng.standard_normal(SHAPES[name]) / WIDTH**0.5, jnp.float32)

    layers = range(1 if "scan" in case else LAYERS)
    trained = [{name: drawn(name) for name in names if name.islower()} for _ in layers]
    frozen = [{name: drawn(name) for name in names if name.isupper()} for _ in layers]
    copies = jnp.asarray(
        rng.standard_normal((SAMPLES, *(IMAGE if "convolution" in case else (ROWS, WIDTH)))), jnp.float32
    )

    def loss(trained, frozen, x):
        for own, fixed in zip(trained, frozen, strict=True):
            x = jnp.tanh(layer(x, **own, **fixed))
        return jnp.mean(x**2)

    def step(key, *arguments):
        return jfddfd.value_and_grad(loss, key=key, num_samples=SAMPLES)(*arguments)

    arguments = jax.random.key(0), trained, frozen, copies[0]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        compiled = jax.jit(step).lower(*arguments).compile()
    if case == "ragged_dot":  # JAX cannot vmap it, so the copies are rows of one batch.
        forward, copies = loss, copies.reshape(-1, WIDTH)
    else:
        forward = jax.vmap(loss, (None, None, 0))
    inference = jax.jit(forward).lower(trained, frozen, copies).compile()
    ours, theirs = in_turns(
        functools.partial(compiled, *arguments),
        functools.partial(inference, trained, frozen, copies),
        seconds,
        time.perf_counter,
    )
    scratch = [f"{each.memory_analysis().temp_size_in_bytes / 2**20:.1f}" for each in (compiled, inference)]
    print_row(case, f"{np.median(ours / theirs):.2f}", f"{1e3 * np.median(theirs):.1f}", *scratch, len(caught))


def measure_without_jit(seconds):
    w, x = jnp.eye(64), jnp.ones((ROWS, 64))

    def loss(w, x):
        return jnp.mean(jnp.tanh(x @ w) ** 2)

    def ours():
        return jfddfd.value_and_grad(loss, key=key)(w, x)

    key = jax.random.key(0)
    ours()
    ours, theirs = in_turns(ours, lambda: jax.value_and_grad(loss)(w, x), seconds, time.perf_counter)
    print(f"\nOutside jit, on one 64 by 64 matrix: {np.median(ours / theirs):.1f} times jax.value_and_grad.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--cases", nargs="*", choices=CASES, default=list(CASES))
    parser.add_argument("--seconds", type=float, default=1.5, help="for timing each case")
    arguments = parser.parse_args()
    print_setup()
    print_head("layer", "times inference", "inference, ms", "scratch, MiB", "of inference", "warnings")
    for case in arguments.cases:
        measure(case, arguments.seconds)
    measure_without_jit(arguments.seconds)
