"""evosax's strategies as one compiled sweep over restarts, on the sphere."""

import jax
import jax.numpy as jnp
from evosax import algorithms


@jax.named_scope("objective")  # So that it can be found in a compiled program.
def sphere(x):
    return jnp.sum(x**2, axis=-1)


def evosax_sweep(name, samples, dim, steps):
    """From a key for each restart, their last means."""
    strategy = getattr(algorithms, name)(population_size=samples, solution=jnp.zeros(dim))
    params = strategy.default_params

    def generation(state, key):
        asking, telling = jax.random.split(key)
        points, state = strategy.ask(asking, state, params)
        return strategy.tell(telling, points, sphere(points), state, params)[0], None

    def run(key):
        return jax.lax.scan(generation, strategy.init(key, jnp.ones(dim), params), jax.random.split(key, steps))[0].mean

    return jax.jit(jax.vmap(run))
