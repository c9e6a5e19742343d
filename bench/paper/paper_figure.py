"""All 27 settings of the paper's main figure: python -m bench.paper.paper_figure [figure.png]"""

import itertools
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
from matplotlib import pyplot

from bench.common import print_head, print_row, print_setup
from jfddfd import paper, problems


def squared_errors(settings):
    """A panel's three curves. They share one Halton sequence, so they run under one vmap."""
    first = settings[0]

    def curve(alpha, rho):
        opt = paper.algorithm_1(alpha, first.lam, rho, first.n, value_fn=problems.revised_rastrigin)

        def step(carry, _):
            x, state = carry
            updates, state = opt.update(None, state, x)
            x = optax.apply_updates(x, updates)
            return (x, state), x @ x

        x = jnp.asarray(paper.start_on_sphere(first.dim))
        return jax.lax.scan(step, (x, opt.init(x)), length=first.steps)[1]

    alphas, rhos = jnp.array([(setting.alpha, setting.rho) for setting in settings]).T
    return np.asarray(jax.jit(jax.vmap(curve))(alphas, rhos))


def main(file="paper_figure.png"):
    jax.config.update("jax_enable_x64", True)
    pyplot.style.use("tableau-colorblind10")
    print_setup()
    print_head("d", "steps", "log10 of the last squared error", "steps to 1e-10")
    figure, panels = pyplot.subplots(3, 3, figsize=(11, 8), layout="constrained")
    worst = 0.0
    for ax, (dim, group) in zip(panels.flat, itertools.groupby(paper.MAIN_FIGURE, lambda each: each.dim), strict=True):
        settings = list(group)
        errors = squared_errors(settings)
        last, reached = np.log10(errors[:, -1]), np.argmax(errors < 1e-10, axis=1) + 1
        print_row(dim, settings[0].steps, " ".join(f"{each:.1f}" for each in last), " ".join(map(str, reached)))
        worst = max(worst, errors[:, -1].max())
        for setting, curve, style in zip(settings, errors, ("-", "--", ":"), strict=True):
            ax.semilogy(curve, style, label=rf"$\alpha$ = {setting.alpha}, $\rho$ = {setting.rho}")
        ax.set(title=f"d = {dim}", xlabel="step", ylabel="squared error")
        ax.legend(loc="lower left", fontsize=8)
    figure.savefig(file, dpi=90)
    if not worst < 1e-20:
        sys.exit(f"A setting ended at a squared error of {worst:.1e}.")


if __name__ == "__main__":
    main(*sys.argv[1:])
