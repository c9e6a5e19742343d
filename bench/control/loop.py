"""The closed loop, and two planners for it: ours and MPPI.

At each tick a planner improves the plan with at most `ROLLOUTS` rollouts. The first control is applied with a
disturbance, and the plan is shifted. A planner is a pair of functions, where `cost(plan)` is one rollout:

    init(plan, key) -> memory
    improve(plan, memory, cost, key) -> plan, memory
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jfddfd
from bench.control.tasks import DT

ROLLOUTS, TICKS = 256, 120


def episode(task, planner, seed):
    """The cost that the closed loop really pays."""
    init, improve = planner
    first, start, rest = jax.random.split(jax.random.key(seed), 3)

    def tick(carry, inputs):
        (state, plan, memory), (time, key) = carry, inputs
        search, disturbance = jax.random.split(key)

        def rollout(plan):
            def step(state, inputs):
                state = task.move(state, inputs[0])
                return state, task.cost(state, *inputs)

            return jax.lax.scan(step, state, (plan, time + DT * jnp.arange(len(plan))))[1].sum()

        plan, memory = improve(plan, memory, rollout, search)
        plan = jnp.clip(plan, -1, 1)
        state = task.move(state, plan[0] + 0.05 * jax.random.normal(disturbance, plan[0].shape))
        return (state, jnp.concatenate([plan[1:], 0 * plan[:1]]), memory), task.cost(state, plan[0], time)

    state, plan = jnp.asarray(task.start, float), jnp.zeros(task.plan_shape)
    state += 0.05 * jax.random.normal(start, state.shape)
    ticks = DT * jnp.arange(TICKS), jax.random.split(rest, TICKS)
    return jax.lax.scan(tick, (state, plan, init(plan, first)), ticks)[1].sum()


def mppi(sigma, temperature, correlation, iterations=4):
    """The temperature is relative to the costs' deviation, and neighbours in time have this correlation."""

    def improve(plan, memory, cost, key):
        times = np.arange(len(plan))
        colour = jnp.linalg.cholesky(correlation ** np.abs(times[:, None] - times))

        def step(plan, key):
            noise = colour @ jax.random.normal(key, (ROLLOUTS // iterations, *plan.shape)).at[0].set(0)
            tries = jnp.clip(plan + sigma * noise, -1, 1)
            costs = jax.vmap(cost)(tries)
            weights = jax.nn.softmax(-costs / (temperature * costs.std() + 1e-9))
            return jnp.tensordot(weights, tries, 1), None

        return jax.lax.scan(step, plan, jax.random.split(key, iterations))[0], memory

    return lambda plan, key: (), improve


GRID = list(itertools.product((0.03, 0.1, 0.3, 0.6), (0.003, 0.03, 0.2), (0.0, 0.6, 0.9)))


def tuned_mppi(task, seeds=range(100, 104)):
    """The best of the grid for this task, and every setting's mean cost."""
    run = jax.jit(jax.vmap(lambda setting, seed: episode(task, mppi(*setting), seed), (None, 0)))
    costs = np.array([run(setting, np.array(seeds)).mean() for setting in GRID])
    return GRID[np.nanargmin(costs)], costs


def tracker(num_samples=62):
    def init(plan, key):
        return optimizer(key).init(plan)

    def optimizer(key=0):
        return jfddfd.adaptive_fd_dfd(num_samples=num_samples, bounds=(-1.0, 1.0), track=True, key=key)

    def improve(plan, state, cost, key):
        def step(_, carry):
            updates, state = optimizer().update(None, carry[1], carry[0], value_fn=cost)
            return optax.apply_updates(carry[0], updates), state

        return jax.lax.fori_loop(0, ROLLOUTS // (num_samples + 1), step, (plan, state))

    return init, improve
