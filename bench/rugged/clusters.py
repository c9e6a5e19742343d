"""Smooth energies with very many basins: the share of runs won against SciPy's basin hopping.

    python -m bench.rugged.clusters [NAME ...]

Both sides get 50,000 values, or 12,500 values with their gradient. Hopping was tuned on `TUNING`, and on other seeds.
"""

import argparse
import contextlib
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jfddfd
from bench.common import FIRST_SEED, cached, print_head, print_row, print_setup

BUDGETS = {False: 50_000, True: 12_500}


class Landscape(NamedTuple):
    energy: Callable
    start: Callable  # From a seed.


def square_distances(points):
    first, second = np.triu_indices(len(points), 1)
    return jnp.sum((points[first] - points[second]) ** 2, axis=1)


def uniform(dim, reach):
    return lambda seed: np.random.default_rng(seed).uniform(-reach, reach, dim)


def lennard_jones(atoms):
    """From a gas in which some of them overlap."""

    def energy(x):
        attraction = square_distances(x.reshape(-1, 3)) ** -3
        return 4 * jnp.sum(attraction**2 - attraction)

    return Landscape(energy, uniform(3 * atoms, atoms ** (1 / 3) / 2))


def morse(atoms, stiffness=6):
    def energy(x):
        decay = jnp.exp(stiffness * (1 - jnp.sqrt(square_distances(x.reshape(-1, 3)))))
        return jnp.sum(decay * (decay - 2))

    return Landscape(energy, uniform(3 * atoms, atoms ** (1 / 3) / 2))


def charges(count):
    """Of three sizes, on a sphere, by their angles."""
    sizes = 1.0 + np.arange(count) % 3
    products = np.outer(sizes, sizes)[np.triu_indices(count, 1)]

    def energy(x):
        up, around = x.reshape(2, -1)
        points = jnp.stack([jnp.sin(up) * jnp.cos(around), jnp.sin(up) * jnp.sin(around), jnp.cos(up)], axis=1)
        return jnp.sum(products * square_distances(points) ** -0.5)

    return Landscape(energy, uniform(2 * count, np.pi))


def chain(beads):
    """A toy protein in a plane, by the bends between its beads. Every third of them is repelled."""
    first, second = np.triu_indices(beads, 2)
    pull = np.where((first % 3 == 0) | (second % 3 == 0), -0.5, 1.0)

    def energy(bends):
        headings = jnp.cumsum(jnp.append(0.0, bends))
        places = jnp.cumsum(jnp.vstack([jnp.zeros(2), jnp.stack([jnp.cos(headings), jnp.sin(headings)], 1)]), 0)
        attraction = jnp.sum((places[first] - places[second]) ** 2, axis=1) ** -3
        return jnp.sum(1 - jnp.cos(bends)) / 4 + 4 * jnp.sum(attraction**2 - pull * attraction)

    return Landscape(energy, uniform(beads - 2, 1.0))


def spin_glass(spins):
    """Of angles in a plane."""
    couplings = np.triu(np.random.default_rng(0).normal(size=(spins, spins)), 1)
    couplings *= np.random.default_rng(1).random((spins, spins)) < 6 / spins

    def energy(x):
        return jnp.cos(x) @ couplings @ jnp.cos(x) + jnp.sin(x) @ couplings @ jnp.sin(x)

    return Landscape(energy, uniform(spins, np.pi))


REPORTED = {f"Lennard-Jones {atoms}": lennard_jones(atoms) for atoms in (13, 19, 26)}
TUNING = {
    "Lennard-Jones 17": lennard_jones(17),
    "Lennard-Jones 29": lennard_jones(29),
    "Morse 15": morse(15),
    "charges": charges(20),
    "chain": chain(21),
    "spin glass": spin_glass(60),
}


class Spent(Exception):
    pass


def basin_hopping(landscape, seed, has_jac):
    """The least energy that it sees, with its default step and temperature. Its differences are forward ones."""
    both, many = jax.jit(jax.value_and_grad(landscape.energy)), jax.jit(jax.vmap(landscape.energy))
    left, least = BUDGETS[has_jac], np.inf

    def value_and_slope(x):
        nonlocal left, least
        if has_jac:
            (value, slope), price = both(x), 1
        else:
            values = np.asarray(many(np.vstack([x, x + 1e-7 * np.eye(len(x))])))
            value, slope, price = values[0], (values[1:] - values[0]) / 1e-7, len(values)
        left, least = left - price, np.fmin(least, float(value))
        if left <= 0:
            raise Spent
        return float(value), np.asarray(slope)

    local = {"method": "L-BFGS-B", "jac": True, "options": {"ftol": 1e-7}}
    with contextlib.suppress(Spent):
        scipy.optimize.basinhopping(value_and_slope, landscape.start(seed), 10**6, minimizer_kwargs=local, rng=seed)
    return least


def default(landscape, seed, has_jac):
    jac = jax.grad(landscape.energy) if has_jac else None
    return float(jfddfd.minimize(landscape.energy, landscape.start(seed), jac=jac, max_evals=BUDGETS[has_jac]).fun)


def share_won(ours, theirs):
    """Of all pairs of runs. Energies within 1e-3 count half."""
    lead = np.asarray(theirs) - np.asarray(ours)[:, None]
    return float(np.mean(np.where(np.abs(lead) < 1e-3, 0.5, lead > 0)))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=REPORTED, help=f"of {', '.join(REPORTED | TUNING)}")
    parser.add_argument("--runs", type=int, default=12)
    parser.add_argument("--cache", help="a file that keeps the peer's runs between calls")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    seeds, shares = range(FIRST_SEED, FIRST_SEED + options.runs), {False: [], True: []}

    def cells(name, has_jac):
        landscape = (REPORTED | TUNING)[name]
        ours = [default(landscape, seed, has_jac) for seed in seeds]
        theirs = [
            cached(options.cache, (name, seed, has_jac), basin_hopping, landscape, seed, has_jac) for seed in seeds
        ]
        shares[has_jac].append(share_won(ours, theirs))
        return f"{np.median(ours):.2f}", f"{np.median(theirs):.2f} ({shares[has_jac][-1]:.2f})"

    print_setup("scipy")
    print_head("median energy (share won)", "jfddfd", "basin hopping", "jfddfd with `jac`", "basin hopping with it")
    for name in options.names:
        print_row(name, *cells(name, False), *cells(name, True))
    print_row("share won", "", f"{np.mean(shares[False]):.2f}", "", f"{np.mean(shares[True]):.2f}")


if __name__ == "__main__":
    main()
