"""Every solver behind one interface: (objective, dim, budget, seed) -> (evaluations, solved).

All start at 0 with radius 2, or search [-5, 5]^d if they need a box. Solvers that work in batches are
charged the whole batch in which they reach the target.
"""

import contextlib
import functools
import warnings

import cma
import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from evosax import algorithms

import jfddfd

SIGMA, BOX, TARGET = 2.0, 5.0, 1e-8


class _Finished(Exception):
    pass


class _Counted:
    """A batched objective that stops its caller at the target, or before it would pass the budget."""

    def __init__(self, fun, budget):
        self.fun, self.budget, self.evals, self.solved = fun, budget, 0, False

    def __call__(self, points):
        if self.evals + len(points) > self.budget:
            raise _Finished
        values = self.fun(points)
        self.evals, self.solved = self.evals + len(points), bool(np.min(values) <= TARGET)
        if self.solved:
            raise _Finished
        return values


def _restarted(attempt):
    """Repeat a NumPy solver's attempts until the target or the budget is reached."""

    @functools.wraps(attempt)
    def solve(fun, dim, budget, seed):
        counted = _Counted(fun, budget)
        with contextlib.suppress(_Finished), warnings.catch_warnings(action="ignore"):
            for number in range(budget):
                attempt(counted, dim, 1 + 1000 * seed + number, number)
        return counted.evals, counted.solved

    return solve


@_restarted
def ipop_cma_es(fun, dim, seed, number):
    population = int(4 + 3 * np.log(dim)) * 2**number
    strategy = cma.CMAEvolutionStrategy(np.zeros(dim), SIGMA, {"popsize": population, "seed": seed, "verbose": -9})
    while not strategy.stop():
        points = strategy.ask()
        strategy.tell(points, fun(np.array(points)).tolist())


@_restarted
def dual_annealing(fun, dim, seed, number):
    start = np.zeros(dim) if number == 0 else None
    scipy.optimize.dual_annealing(lambda x: fun(x[None])[0], [(-BOX, BOX)] * dim, x0=start, rng=seed)


@_restarted
def differential_evolution(fun, dim, seed, number):
    box = [(-BOX, BOX)] * dim
    # Its default tolerance and step limit would end it long before the target.
    options = {"tol": 1e-10, "maxiter": 10**9, "polish": False, "vectorized": True, "updating": "deferred"}
    scipy.optimize.differential_evolution(lambda points: fun(points.T), box, x0=np.zeros(dim), rng=seed, **options)


def evosax_strategy(name, population, dim, dtype=float):
    strategy = getattr(algorithms, name)(population_size=population, solution=jnp.zeros(dim, dtype))
    params = strategy.default_params
    return strategy, params.replace(std_init=SIGMA) if hasattr(params, "std_init") else params


def evosax_generation(strategy, params, fun, key, state):
    asking, telling = jax.random.split(key)
    points, state = strategy.ask(asking, state, params)
    values = fun(points)
    return strategy.tell(telling, points, values, state, params)[0], values


@functools.partial(jax.jit, static_argnums=(0, 1, 3))
def _evosax_run(name, population, fun, dim, budget, seed):
    strategy, params = evosax_strategy(name, population, dim)
    key = jax.random.key(seed)

    def generation(carry):
        state, _, evals = carry
        return *evosax_generation(strategy, params, fun, jax.random.fold_in(key, evals + 1), state), evals + population

    def going(carry):
        # A run that has collapsed ends there, so that a failure is charged no more than it must be.
        _, values, evals = carry
        return (values.min() > TARGET) & (jnp.ptp(values) > 1e-10 * values.min()) & (evals + population <= budget)

    state = strategy.init(key, jnp.zeros(dim), params)
    _, values, evals = jax.lax.while_loop(going, generation, (state, 1.0 + jnp.arange(population), 0))
    return evals, values.min() <= TARGET


def evosax(name, population, fun, dim, budget, seed):
    evals, solved = _evosax_run(name, population, fun, dim, budget, seed)
    return int(evals), bool(solved)


def _outcome(fun, dim, budget, seed, **options):
    result = jfddfd.minimize(fun, np.zeros(dim), target=TARGET, max_evals=budget, key=seed, **options)
    return result.nfev, result.success


default = functools.partial(_outcome, sigma=SIGMA)
plain_fd_dfd = functools.partial(_outcome, optimizer=jfddfd.fd_dfd(sigma=SIGMA))

EVOSAX = {
    f"{name}/{population}": functools.partial(evosax, name, population)
    for name in ("CR_FM_NES", "Sep_CMA_ES")
    for population in (20, 80, 320, 1280)
}
SOLVERS = {
    "jfddfd": default,
    "IPOP-CMA-ES": ipop_cma_es,
    "fd_dfd": plain_fd_dfd,
    "dual_annealing": dual_annealing,
    "differential_evolution": differential_evolution,
    **EVOSAX,
}
