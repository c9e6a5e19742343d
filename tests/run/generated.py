"""Seeded problems with known answers, in any units. All of one dimension and dtype share one compiled objective."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

BOUNDED_BELOW = ("bowl", "valley", "curved valley", "kinks", "quartic", "saturating")
BOTTOMLESS = ("slope", "trough", "logarithm")
KINDS = BOUNDED_BELOW + BOTTOMLESS


class Problem(NamedTuple):
    """The arguments of `objective`. Its least value is `offset`, at `center`, unless it has none."""

    kind: int
    center: np.ndarray
    units: np.ndarray
    matrix: np.ndarray
    height: float
    offset: float


def objective(x, problem, xp=jnp):
    y = (x - problem.center) / problem.units
    z = xp.sum(problem.matrix * y[None], axis=1)
    values = [
        xp.sum(y**2),
        xp.sum(z**2),
        xp.sum(100 * (y[1:] - y[:-1] ** 2 - 2 * y[:-1]) ** 2 + y[:-1] ** 2),
        xp.sum(xp.abs(z)),
        xp.sum(y**4),
        xp.sum(xp.log1p(y**2)),
        xp.sum(y),
        z[0] + xp.sum(z[1:] ** 2),
        xp.sum(y[1:] ** 2) - xp.log1p(xp.abs(y[0])),
    ]
    return problem.offset + problem.height * xp.stack(values)[problem.kind]


def draw(seed, dim, dtype):
    """A problem, and a start a few of its units from the center."""
    random = np.random.default_rng(seed)
    kind = seed % len(KINDS)
    digits = np.finfo(dtype).precision
    units = 10.0 ** random.uniform(-8, 8, dim if random.random() < 0.4 else 1) * np.ones(dim)
    center = units * random.normal(size=dim) * 10.0 ** random.choice([0, 0, digits // 3])
    most_steepness = {"valley": digits / 2, "kinks": 1, "trough": 1}.get(KINDS[kind], 0)
    rotation = np.linalg.qr(random.normal(size=(dim, dim)))[0]
    matrix = np.logspace(0, random.uniform(0.5, 1) * most_steepness, dim)[:, None] * rotation
    height = 10.0 ** random.uniform(-8, 8)
    offset = height * random.choice([0, 1, -100, 100])
    start = center + units * random.uniform(-3, 3, dim)
    center, units, matrix, height, offset, start = (
        np.asarray(each, dtype) for each in (center, units, matrix, height, offset, start)
    )
    return Problem(np.int32(kind), center, units, matrix, height, offset), start


def box(problem, start):
    """Bounds around the start and the center. One of them passes through the center."""
    lower, upper = np.minimum(start, problem.center), np.maximum(start, problem.center)
    margin = problem.units * (np.arange(len(start)) > 0)
    return (lower - margin).astype(start.dtype), (upper + margin).astype(start.dtype)


def excess(problem, x):
    """How far the value at x lies above the least, as a multiple of what the dtype can be expected to resolve."""
    eps = np.finfo(x.dtype).eps
    wide = problem._replace(
        offset=0.0, height=1.0, **{name: np.float64(getattr(problem, name)) for name in ("center", "units", "matrix")}
    )
    blurred = objective(wide.center + 100 * eps * (np.abs(wide.center) + wide.units), wide, np)
    allowed = blurred + max(1000 * eps, 1e-8) * (1 + abs(problem.offset / problem.height))
    return objective(np.float64(x), wide, np) / allowed
