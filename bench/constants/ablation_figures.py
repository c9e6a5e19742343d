"""The figures of ablation.py, each a title and a function that measures it. Lower is better."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jfddfd
from bench.common import FIRST_SEED, expected_cost
from bench.fitting import everyday
from bench.fitting.models import TUNING
from bench.rugged import clusters
from bench.rugged.basins import two_basins
from bench.rugged.cases import SHAPES, ellipsoid, error_under_noise, schwefel
from jfddfd import problems


def _runs(fun, x0, **options):
    return jfddfd.minimize(fun, x0, **{"restarts": 32, "max_evals": 100_000, "key": FIRST_SEED, **options}).restarts


def _cost(fun, x0, target, **options):
    runs = _runs(fun, x0, target=target, **options)
    return f"{expected_cost(runs.nfev, runs.success):,.0f}" if runs.success.any() else "never"


@functools.cache
def evaluations(name, dim=10, sigma=2.0, box=None):
    def measure():
        fun = (lambda x: SHAPES[name](_turned(x))) if name in SHAPES else problems.funnel(name, dim, FIRST_SEED)
        size = {"restarts": 64} if dim <= 10 else {"restarts": 4, "max_evals": 20 * dim**2}
        return _cost(fun, np.zeros(dim), 1e-8, sigma=sigma, bounds=box and (-box, box), **size)

    details = f", d = {dim}" * (dim != 10) + f", sigma {sigma:g}" * (sigma != 2) + ", bounded" * bool(box)
    return f"evaluations: {name}{details}", measure


def _turned(x):
    instance = problems.funnel("ripple_rot", len(x), FIRST_SEED)
    return (x - instance.optimum) @ instance.rotation


_ALONE = jfddfd.adaptive_fd_dfd(2.0, attempts=False)
_FOR_ONE_ANNEALING = {
    "Ackley": problems.ackley,
    "a narrow well": lambda z: problems.sphere(z) ** 0.05,
    "a skewed pyramid": lambda z: jnp.max(jnp.abs(z) * np.logspace(0, 3, len(z))),
}


@functools.cache
def one_annealing(name):
    """As in a loop of one's own, where no other search makes up for it."""
    measure = _until_the_end(lambda x: _FOR_ONE_ANNEALING[name](_turned(x)), np.zeros(10), optimizer=_ALONE, tol=0)
    return f"evaluations until one annealing ends: {name}", measure


@functools.cache
def noise(budget, lopsided=0.0):
    title = f"error under noise after {budget:,}" + ", lopsided" * (lopsided > 0)
    return title, lambda: f"{error_under_noise(budget, FIRST_SEED, 24, lopsided):.1e}"


@functools.cache
def fits(name):
    def measure():
        family = TUNING[name]
        truth, y = family.datasets(64, FIRST_SEED)
        found = jfddfd.least_squares(family.residuals, family.middle, args=(y,), in_axes=0, bounds=family.bounds)
        return f"{np.mean(found.nfev):,.0f} ({np.sum(~family.solved(found.x, truth, y))} missed)"

    return f"evaluations until the end: 64 fits of {name}", measure


def _everyday(has_guess=False):
    tasks = everyday.TUNING.values()
    runs = [(task, np.where(has_guess, task.guess, 1.0), seed) for task in tasks for seed in range(2)]
    outcomes = np.array([everyday.outcome(jfddfd.curve_fit, *run) for run in runs])
    return f"{np.median(outcomes[:, 3]):,.0f} ({np.sum(outcomes[:, 0] == 0)} missed)"


def _large_residuals():
    """Brown and Dennis's function, whose least sum of squares is 85,822.2."""
    t = np.arange(1, 21) / 5

    def residuals(x):
        return (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2

    starts = np.random.default_rng(FIRST_SEED).normal([25, 5, -5, -1], 2, (16, 4))
    hosted = jfddfd.host_objective(residuals)
    return f"{np.mean([jfddfd.least_squares(hosted, start, target=85_822.21 / 2).nfev for start in starts]):,.0f}"


def _network_from_zeros():
    inputs = jnp.asarray(np.random.default_rng(0).normal(size=(256, 7)))

    def loss(x, rows):
        outputs = jnp.tanh(rows @ x[:70].reshape(7, 10)) @ x[70:]
        return jnp.mean((outputs - jnp.sin(rows[:, 0]) - rows[:, 1] * jnp.abs(rows[:, 2])) ** 2)

    def minibatch_loss(x, key):
        return loss(x, inputs[jax.random.randint(key, (16,), 0, 256)])

    runs = _runs(minibatch_loss, np.zeros(80), sigma=0.5, restarts=10, max_evals=20_000)
    return f"{np.median([loss(x, inputs) for x in runs.x]):.3f}"


def _classifier():
    def errors(x, key, rows=4):
        inputs = jax.random.normal(key, (rows, 5))
        return jnp.mean((inputs @ x > 0) != (inputs.sum(axis=1) > 0), dtype=x.dtype)

    runs = _runs(errors, np.eye(5)[0], max_evals=10_000)
    return f"{np.mean([errors(x, jax.random.key(0), 10_000) for x in runs.x]):.3f}"


def _misfit(model, truth):
    return lambda p: jnp.mean((model(p) - model(truth)) ** 2)


def _valley():
    misfit = _misfit(lambda p: p[0] * (np.linspace(3, 6, 40) + p[1]) ** -p[2], [4e4, 30, 1.6])
    return _cost(misfit, np.array([3e4, 40, 1.3]), 1e-12)


def _scales():
    volts = np.linspace(0.05, 0.6, 20)
    misfit = _misfit(lambda p: p[0] * jnp.expm1(volts / p[1]) + volts / p[2], [3e-9, 0.045, 2e4])
    return _cost(misfit, np.array([1e-8, 0.06, 1e4]), 1e-20)


def _coating():
    """The thicknesses of twelve layers that should reflect three of ten wavelengths and pass the rest."""
    waves, wanted = np.linspace(400, 760, 10), 0.8 * (np.abs(np.arange(10) - 4) <= 1)

    def misfit(thicknesses):
        def layer(fields, each):
            phase, index = 2 * np.pi * each[0] * each[1] / waves, each[1]
            cos, sin = jnp.cos(phase), 1j * jnp.sin(phase)
            return (cos * fields[0] + sin / index * fields[1], index * sin * fields[0] + cos * fields[1]), None

        glass = jnp.ones(10, complex), jnp.full(10, 1.52, complex)
        (electric, magnetic), _ = jax.lax.scan(layer, glass, (thicknesses, np.tile([2.3, 1.38], 6)))
        return jnp.sum((jnp.abs((electric - magnetic) / (electric + magnetic)) ** 2 - wanted) ** 2)

    runs = _runs(misfit, np.full(12, 150.0), bounds=(0, 300), target=0, max_evals=50_000)
    return f"{np.exp(np.mean(np.log(runs.fun))):.4f}"


def _ball():
    starts = np.random.default_rng(FIRST_SEED).uniform(-1, 1, (16, 5))
    options = {"constraints": lambda x: np.sum(x**2) - 5, "target": -5 + 1e-7, "max_evals": 5000}
    return f"{np.mean([jfddfd.minimize(_HOSTED_SUM, start, **options).nfev for start in starts]):,.0f}"


def _rippled_valley():
    def fun(x):
        return ellipsoid(_turned(x)) + jnp.sum(jnp.sin(8 * _turned(x)) ** 2)

    return _cost(fun, np.zeros(10), 1e-4, bounds=(-5, 5), restarts=64)


def _kinked_schwefel():
    def fun(x):
        return schwefel(100 * x) + jnp.sum(jnp.abs(jnp.diff(x)))

    return _cost(fun, np.zeros(10), 1e-4, bounds=(-5, 5), restarts=64)


def _early_end():
    starts = np.random.default_rng(FIRST_SEED).uniform(-500, 500, (192, 10))
    runs = _runs(schwefel, starts[0], bounds=(-500, 500), starts=starts, restarts=len(starts), max_evals=None)
    return f"{np.mean(runs.success & (runs.fun > 1e-6)):.2f}"


def _until_the_end(fun, x0, **options):
    return lambda: f"{np.mean(_runs(fun, x0, **options).nfev):,.0f}"


def _narrow_basin():
    runs = _runs(two_basins, np.zeros(2), args=(np.array([-1.0, 1.5]), 30.0), bounds=(-5, 5), restarts=64)
    return f"{np.mean(runs.fun > 1e-6):.2f}"


def _hosted():
    starts = np.random.default_rng(FIRST_SEED).uniform(0, 2, (32, 6))
    fun = jfddfd.host_objective(problems.rosenbrock, vectorized=True)
    return _cost(fun, starts[0], 1e-8, starts=starts)


def _energy(name, has_jac, budget):
    def measure():
        landscape = clusters.TUNING[name]
        options = {"jac": jax.grad(landscape.energy) if has_jac else None, "max_evals": budget}
        results = [jfddfd.minimize(landscape.energy, landscape.start(seed), **options) for seed in range(16)]
        return f"{np.mean([result.fun for result in results]):.2f}"

    return measure


def _cut_short():
    funnel = jfddfd.host_objective(problems.funnel("rastrigin", 10))
    return f"{np.median(_runs(funnel, np.zeros(10), sigma=2.0, max_evals=700).fun):.1f}"


def _hole(x):
    return jnp.minimum(problems.sphere(x - 3), 4)


_HOSTED_SUM = jfddfd.host_objective(np.sum)
_HOSTED_BOWL = jfddfd.host_objective(problems.sphere, vectorized=True)

CLUSTER = "energy of 17 atoms after 50,000", _energy("Lennard-Jones 17", False, 50_000)
CHAIN = "energy of a toy protein after 2,000 with `jac`", _energy("chain", True, 2_000)
CUT_SHORT = "value of Rastrigin's function after 700, on the host", _cut_short
FUNNEL_END = (
    "evaluations until the end: fractal",
    _until_the_end(problems.funnel("fractal", 10), np.zeros(10), sigma=2.0, max_evals=None),
)
VALLEY = "evaluations: fitting a power law", _valley
SCALES = "evaluations: fitting a diode's curve", _scales
BALL = "evaluations: a slope within a ball, on the host, d = 5", _ball
RIPPLED_VALLEY = "evaluations: an ellipsoid with ripples", _rippled_valley
KINKED_SCHWEFEL = "evaluations: Schwefel's function with kinks", _kinked_schwefel
COATING = "misfit of an optical coating after 50,000", _coating
NETWORK = "loss of a network, from zeros, on minibatches", _network_from_zeros
CLASSIFIER = "errors of a classifier that learns from counts on minibatches", _classifier
SCHWEFEL = "evaluations: Schwefel's function", lambda: _cost(schwefel, np.zeros(10), 1e-6, bounds=(-500, 500))
HOLE = "evaluations: a hole in a plateau, d = 3", lambda: _cost(_hole, np.zeros(3), 1e-8, sigma=0.1)
EARLY_END = "share of false successes: Schwefel's function", _early_end
LOOSE = "evaluations until the end: Rosenbrock, tol 1e-3", _until_the_end(problems.rosenbrock, np.zeros(4), tol=1e-3)
LARGE_RESIDUALS = "evaluations: a fit with large residuals, on the host", _large_residuals
EVERYDAY = "median evaluations until the end: 32 everyday fits with no guess", _everyday
GUESSED = "median evaluations until the end: 32 everyday fits with a guess", lambda: _everyday(has_guess=True)
NARROW_BASIN = "share of runs that miss a narrow basin, d = 2", _narrow_basin
LONG_VALLEY = (
    "evaluations: Rosenbrock, d = 100",
    lambda: _cost(problems.rosenbrock, np.zeros(100), 1e-6, restarts=2, max_evals=400_000),
)
HOSTED = "evaluations: Rosenbrock on the host, d = 6", _hosted
VALLEY_END = "evaluations until the end: Rosenbrock, d = 2", _until_the_end(problems.rosenbrock, np.zeros(2))
BOWL_END = "evaluations until the end: a bowl on the host", _until_the_end(_HOSTED_BOWL, np.ones(10))
DISTANT = (
    "evaluations of one annealing: a distant bowl, d = 200",
    lambda: _cost(problems.sphere, np.full(200, 300.0), 1e-6, optimizer=_ALONE, restarts=4),
)
