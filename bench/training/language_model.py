"""Tune all the weights of distilgpt2 on a reward that has no gradient: to prefer words without the letter e.

The reward of a prompt is the share of its 20 likeliest next tokens that are such words. It depends only on the
order of the logits, so its gradient is zero everywhere. No word of a held-out prompt occurs in a training prompt.

    python -m bench.training.language_model           # Downloads 350 MB from the Hugging Face hub.
    python -m bench.training.language_model --tiny    # A small random model, and no download.
"""

import argparse
import json
import re
import resource
import time

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jfddfd
from bench.common import print_head, print_row, print_setup, warm_seconds

REPOSITORY, HEAD_WIDTH, LIKELIEST = "distilbert/distilgpt2", 64, 20
# A prompt takes one word from each line: of the first eight for training, and of the last four for the held-out score.
WORDS = (
    "The A This That One My His Her Our Their Every Another",
    "old young new small big good strange quiet famous little tired local",
    "man woman dog city team teacher company doctor child farmer river student",
    "was had made found wanted took saw gave became needed left liked",
)
PROSE = (
    "The train left the station early in the morning, and by noon it had reached the coast. Most of the passengers "
    "went straight to the harbor, where a boat was waiting to take them to the island."
)


def logits(weights, tokens, last_only=True):
    """GPT-2's forward pass, for tokens of shape (prompts, length)."""

    def dense(name, x):
        return x @ weights[f"{name}.weight"] + weights[f"{name}.bias"]

    def norm(name, x):
        return jax.nn.standardize(x, epsilon=1e-5) * weights[f"{name}.weight"] + weights[f"{name}.bias"]

    x = weights["wte.weight"][tokens] + weights["wpe.weight"][jnp.arange(tokens.shape[1])]
    for layer in (f"h.{index}" for index in range(sum(name.endswith("ln_1.bias") for name in weights))):
        heads = dense(f"{layer}.attn.c_attn", norm(f"{layer}.ln_1", x)).reshape(*tokens.shape, -1, HEAD_WIDTH)
        attended = jax.nn.dot_product_attention(*jnp.split(heads, 3, axis=2), is_causal=True)
        x += dense(f"{layer}.attn.c_proj", attended.reshape(x.shape))
        x += dense(f"{layer}.mlp.c_proj", jax.nn.gelu(dense(f"{layer}.mlp.c_fc", norm(f"{layer}.ln_2", x))))
    return norm("ln_f", x[:, -1] if last_only else x) @ weights["wte.weight"].T


def pretrained():
    """The weights, and each token's text."""
    from huggingface_hub import hf_hub_download
    from safetensors import safe_open

    with open(hf_hub_download(REPOSITORY, "tokenizer.json"), encoding="utf-8") as file:
        vocabulary = json.load(file)["model"]["vocab"]
    with safe_open(hf_hub_download(REPOSITORY, "model.safetensors"), "numpy") as file:
        names = [name for name in file.keys() if not name.endswith(".attn.bias")]  # noqa: SIM118
        weights = {name.removeprefix("transformer."): jnp.asarray(file.get_tensor(name)) for name in names}
    return weights, [text.replace("Ġ", " ") for text in sorted(vocabulary, key=vocabulary.get)]


def pieces(text):
    """Each word of this file's texts is one of GPT-2's tokens, so they need no tokenizer."""
    return re.findall(r" ?\w+|[.,]", text)


def tiny():
    """The same for one random layer, with a token for each word of this file's texts."""
    words, width = sorted({*WORDS[0].split(), *pieces(" ".join([PROSE, *WORDS]))}), HEAD_WIDTH
    matrices = {"attn.c_attn": (1, 3), "attn.c_proj": (1, 1), "mlp.c_fc": (1, 4), "mlp.c_proj": (4, 1)}
    rng = np.random.default_rng(0)
    weights = {name: rng.normal(0, 0.05, (len(words), width)) for name in ("wte.weight", "wpe.weight")}
    for name, (rows, columns) in matrices.items():
        weights[f"h.0.{name}.weight"] = rng.normal(0, 0.05, (rows * width, columns * width))
        weights[f"h.0.{name}.bias"] = np.zeros(columns * width)
    for name in "h.0.ln_1", "h.0.ln_2", "ln_f":
        weights |= {f"{name}.weight": np.ones(width), f"{name}.bias": np.zeros(width)}
    return jax.tree.map(jnp.asarray, weights), words


def encode(text, texts):
    return [texts.index(piece) for piece in pieces(text)]


def prompts(rng, count, texts, held_out):
    choices = [line.split()[8:] if held_out else line.split()[:8] for line in WORDS]
    return np.array([encode(" ".join(map(rng.choice, choices)), texts) for _ in range(count)])


def wanted_tokens(texts):
    return jnp.array([bool(re.fullmatch(" [a-df-z]+", text, re.IGNORECASE)) for text in texts])


def reward(weights, tokens, wanted):
    return jnp.mean(wanted[jax.lax.top_k(logits(weights, tokens), LIKELIEST)[1]])


def held_out_prompts(texts):
    return prompts(np.random.default_rng(0), 64, texts, True)


def scores(weights, texts, wanted):
    """The held-out reward, the perplexity of the paragraph, and the likeliest tokens after one prompt."""
    held_out, prose = held_out_prompts(texts), np.array([encode(PROSE, texts)])
    surprise = optax.softmax_cross_entropy_with_integer_labels(logits(weights, prose, False)[:, :-1], prose[:, 1:])
    likeliest = jax.lax.top_k(logits(weights, held_out[:1])[0], 8)[1]
    return reward(weights, held_out, wanted), jnp.exp(surprise.mean()), likeliest


def main(arguments):
    weights, texts = tiny() if arguments.tiny else pretrained()
    wanted, held_out = wanted_tokens(texts), held_out_prompts(texts)
    rng, size = np.random.default_rng(arguments.seed), sum(leaf.size for leaf in weights.values())
    scored = jax.jit(lambda weights: scores(weights, texts, wanted))

    def report(when):
        score, perplexity, likeliest = scored(weights)
        print_row(when, f"{score:.3f}", f"{perplexity:.1f}", " ".join(texts[token].strip() for token in likeliest))
        return float(score)

    opt = jfddfd.fd_dfd(arguments.rate, arguments.sigma, 1.0, arguments.samples, key=arguments.seed, sampler="low_rank")

    def step(weights, state, tokens):
        updates, state = opt.update(None, state, weights, value_fn=lambda weights: -reward(weights, tokens, wanted))
        return optax.apply_updates(weights, updates), state

    def advance():
        nonlocal weights, state
        weights, state = compiled(weights, state, prompts(rng, arguments.prompts, texts, False))
        return weights

    state, batch = opt.init(weights), held_out[: arguments.prompts]
    compiled = jax.jit(step, donate_argnums=(0, 1)).lower(weights, state, batch).compile()
    inference = jax.jit(jax.vmap(reward, (None, 0, None)))
    example = "".join(texts[token] for token in held_out[0]).strip()
    print_head("", "held-out reward", "perplexity of a paragraph", f'likeliest after "{example}"')
    before, start = report("before"), time.perf_counter()
    # The first four steps of training are the timed ones.
    copies = np.stack([batch] * arguments.samples)
    times = warm_seconds({"step": advance, "inference": lambda: inference(weights, copies, wanted)}, repeats=3)
    for _ in range(arguments.steps - 4):
        jax.block_until_ready(advance())
    after = report(f"after {int(state.count)} steps")

    scratch = compiled.memory_analysis().temp_size_in_bytes / (4 * size)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20  # Linux counts in kB.
    print(f"\n{size:,} weights, {arguments.samples} samples of {arguments.prompts} prompts a step.")
    print(f"A step takes {times['step']:.2f} s, {times['step'] / times['inference']:.2f} times batched inference.")
    print(f"Its scratch is {scratch:.2f} models. The process peaked at {peak:.2f} GiB.")
    print(f"Training took {time.perf_counter() - start:.0f} s.")
    return before, after


def parse(words=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--tiny", action="store_true")
    for name, default in {"steps": 25, "samples": 32, "prompts": 4, "sigma": 0.002, "rate": 1.0, "seed": 100}.items():
        parser.add_argument(f"--{name}", type=type(default), default=default)
    return parser.parse_args(words)


if __name__ == "__main__":
    print_setup("optax")
    main(parse())
