"""64 restarts with gradients, beside `optax.lbfgs` under `vmap`: the warm seconds until all have ended.

    python -m bench.speed.descents

Each restart ends at a value of 1e-8, or after 2,000 evaluations or iterations.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jfddfd
from bench.common import FIRST_SEED, print_head, print_row, print_setup, warm_seconds
from jfddfd.problems import rosenbrock

RESTARTS, TARGET, LIMIT = 64, 1e-8, 2000


def lbfgs(start):
    opt, value_and_grad = optax.lbfgs(), optax.value_and_grad_from_state(rosenbrock)

    def step(carry):
        x, state, evaluations = carry
        value, grad = value_and_grad(x, state=state)
        updates, state = opt.update(grad, state, x, value=value, grad=grad, value_fn=rosenbrock)
        return x + updates, state, evaluations + optax.tree.get(state, "num_linesearch_steps")

    def goes_on(carry):
        count, value, grad = (optax.tree.get(carry[1], name) for name in ("count", "value", "grad"))
        return (count == 0) | ((value > TARGET) & (jnp.linalg.norm(grad) > 1e-6) & (count < LIMIT))

    x, _, evaluations = jax.lax.while_loop(goes_on, step, (start, opt.init(start), 1))
    return rosenbrock(x), evaluations


def default(starts):
    options = {"jac": jax.grad(rosenbrock), "target": TARGET, "max_evals": LIMIT}
    restarts = jfddfd.minimize(rosenbrock, starts[0], starts=starts, **options).restarts
    return restarts.fun, restarts.nfev


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print_setup("optax")
    print_head("Rosenbrock", "solver", "solved", "median evaluations", "seconds")
    for dim in (10, 50):
        starts = np.random.default_rng(FIRST_SEED).uniform(-2, 2, (RESTARTS, dim))
        solvers = {"jfddfd": jax.jit(default), "optax.lbfgs": jax.jit(jax.vmap(lbfgs))}
        runs = {name: functools.partial(solver, starts) for name, solver in solvers.items()}
        for name, seconds in warm_seconds(runs, repeats=3).items():
            values, evaluations = runs[name]()
            solved = f"{np.mean(values <= TARGET):.2f}"
            print_row(f"d = {dim}", name, solved, f"{np.median(evaluations):.0f}", f"{seconds:.3f}")
