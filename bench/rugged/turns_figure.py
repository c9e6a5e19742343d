"""Draws docs/turns.png: whose turn each step of the default optimizer is, on one funnel and among many basins.

python -m bench.rugged.turns_figure
"""

import pathlib

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import jfddfd
from bench.common import FIRST_SEED
from bench.rugged.cases import schwefel
from jfddfd._solvers.portfolio.choice import self_tuning_solver
from jfddfd._solvers.protocol import Traits
from jfddfd._space.layout import Layout

DIM, FLOOR = 10, 1e-8
COLORS = {"annealing": "C0", "descent": "C1", "evolution": "C3", "hopping": "C2"}


def trace(fun, sigma, bounds, steps):
    """For each step, the search whose turn it is and its least value."""
    opt = jfddfd.adaptive_fd_dfd(sigma, key=FIRST_SEED, value_fn=fun, bounds=bounds, attempts=True)

    def step(carry, _):
        x, old = carry
        updates, state = opt.update(None, old, x)
        return (optax.apply_updates(x, updates), state), (optax.tree.get(old, "turn"), state.least_value)

    x = jnp.zeros(DIM)
    turns, values = jax.lax.scan(step, (x, opt.init(x)), length=steps)[1]
    portfolio = self_tuning_solver(None, "auto", "mirrored", rank=1, attempts=True, traits=Traits(Layout.of(x)))
    return np.array(list(portfolio.searches))[np.asarray(turns)], np.asarray(values)


def draw(ax, title, turns, values):
    last = np.argmax(values <= FLOOR) if values.min() <= FLOOR else len(values) - 1
    turns, values = turns[: last + 1], np.maximum(values[: last + 1], FLOOR)
    evaluations = (2 * DIM + 1) * np.arange(1, len(values) + 1)
    ax.plot(evaluations, np.minimum.accumulate(values), color="black", linewidth=0.8, label="best so far")
    for name, color in COLORS.items():
        ax.plot(evaluations[turns == name], values[turns == name], ".", markersize=3, color=color, label=name)
    ax.set(title=title, xlabel="evaluations", yscale="log")
    ax.locator_params(axis="x", nbins=5)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    plt.style.use("tableau-colorblind10")
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
    draw(left, "one lopsided funnel", *trace(jfddfd.problems.funnel("lopsided", DIM, FIRST_SEED), 2.0, None, 2000))
    draw(right, "many basins: Schwefel's function", *trace(schwefel, 250.0, (-500, 500), 3000))
    left.set(ylabel="least value of the step")
    right.legend(loc="lower left", markerscale=3)
    figure.savefig(pathlib.Path(__file__).parents[2] / "docs" / "turns.png", dpi=90)
