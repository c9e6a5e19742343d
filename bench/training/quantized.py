"""Tune adapters on distilgpt2 in int8, from values alone and by backpropagation: quality, time and peak memory.

Every matrix of the blocks is frozen in int8, and used as `q * scale + a @ b` with trained scales and a rank of 4. The
task is that of `bench.training.language_model`. Its reward has no gradient, so backpropagation raises the wanted
tokens' probability instead. Each method runs in a process of its own.

    python -m bench.training.quantized [--tiny]
"""

import argparse
import concurrent.futures
import multiprocessing
import resource
import time

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jfddfd
from bench.common import print_head, print_row, print_setup
from bench.training import language_model as lm

RANK = 4
METHODS = ("untrained", "jfddfd", "backpropagation")


def quantized(weights, rng):
    """The frozen arrays, and the adapters. The logarithm of a scale's change is trained."""
    frozen, adapters = {}, {}
    for name in list(weights):
        leaf = weights.pop(name)
        if leaf.ndim < 2 or not name.startswith("h."):
            frozen[name] = leaf
            continue
        scale = jnp.abs(leaf).max(axis=0) / 127
        frozen[name] = jnp.round(leaf / scale).astype(jnp.int8), scale
        rows, columns = leaf.shape
        down = jnp.asarray(rng.standard_normal((rows, RANK)) / rows**0.5, jnp.float32)
        adapters[name] = {"a": down, "b": jnp.zeros((RANK, columns)), "scale": jnp.zeros(columns)}
    return frozen, adapters


def merged(adapters, frozen):
    def matrix(integers, scale, own):
        return integers * (scale * jnp.exp(own["scale"])) + own["a"] @ own["b"]

    return frozen | {name: matrix(*frozen[name], own) for name, own in adapters.items()}


def train(method, arguments):
    weights, texts = lm.tiny() if arguments.tiny else lm.pretrained()
    rng, wanted = np.random.default_rng(arguments.seed), lm.wanted_tokens(texts)
    frozen, adapters = quantized(weights, rng)
    adam = optax.adam(arguments.rate if method == "jfddfd" else arguments.exact_rate)

    def penalty(adapters, frozen, tokens):
        return -lm.reward(merged(adapters, frozen), tokens, wanted)

    def surrogate(adapters, frozen, tokens):
        chances = jax.nn.softmax(lm.logits(merged(adapters, frozen), tokens))
        return -jnp.mean(jnp.log(chances @ wanted.astype(chances.dtype)))

    @jax.jit
    def step(adapters, state, frozen, tokens, key):
        estimate = jfddfd.grad(penalty, key=key, sigma=arguments.sigma, num_samples=arguments.samples)
        gradient = estimate if method == "jfddfd" else jax.grad(surrogate)
        updates, state = adam.update(gradient(adapters, frozen, tokens), state)
        return optax.apply_updates(adapters, updates), state

    state, times = adam.init(adapters), []
    for key in jax.random.split(jax.random.key(arguments.seed), 0 if method == "untrained" else arguments.steps):
        tokens, start = lm.prompts(rng, arguments.prompts, texts, False), time.perf_counter()
        adapters, state = jax.block_until_ready(step(adapters, state, frozen, tokens, key))
        times.append(time.perf_counter() - start)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20  # Linux counts in kB.
    score, perplexity = jax.jit(lambda *parts: lm.scores(merged(*parts), texts, wanted)[:2])(adapters, frozen)
    return float(score), float(perplexity), np.median(times) if times else 0.0, peak


def parse(words=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--tiny", action="store_true")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    for name, default in {"steps": 40, "samples": 32, "prompts": 4, "sigma": 0.01, "rate": 0.01, "seed": 100}.items():
        parser.add_argument(f"--{name}", type=type(default), default=default)
    parser.add_argument("--exact-rate", type=float, default=3e-4, help="the learning rate of backpropagation")
    return parser.parse_args(words)


if __name__ == "__main__":
    print_setup("optax")
    print_head("", "held-out reward", "perplexity of a paragraph", "a step, s", "peak memory, GiB")
    for method in parse().methods:
        with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            score, perplexity, seconds, peak = pool.submit(train, method, parse()).result()
        print_row(method, f"{score:.3f}", f"{perplexity:.1f}", f"{seconds:.2f}", f"{peak:.2f}")
