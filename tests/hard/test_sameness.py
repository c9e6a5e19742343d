"""One problem is never taken for another: not by the cache of programs, and not by a stored run."""

import collections
import contextlib
from unittest import mock

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import FD_DFD, contents, sphere

import jfddfd
from jfddfd import Status, _compile, host_objective, minimize

pytestmark = pytest.mark.slow

X = np.zeros(3, np.float32)
PAIR = {"a": X[:2], "b": X[:2]}


def test_each_mask_of_a_chain_freezes_its_own_leaf():
    for frozen, moving in ("ab", "ba"):
        opt = optax.chain(FD_DFD, optax.masked(optax.set_to_zero(), {frozen: True, moving: False}))
        result = minimize(lambda x: sphere(x["a"] - 1) + sphere(x["b"] - 1), PAIR, optimizer=opt, max_steps=30)
        iterate = dict(zip("ab", np.split(result.state.x[0], 2), strict=True))
        assert (iterate[frozen] == 0).all() and (iterate[moving] > 0.5).all()


def test_a_checkpoint_is_refused_once_two_leaves_have_swapped_their_parts(tmp_path):
    def wired(first, second):
        return lambda x: sphere(x[first] - 1) + sphere(x[second] - 3)

    run = {"x0": PAIR, "optimizer": FD_DFD, "checkpoint": tmp_path}
    minimize(wired("a", "b"), **run)
    before = contents(tmp_path)
    with pytest.raises(ValueError, match="another problem"):
        minimize(wired("b", "a"), **run)
    assert contents(tmp_path) == before


def test_a_state_notices_data_whose_rows_and_columns_keep_their_sums():
    def fun(x, mask):
        # Both masks give the first answer the same value.
        return jnp.minimum(sphere(x - 0.2), sphere(x + 1) + 1 - 2 * mask[0, 1])

    first = np.eye(300, dtype=np.float32)
    second = first[[1, 0, *range(2, 300)]]
    state = minimize(fun, X[:2], args=(first,), bounds=(-2, 2)).state
    np.testing.assert_allclose(minimize(fun, X[:2], args=(second,), bounds=(-2, 2), state=state).x, -1, atol=2e-3)


@pytest.mark.parametrize("steps", [None, 150], ids=["finished", "running"])
def test_a_state_notices_a_relaxed_numpy_constraint(steps):
    def run(limit, **options):
        return minimize(sphere, X[:2] + 3, constraints=lambda x: limit - np.asarray(x), optimizer=FD_DFD, **options)

    np.testing.assert_allclose(run(1, state=run(2, max_steps=steps).state).x, 1, atol=2e-3)


def test_an_unproved_end_is_no_success_until_a_new_search_confirms_it():
    run = {"fun": host_objective(lambda x: np.sum((x - 1) ** 2)), "x0": X, "optimizer": jfddfd.fd_dfd(decay=0.9)}
    finished = minimize(**run)
    result = minimize(**run, state=finished.state, max_steps=0)
    assert (finished.success, result.status) == (True, Status.MAX_STEPS)
    assert optax.tree.get(result.state, "sigma") == optax.tree.get(finished.state, "sigma")
    for _ in range(20):
        if not result.success:
            result = minimize(**run, state=result.state, max_steps=100)
    assert result.success


def test_a_finished_state_stays_finished_under_jit():
    finished = minimize(sphere, X + 1, optimizer=FD_DFD)
    resumed = jax.jit(lambda state: minimize(sphere, X + 1, optimizer=FD_DFD, state=state))(finished.state)
    assert (resumed.nit, resumed.success) == (finished.nit, True)


def test_a_chain_that_holds_a_typed_key_goes_on(tmp_path):
    opt = optax.chain(FD_DFD, optax.add_noise(1e-4, 0.5, jax.random.key(0)))
    run = {"fun": sphere, "x0": X + 1, "optimizer": opt}
    whole = minimize(**run, max_steps=20)
    first = minimize(**run, max_steps=10, checkpoint=tmp_path)
    chex.assert_trees_all_equal(minimize(**run, max_steps=10, state=first.state).x, whole.x)
    chex.assert_trees_all_equal(minimize(**run, max_steps=20, checkpoint=tmp_path).x, whole.x)


# Each part of a problem, as it is at first and after a change.
CHOICES = {
    "wiring": ("ab", "ba"),
    "constant": (1.0, 1.5),
    "power": (2, 4),
    "data": (np.eye(2, dtype=np.float32), np.eye(2, dtype=np.float32)[::-1]),
    "captured": (np.float32([1, 2]), np.float32([2, 1])),
    "mask": ({"a": True, "b": False}, {"a": False, "b": True}),
    "limit": (0.5, 5.0),
    "setting": (contextlib.nullcontext, lambda: jax.threefry_partitionable(False)),
}


def solved(choice, **options):
    """The result, and the objective's value at its answer."""
    first, second = choice["wiring"]
    inner = jax.jit(lambda a: a @ choice["captured"])

    def fun(x, data):
        goal = jax.random.uniform(jax.random.key(0), (2,))
        return sphere(data @ x[first] - goal) + (inner(x[second]) - choice["constant"]) ** choice["power"]

    opt = optax.chain(FD_DFD, optax.masked(optax.scale(0.5), choice["mask"]))
    with choice["setting"]():
        given = {"args": (choice["data"],), "bounds": (-5, choice["limit"]), "optimizer": opt, "max_steps": 8}
        result = minimize(fun, PAIR, **given, **options)
        return result, fun(result.x, choice["data"])


@pytest.mark.parametrize("seed", range(2))
def test_after_any_change_the_cache_and_a_stored_run_tell_no_old_tale(seed):
    choice = {name: options[0] for name, options in CHOICES.items()}
    last, _ = solved(choice)
    for name in np.random.default_rng(0).permutation(list(CHOICES))[seed::2]:
        choice[name] = CHOICES[name][1]
        cached, _ = solved(choice)
        resumed, value = solved(choice, state=last.state)
        assert resumed.fun == pytest.approx(float(value), rel=1e-4), name
        with mock.patch.object(_compile, "_JITTED", collections.OrderedDict()):
            chex.assert_trees_all_equal(cached.restarts, solved(choice)[0].restarts)
        assert not np.array_equal(cached.state.x, last.state.x), name
        last = cached


def test_a_changed_constraint_gives_what_an_empty_cache_gives():
    for index in (0, 1):
        result = minimize(sphere, X + 2, constraints=lambda x, index=index: 1 - x[index], optimizer=FD_DFD)
        np.testing.assert_allclose(result.x, np.eye(3)[index], atol=5e-3)
