"""Families of fits with local minima. The defaults were tuned on those of `TUNING`, with seeds below 100."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

NOISE = 0.05


class Family(NamedTuple):
    """`model(p, x)`, and the bounds between which the true parameters are uniform."""

    model: Callable
    x: np.ndarray
    lower: list
    upper: list

    @property
    def bounds(self):
        return np.array(self.lower, float), np.array(self.upper, float)

    @property
    def middle(self):
        return np.mean(self.bounds, axis=0)

    def residuals(self, p, y):
        return self.model(p, self.x) - y

    def datasets(self, count, seed):
        """The true parameters and the data, with a row for each."""
        rng = np.random.default_rng(seed)
        truth = rng.uniform(self.lower, self.upper, (count, len(self.lower)))
        y = NOISE * rng.normal(size=(count, len(self.x)))
        y += jax.jit(jax.vmap(lambda p: self.model(p, self.x)))(truth)
        return truth, np.asarray(y)

    def solved(self, found, truth, y):
        """Whether each fit is at least as good as the parameters that made its data."""
        sums = jax.jit(jax.vmap(lambda p, y: jnp.sum(self.residuals(p, y) ** 2)))
        return np.asarray(sums(found, y) <= sums(truth, y))


def gaussian(p, x):
    return p[0] * jnp.exp(-(((x - p[1]) / p[2]) ** 2))


def lorentzian(p, x):
    return p[0] / (1 + ((x - p[1]) / p[2]) ** 2)


def step(p, x):
    return p[0] * jnp.tanh((x - p[1]) / p[2])


def sine(p, x):
    return p[0] * jnp.sin(p[1] * x + p[2])


def summed(shape, count, lower, upper, points):
    """Several terms of one shape, on a slope."""

    def model(p, x):
        return sum(shape(p[3 * index : 3 * index + 3], x) for index in range(count)) + p[-1] * x

    return Family(model, np.linspace(0, 10, points), lower * count + [-0.1], upper * count + [0.1])


def oscillation(p, x):
    return p[0] * jnp.exp(-p[1] * x) * jnp.cos(p[2] * x + p[3]) + p[4]


def chirp(p, x):
    return p[0] * jnp.sin(p[1] * x + p[2] * x**2 + p[3])


def decay(p, x):
    return p[0] * jnp.exp(-p[1] * x) + p[2]


PEAK = [0.5, 0.5, 0.08], [3, 9.5, 0.4]
REPORTED = {
    "two peaks": summed(gaussian, 2, *PEAK, 160),
    "oscillations": Family(oscillation, np.linspace(0, 10, 100), [0.5, 0, 0.5, -np.pi, -1], [3, 0.3, 25, np.pi, 1]),
    "five peaks": summed(gaussian, 5, *PEAK, 300),
    "three sines": summed(sine, 3, [0.5, 0.5, -np.pi], [3, 20, np.pi], 150),
}
TUNING = {
    "three lines": summed(lorentzian, 3, [0.5, 0.5, 0.05], [3, 9.5, 0.3], 200),
    "two sines": summed(sine, 2, [0.5, 0.5, -np.pi], [3, 20, np.pi], 120),
    "three steps": summed(step, 3, [-2, 0.5, 0.05], [2, 9.5, 0.5], 120),
    "chirp": Family(chirp, np.linspace(0, 10, 150), [0.5, 0.5, 0, -np.pi], [3, 10, 0.8, np.pi]),
    "decay": Family(decay, np.linspace(0, 10, 100), [0.5, 0.1, -1], [3, 2, 1]),
}
