"""Problems beyond the nine funnels, and all of them as one objective, so that a table compiles once."""

import jax
import jax.numpy as jnp
import numpy as np

import jfddfd
from bench.common import expected_cost
from jfddfd import problems


def ellipsoid(z):
    return jnp.sum(jnp.logspace(0, 6, len(z), dtype=z.dtype) * z**2)


def two_funnels(z):
    """The wider funnel, which a smoothed descent prefers, is not the deeper one."""
    return jnp.minimum(problems.sphere(z), 1 + 0.3 * problems.sphere(z - 1.5))


def lopsided_rastrigin(z):
    """No radius shows a bowl that is centered on the minimum."""
    return problems.Funnel("rastrigin", jnp.zeros_like(z), None)(jnp.where(z > 0, 2 * z, z))


def schwefel(x):
    """Within 500 of the origin. Its best basin lies near a wall, far from the second best."""
    return jnp.sum(418.9828872724338 - x * jnp.sin(jnp.sqrt(jnp.abs(x))))


# Functions of the shifted and rotated point. Each has the minimum 0 at 0.
SHAPES = {
    "Ackley": problems.ackley,
    "Griewank": problems.griewank,
    "sqrt(ripple)": lambda z: jnp.sqrt(problems.revised_rastrigin(z)),
    "log(1 + ripple)": lambda z: jnp.log1p(problems.revised_rastrigin(z)),
    "ripple squared": lambda z: problems.revised_rastrigin(z) ** 2,
    "Rosenbrock": lambda z: problems.rosenbrock(z + 1),
    "ellipsoid": ellipsoid,
    "sharp ridge": lambda z: z[0] ** 2 + 100 * jnp.sqrt(problems.sphere(z[1:])),
    "different powers": lambda z: jnp.sqrt(jnp.sum(jnp.abs(z) ** jnp.linspace(2, 6, len(z), dtype=z.dtype))),
    "skewed Ackley": lambda z: problems.ackley(jnp.logspace(0, 2, len(z), dtype=z.dtype) * z),
    "lopsided Rastrigin": lopsided_rastrigin,
    "two funnels": two_funnels,
}
NAMES = (*problems.FUNNELS, *SHAPES)


def any_case(x, case, optimum, rotation):
    def branch(name):
        if name in SHAPES:
            return lambda x: SHAPES[name](jnp.matmul(x - optimum, rotation, precision="highest"))
        rotated = problems.funnel(name, 1).rotation is not None
        return problems.Funnel(name, optimum, rotation if rotated else None)

    return jax.lax.switch(case, [branch(name) for name in NAMES], x)


def cost(name, dim, seeds, sigma=2.0, dtype=np.float64, budget=None, box=None):
    """The default optimizer's expected evaluations to the target, and the number of runs that reached it."""
    budget, results = budget or (100_000 if dim <= 10 else 2_000_000), []
    for seed in seeds:
        instance = problems.funnel("ripple_rot", dim, seed)
        args = (np.int32(NAMES.index(name)), instance.optimum.astype(dtype), instance.rotation.astype(dtype))
        options = {"args": args, "sigma": sigma, "target": 1e-8, "max_evals": budget, "key": seed}
        options["bounds"] = None if box is None else (-box, box)
        results.append(jfddfd.minimize(any_case, np.zeros(dim, dtype), **options))
    solved = [result.success for result in results]
    return expected_cost([result.nfev for result in results], solved), sum(solved)


def _noisy_sphere(x, optimum, lopsided, key):
    # The samples of a step share a key, so each folds in its own point to get noise of its own.
    point = jnp.sum(jax.lax.bitcast_convert_type(x.astype(jnp.float32), jnp.uint32), dtype=jnp.uint32)
    bowl = problems.sphere(x - optimum) + lopsided * problems.sphere(jnp.maximum(x - optimum, 0))
    return bowl + jax.random.normal(jax.random.fold_in(key, point), dtype=x.dtype)


def error_under_noise(budget, seed, runs, lopsided=0.0, dim=10):
    """The median squared error, for unit noise on a sphere that is `lopsided` times steeper on one side."""
    optimum = problems.funnel("ripple", dim, seed).optimum
    options = {"args": (optimum, lopsided), "sigma": 2.0, "max_evals": budget, "restarts": runs, "key": seed}
    answers = jfddfd.minimize(_noisy_sphere, np.zeros(dim), **options).restarts.x
    return float(np.median(problems.sphere(np.asarray(answers) - optimum)))
