import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import FD_DFD, bowl

import jfddfd
from jfddfd import Status, minimize

X = np.zeros(3, np.float32)


def awkward(x, case):
    """One program for many objectives."""
    smooth = bowl(x)
    plateau = jnp.where(jnp.max(jnp.abs(x)) < 30, 1e6, bowl(x - 49))
    cases = [smooth, smooth + 5, jnp.where(x[0] < 0.3, jnp.nan, smooth), jnp.nan, 3.0, plateau, x[0] * 1e30]
    return jnp.array(cases)[case]


SMOOTH, RAISED, HALF_NAN, ALL_NAN, CONSTANT, PLATEAU, UNBOUNDED = map(np.int32, range(7))


@pytest.fixture(params=[None, FD_DFD], ids=["default", "fd_dfd"])
def solve(request):
    return lambda case, **options: minimize(awkward, X, args=(case,), optimizer=request.param, restarts=2, **options)


@pytest.mark.slow
def test_says_whether_it_converged_or_reached_the_resolution(solve):
    exact, raised = solve(SMOOTH, tol=0), solve(RAISED)
    assert (exact.status, raised.status) == (Status.RESOLUTION, Status.CONVERGED)
    assert exact.success is raised.success is True
    np.testing.assert_allclose(exact.x, 1, atol=2e-7)
    assert raised.fun == pytest.approx(5)
    assert solve(SMOOTH, tol=1e-2).nit < exact.nit


@pytest.mark.slow
def test_a_target_stops_each_restart_and_a_missed_one_is_no_success(solve):
    result = solve(SMOOTH, target=1e-3)
    assert result.status == Status.TARGET
    assert np.all((result.restarts.fun > 1e-12) & (result.restarts.fun <= 1e-3))
    assert result.nfev == result.restarts.nfev.sum()
    assert result.fun == result.restarts.fun.min()
    assert not solve(RAISED, target=0.0, max_evals=20_000).success


@pytest.mark.parametrize(("budget", "nfev"), [({"max_steps": 0}, 2), ({"max_evals": 3}, 2), ({"max_evals": 0}, 0)])
def test_no_budget_returns_the_start(solve, budget, nfev):
    result = solve(SMOOTH, **budget)
    np.testing.assert_array_equal(result.x, X)
    assert (result.nit, result.nfev, result.success) == (0, nfev, False)
    assert result.fun == (3 if nfev else np.inf)


def test_max_steps_means_that_many(solve):
    result = solve(SMOOTH, max_steps=4)
    assert (result.nit, result.status) == (4, Status.MAX_STEPS)
    assert "max_steps" in result.message


def test_nan_on_half_the_space_and_at_the_start(solve):
    result = solve(HALF_NAN)
    assert not any(np.isnan(leaf).any() for leaf in jax.tree.leaves(result))
    np.testing.assert_allclose(result.restarts.x, 1, atol=1e-5)


@pytest.mark.parametrize(
    ("case", "status", "word"), [(ALL_NAN, Status.NOT_FINITE, "NaN"), (CONSTANT, Status.FLAT, "constant")]
)
def test_a_hopeless_objective_is_named(solve, case, status, word):
    result = solve(case)
    assert (result.status, result.success) == (status, False)
    assert word in result.message
    np.testing.assert_array_equal(result.x, X)


@pytest.mark.slow
def test_the_default_widens_off_a_plateau_and_reports_divergence():
    assert minimize(awkward, X, args=(PLATEAU,), restarts=2, sigma=2.0, target=1e-3).success
    result = minimize(awkward, X, args=(UNBOUNDED,), restarts=2)
    assert (result.status, result.success) == (Status.DIVERGED, False)
    assert np.all(np.isfinite(result.x))


def test_going_on_from_a_state_equals_one_run(solve):
    whole = solve(SMOOTH, max_steps=6)
    resumed = solve(SMOOTH, max_steps=3, state=solve(SMOOTH, max_steps=3).state)
    chex.assert_trees_all_equal(resumed.state._replace(nfev=0), whole.state._replace(nfev=0), strict=True)
    assert resumed.nfev == whole.nfev + 2


def test_restarts_that_stopped_at_different_steps_go_on_as_if_they_had_not(solve):
    whole, first = solve(HALF_NAN, target=1e-9), solve(HALF_NAN, target=1e-2)
    chex.assert_trees_all_equal(
        solve(HALF_NAN, target=1e-9, state=first.state).restarts.x, whole.restarts.x, strict=True
    )


def test_a_second_call_does_not_compile(solve, compilations):
    solve(SMOOTH, max_steps=3)
    compilations.clear()
    solve(RAISED, max_evals=5000, target=5.5, key=jax.random.key_data(np.uint32([0, 4])))
    assert compilations == []


def test_keys_of_one_seed_give_one_run(solve):
    first, *others = (solve(SMOOTH, max_steps=2, key=key).x for key in (3, 3, jax.random.key(3), jax.random.PRNGKey(3)))
    chex.assert_trees_all_equal(others, [first] * 3, strict=True)
    assert np.any(solve(SMOOTH, max_steps=2, key=4).x != first)


@pytest.mark.slow
def test_works_under_jit_and_vmap():
    def solved(target, key):
        result = minimize(lambda x: bowl(x - target), X, sigma=1 + target, key=key, restarts=2, target=1e-8)
        return result, result.nfev

    result, nfev = jax.jit(jax.vmap(solved))(jnp.array([0.0, 2.0]), jnp.arange(2))
    np.testing.assert_allclose(result.x, [[1, 1, 1], [3, 3, 3]], atol=1e-3)
    np.testing.assert_array_equal(result.status, Status.TARGET)
    np.testing.assert_array_equal(result.nfev, nfev)
    with pytest.raises(ValueError, match="`progress` needs Python"):
        jax.jit(lambda: minimize(bowl, X, optimizer=FD_DFD, progress=True))()


@pytest.mark.parametrize("dim", [3, 40])
@pytest.mark.slow
def test_a_restart_does_not_depend_on_the_others(dim):
    def run(restarts, tile_size):
        options = {"restarts": restarts, "tile_size": tile_size, "target": dim / 100, "max_steps": 150}
        return minimize(bowl, np.zeros(dim), optimizer=FD_DFD, **options).restarts

    few, many = run(2, None), run(11, 3)
    assert len(set(many.nit.tolist())) > 1
    chex.assert_trees_all_close(jax.tree.map(lambda field: field[:2], many), few, rtol=0, atol=1e-4)


@pytest.mark.slow
def test_restarts_that_share_directions_are_independent_and_as_successful(optimized):
    problem, opt = jfddfd.problems.funnel("ripple", 32, seed=3), jfddfd.fd_dfd(sigma=1.0, decay=0.977)
    options = {"optimizer": opt, "restarts": 24, "max_steps": 220}
    runs = np.array([minimize(problem, np.zeros(32), key=key, **options).restarts.fun for key in range(48)])
    for outcomes in (np.log(runs), (runs < np.median(runs)).astype(float)):
        # If the restarts of a call were coupled, its mean would vary more than that of separate calls.
        between, within = 24 * outcomes.mean(axis=1).var(ddof=1), outcomes.var(axis=0, ddof=1).mean()
        assert 0.5 < between / within < 1.7
    assert np.mean(runs[:, 0] < np.median(runs)) == pytest.approx(0.5, abs=0.2)


def test_one_diverging_restart_leaves_the_others():
    def cliff(x):
        return jnp.where(x[0] > 50, -jnp.exp(x[0] / 2), bowl(x))

    opt, starts = jfddfd.fd_dfd(0.1, normalize=False), np.zeros((8, 3))
    calm = minimize(cliff, X, optimizer=opt, starts=starts).restarts
    starts[2] = 60
    mixed = minimize(cliff, X, optimizer=opt, starts=starts).restarts
    assert mixed.status[2] == Status.DIVERGED
    chex.assert_trees_all_equal(
        *(jax.tree.map(lambda field: np.delete(field, 2, axis=0), each) for each in (mixed, calm)), strict=True
    )


def test_noise_through_a_key_recommends_the_iterate():
    def noisy(x, key):
        return bowl(x) + jax.random.normal(key)

    result = minimize(noisy, X, max_evals=5000)
    np.testing.assert_array_equal(result.x, result.state.x[0])
    assert bowl(result.x) < 1e-3


def test_numbers_lists_and_integer_arrays_become_floats():
    scalars = [minimize(bowl, x0, optimizer=FD_DFD, max_steps=5).x for x0 in (100, 100.0)]
    vectors = [minimize(bowl, x0, optimizer=FD_DFD, max_steps=5).x for x0 in (X, [0, 0, 0], (0.0, 0, 0), X.astype(int))]
    chex.assert_trees_all_equal(scalars[0], scalars[1], strict=True)
    assert scalars[0].shape == ()
    chex.assert_trees_all_equal(vectors[1:], vectors[:1] * 3, strict=True)


@pytest.mark.slow
def test_a_mixed_tree_keeps_its_structure_and_dtypes(x64, strict):
    x0 = {"a": jnp.zeros(2, jnp.bfloat16), "b": jnp.zeros((), jnp.float32), "n": jnp.arange(2), "f": abs, "none": None}
    result = minimize(bowl, x0, restarts=2, history=True, bounds=(-4, 4))
    assert (result.x["a"].dtype, result.x["b"].dtype, result.x["f"]) == (jnp.bfloat16, jnp.float32, abs)
    np.testing.assert_array_equal(result.restarts.x["n"], [[0, 1], [0, 1]])
    assert result.fun == bowl(result.x) < 1e-3


def test_wrappers_with_a_cond_report_every_evaluation():
    result = minimize(bowl, X, optimizer=optax.apply_if_finite(FD_DFD, 1), restarts=2, max_steps=10)
    assert result.nfev == 2 * (10 * 21 + 2)
    chex.assert_trees_all_close(
        result.x, minimize(bowl, X, optimizer=FD_DFD, restarts=2, max_steps=10).x, rtol=0, atol=1e-5
    )


def test_evaluations_do_not_wrap():
    first = minimize(bowl, X, optimizer=FD_DFD, restarts=2, max_steps=1)
    state = first.state._replace(nfev=jnp.full(2, 2**31 - 60, jnp.int32))
    assert minimize(bowl, X, optimizer=FD_DFD, state=state, max_steps=10).nfev == 2 * (2**31 - 60 + 2 * 21 + 1)


def test_a_huge_request_is_tiled_or_refused():
    opt = jfddfd.fd_dfd(num_samples=1024)
    run = jax.jit(lambda x: minimize(bowl, x, optimizer=opt, restarts=256, max_steps=1).x)
    assert run.lower(np.zeros(10_000)).compile().memory_analysis().temp_size_in_bytes < 2**29
    with pytest.raises(ValueError, match="Set `restarts` to at most"):
        minimize(bowl, np.zeros(10_000), optimizer=opt, restarts=10**9)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("restarts", {"restarts": 0}),
        ("sigma", {"sigma": -1.0}),
        ("sigma", {"sigma": [1.0, 2.0]}),
        ("sigma", {"sigma": 1.0, "optimizer": FD_DFD}),
        ("optimizer", {"optimizer": optax.adam(0.1)}),
        ("optimizer", {"optimizer": jfddfd.fd_dfd}),
        ("max_evals", {"max_evals": -1}),
        ("max_steps", {"max_steps": 1.5}),
        ("target", {"target": np.nan}),
        ("tol", {"tol": -1}),
        ("key", {"key": "seed"}),
        ("x0", {"x0": [0.0, np.nan]}),
        ("x0", {"x0": {"n": 3}}),
        ("starts", {"starts": np.zeros((2, 4))}),
        ("starts", {"starts": np.zeros((2, 3)), "restarts": 5}),
        ("state", {"state": 3}),
        ("history", {"history": 2}),
        ("spread", {"spread": "leaves"}),
        ("time_limit", {"time_limit": -1}),
        ("callback", {"callback": 1}),
    ],
)
def test_bad_arguments_are_named(name, options):
    with pytest.raises((TypeError, ValueError), match=f"`{name}`"):
        minimize(bowl, **{"x0": X, **options})


def test_a_state_of_another_problem_is_refused():
    state = minimize(bowl, X, optimizer=FD_DFD, max_steps=1).state
    with pytest.raises(ValueError, match="`state` belongs to another problem"):
        minimize(bowl, np.zeros(4), optimizer=FD_DFD, state=state)


@pytest.mark.parametrize("wrap", [lambda fun: fun, jfddfd.host_objective], ids=["jax", "host"])
@pytest.mark.slow
def test_maximize_keeps_the_users_sign_and_aux_is_that_at_x(wrap):
    seen = []

    def peak(x):
        return 5 - ((x - 1) ** 2).sum(), {"twice": 2 * x, "label": "kept"}

    run = {"optimizer": FD_DFD, "maximize": True, "has_aux": True, "restarts": 2, "history": True}
    result = minimize(wrap(peak), X, **run, target=4.99, callback=seen.append)
    assert result.success
    assert 4.99 <= result.fun == result.restarts.fun.max() == result.history.fun.max() == seen[-1].fun < 5
    np.testing.assert_array_equal(result.aux["twice"], 2 * result.x)
    assert result.aux["label"] == "kept"
    # On the host the two restarts' start, which is also their first center, is evaluated only once.
    # Six points are evaluated again there, to show noise.
    known, repeated = (0, 0) if wrap(peak) is peak else (3, 6)
    assert result.nfev == 2 + 21 * result.restarts.nit.sum() + 1 - known + repeated
    assert minimize(wrap(peak), X, **run, max_evals=23).restarts.nfev.max() <= 23
