"""Noise that each evaluation has to itself: the true error at the answer, beside SPSA and CMA-ES.

    python -m bench.rugged.noisy circuit
    python -m bench.rugged.noisy coco

The circuit's energy is measured from 100 shots in each of two bases. COCO's noisy suite is scored by the share of the
21 targets from 1e2 to 1e-2 that the answer's noise-free value reaches.
"""

import argparse
import functools

import cma
import cocoex
import jax
import numpy as np
import pennylane as qml

import jfddfd
from bench.common import FIRST_SEED, print_head, print_row, print_setup
from bench.rugged.coco import least_value

QUBITS, LAYERS, SHOTS = 6, 4, 100
DIM, COCO_BUDGET, TARGETS = 10, 10_000, np.logspace(2, -2, 21)


def default(measure, start, budget, seed, sigma=None):
    return jfddfd.minimize(jfddfd.host_objective(measure), start, noisy=True, max_evals=budget, key=seed, sigma=sigma).x


def spsa(measure, start, budget, seed):
    """With Spall's exponents. Its first 25 pairs set the gain, for a first step of a tenth of a turn."""
    rng, x = np.random.default_rng(seed), start

    def slope(spacing):
        signs = rng.choice([-1.0, 1.0], len(x))
        return signs * (measure(x + spacing * signs) - measure(x - spacing * signs)) / (2 * spacing)

    gain = 0.2 * np.pi / np.mean([np.abs(slope(0.2)) for _ in range(25)])
    for step in range(1, budget // 2 - 24):
        x = x - gain / step**0.602 * slope(0.2 / step**0.101)
    return x


def cma_es(measure, start, budget, seed, sigma=0.5):
    """Its population grows with the budget, to average the noise."""
    options = {"seed": seed + 1, "verbose": -9, "popsize": max(12, budget // 200)}
    search = cma.CMAEvolutionStrategy(start, sigma, options)
    for _ in range(budget // search.popsize):
        points = search.ask()
        search.tell(points, list(map(measure, points)))
    return search.result.xfavorite


def ising_ring():
    """From the angles, the outcomes' chances in each basis. Also their energies, and that of the ground state."""
    wires = range(QUBITS)
    ring = [(wire, (wire + 1) % QUBITS) for wire in wires]

    @qml.qnode(qml.device("default.qubit", wires=QUBITS), interface="jax")
    def chances(angles, along_x):
        for layer in angles.reshape(LAYERS, QUBITS):
            for pair in ring:
                qml.CZ(pair)
            qml.AngleEmbedding(layer, wires, rotation="Y")
        for wire in wires if along_x else ():
            qml.Hadamard(wire)
        return qml.probs(wires)

    bonds = -qml.sum(*(qml.Z(one) @ qml.Z(other) for one, other in ring))
    along_x, along_z = (-qml.sum(*map(pauli, wires)) for pauli in (qml.X, qml.Z))
    energies = np.real([np.diag(qml.matrix(each, wires)) for each in (bonds, along_z)])
    ground = np.linalg.eigvalsh(qml.matrix(bonds + along_x, wires))[0]
    return jax.jit(lambda angles: jax.numpy.stack([chances(angles, False), chances(angles, True)])), energies, ground


def circuit(runs):
    chances, energies, ground = ising_ring()

    def error(solver, budget, seed):
        rng = np.random.default_rng(seed)

        def measure(angles):
            both = np.asarray(chances(angles))
            return np.sum(rng.multinomial(SHOTS, both / both.sum(axis=1, keepdims=True)) * energies) / SHOTS

        start = rng.uniform(-np.pi, np.pi, QUBITS * LAYERS)
        return np.sum(np.asarray(chances(solver(measure, start, budget, seed))) * energies) - ground

    print_head("evaluations", "jfddfd", "SPSA", "CMA-ES")
    for budget in (2_000, 20_000):
        seeds = range(FIRST_SEED, FIRST_SEED + runs)
        errors = [[error(solver, budget, seed) for seed in seeds] for solver in (default, spsa, cma_es)]
        print_row(f"{budget:,}", *(f"{np.median(each):.3f}" for each in errors))


def coco(runs):
    def share(solver, function, instance):
        suite = cocoex.Suite("bbob-noisy", f"instances: {instance}", f"dimensions: {DIM} function_indices: {function}")
        least = least_value(suite)
        answer = solver(suite[0], np.zeros(DIM), COCO_BUDGET, instance, sigma=2.0)
        # A problem keeps the least noise-free value that it has given.
        judge = suite[0]
        judge(answer)
        return np.mean(judge.best_observed_fvalue1 - least <= TARGETS)

    print_head("noise", "jfddfd", "CMA-ES")
    kinds = {"moderate": range(1, 7), "severe": range(7, 22), "severe, with many minima": range(22, 31)}
    for name, functions in kinds.items():
        cases = [(function, instance) for function in functions for instance in range(1, runs + 1)]
        print_row(name, *(f"{np.mean([share(solver, *case) for case in cases]):.2f}" for solver in (default, cma_es)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("task", choices=("circuit", "coco"))
    cocoex.log_level("warning")
    jax.config.update("jax_enable_x64", True)
    print_setup("cma", "coco-experiment", "pennylane")
    {"circuit": functools.partial(circuit, 10), "coco": functools.partial(coco, 2)}[parser.parse_args().task]()
