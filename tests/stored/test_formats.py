"""What a release stored opens and goes on. Each fixture was written in its format, after 3 steps on the bowl."""

import functools
import pathlib
import pickle
import pickletools
import shutil

import chex
import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint
import pytest
from support import FD_DFD, OPTIMIZERS, bowl, step, train

import jfddfd
from jfddfd import Status, minimize

pytestmark = pytest.mark.slow

FIXTURES = pathlib.Path(__file__).parents[1] / "fixtures"
X = np.zeros(3, np.float32)
TREE = {"a": np.zeros((65, 64), np.float32), "b": X}
STORED = {name: make() for name, make in OPTIMIZERS.items()}
STORED["chain"] = optax.chain(jfddfd.scale_by_fd_dfd(), optax.adam(0.05))


def unpickled(name, version=1):
    return pickle.loads((FIXTURES / f"{name}_v{version}.pickle").read_bytes())


def unpacked(name, version=1):
    return flax.serialization.msgpack_restore((FIXTURES / f"{name}_v{version}.msgpack").read_bytes())


@pytest.mark.parametrize("name", STORED)
def test_states_open_from_pickle_msgpack_and_orbax(name, tmp_path):
    opt, stored = STORED[name], unpickled(name)
    state = jfddfd.upgrade(opt, stored["state"], stored["x"])
    chex.assert_trees_all_equal_shapes_and_dtypes(state, opt.init(X))
    own = state[0] if name in ("chain", "scale_by_fd_dfd") else state
    assert own.count == 3
    assert own.sigma == optax.tree.get(stored["state"], "sigma") < 1
    with orbax.checkpoint.PyTreeCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "state", stored["state"])
        others = [checkpointer.restore(tmp_path / "state"), *([] if name == "chain" else [unpacked(name)["state"]])]
    for other in others:
        chex.assert_trees_all_close(jfddfd.upgrade(opt, other, stored["x"]), state, rtol=1e-3, atol=1e-5)
    assert bowl(train(opt, bowl, stored["x"], 600, state)[0]) < 1e-6


@pytest.mark.parametrize("name", ["fd_dfd", "scale_by_fd_dfd", "rad"])
def test_the_states_of_the_papers_methods_need_no_upgrade(name, tmp_path):
    opt, stored = STORED[name], unpickled(name)
    pattern = {"x": X, "state": opt.init(X)}
    with orbax.checkpoint.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "state", stored)
        checkpointer.wait_until_finished()
        by_orbax = checkpointer.restore(tmp_path / "state", pattern)
    by_flax = flax.serialization.from_bytes(pattern, (FIXTURES / f"{name}_v1.msgpack").read_bytes())
    upgraded, _ = train(opt, bowl, stored["x"], 5, jfddfd.upgrade(opt, stored["state"], X))
    for each in (stored, by_orbax, by_flax):
        np.testing.assert_allclose(train(opt, bowl, each["x"], 5, each["state"])[0], upgraded, rtol=1e-3)


def assert_whole(new, old):
    """Every stored leaf keeps its value, but the flag whose place the checksum of `sigma` has taken."""
    kept = dict(jax.tree.leaves_with_path(new))
    for path, leaf in jax.tree.leaves_with_path(old):
        if "reflected" not in jax.tree_util.keystr(path):
            np.testing.assert_array_equal(kept[path], leaf)


def test_a_step_upgrades_an_unpickled_state_by_itself():
    opt, stored = STORED["adaptive_fd_dfd"], unpickled("adaptive_fd_dfd")
    once = jax.jit(lambda state: step(opt, bowl, stored["x"], state))
    chex.assert_trees_all_close(once(stored["state"]), once(jfddfd.upgrade(opt, stored["state"], X)), rtol=1e-4)


def test_one_vector_is_cut_into_blocks():
    opt, stored = jfddfd.adaptive_fd_dfd(bounds=(-0.5, 2), metric="diagonal"), unpacked("large_tree")
    state = jfddfd.upgrade(opt, stored["state"], stored["x"])
    metric = np.where(stored["state"]["reflected"], -1, 1) * stored["state"]["memory"]["descent"]["metric"]
    np.testing.assert_array_equal(state.memory["metric"][1].ravel(), metric[:-3])
    np.testing.assert_array_equal(state.memory["metric"][0], metric[-3:])
    assert bowl(train(opt, bowl, stored["x"], 300, state)[0]) < 0.8 * bowl(stored["x"])


def test_a_stored_network_goes_on_with_the_method_for_noise():
    opt, stored = jfddfd.adaptive_fd_dfd(bounds=(-0.5, 2)), unpacked("large_tree")
    state = jfddfd.upgrade(opt, stored["state"], stored["x"])
    assert bowl(train(opt, bowl, stored["x"], 300, state)[0]) < 0.85 * bowl(stored["x"])


def test_a_state_of_another_optimizer_or_shape_is_refused():
    for opt, name, x in (
        (FD_DFD, "adaptive_fd_dfd", X),
        (STORED["adaptive_fd_dfd"], "fd_dfd", X),
        (STORED["adaptive_fd_dfd"], "adaptive_fd_dfd", X[:2]),
    ):
        with pytest.raises(ValueError, match="`stored` is no state of `opt`"):
            jfddfd.upgrade(opt, unpickled(name)["state"], x)
        with pytest.raises(ValueError, match="`state` belongs to another"):
            step(opt, bowl, x, unpickled(name)["state"])


def test_results_open_and_go_on():
    result, swept = unpickled("result"), unpickled("sweep")
    assert (result.status, result.nit, result.nfev, result.violation) == (Status.MAX_STEPS, 3, 70, 0)
    assert result.fun == pytest.approx(2.2197e-4, rel=1e-3)
    assert "max_steps" in repr(result)
    for state in (result.state, unpickled("run_state"), pickle.loads(pickle.dumps(result)).state):
        resumed = minimize(bowl, X, history=8, state=state)
        assert resumed.fun < 1e-10
        np.testing.assert_array_equal(resumed.history.fun[:, 0], result.history.fun[:, 0])
    assert swept.best == {"decay": 0.8}
    assert jfddfd.sweep(bowl, X, jfddfd.fd_dfd, swept.grid, restarts=2, state=swept.result.state).fun.min() < 1e-10


def noisy(x, key):
    return bowl(x) + jax.random.normal(key)


@pytest.mark.parametrize(
    ("name", "run", "steps", "share"),
    [
        ("checkpoint_v1", {"fun": bowl, "x0": X, "restarts": 2, "history": 8}, 100, 1e-6),
        ("checkpoint_large_tree_v1", {"fun": bowl, "x0": TREE, "optimizer": jfddfd.fd_dfd(sigma=0.1)}, 200, 0.95),
        ("checkpoint_noisy_v1", {"fun": noisy, "x0": jnp.zeros(200)}, 300, 0.1),
    ],
)
def test_checkpoints_open_and_go_on(tmp_path, name, run, steps, share):
    folder = shutil.copytree(FIXTURES / name, tmp_path / "copy")
    stored = minimize(**run, max_steps=0, checkpoint=folder)
    assert stored.nit == 3
    assert stored.fun == pytest.approx(float(bowl(stored.x)), rel=1e-3, abs=4 * (run["fun"] is noisy))
    assert bowl(stored.x) < bowl(run["x0"])
    assert bowl(minimize(**run, max_steps=steps, checkpoint=folder).x) < share * bowl(stored.x)


SECOND = {
    "chain": (STORED["chain"], X),
    "search": (jfddfd.adaptive_fd_dfd(), X),
    "attempts": (jfddfd.adaptive_fd_dfd(attempts=True, bounds=(-2, 2)), X),
    "network": (jfddfd.adaptive_fd_dfd(0.3), {"a": np.zeros((13, 12), np.float32), "b": X}),
}
SECOND_RUNS = {
    "design": {"fun": bowl, "x0": X, "constraints": lambda x: x - 2, "restarts": 2, "history": 8},
    "noisy": {"fun": noisy, "x0": TREE, "sigma": 0.1},
}


def first(state, name):
    return [value for _, value in optax.tree.get_all_with_path(state, name)[:1]]


@pytest.mark.parametrize("name", ["search", "attempts"])
def test_an_annealing_of_the_second_format_goes_on_with_its_estimates(name):
    (opt, _), stored = SECOND[name], unpickled(name, 2)
    old, state = optax.tree.get(stored["state"], "anneal"), jfddfd.upgrade(opt, stored["state"], stored["x"])
    cooling = optax.tree.get(state, "cooling")
    chex.assert_trees_all_equal(
        *map(jax.tree.leaves, ((cooling["filter"], cooling["monitor"]), (old["descent"], old["monitor"])))
    )
    np.testing.assert_array_equal(
        np.abs(first(state, "metric")), np.abs([optax.tree.get(stored["state"], "search")["metric"]])
    )
    stepped = jax.jit(lambda state: step(opt, bowl, stored["x"], state)[1].sigma)(state)
    assert 0.2 < stepped / state.sigma < 3.1


@pytest.mark.parametrize("name", SECOND)
def test_states_of_the_second_format_open_whole_and_go_on(name):
    (opt, start), stored = SECOND[name], unpickled(name, 2)
    for kept in (stored["state"], unpacked(name, 2)["state"]):
        state = jfddfd.upgrade(opt, kept, stored["x"])
        for part in ("count", "key", "stream", "sigma", "least_value", "best", "best_value", "best_violation"):
            chex.assert_trees_all_equal(first(state, part), first(stored["state"], part))
        if name in ("chain", "network"):
            assert_whole(state, stored["state"])
    assert optax.tree.get_all_with_path(state, "count")[0][1] == 3
    x, state = train(opt, bowl, stored["x"], 300, state)
    assert bowl(optax.tree.get(state, "best", default=x)) < 0.1 * bowl(start)


@pytest.mark.parametrize("name", SECOND_RUNS)
def test_results_and_checkpoints_of_the_second_format_go_on_alike(tmp_path, name):
    run, result = SECOND_RUNS[name], unpickled(f"result_{name}", 2)
    folder = shutil.copytree(FIXTURES / f"checkpoint_{name}_v2", tmp_path / "copy")
    assert result.nit == 3
    resumed = minimize(**run, max_steps=40, checkpoint=folder)
    chex.assert_trees_all_equal(resumed.x, minimize(**run, max_steps=37, state=result.state).x)
    assert resumed.nit == 40
    assert bowl(resumed.x) < bowl(result.x)


def test_a_sweep_of_the_second_format_goes_on():
    swept = unpickled("sweep", 2)
    assert swept.result.nit == 3
    assert jfddfd.sweep(bowl, X, jfddfd.fd_dfd, swept.grid, restarts=2, state=swept.result.state).fun.min() < 1e-10


def test_runs_of_the_second_format_go_on_from_the_turn_of_any_search():
    """This fixture is from step 410."""

    def schwefel(x):  # With the constant that it was stored with.
        return jnp.sum(418.9829 - x * jnp.sin(jnp.sqrt(jnp.abs(x))))

    old = unpickled("run_state_basins", 2)
    assert set(old.opt_state.memory["plan"]["turn"]) == {0, 1, 2}
    run = {"fun": schwefel, "x0": np.zeros(5, np.float32), "bounds": (-500, 500), "history": 8, "state": old}
    opened = minimize(**run, max_steps=0).state
    for part in ("x", "best_x", "nit", "history"):
        chex.assert_trees_all_equal(getattr(opened, part), getattr(old, part))
    np.testing.assert_array_equal(opened.opt_state.sigma, old.opt_state.sigma)
    np.testing.assert_allclose(opened.opt_state.memory["radius"][:, None] * old.settings["sigma"], old.opt_state.sigma)
    signs = np.where(old.opt_state.reflected, -1, 1)[:, None]
    assert signs.min() < 0
    np.testing.assert_array_equal(opened.opt_state.memory["metric"], signs * old.opt_state.memory["search"]["metric"])
    members = [optax.tree.get(each.opt_state, "members")["value"] for each in (opened, old)]
    np.testing.assert_array_equal(members[0][:, :64], np.sort(members[1]))
    assert minimize(**run, max_steps=1500).restarts.fun.max() < 0.01


def misses(p):
    return p - jnp.arange(3.0) + p**3


THIRD_RUNS = {
    "design": functools.partial(minimize, **SECOND_RUNS["design"]),
    "noisy": functools.partial(minimize, **SECOND_RUNS["noisy"]),
    "fit": functools.partial(jfddfd.least_squares, misses, X),
}


@pytest.mark.parametrize(
    ("name", "version"), [("chain", 3), ("search", 3), ("network", 3), *((name, 4) for name in SECOND)]
)
def test_states_of_the_later_formats_open_as_they_are(name, version):
    (opt, start), stored = SECOND[name], unpickled(name, version)
    pattern = {"x": start, "state": opt.init(start)}
    restored = flax.serialization.from_bytes(pattern, (FIXTURES / f"{name}_v{version}.msgpack").read_bytes())
    chex.assert_trees_all_equal_shapes(stored, pattern)
    chex.assert_trees_all_equal(restored, stored)
    assert_whole(jfddfd.upgrade(opt, stored["state"], stored["x"]), stored["state"])
    assert first(train(opt, bowl, stored["x"], 2, stored["state"])[1], "count") == [5]


@pytest.mark.parametrize("name", THIRD_RUNS)
@pytest.mark.parametrize("version", [3, 4])
def test_results_and_checkpoints_of_the_later_formats_go_on_alike(tmp_path, name, version):
    run, result = THIRD_RUNS[name], unpickled(f"result_{name}", version)
    folder = shutil.copytree(FIXTURES / f"checkpoint_{name}_v{version}", tmp_path / "copy")
    assert result.nit == 3
    resumed = run(max_steps=5, checkpoint=folder)
    chex.assert_trees_all_equal(resumed.x, run(max_steps=2, state=result.state).x)
    assert resumed.nit == 5
    assert resumed.nfev > result.nfev


def test_a_portfolio_of_the_third_format_opens_whole_and_goes_on():
    (opt, start), stored = SECOND["attempts"], unpickled("attempts", 3)
    old = stored["state"].memory["inner"]
    for kept in (stored["state"], unpacked("attempts", 3)["state"]):
        state = jfddfd.upgrade(opt, kept, stored["x"])
        new = state.memory["inner"]
        assert_whole(state._replace(memory=None), stored["state"]._replace(memory=None))
        for part in ("descent", "annealing", "evolution"):
            assert_whole(new["searches"][part], old["searches"][part])
        chex.assert_trees_all_equal(new["findings"]["incumbent"], old["findings"]["record"])
    _, state = train(opt, bowl, stored["x"], 30, state)
    assert bowl(optax.tree.get(state, "best")) < 1e-6 * bowl(start)


def test_runs_of_the_third_format_go_on_from_every_phase_as_they_would_have(x64):
    """The fixture has the state after 400 steps, and each restart's outcome 12 steps later in that release."""

    def schwefel(x):
        return jnp.sum(418.9829 - x * jnp.sin(jnp.sqrt(jnp.abs(x))))

    old, later = unpickled("run_state_basins", 3)
    flags = [old.opt_state.memory["findings"][name] for name in ("unfinished", "abandoned", "interrupted")]
    assert len(set(zip(*map(np.ndarray.tolist, flags), strict=True))) >= 4
    resumed = minimize(schwefel, np.zeros(3), bounds=(-500, 500), state=old, max_steps=12).state
    np.testing.assert_array_equal(resumed.nit, later["nit"])
    np.testing.assert_allclose(resumed.best_value, later["best_value"], rtol=1e-6)


def named_modules(stored):
    """Those of this package whose classes a pickle names."""
    words = [word for _, word, _ in pickletools.genops(pickle.dumps(stored)) if isinstance(word, str)]
    return {word for word in words if word.startswith("jfddfd")}


@pytest.mark.parametrize("name", SECOND)
def test_a_pickled_state_names_only_public_types(name):
    opt, start = SECOND[name]
    assert named_modules(jax.tree.map(np.asarray, opt.init(start))) == {"jfddfd.states"}


def test_pickled_results_name_only_public_types_and_go_on():
    run = {"fun": bowl, "x0": X, "history": 8, "max_steps": 3}
    result = minimize(**run)
    swept = jfddfd.sweep(bowl, X, jfddfd.fd_dfd, {"decay": [0.8]}, restarts=2, max_steps=3)
    for stored in (result, result.state, swept, THIRD_RUNS["fit"](max_steps=3), [result.status, result.state]):
        assert {"jfddfd.states"} <= named_modules(stored) <= {"jfddfd", "jfddfd.states"}
    opened = pickle.loads(pickle.dumps(result))
    chex.assert_trees_all_equal(minimize(**run, state=opened.state), minimize(**run, state=result.state))
