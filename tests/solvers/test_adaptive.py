"""The default optimizer solves what it promises to, on instances that it was not tuned on."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import bowl, train

import jfddfd
from jfddfd import minimize, problems

# The evaluations that IPOP-CMA-ES needs in 10 dimensions (docs/benchmarks.md), to two digits.
CMA_ES = {
    "ripple": 17_000,
    "ripple_rot": 22_000,
    "growing": 1400,
    "lopsided": 30_000,
    "fractal": 4100,
    "stairs": 1500,
    "scaled": 20_000,
    "skewed": 23_000,
    "rastrigin": 80_000,
}
SHAPES = {
    "ackley": problems.ackley,
    "griewank": problems.griewank,
    "root": lambda z: jnp.sqrt(problems.revised_rastrigin(z)),
    "logarithm": lambda z: jnp.log1p(problems.revised_rastrigin(z)),
    "square": lambda z: problems.revised_rastrigin(z) ** 2,
    "rosenbrock": lambda z: problems.rosenbrock(z + 1),
    "ellipsoid": lambda z: jnp.sum(jnp.logspace(0, 6, len(z)) * z**2),
}


def any_problem(x, case, optimum, rotation):
    """One program for all of them."""
    funnels = [problems.Funnel(name, optimum, None if name in ("ripple", "scaled") else rotation) for name in CMA_ES]
    shapes = [lambda x, shape=shape: shape((x - optimum) @ rotation) for shape in SHAPES.values()]
    return jax.lax.switch(case, funnels + shapes, x)


@jax.jit
def outcome(case, optimum, rotation, sigma, key):
    options = {"args": (case, optimum, rotation), "sigma": sigma, "key": key, "target": 1e-8, "max_evals": 100_000}
    result = minimize(any_problem, np.zeros(len(optimum)), **options)
    return result.success, result.nfev


def solve(name, dim=10, sigma=2.0):
    """The mean evaluations of runs that must all succeed."""
    case, instances = [*CMA_ES, *SHAPES].index(name), {seed: instance(dim, seed) for seed in range(100, 110)}
    successes, counts = np.transpose([outcome(case, *each, sigma, seed) for seed, each in instances.items()])
    assert successes.all(), name
    return counts.mean()


def instance(dim, seed):
    funnel = problems.funnel("ripple_rot", dim, seed)
    return funnel.optimum, funnel.rotation


@pytest.mark.slow
def test_the_funnels_need_several_times_fewer_evaluations_than_with_cma_es(optimized, x64):
    ratios = np.array([peer / solve(name) for name, peer in CMA_ES.items()])
    assert ratios.min() > 1
    assert np.exp(np.log(ratios).mean()) > 4


def test_a_sigma_that_is_a_hundred_times_wrong_costs_at_most_three_times_as_much(optimized, x64):
    for name in CMA_ES:
        assert max(solve(name, sigma=0.02), solve(name, sigma=200.0)) < 3 * solve(name), name


def test_other_shapes_are_solved(optimized, x64):
    for name in SHAPES:
        assert solve(name) < 10_000, name


@pytest.mark.parametrize("dim", [1, 2])
@pytest.mark.slow
def test_few_dimensions_in_float32(optimized, dim):
    for name in CMA_ES:
        assert solve(name, dim) < 3000, name


@pytest.mark.parametrize(("name", "dim", "most"), [("skewed", 100, 60_000), ("scaled", 200, 300_000)])
@pytest.mark.slow
def test_the_full_and_the_diagonal_metric_learn_the_scaling(optimized, x64, name, dim, most):
    # A few runs in a hundred need a careful attempt, and rounding decides which, so one in three may be late.
    options = {"sigma": 2.0, "target": 1e-8, "max_evals": most}
    assert minimize(problems.funnel(name, dim, 100), np.zeros(dim), restarts=3, **options).restarts.success.sum() > 1


@pytest.mark.slow
def test_under_noise_the_error_keeps_falling(optimized):
    def noisy(x, lopsided, key):
        # The samples of a step share the key, so each folds in its own point.
        own = jax.random.fold_in(key, jnp.sum(jax.lax.bitcast_convert_type(x, jnp.uint32)))
        return bowl(x) + lopsided * problems.sphere(jnp.maximum(x - 1, 0)) + jax.random.normal(own)

    for lopsided in (0.0, 3.0):
        # A mesh gets the fused loop, which is quicker over so many cheap steps.
        run = {"args": (lopsided,), "restarts": 8, "mesh": jax.devices()[:1]}
        runs = [minimize(noisy, np.zeros(5), **run, max_evals=n) for n in (5e3, 5e4, 5e5)]
        errors = [np.median(problems.sphere(run.restarts.x - 1)) for run in runs]
        assert errors[2] < errors[1] / 1.5 < errors[0] / 1.5**2


def test_it_leaves_the_saddle_of_an_even_function():
    x, _ = train(jfddfd.adaptive_fd_dfd(0.1), lambda x: jnp.sum((x**2 - 1) ** 2), jnp.zeros(3), 400)
    np.testing.assert_allclose(np.abs(x), 1, atol=1e-3)


def test_a_network_leaves_its_start_at_zero(x64):
    inputs = np.random.default_rng(0).normal(size=(64, 7))

    def loss(x):
        return jnp.mean((jnp.tanh(inputs @ x[:140].reshape(7, 20)) @ x[140:] - np.sin(inputs[:, 0])) ** 2)

    assert loss(train(jfddfd.adaptive_fd_dfd(0.5), loss, jnp.zeros(160), 600)[0]) < 0.02


@pytest.mark.parametrize("sigma", [0.01, 1.0])
@pytest.mark.slow
def test_bounds_do_not_hide_a_bowl(sigma):
    def error(key):
        return bowl(train(jfddfd.adaptive_fd_dfd(sigma, key=key, bounds=(-0.3, 1.7)), bowl, jnp.zeros(2), 30)[0])

    assert jax.vmap(error)(jnp.arange(32)).max() < 1e-8


def test_only_the_full_metric_has_a_state_that_is_not_linear_in_the_dimension():
    def size(dim, **options):
        return sum(leaf.size for leaf in jax.tree.leaves(jfddfd.adaptive_fd_dfd(**options).init(jnp.zeros(dim))))

    assert size(1000) < 4 * 1000
    assert size(100, metric="diagonal") < 4 * 100 < 100**2 < size(100)
    assert size(200, metric="full") > 200**2


@pytest.mark.parametrize(("num_samples", "dim", "evals"), [(None, 2, 11), (None, 30, 61), (None, 500, 33), (7, 3, 9)])
def test_the_evaluations_of_a_step(num_samples, dim, evals):
    opt, x = jfddfd.adaptive_fd_dfd(num_samples=num_samples), jnp.zeros(dim)
    assert jax.eval_shape(lambda: jfddfd.ask(opt, opt.init(x), x)).shape == (evals, dim)


@pytest.mark.parametrize("options", [{"num_samples": 4}, {"metric": "sparse"}])
def test_bad_arguments_are_named(options):
    with pytest.raises(ValueError, match=f"`{next(iter(options))}` must"):
        jfddfd.adaptive_fd_dfd(**options)
