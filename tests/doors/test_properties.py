"""Invariances, on inputs that Hypothesis draws. The inputs are traced, so each test compiles once."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import FD_DFD, OPTIMIZERS, train

import jfddfd

pytestmark = pytest.mark.slow

DIM, STEPS = 6, 4
seeded = settings(max_examples=20, deadline=None, derandomize=True, database=None)
vectors = st.lists(st.floats(-3, 3), min_size=DIM, max_size=DIM).map(np.array)
seeds = st.integers(0, 2**31 - 1)
every_optimizer = pytest.mark.parametrize("name", OPTIMIZERS)


def rugged(x):
    return jfddfd.problems.revised_rastrigin(x - 0.3) + jnp.sum(jnp.maximum(x, 0))


@functools.partial(jax.jit, static_argnames=("name", "batch_size", "cuts"))
def run(name, x, key, scale=1.0, level=0.0, shift=np.zeros(DIM), batch_size=None, cuts=()):  # noqa: B008
    opt = OPTIMIZERS[name](key=key, batch_size=batch_size)
    leaves, _ = train(
        opt, lambda leaves: scale * (rugged(jnp.concatenate(leaves) - shift) + level), jnp.split(x, cuts), STEPS
    )
    return jnp.concatenate(leaves)


@every_optimizer
@seeded
@given(x=vectors, key=seeds, exponent=st.floats(-100, 100), level=st.floats(-1e3, 1e3), shift=vectors)
def test_shifting_or_scaling_the_values_changes_nothing_and_the_result_moves_with_the_problem(
    name, x, key, exponent, level, shift
):
    with jax.enable_x64(True):
        plain = run(name, x, key, 1.0, 0.0, 0 * shift)
        chex.assert_trees_all_close(run(name, x, key, 10.0**exponent, level, 0 * shift), plain, rtol=0, atol=1e-6)
        chex.assert_trees_all_close(run(name, x + shift, key, 1.0, 0.0, shift), plain + shift, rtol=0, atol=1e-6)


@every_optimizer
@seeded
@given(x=vectors, key=seeds, options=st.sampled_from([{"cuts": (1, 1, 4)}, {"batch_size": 1}, {"batch_size": 4}]))
def test_leaves_and_batch_size_change_nothing(name, x, key, options):
    with jax.enable_x64(True):
        chex.assert_trees_all_close(run(name, x, key, **options), run(name, x, key, 1.0, 0.0, 0 * x), rtol=0, atol=1e-8)


@pytest.mark.parametrize("name", ["fd_dfd", "adaptive_fd_dfd"])
def test_batch_size_changes_nothing_where_directions_are_drawn_again(name, x64):
    x = np.linspace(-1, 1, 3000)
    chex.assert_trees_all_close(run(name, x, 0, shift=0.0, batch_size=3), run(name, x, 0, shift=0.0), rtol=0, atol=1e-8)


BOUNDED = {name: make(bounds=(-3, 3)) for name, make in OPTIMIZERS.items()}


@every_optimizer
@seeded
@given(x=vectors)
def test_ask_and_tell_equal_update(name, x):
    with jax.enable_x64(True):
        told = x, BOUNDED[name].init(x)
        for _ in range(STEPS):
            told = told_step(name, *told)
        chex.assert_trees_all_close(told, bounded_run(name, x), atol=1e-6, rtol=1e-6)


@functools.partial(jax.jit, static_argnums=0)
def told_step(name, x, state):
    return jfddfd.tell(BOUNDED[name], state, x, jax.vmap(rugged)(jfddfd.ask(BOUNDED[name], state, x)))


@functools.partial(jax.jit, static_argnums=0)
def bounded_run(name, x):
    return train(BOUNDED[name], rugged, x, STEPS)


POINTS = []
RECORDED = jfddfd.host_objective(lambda x: POINTS.append(x) or np.sum(np.sin(3 * x) + x**2))


@pytest.mark.parametrize("optimizer", [None, FD_DFD], ids=["default", "fd_dfd"])
@seeded
@given(x=vectors, below=vectors, above=vectors, key=seeds, budget=st.integers(1, 400))
def test_bounds_and_budgets_hold_and_fun_is_the_value_at_x(optimizer, x, below, above, key, budget):
    # XLA reads subnormal numbers as 0.
    x, below, above = np.round([x, below, above], 100)
    lower, upper = x - np.abs(below), x + np.abs(above)
    POINTS.clear()
    result = jfddfd.minimize(RECORDED, x, optimizer=optimizer, bounds=(lower, upper), max_evals=budget, key=key)
    assert result.nfev == len(POINTS) <= budget
    assert np.all((lower <= np.array(POINTS)) & (np.array(POINTS) <= upper))
    assert result.fun == pytest.approx(RECORDED(result.x), abs=1e-12)
    assert result.fun <= RECORDED(x)
