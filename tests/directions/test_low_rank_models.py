"""The layers of Flax Linen, NNX and Equinox form no matrix."""

import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from shifting import compare, normal

RNG = np.random.default_rng(0)
TOKENS, IMAGES = RNG.integers(20, size=(2, 5)), normal(RNG, 2, 6, 6, 3)


def filled(shapes):
    """Random weights: faster than a library's own, which compiles each initializer."""
    is_shape = lambda leaf: isinstance(leaf, jax.ShapeDtypeStruct)  # noqa: E731
    return jax.tree.map(lambda leaf: 0.3 * normal(RNG, *leaf.shape) if is_shape(leaf) else leaf, shapes)


class LinenBlock(nn.Module):
    @nn.compact
    def __call__(self, x, _):
        x = x + nn.MultiHeadDotProductAttention(2, use_bias=False)(nn.LayerNorm()(x))
        return x + nn.Dense(16)(nn.gelu(x)), None


class Linen(nn.Module):
    @nn.compact
    def __call__(self, tokens, images):
        embed = nn.Embed(20, 16)
        layers = nn.scan(nn.remat(LinenBlock), variable_axes={"params": 0}, split_rngs={"params": True}, length=2)
        x = nn.RNN(nn.OptimizedLSTMCell(16))(layers()(embed(tokens), None)[0])
        return embed.attend(x), nn.ConvTranspose(10, (3, 3), (2, 2))(nn.Conv(12, (3, 3), 2)(images))


def test_linen():
    params = filled(jax.eval_shape(Linen().init, jax.random.key(0), TOKENS, IMAGES))
    assert compare(lambda params: Linen().apply(params, TOKENS, IMAGES), params, tolerance=2e-3) == []


class NNX(nnx.Module):
    def __init__(self, rngs):
        self.embed = nnx.Embed(20, 16, rngs=rngs)
        self.layers = nnx.vmap(lambda key: nnx.Linear(16, 16, rngs=nnx.Rngs(key)))(jax.random.split(rngs(), 3))
        self.attention = nnx.MultiHeadAttention(2, 16, decode=False, use_bias=False, rngs=rngs)
        self.cell = nnx.GRUCell(16, 16, rngs=rngs)
        self.conv = nnx.Conv(3, 12, (3, 3), rngs=rngs)

    @nnx.jit
    def __call__(self, tokens, images):
        apply = nnx.scan(lambda x, layer: jnp.tanh(layer(x)), in_axes=(nnx.Carry, 0), out_axes=nnx.Carry)
        x = self.attention(apply(apply(self.embed(tokens), self.layers), self.layers))
        return self.embed.attend(self.cell(x[:, 0], x[:, 1])[0]), self.conv(images)


def test_nnx():
    graph, params, rest = nnx.split(NNX(nnx.Rngs(0)), nnx.Param, ...)
    assert compare(lambda params: nnx.merge(graph, params, rest, copy=True)(TOKENS, IMAGES), params) == []


def test_equinox():
    def build(key):
        return (
            eqx.nn.Embedding(20, 16, key=key),
            eqx.nn.MultiheadAttention(2, 16, key=key),
            eqx.nn.LSTMCell(16, 16, key=key),
            eqx.nn.MLP(16, 8, 16, 1, key=key),
            eqx.nn.Conv2d(3, 12, 3, key=key),
        )

    @eqx.filter_jit
    def apply(model, tokens, image):
        embed, attention, cell, mlp, conv = model
        x = jax.vmap(embed)(tokens)
        (hidden, _), _ = jax.lax.scan(lambda state, x: (cell(x, state), None), (x[0], x[0]), attention(x, x, x))
        return mlp(hidden), conv(image.T)

    model = filled(eqx.filter_eval_shape(build, jax.random.key(0)))
    assert compare(lambda model: jax.vmap(lambda *row: apply(model, *row))(TOKENS, IMAGES), model) == []
