"""The stepwise loop agrees with the fused one, compiles only what is new, and calls Python plainly."""

import inspect
import threading

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import Recorded

import jfddfd
from jfddfd import host_objective, minimize

X = np.zeros(3, np.float32)


def schwefel(x):
    return jnp.sum(418.9829 - x * jnp.sin(jnp.sqrt(jnp.abs(x))))


def noisy(x, key):
    return jnp.sum((x - 1) ** 2) + jax.random.normal(key, dtype=x.dtype)


RUNS = {
    "basins": {"fun": schwefel, "bounds": (-500, 500), "restarts": 3},
    "constrained": {"fun": lambda x: jnp.sum((x - 1) ** 2), "constraints": lambda x: x[0] - 0.5},
    "noisy": {"fun": noisy, "sigma": 1.0},
}


@pytest.mark.slow
@pytest.mark.parametrize(("name", "stretches", "searches"), [("basins", 80, 3), ("constrained", 1, 1), ("noisy", 4, 1)])
def test_the_two_loops_agree(x64, name, stretches, searches, compilations):
    """A run is chaotic, so both loops take each stretch of a few steps from one state. A mesh gets the fused one."""
    run, state, turns = {"x0": np.zeros(3), "max_steps": 3, **RUNS[name]}, None, set()
    minimize(**run)
    assert "jit(advance)" not in compilations
    agreed = []
    for _ in range(stretches):
        stepwise, fused = (minimize(**run, state=state, mesh=mesh) for mesh in (None, jax.devices()[:1]))
        state = stepwise.state
        turns |= set(np.ravel(optax.tree.get(state.opt_state, "turn", default=0)).tolist())
        for field in ("nit", "nfev", "status"):
            np.testing.assert_array_equal(getattr(stepwise.restarts, field), getattr(fused.restarts, field))
        np.testing.assert_allclose(stepwise.restarts.fun, fused.restarts.fun, rtol=1e-6, atol=1e-9)
        agreed.append(np.isclose(state.x, fused.state.x, atol=1e-4).all(axis=1))
    assert "jit(advance)" in compilations and len(turns) >= searches
    # At the bottom of a basin, rounding may decide at which step a descent ends.
    assert np.mean(agreed) > 0.97


@pytest.mark.slow
def test_a_host_objective_takes_the_steps_of_a_chain_of_two_as_jax_does(x64):
    def fun(p):
        return ((p["a"] - 1) ** 2).sum() + ((p["b"] + 1) ** 2).sum()

    def half(name):
        return jfddfd.fd_dfd(mask={"a": name == "a", "b": name == "b"}, num_samples=6)

    def update(updates, state, params):
        both = [half(name).update(updates, own, params) for name, own in zip("ab", state, strict=True)]
        return optax.tree.add(both[0][0], both[1][0]), [own for _, own in both]

    opt = optax.GradientTransformation(lambda params: [half(name).init(params) for name in "ab"], update)
    run = {"x0": {"a": np.zeros(2), "b": np.zeros(3)}, "optimizer": opt, "restarts": 2, "max_steps": 10}
    on_host, in_jax = minimize(host_objective(fun), **run), minimize(fun, **run)
    chex.assert_trees_all_close(on_host.restarts.x, in_jax.restarts.x, atol=1e-9)
    assert on_host.fun < 0.5 * fun(run["x0"])


def test_after_an_edit_only_the_objective_compiles(compilations):
    first = minimize(lambda x: jnp.sum((x - 1) ** 2 + jnp.sin(8 * (x - 1)) ** 2), X, sigma=2.0)
    compilations.clear()
    second = minimize(lambda x: jnp.sum((x - 2) ** 2 + 1 - jnp.cos(16 * (x - 2))), X, sigma=2.0)
    assert set(compilations) == {"jit(rows_in_jax)"}
    np.testing.assert_allclose([first.x, second.x], [X + 1, X + 2], atol=1e-3)


def test_another_host_objective_compiles_nothing(compilations):
    minimize(host_objective(Recorded(1.0)), [0, 0])
    compilations.clear()
    np.testing.assert_allclose(minimize(host_objective(lambda x: np.sum((x - 2) ** 2)), [0, 0]).x, 2)
    assert compilations == []


def test_a_host_objective_is_a_plain_call_with_the_callers_thread_stack_and_settings():
    seen = set()

    def fun(x):
        callers = [frame.function for frame in inspect.stack(0)]
        seen.add((threading.get_ident(), "solve_from_here" in callers, jax.config.read("jax_enable_x64")))
        return np.sum(x**2)

    def solve_from_here():
        minimize(host_objective(fun), [1, 1], max_evals=20)

    solve_from_here()
    assert seen == {(threading.get_ident(), True, False)}


def test_a_failing_numpy_constraint_raises_its_own_error():
    calls = []

    def limits(x):
        calls.append(np.asarray(x))
        if len(calls) == 20:
            raise ZeroDivisionError("mine")
        return calls[-1] - 2

    with pytest.raises(ZeroDivisionError, match="mine"):
        minimize(lambda x: jnp.sum(x**2), X + 1, constraints=limits, optimizer=jfddfd.fd_dfd())


def test_a_vectorized_host_objective_gets_at_most_batch_size_points():
    sizes = []

    def fun(x):
        sizes.append(len(x))
        return np.sum((x - 1) ** 2, axis=-1)

    minimize(host_objective(fun, vectorized=True), [0, 0], optimizer=jfddfd.fd_dfd(), batch_size=8, max_steps=3)
    assert max(sizes) == 8
