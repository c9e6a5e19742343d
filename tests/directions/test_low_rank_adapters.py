"""Frozen matrices with trained adapters and scales form no matrix, however they are spelled."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from shifting import SAMPLES, compare, normal

import jfddfd
from jfddfd._directions.low_rank.interpreter import call_shifted
from jfddfd._directions.low_rank.shifted import Moved, Shifted, matrix_shape
from jfddfd._objective.tracing import trace

RNG = np.random.default_rng(0)
N = 24
X, IMAGE = normal(RNG, 2, N), normal(RNG, 1, 2, 2, N)
W, STACK, A, B = (jnp.asarray(normal(RNG, *shape)) for shape in [(N, N), (2, N, N), (N, 3), (3, N)])
Q = jnp.asarray(RNG.integers(-127, 128, (N, N)), jnp.int8)
SHAPES = {"w": (N, N), "a": (N, 3), "b": (3, N), "s": (N,), "t": (N,), "r": (3, 3), "k": (1, 1, N, N)}
SHAPES |= {"ws": (2, N, N), "as_": (2, N, 3), "bs": (2, 3, N), "ss": (2, N), "ha": (2, 4, N, 2), "hb": (2, 4, 2, 6)}
HEADS = STACK.reshape(2, 4, N, 6)


def norms(matrix, axis=0):
    return jnp.linalg.norm(matrix, axis=axis, keepdims=True)


def scanned(layer, *stacks):
    return lax.scan(lambda x, own: (jnp.tanh(x @ layer(*own) / 9), None), X, stacks)[0]


def by_heads(layer, *stacks):
    def body(x, own):
        return jnp.tanh(jnp.einsum("nd,hdk->nhk", x, layer(*own)).reshape(x.shape) / 9), None

    return lax.scan(body, X, stacks)[0]


def conv(kernel):
    return lax.conv_general_dilated(IMAGE, kernel, (1, 1), "SAME", dimension_numbers=("NHWC", "HWIO", "NHWC"))


# The names of a case's arguments are the trained leaves.
CASES = {
    "merged LoRA": lambda a, b: X @ (W + 2 * a @ b),
    "transposed, and subtracted": lambda a, b: (W - jnp.einsum("ir,rj->ji", a, b) / 3) @ X[0],
    "frozen plus trained": lambda w: X @ (W + w),
    "column scales": lambda s: X @ (W * s),
    "rows and columns": lambda s, t: X @ (s[:, None] * W / (2 + t**2)),
    "scales by einsum": lambda s, t: X @ jnp.einsum("ij,i,j->ij", W, s, t),
    "broadcast scales": lambda s, t: X @ (W * jnp.broadcast_to(s, W.shape) + W.T * jnp.outer(s, t)),
    "int8": lambda s: X @ (Q * s),
    "int8 with a zero point and LoRA": lambda s, t, a, b: X @ ((Q - t) * s + a @ b),
    "weight normalization": lambda w, s: X @ (s * w / norms(w)) + X @ (w / norms(w, 1)),
    "weight standardization": lambda w: X @ ((w - w.mean(0)) / w.std(0)),
    "DoRA": lambda a, b, s: X @ (s * (W + a @ b) / lax.stop_gradient(norms(W + a @ b))),
    "VeRA": lambda s, r: X @ (W + (A * r[0]) @ B * s),
    "a trained core": lambda r: X @ (W + A @ r @ B),
    "AdaLoRA": lambda a, b, r: X @ (W + a @ jnp.diag(r[0]) @ b),
    "several adapters": lambda a, b, as_, bs, s, t: X @ (W + a @ b + (as_ @ bs).sum(0) + jnp.outer(s, t)),
    "a penalty": lambda a, b: jnp.sum((a @ b) ** 2),
    "merged inside scan": lambda as_, bs, ss: scanned(lambda W, a, b, s: W * s + a @ b, STACK, as_, bs, ss),
    "merged before scan": lambda as_, bs, ss: scanned(lambda w: w, STACK * ss[:, None] + as_ @ bs),
    "heads inside scan": lambda ha, hb: by_heads(lambda W, a, b: W + jnp.einsum("hdr,hrk->hdk", a, b), HEADS, ha, hb),
    "heads before scan": lambda ha, hb: by_heads(lambda w: w, HEADS + jnp.einsum("lhdr,lhrk->lhdk", ha, hb)),
    "merged in a call": lambda a, b, s: X @ jax.jit(lambda a, b: jax.jit(jnp.multiply)(Q, s) + a @ b)(a, b),
    "fused heads": lambda s, t, a, b: X @ jnp.concatenate([W * s, Q * t + a @ b], 1),
    "an embedding": lambda s, a, b: jnp.take(W * s + a @ b, np.array([3, N]), 0, fill_value=2) @ W,
    "a convolution": lambda k, s, t: (
        conv(s * k / jnp.sqrt(jnp.sum(k**2, (0, 1, 2)))) + conv((W * t[:, None])[None, None])
    ),
    "ragged experts": lambda ws: lax.ragged_dot(X @ W, ws, jnp.array([0, 1])),
    "frozen ragged experts": lambda s: lax.ragged_dot(X * s, STACK, jnp.array([1, 1])),
}


def leaves_of(case):
    return {name: normal(RNG, *SHAPES[name]) for name in case.__code__.co_varnames[: case.__code__.co_argcount]}


def numbers_per_sample(case, leaves):
    """The size of the largest array that differs between samples."""

    def one(_, samples):
        tree = {name: Shifted(leaves[name], *own) if len(own) == 2 else Moved(*own) for name, own in samples.items()}
        return call_shifted(lambda tree: case(**tree), tree)

    def sample(leaf):
        return [jnp.ones((length, 1)) for length in matrix_shape(leaf.shape)] if leaf.ndim > 1 else [leaf]

    return trace(one, [{name: sample(leaf) for name, leaf in leaves.items()}]).numbers_per_sample


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
def test_no_matrix_is_formed(name):
    case, leaves = CASES[name], leaves_of(CASES[name])
    compare(lambda leaves: case(**leaves), leaves)
    assert numbers_per_sample(case, leaves) < N * N


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16])
def test_casts_keep_a_matrix_that_only_its_scales_bring_into_range(dtype, strict):
    def fun(leaves):
        weight = (1e6 * W) * (1e-6 * leaves["s"][None]) + leaves["a"] @ leaves["b"]
        return X.astype(dtype) @ weight.astype(dtype)

    assert compare(fun, leaves_of(lambda s, a, b: None), tolerance=0.03) == []


def test_a_small_residual_keeps_its_digits():
    scales = normal(RNG, SAMPLES, N)[0]
    error = call_shifted(lambda s: jnp.sum((W * s - W * scales) ** 2), Moved(jnp.asarray(scales + 1e-5)))
    np.testing.assert_allclose(error, 1e-10 * jnp.sum(W**2), rtol=0.05)


LARGE, ROWS = jnp.asarray(normal(RNG, 128, 128)), normal(RNG, 4, 128)


def warnings_of(fun, params, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        jax.eval_shape(jfddfd.grad(lambda params: jnp.sum(fun(**params)), key=0, **options), params)
    return [str(each.message) for each in caught]


@pytest.mark.parametrize(
    ("fun", "shape", "operation"),
    [
        (lambda w: ROWS @ (w * (LARGE > 0)) @ (w * (LARGE < 0)), (128, 128), "mul"),
        (lambda w: ROWS @ jnp.round(w), (128, 128), "round"),
        (lambda w: ROWS @ ((LARGE + w @ w.T) * (LARGE > 0)), (128, 2), "mul"),
        (lambda w: ROWS @ (2 * jnp.tanh(LARGE * w)), (128,), "tanh"),
    ],
    ids=["pruning", "fake quantization", "pruned adapter", "of scales"],
)
def test_one_warning_names_the_leaf_the_operation_and_the_remedy(fun, shape, operation):
    (message,) = warnings_of(fun, {"w": jnp.ones(shape)})
    assert (
        f"params['w'], with shape (128, 128), because of `{operation}`" in message
        and "outside the objective" in message
    )


def test_activations_and_small_matrices_get_no_warning():
    def fun(first, bias, positions, small):
        hidden = jnp.tanh(LARGE[:, :8] @ first + bias) + positions
        return jnp.tanh(jnp.tanh(LARGE * bias + hidden) @ LARGE[:, :8] @ jnp.sin(small))

    params = {"first": jnp.ones((8, 128)), "bias": jnp.ones(128), "positions": LARGE, "small": jnp.ones((8, 64))}
    assert warnings_of(fun, params) == []


def test_frozen_int8_weights_are_not_copied_for_each_sample():
    def fun(scales, frozen):
        return jnp.sum(jnp.tanh(jnp.ones(512) @ (frozen * scales)) @ (frozen * scales))

    frozen = jnp.ones((512, 512), jnp.int8)
    compiled = jax.jit(jfddfd.grad(fun, key=0)).lower(jnp.ones(512), frozen).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 3 * 4 * frozen.size
