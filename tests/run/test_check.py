"""`success` is measured at the answer."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from generated import BOTTOMLESS, KINDS, box, draw, excess, objective
from support import FD_DFD, HASTY, Recorded, bowl

import jfddfd
from jfddfd import Status, host_objective, minimize


@pytest.mark.filterwarnings("ignore:`sigma` is below the spacing")
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("kind", KINDS)
def test_generated_problems_succeed_at_their_minimum_and_nowhere_else(kind, dtype):
    for seed in range(900 + KINDS.index(kind), 900 + (1 if kind in BOTTOMLESS else 4) * len(KINDS), len(KINDS)):
        problem, start = draw(seed, 2, dtype)
        with jax.enable_x64(dtype == np.float64):
            result = minimize(objective, start, args=(problem,), max_evals=20_000)
        assert result.nfev <= 20_000
        assert result.success == (kind not in BOTTOMLESS), seed
        assert not result.success or excess(problem, np.asarray(result.x)) < 1, seed


def test_generated_problems_succeed_on_a_bound():
    for seed in (seed for seed in range(900, 918) if KINDS[seed % len(KINDS)] not in BOTTOMLESS):
        problem, start = draw(seed, 2, np.float32)
        result = minimize(objective, start, args=(problem,), bounds=box(problem, start))
        assert result.success and excess(problem, np.asarray(result.x)) < 1, seed


@pytest.mark.parametrize("optimizer", [None, FD_DFD], ids=["default", "fd_dfd"])
def test_what_falls_without_end_has_diverged(optimizer):
    def falling(x, slant):
        return x[0] + x[1] + slant * (x[0] - 3 * x[1]) ** 2

    for slant in (0.0, 1.0):
        result = minimize(falling, jnp.zeros(2), args=(slant,), optimizer=optimizer)
        assert result.status == Status.DIVERGED and not result.success and "`bounds`" in result.message


def test_the_end_of_a_narrow_valley_is_found_in_float32():
    def valley(x, matrix, center):
        return 100 + jnp.sum((matrix @ (x - center)) ** 2)

    for slant in (1, 2, 3):
        for center in np.float32([[1, -1], [3, 1], [-2, -3]]):
            result = minimize(valley, jnp.zeros(2), args=(np.float32([[1, slant], [1000 * slant, -1000]]), center))
            assert result.success and result.fun < 100.001


def test_a_saddle_at_the_start_is_left():
    def saddle(x):
        return x[0] * x[1] + jnp.sum(x**4)

    result = minimize(saddle, jnp.zeros(2), optimizer=jfddfd.fd_dfd(sigma=1e-3, decay=0.1))
    assert result.success and result.fun == pytest.approx(-0.125, abs=1e-5)


def test_a_linear_fit_in_tiny_units_reaches_the_least_cost():
    u = np.linspace(0, 1, 40)
    t, y = 1e-9 * u, 1e3 * (u * u - u + 0.1 + 0.01 * np.random.default_rng(0).normal(size=40))
    fit = jfddfd.least_squares(host_objective(lambda p: p[0] * t * t + p[1] * t + p[2] - y), np.ones(3))
    assert fit.success
    assert fit.cost == pytest.approx(np.sum((np.polynomial.Polynomial.fit(t, y, 2)(t) - y) ** 2) / 2, rel=1e-6)


@pytest.mark.parametrize("max_evals", [12, 40, 70, 150, 300])
def test_the_check_stays_within_the_budget_and_a_success_has_had_it(max_evals):
    fun = Recorded()
    result = minimize(host_objective(fun), [0, 0], max_evals=max_evals)
    assert result.nfev == len(fun.points) <= max_evals
    assert result.success == (max_evals >= 70)
    assert result.nfev > 0.85 * max_evals


def test_a_users_tol_is_not_overruled():
    loose, tight = (minimize(bowl, np.zeros(3), optimizer=FD_DFD, tol=tol) for tol in (1e-2, None))
    assert loose.success and tight.success and loose.nfev < tight.nfev / 2


def coin(random):
    return lambda x: int(random.random() <= (x[0] - 0.2) ** 2)


def gaussian(random):
    return lambda x: (x[0] - 0.2) ** 2 + 0.01 * random.normal()


@pytest.mark.parametrize(("make", "target"), [(coin, None), (gaussian, None), (gaussian, -0.01)])
def test_noise_that_was_not_declared_is_named(make, target):
    for seed in range(3):
        fun = host_objective(make(np.random.default_rng(seed)))
        result = minimize(fun, [-0.7], bounds=(-0.8, 1), max_evals=600, target=target)
        assert result.status == Status.NOISY and not result.success and "`noisy=True`" in result.message
        assert result.nfev <= 600


def test_noise_from_a_callback_is_named():
    random = np.random.default_rng(0)

    def fun(x):
        noise = jax.pure_callback(lambda x: np.float32(random.normal()), x[0], x, vmap_method="sequential")
        return bowl(x) + 0.01 * noise

    assert minimize(fun, np.zeros(2), optimizer=jfddfd.fd_dfd(decay=0.5, num_samples=4)).status == Status.NOISY


@pytest.mark.slow
def test_the_check_moves_nothing_that_a_chain_forbids():
    start = {"free": jnp.zeros(2), "frozen": jnp.zeros(2)}
    opt = optax.chain(HASTY, optax.masked(optax.set_to_zero(), {"free": False, "frozen": True}))
    np.testing.assert_array_equal(minimize(bowl, start, optimizer=opt).state.x[0, 2:], 0)

    kept_positive = optax.chain(jfddfd.fd_dfd(sigma=0.1), optax.keep_params_nonnegative())
    result = minimize(lambda x: jnp.sum((x + 5) ** 2), jnp.ones(2), optimizer=kept_positive)
    assert result.x.min() > -1 and not result.success


@pytest.mark.slow
def test_each_problem_of_a_batch_under_jit_gets_its_own_verdict():
    def fun(x, curvature):
        return curvature * jnp.sum(x**2) - jnp.sum(x)

    solve = jax.jit(lambda rows: minimize(fun, jnp.zeros(2), args=(rows,), in_axes=0, optimizer=HASTY))
    result = solve(jnp.array([0.5, 0.0, 1e-3]))
    np.testing.assert_array_equal(result.success, [True, False, True])
    assert result.status[1] == Status.DIVERGED
    np.testing.assert_allclose(result.x[::2, 0], [1, 500], rtol=1e-2)


@pytest.mark.slow
def test_many_coordinates_are_checked_in_tiles(monkeypatch):
    monkeypatch.setattr("jfddfd._run.check.verdict.most_numbers", lambda device: 2**23)
    starts = np.outer([1, 0, 1, 0, 1], np.ones(1500, np.float32))
    opt = jfddfd.fd_dfd(sigma=1e-3, decay=0.01)
    restarts = minimize(bowl, starts[0], starts=starts, optimizer=opt, max_evals=10_000).restarts
    assert restarts.success.all() and np.abs(restarts.x - 1).max() < 0.01
    assert restarts.nfev[::2].max() < restarts.nfev[1::2].min()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:`sigma` is below the spacing")
def test_a_coordinate_whose_steps_are_rounded_away_is_not_taken_for_frozen():
    opt = optax.chain(HASTY, optax.scale(1.0))
    result = minimize(lambda x: (x[0] / 1e8 - 3) ** 2 + x[1] ** 2, [1e8, 0.2], optimizer=opt)
    assert result.success and result.fun < 1e-6
