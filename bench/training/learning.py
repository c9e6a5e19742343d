"""What the untuned default learns from a noisy objective: a classifier, and control policies beside evosax.

python -m bench.training.learning [digits] [policies] [--runs 10] [--cache FILE]
"""

import argparse
import functools

import gymnax
import jax
import jax.numpy as jnp
import numpy as np
import optax
from evosax import algorithms
from sklearn.datasets import load_digits

import jfddfd
from bench.common import FIRST_SEED, cached, print_head, print_row, print_setup

WIDTHS, ROWS, DIGITS_EVALS, SEEN = (64, 96, 96, 10), 32, 38_400, 1400
TASKS, PEERS = ("Pendulum-v1", "Acrobot-v1", "Reacher-misc"), ("SNES", "CR_FM_NES", "Sep_CMA_ES")
HIDDEN, HORIZON, SIGMA, POLICY_EVALS, POPULATION = 16, 200, 0.5, 6000, 24


def network(key, widths, deviation=None):
    """Layers of weights and zero biases. The weights' variance is 1 / fan-in unless a deviation is given."""
    layers = zip(jax.random.split(key, len(widths) - 1), widths, widths[1:], strict=False)
    return [((deviation or m**-0.5) * jax.random.normal(key, (m, n)), jnp.zeros(n)) for key, m, n in layers]


def forward(layers, x):
    for weights, bias in layers[:-1]:
        x = jnp.tanh(x @ weights + bias)
    return x @ layers[-1][0] + layers[-1][1]


def digits_task():
    """The loss on a minibatch, and the accuracy on the rows held out."""
    images, labels = load_digits(return_X_y=True)
    order = np.random.default_rng(0).permutation(len(labels))
    images, labels = jnp.asarray(images[order] / 16, jnp.float32), jnp.asarray(labels[order])

    def loss(layers, key):
        rows = jax.random.randint(key, (ROWS,), 0, SEEN)
        return optax.softmax_cross_entropy_with_integer_labels(forward(layers, images[rows]), labels[rows]).mean()

    return loss, lambda layers: float(jnp.mean(forward(layers, images[SEEN:]).argmax(axis=1) == labels[SEEN:]))


def policy_task(name, runs):
    """The negative return of some episodes, and each run's first policy."""
    env, settings = gymnax.make(name)
    discrete = hasattr(env.action_space(settings), "n")

    def episode(policy, key):
        def step(carry, key):
            observation, state, alive = carry
            scores = forward(policy, observation.ravel())
            action = jnp.argmax(scores) if discrete else scores
            observation, state, reward, done, _ = env.step_env(key, state, action, settings)
            return (observation, state, alive & ~done), jnp.where(alive, reward.squeeze(), 0)

        keys = jax.random.split(key, HORIZON + 1)
        return jax.lax.scan(step, (*env.reset_env(keys[0], settings), jnp.array(True)), keys[1:])[1].sum()

    def cost(policy, key, episodes=2):
        return -jax.vmap(episode, (None, 0))(policy, jax.random.split(key, episodes)).mean()

    widths = (int(np.prod(env.observation_space(settings).shape)), HIDDEN, env.num_actions)
    return cost, jax.vmap(lambda seed: network(jax.random.key(seed), widths, 0.1))(FIRST_SEED + jnp.arange(runs))


def first_of(starts):
    return jax.tree.map(lambda leaf: leaf[0], starts)


def with_jfddfd(cost, starts, sigma=SIGMA):
    options = {"starts": starts, "sigma": sigma, "max_evals": POLICY_EVALS, "key": FIRST_SEED}
    return jfddfd.minimize(cost, first_of(starts), **options).restarts.x


def with_evosax(name, cost, starts):
    strategy = getattr(algorithms, name)(population_size=POPULATION, solution=first_of(starts))
    settings = strategy.default_params.replace(std_init=SIGMA)

    def generation(state, key):
        asking, episodes, telling = jax.random.split(key, 3)
        policies, state = strategy.ask(asking, state, settings)
        return strategy.tell(telling, policies, jax.vmap(cost, (0, None))(policies, episodes), state, settings)[0], None

    def run(start, seed):
        keys = jax.random.split(jax.random.key(seed), POLICY_EVALS // POPULATION + 1)
        return strategy.get_mean(jax.lax.scan(generation, strategy.init(keys[0], start, settings), keys[1:])[0])

    return jax.jit(jax.vmap(run))(starts, 2 * FIRST_SEED + jnp.arange(len(starts[0][0])))


def returns(method, task, runs):
    """Each run's mean return on 64 new episodes."""
    cost, starts = policy_task(task, runs)
    score = functools.partial(cost, key=jax.random.key(1234), episodes=64)
    return (-jax.jit(jax.vmap(score))(method(cost, starts))).tolist()


def peer_returns(name, task, runs, cache):
    return cached(cache, (name, task, runs), returns, functools.partial(with_evosax, name), task, runs)


def share_won(ours, theirs):
    """Of all pairs of runs, the share in which ours has the higher return. Ties count half."""
    return float(np.mean(np.sign(np.subtract.outer(ours, theirs)) + 1) / 2)


def in_own_loop(opt, loss, params, samples):
    def step(_, carry):
        updates, state = opt.update(None, carry[1], carry[0], value_fn=loss)
        return optax.apply_updates(carry[0], updates), state

    return jax.lax.fori_loop(0, DIGITS_EVALS // (samples + 1), step, (params, opt.init(params)))[0]


def digits(options):
    loss, accuracy = digits_task()

    def default(params, key, **more):
        return jfddfd.minimize(loss, params, max_evals=DIGITS_EVALS, key=key, **more).x

    @jax.jit
    def adaptive(params, key):
        return in_own_loop(jfddfd.adaptive_fd_dfd(sampler="low_rank", key=key), loss, params, 24)

    @jax.jit
    def tuned(params, key):
        adam = optax.adam(optax.cosine_decay_schedule(0.01, DIGITS_EVALS // 65))
        estimate = jfddfd.scale_by_fd_dfd(0.01, 1.0, 64, sampler="low_rank", key=key)
        return in_own_loop(optax.chain(estimate, adam), loss, params, 64)

    methods = {
        "`minimize`, no `sigma`": default,
        "`minimize`, `sigma=1`": functools.partial(default, sigma=1.0),
        "`minimize`, `sigma=1e-5`": functools.partial(default, sigma=1e-5),
        "`adaptive_fd_dfd` in a loop, no `sigma`": adaptive,
        "`scale_by_fd_dfd` and Adam, tuned": tuned,
    }
    print_head("accuracy on digits", "median", "least", "greatest")
    for label, method in methods.items():
        seeds = range(FIRST_SEED, FIRST_SEED + (options.runs or 5))
        scores = [accuracy(method(network(jax.random.key(seed), WIDTHS), seed)) for seed in seeds]
        print_row(label, *(f"{score:.1%}" for score in np.percentile(scores, [50, 0, 100])))


def policies(options):
    runs, shares = options.runs or 20, []
    print_head("median return (share won by jfddfd)", "jfddfd", *PEERS)
    for task in options.tasks:
        ours, peers = (
            returns(with_jfddfd, task, runs),
            [peer_returns(name, task, runs, options.cache) for name in PEERS],
        )
        shares.append([share_won(ours, theirs) for theirs in peers])
        cells = (f"{np.median(theirs):.1f} ({share:.2f})" for theirs, share in zip(peers, shares[-1], strict=True))
        print_row(task, f"{np.median(ours):.1f}", *cells)
    print_row("share won", "", *(f"{share:.2f}" for share in np.mean(shares, axis=0)))


def main():
    tables = {table.__name__: table for table in (digits, policies)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=list(tables), help=f"any of {', '.join(tables)}")
    parser.add_argument("--runs", type=int, help="by default 5 for digits and 20 for policies")
    parser.add_argument("--tasks", nargs="+", default=TASKS)
    parser.add_argument("--cache", help="a JSON file that keeps the peers' runs")
    options = parser.parse_args()
    print_setup("evosax", "gymnax")
    for name in options.tables:
        tables[name](options)
        print()


if __name__ == "__main__":
    main()
