"""Adapters that others wrote are trained through `value_and_grad`, and form no matrix."""

import os

os.environ["KERAS_BACKEND"] = "jax"

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from shifting import normal, quick

import jfddfd

# The warning of a matrix that is formed, which these are large enough to get.
pytestmark = pytest.mark.filterwarnings("error:A large matrix")
WIDTH, RANK = 96, 4
RNG = np.random.default_rng(0)
X, SHIFT = normal(RNG, 4, WIDTH), 0.3 * normal(RNG, WIDTH)


def check(predict, adapters, gradient):
    """`gradient(loss, key)` trains the adapters to move the outputs by a vector."""
    target, adam = predict(adapters) + SHIFT, optax.adam(0.01)

    def loss(outputs):
        return jnp.mean((outputs - target) ** 2)

    def step(carry, key):
        updates, state = adam.update(gradient(loss, key, carry[0]), carry[1])
        return (optax.apply_updates(carry[0], updates), state), None

    def train(adapters):
        return jax.lax.scan(step, (adapters, adam.init(adapters)), jax.random.split(jax.random.key(0), 60))[0][0]

    compiled = quick(train).lower(adapters).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 64 * 4 * WIDTH**2 / 2
    assert loss(predict(compiled(adapters))) < 0.5 * loss(predict(adapters))


def test_nnx_lora():
    rngs = nnx.Rngs(0)
    first = nnx.LoRALinear(WIDTH, WIDTH, lora_rank=RANK, rngs=rngs)
    last = nnx.LoRA(WIDTH, RANK, WIDTH, base_module=nnx.Linear(WIDTH, WIDTH, rngs=rngs), rngs=rngs)
    graph, adapters, frozen = nnx.split(nnx.Sequential(first, jnp.tanh, last), nnx.LoRAParam, ...)

    def merged(adapters):
        return nnx.merge(graph, adapters, frozen, copy=True)

    def gradient(loss, key, adapters):
        return jfddfd.grad(lambda model: loss(model(X)), nnx.DiffState(0, nnx.LoRAParam), key=key)(merged(adapters))

    check(lambda adapters: merged(adapters)(X), adapters, gradient)


def test_equinox_with_merged_weights():
    model = eqx.nn.MLP(WIDTH, WIDTH, WIDTH, 1, jnp.tanh, key=jax.random.key(0))
    adapters = [(jnp.zeros((WIDTH, RANK)), 0.1 * normal(RNG, RANK, WIDTH)) for _ in model.layers]

    def weights(model):
        return [layer.weight for layer in model.layers]

    def predict(adapters):
        merged = [weight + up @ down for weight, (up, down) in zip(weights(model), adapters, strict=True)]
        return jax.vmap(eqx.tree_at(weights, model, merged))(X)

    check(predict, adapters, lambda loss, key, at: jfddfd.grad(lambda own: loss(predict(own)), key=key)(at))


def test_keras_with_enable_lora():
    import keras

    keras.utils.set_random_seed(0)
    layers = keras.layers.Dense(WIDTH, "tanh"), keras.layers.EinsumDense("ab,bc->ac", (WIDTH,))
    model = keras.Sequential([keras.Input((WIDTH,)), *layers])
    for layer in layers:
        layer.enable_lora(RANK)
    frozen = [variable.value for variable in model.non_trainable_variables]

    def predict(adapters):
        return model.stateless_call(adapters, frozen, X)[0]

    adapters = [variable.value for variable in model.trainable_variables]
    check(predict, adapters, lambda loss, key, at: jfddfd.grad(lambda own: loss(predict(own)), key=key)(at))
