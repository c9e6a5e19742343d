"""With no target, the share of runs that end at the global minimum, and their median evaluations.

    python -m bench.rugged.basins

A narrow basin lies at a random place within 3 of a wide bowl's bottom. Its sides are `steepness` times as steep, and it
is deeper by 1. The start is 0, with bounds of 5 or with none.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jfddfd
from bench.common import FIRST_SEED, print_head, print_row, print_setup
from bench.rugged.cases import NAMES, any_case, schwefel
from jfddfd import problems

RUNS, NEAR = 32, 1e-6
STEEPNESS = (3.0, 10.0, 30.0, 100.0)


def summary(values, evaluations):
    return f"{np.mean(np.array(values) < NEAR):.2f} ({np.median(evaluations):,.0f})"


def of_results(results):
    return summary([result.fun for result in results], [result.nfev for result in results])


def funnels(dim, first_seed=FIRST_SEED):
    def run(name, seed):
        instance = problems.funnel("ripple_rot", dim, seed)
        args = np.int32(NAMES.index(name)), instance.optimum, instance.rotation
        return jfddfd.minimize(any_case, np.zeros(dim), args=args, sigma=2.0, key=seed)

    return of_results([run(name, seed) for name in problems.FUNNELS for seed in range(first_seed, first_seed + 4)])


def schwefels(dim, first_seed=FIRST_SEED):
    seeds = range(first_seed, first_seed + RUNS)
    starts = np.random.default_rng(first_seed).uniform(-500, 500, (RUNS, dim))
    pairs = zip(starts, seeds, strict=True)
    return of_results([jfddfd.minimize(schwefel, start, bounds=(-500, 500), key=seed) for start, seed in pairs])


def two_basins(x, place, steepness):
    return jnp.minimum(1 + problems.sphere(x - 0.5), steepness * problems.sphere(x - place))


def narrow_basin(dim, steepness, bounds, first_seed=FIRST_SEED):
    def run(seed):
        rng = np.random.default_rng(seed)
        direction = rng.normal(size=dim)
        place = 0.5 + rng.uniform(1, 3) * direction / np.linalg.norm(direction)
        return jfddfd.minimize(two_basins, np.zeros(dim), args=(place, steepness), bounds=bounds, key=seed)

    return of_results([run(seed) for seed in range(first_seed, first_seed + RUNS)])


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    dims = (2, 5, 10)
    print_setup()
    print_head("", *(f"d = {dim}" for dim in dims))
    print_row("the nine funnels", *map(funnels, dims))
    print_row("Schwefel's function", *map(schwefels, dims))
    for bounds in (None, (-5, 5)):
        for steepness in STEEPNESS:
            title = f"a basin {steepness:g} times as steep" + ", in a box" * bool(bounds)
            print_row(title, *(narrow_basin(dim, steepness, bounds) for dim in dims))
