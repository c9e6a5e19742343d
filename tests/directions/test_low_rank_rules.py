"""Each use of a weight gives the formed matrix's answer, and the uses of real models form nothing."""

import logging

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from shifting import compare, normal

from jfddfd._directions.low_rank.interpreter import call_shifted
from jfddfd._directions.low_rank.shifted import Shifted, matrix_shape

RNG = np.random.default_rng(0)
X, IMAGE, TOKENS = normal(RNG, 5, 6), normal(RNG, 2, 7, 7, 4), np.array([[3, 0], [5, 3]])
SQUARE, STACK, HEADS = (6, 6), (3, 6, 6), (6, 2, 3)
CHANNELS_LAST = ("NHWC", "HWIO", "NHWC")


@jax.custom_jvp
def with_jvp(w):
    return X @ w


@jax.custom_vjp
def with_vjp(w):
    return X @ w


with_jvp.defjvp(lambda primals, tangents: (X @ primals[0], X @ tangents[0]))
with_vjp.defvjp(lambda w: (X @ w, None), lambda _, cotangent: (X.T @ cotangent,))


def layer(x, w):
    return jnp.tanh(x @ w), x.sum()


def conv(w, x=IMAGE, strides=(1, 1), padding="SAME", layout=CHANNELS_LAST, **options):
    return lax.conv_general_dilated(x, w, strides, padding, dimension_numbers=layout, **options)


def noisy_branch(w):
    jax.debug.callback(lambda: None)
    return X @ w


SEEN_THROUGH = {
    "either side": (SQUARE, lambda w: (X @ w, w @ X.T, w @ X[0], X @ w.T)),
    "heads in": (HEADS, lambda w: jnp.einsum("nd,dhk->hnk", X, w)),
    "heads out": ((2, 3, 6), lambda w: jnp.einsum("nhk,hkd->nd", X.reshape(5, 2, 3), w)),
    "batch axes": (STACK, lambda w: jnp.einsum("lij,li->jl", w, X[:3])),
    "tied embedding": (SQUARE, lambda w: jnp.tanh(jnp.asarray(w)[TOKENS]) @ w.T),
    "columns": (SQUARE, lambda w: jnp.take(w, TOKENS, axis=1)),
    "indices out of range": (SQUARE, lambda w: w.at[TOKENS + 2].get(mode="fill", fill_value=7.0)),
    "indices clipped": (SQUARE, lambda w: w.at[TOKENS + 2].get(mode="clip")),
    "one entry a row": (SQUARE, lambda w: jnp.take_along_axis(w, np.arange(6)[:, None], axis=1)),
    "experts": (STACK, lambda w: jnp.einsum("ni,nij->nj", X, w[np.array([0, 2, 2, 1, 0])])),
    "reshapes": (SQUARE, lambda w: jnp.einsum("nd,dhk->nhk", X, w.reshape(HEADS)[None].squeeze(0))),
    "slices": (STACK, lambda w: X[:, :3] @ w[1, ::2, 1:] + X[:, 3:] @ jnp.flip(w[jnp.argmax(X[0, :3]), 3:, :5], 1)),
    "split": (SQUARE, lambda w: [X @ part for part in jnp.split(w, [2], axis=1)]),
    "unstack": (STACK, lambda w: [X @ part for part in jnp.unstack(w)]),
    "joined gates": (STACK, lambda w: X @ jnp.concatenate([w[0], np.ones(SQUARE, "f"), w[2].T], axis=1)),
    "like gates": (STACK, lambda w: [X @ jnp.concatenate(list(w), 1), jnp.concatenate(list(w)) @ X.T]),
    "joined inputs": (STACK, lambda w: np.hstack([X, -X]) @ jnp.concatenate([w[0], w[2]])),
    "stacked": (SQUARE, lambda w: X @ jnp.stack([w, -w])),
    "scaled": (SQUARE, lambda w: X @ (2 * w * X[0] / X[1][:, None])),
    "sums along an axis": (STACK, lambda w: [jnp.sum(w**2, 1), w.mean(2), w.var((0, 1)), X @ w.sum(0)]),
    "weight decay": (STACK, lambda w: jnp.sum(w**2) + jnp.mean(jnp.square(w)) + jnp.linalg.norm(w[0])),
    "convolution": ((3, 3, 4, 10), conv),
    "channels first": ((10, 4, 3, 3), lambda w: conv(w, IMAGE.transpose(0, 3, 1, 2), layout=None)),
    "strides": ((3, 2, 4, 8), lambda w: conv(w, strides=(2, 3), padding=((2, -1), (0, 1)), rhs_dilation=(2, 1))),
    "transposed": ((3, 3, 4, 10), lambda w: lax.conv_transpose(IMAGE, w, (2, 2), "SAME")),
    "transposed kernel": ((2, 1, 6, 4), lambda w: lax.conv_transpose(IMAGE, w, (2, 1), "SAME", transpose_kernel=True)),
    "groups": ((3, 3, 2, 10), lambda w: conv(w, feature_group_count=2)),
    "depthwise": ((3, 3, 1, 8), lambda w: conv(w, feature_group_count=4)),
    "wide kernel": ((8, 8, 1, 20), lambda w: conv(w, strides=(2, 1), feature_group_count=4)),
    "calls": (SQUARE, lambda w: jax.jit(with_jvp)(jax.jit(jnp.transpose)(w)) + jax.checkpoint(with_vjp)(w)),
    "annotations": (SQUARE, lambda w: X @ lax.stop_gradient(lax.optimization_barrier(jax.device_put(w.copy())))),
    "stacked layers": (STACK, lambda w: lax.scan(layer, X, w, reverse=True)),
    "stacked biases": ((3, 6), lambda w: lax.scan(lambda x, bias: (jnp.sin(x + bias[None]), None), X, w)),
    "recurrence": (SQUARE, lambda w: lax.scan(lambda x, _: layer(x, w), X, length=3)),
    "weight in the carry": (SQUARE, lambda w: lax.fori_loop(0, 2, lambda _, c: (c[0] @ c[1], c[1]), (X, w))[0]),
    "while": (SQUARE, lambda w: lax.while_loop(lambda x: abs(x @ w).max() < 99, lambda x: 2 * x + x @ w, X)),
    "cond": (SQUARE, lambda w: lax.cond((X @ w)[0, 0] > (X @ w)[1, 1], lambda: X @ w, lambda: X @ w.T)),
    "switch": (SQUARE, lambda w: lax.switch(jnp.argmax(w[0, :3]), [with_jvp, lambda w: X, lambda w: X @ w.T], w)),
    "cond with an effect": (SQUARE, lambda w: lax.cond(jnp.sum(X) > 0, noisy_branch, with_jvp, w)),
    "a gradient inside": (SQUARE, lambda w: jax.grad(lambda x: jnp.tanh(x @ w).sum())(X)),
    "dead code": (SQUARE, lambda w: (jnp.sin(w), X @ w)[1]),
}
FORMED = {
    "tanh": (SQUARE, lambda w: X @ jnp.tanh(w)),
    "reshape": (SQUARE, lambda w: X[:, :4] @ w.reshape(4, 9)),
    "mul": (SQUARE, lambda w: X @ (w * np.tri(6, dtype="f"))),
    "div": (SQUARE, lambda w: jnp.tanh(1 / w)),
    "convert_element_type": (SQUARE, lambda w: w.astype(int)),
    "dot_general with another weight": (SQUARE, lambda w: w @ w),
    "reduce_max": (SQUARE, lambda w: jnp.max(w**2, axis=0)),
    "conv_general_dilated": ((5, 5, 4, 2), conv),
    "scan's carry": (SQUARE, lambda w: lax.scan(lambda w, _: (w.T / 2, None), w, length=2)),
    "cond's result": (SQUARE, lambda w: X @ lax.cond(w[0, 0] > 0, lambda: w.T, lambda: jnp.eye(6))),
    "pure_callback": (SQUARE, lambda w: jax.pure_callback(np.sum, X[0, 0], w, vmap_method="sequential")),
    "return": (SQUARE, lambda w: w.T),
}


@pytest.mark.parametrize("case", SEEN_THROUGH)
@pytest.mark.slow
def test_no_matrix_is_formed(case):
    shape, fun = SEEN_THROUGH[case]
    assert compare(fun, normal(np.random.default_rng(1), *shape)) == []


@pytest.mark.parametrize("reason", FORMED)
def test_other_uses_get_the_formed_matrix_and_are_reported(reason):
    shape, fun = FORMED[reason]
    params = {"w": normal(np.random.default_rng(1), *shape)}
    assert compare(lambda params: fun(params["w"]), params) == [("params['w']", reason)]


@pytest.mark.parametrize("case", ["either side", "batch axes", "tied embedding", "weight decay", "convolution"])
def test_casts_to_bfloat16(case, monkeypatch, strict):
    shape, fun = SEEN_THROUGH[case]
    monkeypatch.setitem(globals(), "X", X.astype(jnp.bfloat16))
    fun = (lambda w: conv(w, IMAGE.astype(w.dtype))) if fun is conv else fun
    assert compare(lambda w: fun(w.astype(jnp.bfloat16)), normal(RNG, *shape), tolerance=0.03) == []


def test_a_shift_below_the_spacing_of_bfloat16_is_felt_on_average():
    x, w = (jnp.asarray(normal(RNG, *shape), jnp.bfloat16) for shape in ((2000, 16), (16, 16)))
    small = Shifted(w, jnp.full((16, 1), 1e-4), jnp.ones((16, 1)))
    change = call_shifted(lambda w: abs(x) @ w, small).astype(float) - (abs(x) @ w).astype(float)
    np.testing.assert_allclose(change.mean(), 1e-4 * abs(x).astype(float).sum(1).mean(), rtol=0.1)


def test_samples_that_take_different_branches_still_share_the_weight():
    def value(w, left, right):
        def fun(w):
            return lax.cond((x @ w)[0] > 0, lambda: jnp.tanh(x @ w) @ w, lambda: x @ w.T)

        return call_shifted(fun, Shifted(w, left, right))

    x, factor = jnp.ones(128), jnp.ones((32, 128, 1))
    compiled = jax.jit(jax.vmap(value, (None, 0, 0))).lower(jnp.eye(128), factor, factor).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 4 * jnp.eye(128).nbytes


def test_trees_may_hold_anything_and_the_log_names_the_leaf(caplog):
    w = Shifted(*(jnp.asarray(normal(RNG, 6, columns)) for columns in (6, 1, 1)))
    with caplog.at_level(logging.INFO, "jfddfd"):
        output = call_shifted(lambda t: (t["f"](t["w"])[: t["n"]], "text", t["n"]), {"w": w, "f": jnp.sin, "n": 2})
    np.testing.assert_allclose(output[0], np.sin(w.base + w.left @ w.right.T)[:2], atol=1e-6)
    assert output[1:] == ("text", 2)
    assert caplog.messages == ["low_rank: params['w'] is formed for each sample, with shape (6, 6), because of `sin`."]


def test_the_matrix_of_a_kernel_parts_inputs_from_outputs():
    shapes = [(3, 3, 16, 32), (32, 16, 3, 3), (64, 4, 16), (4, 16, 64), (6, 64, 256)]
    assert list(map(matrix_shape, shapes)) == [(144, 32), (32, 144), (64, 64), (64, 64), (384, 256)]
