"""Everyday calls of `curve_fit`, with no bounds: a NumPy model, noisy data, and a rough first guess or none.

    python -m bench.fitting.everyday

Solved means a sum of squares within 1% of that of SciPy started at the truth.
"""

import argparse
import functools
import itertools
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.optimize
from numpy import exp, linspace, log, pi, sin

import jfddfd
from bench.common import FIRST_SEED, print_head, print_row, print_setup


class Task(NamedTuple):
    """`noise` is a share of the data's range, or of each value if it is negative."""

    model: Callable
    x: np.ndarray
    truth: tuple
    guess: tuple
    noise: float = 0.02

    def data(self, seed):
        clean = self.model(self.x, *self.truth)
        sizes = self.noise * (clean if self.noise < 0 else np.ptp(clean))
        return clean + sizes * np.random.default_rng(seed).normal(size=clean.shape)


def gaussian(x, size, place, width, level):
    return size * exp(-(((x - place) / width) ** 2) / 2) + level


def lorentzian(x, size, place, width, level):
    return size / (1 + ((x - place) / width) ** 2) + level


def doublet(x, size, place, width, other_size, other_place, level):
    return gaussian(x, size, place, width, level) + gaussian(x, other_size, other_place, width, 0)


def spot(xy, size, x, y, width):
    return size * exp(-((xy[0] - x) ** 2 + (xy[1] - y) ** 2) / (2 * width**2))


def decay(x, size, rate, level):
    return size * exp(-rate * x) + level


def lifetime(x, size, time, level):
    return size * exp(-x / time) + level


def two_decays(x, size, rate, other_size, other_rate):
    return size * exp(-rate * x) + other_size * exp(-other_rate * x)


def logistic(x, size, rate, place):
    return size / (1 + exp(-rate * (x - place)))


def dose_response(x, low, high, half, slope):
    return low + (high - low) / (1 + (half / x) ** slope)


def wave(x, size, frequency, phase, level):
    return size * sin(2 * pi * frequency * x + phase) + level


def ringing(x, size, time, frequency, phase):
    return size * exp(-x / time) * np.cos(frequency * x + phase)


def activated(x, factor, energy):
    return factor * exp(-energy / (8.617e-5 * x))


def diode(x, current, ideality):
    return current * (exp(x / (0.02585 * ideality)) - 1)


def power_law(x, factor, power):
    return factor * x**power


def hinge(x, place, level, slope):
    return level + slope * np.maximum(x - place, 0)


def edge(x, size, place, width, level):
    return size * np.tanh((x - place) / width) + level


def pulse(x, start, end, size):
    return size * ((x > start) & (x < end))


def saturation(x, size, half):
    return size * x / (half + x)


def gompertz(x, size, shift, rate):
    return size * exp(-shift * exp(-rate * x))


def viscosity(x, factor, energy, limit):
    return factor * exp(energy / (x - limit))


def stretched(x, size, time, power):
    return size * exp(-((x / time) ** power))


def log_normal(x, size, median, width):
    return size / x * exp(-(log(x / median) ** 2) / (2 * width**2))


def low_pass(x, gain, resonance, quality):
    return gain / np.sqrt((1 - (x / resonance) ** 2) ** 2 + (x / (resonance * quality)) ** 2)


def black_body(x, factor, temperature):
    return factor * x**3 / (exp(4.799e-11 * x / temperature) - 1)


NOW = 1.7e9
PIXELS = np.indices((20, 24), float).reshape(2, -1)
SHUFFLED = np.random.default_rng(0).uniform(0, 30, 120)

TUNING = {
    "a line in a spectrum": Task(gaussian, linspace(400, 700, 200), (900, 486, 3, 50), (500, 550, 5, 0)),
    "Unix times": Task(gaussian, NOW + linspace(0, 9e4, 150), (7, NOW + 7e4, 2e3, 1), (5, NOW + 3e4, 3e3, 0)),
    "a cavity": Task(lorentzian, linspace(5.1e9, 5.12e9, 300), (-0.4, 5.104e9, 1e5, 1), (-0.5, 5.11e9, 2e5, 1)),
    "a spot": Task(spot, PIXELS, (200, 14, 5, 1.5), (100, 10, 12, 2)),
    "a decay": Task(decay, linspace(0, 900, 40), (3e3, 5e-3, 200), (1e3, 1e-2, 0)),
    "growth": Task(decay, linspace(10, 70, 8), (0.01, -0.06, 0.02), (1, 1e-5, 1), 0.005),
    "nanoseconds": Task(lifetime, linspace(0, 5e-8, 100), (2e-3, 8e-9, 1e-4), (1e-3, 1e-8, 0)),
    "two decays": Task(two_decays, linspace(0, 24, 60), (8, 1.5, 2, 0.1), (5, 1, 1, 0.5), 0.005),
    "a population": Task(logistic, linspace(1900, 2020, 25), (3e8, 0.05, 1965), (2e8, 0.1, 1950)),
    "a wave": Task(wave, linspace(0, 2, 200), (1.5, 11.3, 0.7, 3), (1, 10, 0, 3), 0.05),
    "an activation": Task(activated, linspace(300, 420, 15), (2e12, 0.9), (1e8, 0.5), -0.03),
    "a diode": Task(diode, linspace(0.3, 0.7, 25), (1e-11, 1.4), (1e-9, 2), -0.02),
    "a hinge": Task(hinge, linspace(100, 300, 80), (240, 5, 0.3), (200, 0, 1)),
    "a pulse": Task(pulse, linspace(0, 500, 250), (120, 310, 4), (200, 300, 1)),
    "an enzyme": Task(saturation, np.geomspace(1e-6, 1e-3, 9), (4e-8, 5e-5), (1e-7, 1e-4)),
    "a glass": Task(viscosity, linspace(250, 400, 20), (2e-4, 900, 170), (1e-3, 500, 150), -0.01),
}
REPORTED = {
    "a doublet": Task(doublet, linspace(585, 593, 240), (9, 589, 0.1, 5, 589.6, 1), (5, 588, 0.2, 5, 590, 0)),
    "a dip in a scan": Task(lorentzian, linspace(2.8e3, 2.95e3, 150), (-30, 2841, 2, 900), (-20, 2875, 3, 900)),
    "a slow cooling": Task(lifetime, linspace(0, 7200, 30), (65, 1900, 21), (50, 1000, 20)),
    "a dose": Task(dose_response, np.geomspace(1e-10, 1e-5, 16), (4, 98, 3e-8, 1.2), (0, 100, 1e-7, 1)),
    "ringing": Task(ringing, linspace(0, 2e-3, 300), (0.4, 7e-4, 3.1e4, 1), (0.5, 1e-3, 2e4, 0)),
    "unsorted times": Task(wave, SHUFFLED, (2, 0.37, 1, 10), (1, 0.2, 0, 10), 0.05),
    "a power law": Task(power_law, np.geomspace(1e3, 1e6, 20), (3e-9, 2.4), (1e-6, 2), -0.03),
    "an edge": Task(edge, linspace(8950, 9050, 120), (0.6, 8979, 1.5, 0.7), (1, 9000, 3, 1)),
    "a tumour": Task(gompertz, linspace(0, 60, 14), (2400, 6, 0.08), (2000, 5, 0.1)),
    "a relaxation": Task(stretched, np.geomspace(1e-5, 1e-1, 50), (0.9, 2e-3, 0.6), (1, 1e-2, 1)),
    "grain sizes": Task(log_normal, linspace(5, 400, 70), (3e4, 80, 0.35), (1e4, 150, 0.5)),
    "a filter": Task(low_pass, np.geomspace(1e2, 1e6, 90), (2, 1.6e4, 6), (1, 1e4, 2), -0.02),
    "the sky": Task(black_body, linspace(6e10, 6e11, 43), (1.5e-50, 2.725), (1e-49, 5), 0.005),
    "a narrow spot": Task(spot, PIXELS, (40, 3, 19, 1), (30, 10, 12, 2)),
}


def outcome(fit, task, guess, seed):
    """Whether it has the best fit, whether it misses that without a word, whether it warns, and the model's calls."""
    y, calls = task.data(seed), []

    def counted(x, *parameters):
        calls.append(None)
        return task.model(x, *parameters)

    def squares(parameters):
        return np.sum((task.model(task.x, *parameters) - y) ** 2)

    with warnings.catch_warnings(record=True) as caught, np.errstate(all="ignore"):
        warnings.simplefilter("always")
        try:
            found = squares(fit(counted, task.x, y, guess)[0])
        except RuntimeError:
            return False, False, False, len(calls)
        has_warned = bool(caught)
        least = min(squares(scipy.optimize.curve_fit(task.model, task.x, y, task.truth)[0]), squares(task.truth))
    is_best = found < 1.01 * least
    return is_best, not (is_best or has_warned), is_best and has_warned, len(calls)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tuning", action="store_true", help="the tasks that the search was tuned on")
    parser.add_argument("--runs", type=int, default=4)
    options = parser.parse_args()
    print_setup("scipy")
    print_head("share solved (median calls)", "jfddfd, a guess", "SciPy, a guess", "jfddfd, none", "SciPy, none")
    table = []
    for name, task in (TUNING if options.tuning else REPORTED).items():
        cells = [[], [], [], []]
        for seed in range(FIRST_SEED, FIRST_SEED + options.runs):
            fits = functools.partial(jfddfd.curve_fit, key=seed), scipy.optimize.curve_fit
            pairs = itertools.product((task.guess, np.ones(len(task.guess))), fits)
            for cell, (guess, fit) in zip(cells, pairs, strict=True):
                cell.append(outcome(fit, task, guess, seed))
        table.append(cells := np.array(cells, float))
        print_row(name, *(f"{cell[:, 0].mean():.2f} ({np.median(cell[:, 3]):,.0f})" for cell in cells))
    for column, name in enumerate(["solved", "missed without a word", "solved, with a warning"]):
        print_row(name, *(f"{share:.2f}" for share in np.mean(table, axis=(0, 2))[:, column]))
    print_row("median calls", *(f"{count:,.0f}" for count in np.median(table, axis=(0, 2))[:, 3]))


if __name__ == "__main__":
    main()
