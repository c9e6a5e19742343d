"""A training step's time over that of plain batched inference, and its scratch memory.

The baseline is one vmapped forward pass of 128 copies of the batch with a single set of weights: the least that
128 evaluations can cost. A step draws its directions, evaluates 128 samples and the centre, and moves the weights.

    python -m bench.training.low_rank [--cases NAME ...] [--methods NAME ...]
"""

import argparse
import functools
import time

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax

import jfddfd
from bench.common import print_head, print_row, print_setup

SAMPLES, SIGMA, RATE = 128, 0.01, 1e-3


class MLP(nn.Module):
    @nn.compact
    def __call__(self, x):
        for _ in range(4):
            x = jnp.tanh(nn.Dense(512)(x))
        return nn.Dense(10)(x)


class Block(nn.Module):
    @nn.compact
    def __call__(self, x, _):
        x = x + nn.MultiHeadDotProductAttention(4)(nn.LayerNorm()(x))
        return x + nn.Dense(128)(nn.gelu(nn.Dense(512)(nn.LayerNorm()(x)))), None


class Transformer(nn.Module):
    @nn.compact
    def __call__(self, tokens):
        embed = nn.Embed(256, 128)
        layers = nn.scan(Block, variable_axes={"params": 0}, split_rngs={"params": True}, length=4)
        return embed.attend(nn.LayerNorm()(layers()(embed(tokens), None)[0]))


class Recurrent(nn.Module):
    @nn.compact
    def __call__(self, x):
        return nn.Dense(10)(nn.RNN(nn.OptimizedLSTMCell(256))(x)[:, -1])


class Convolutional(nn.Module):
    @nn.compact
    def __call__(self, x):
        for channels, stride in (32, 1), (64, 2), (64, 1), (128, 2):
            x = nn.relu(nn.Conv(channels, (3, 3), stride)(x))
        return nn.Dense(10)(x.mean((1, 2)))


CASES = {
    "mlp-1": (MLP, (1, 512)),
    "mlp-8": (MLP, (8, 512)),
    "mlp-64": (MLP, (64, 512)),
    "transformer": (Transformer, (1, 16)),
    "lstm": (Recurrent, (1, 16, 64)),
    "convolutional": (Convolutional, (1, 16, 16, 3)),
}


def with_value_and_grad(loss, params):
    def step(params, key, x):
        _, grads = jfddfd.value_and_grad(loss, key=key, sigma=SIGMA, num_samples=SAMPLES, sampler="low_rank")(params, x)
        return jax.tree.map(lambda leaf, grad: leaf - RATE * grad, params, grads), jax.random.fold_in(key, 0)

    return step, (params, jax.random.key(0))


def with_chain(sampler, loss, params):
    opt = optax.chain(jfddfd.scale_by_fd_dfd(SIGMA, 1.0, SAMPLES, sampler=sampler), optax.sgd(RATE))

    def step(params, state, x):
        updates, state = opt.update(None, state, params, value_fn=lambda params: loss(params, x))
        return optax.apply_updates(params, updates), state

    return step, (params, opt.init(params))


def with_open_es(loss, params):
    from evosax.algorithms import Open_ES

    strategy = Open_ES(SAMPLES, params, optimizer=optax.sgd(RATE), std_schedule=optax.constant_schedule(SIGMA))
    settings = strategy.default_params

    def step(state, key, x):
        key, asking, telling = jax.random.split(key, 3)
        population, state = strategy.ask(asking, state, settings)
        return strategy.tell(telling, population, jax.vmap(loss, (0, None))(population, x), state, settings)[0], key

    return step, (strategy.init(jax.random.key(0), params, settings), jax.random.key(1))


METHODS = {
    "value_and_grad": with_value_and_grad,
    "low_rank": functools.partial(with_chain, "low_rank"),
    "mirrored": functools.partial(with_chain, "mirrored"),
    "Open_ES": with_open_es,
}


def in_turns(first, second, total, clock):
    """The times of both, for about `total` seconds. Neighbours meet the same load, so their ratio is steady."""

    def seconds(function):
        start = clock()
        jax.block_until_ready(function())
        return clock() - start

    seconds(second)
    turns = int(np.clip(total / seconds(first), 3, 200))
    return np.array([(seconds(first), seconds(second)) for _ in range(turns)]).T


def measure(case, methods, seconds_each, clock):
    model, shape = CASES[case][0](), (SAMPLES, *CASES[case][1])
    rng = np.random.default_rng(0)
    copies = jnp.asarray(rng.integers(256, size=shape) if case == "transformer" else rng.standard_normal(shape))
    params = jax.jit(model.init)(jax.random.key(0), copies[0])
    size = sum(leaf.size for leaf in jax.tree.leaves(params))

    def loss(params, x):
        return -jnp.mean(jax.nn.log_softmax(model.apply(params, x))[..., 0])

    inference, cells, baselines = functools.partial(jax.jit(jax.vmap(loss, (None, 0))), params, copies), [], []
    for name in methods:
        step, state = METHODS[name](loss, params)
        compiled = jax.jit(step).lower(*state, copies[0]).compile()
        ours, theirs = in_turns(functools.partial(compiled, *state, copies[0]), inference, seconds_each, clock)
        cells.append(
            f"{np.median(ours / theirs):.2f}x, {compiled.memory_analysis().temp_size_in_bytes / (4 * size):.1f}"
        )
        baselines.extend(theirs)
    print_row(case, f"{size:,}", f"{1e3 * np.median(baselines):.1f}", *cells)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--seconds", type=float, default=3, help="for timing each cell")
    parser.add_argument("--cpu-time", action="store_true", help="instead of wall time, for a busy machine")
    arguments = parser.parse_args()
    print_setup("flax", "evosax")
    print("Each cell: the step's time over inference, and its scratch memory in copies of the model.\n")
    print_head("model", "weights", "inference, ms", *arguments.methods)
    for case in arguments.cases:
        measure(
            case, arguments.methods, arguments.seconds, time.process_time if arguments.cpu_time else time.perf_counter
        )
