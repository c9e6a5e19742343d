"""The portfolio: bad scales, long valleys, many basins, and what a success rests on."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import train

import jfddfd
from jfddfd import Status, minimize
from jfddfd._solvers import scales
from jfddfd._space.layout import Layout

TIMES = np.linspace(2, 30, 7)
HARVEST = 4400 * (1 - np.exp(-0.25 * TIMES))


class Any2D:
    """One program for every problem of two coordinates."""

    def solve(self, fun, x0, **options):
        self.fun = fun
        return minimize(HOSTED, np.array(x0, float), **options)

    def __call__(self, points):
        with np.errstate(all="ignore"):
            return self.fun(*points.T)


PLANE = Any2D()
HOSTED = jfddfd.host_objective(PLANE, vectorized=True)


@pytest.mark.parametrize(("start", "unit", "answer"), [(1e8, 1e8, 3), (1e-8, 1e-8, 3), (1e-12, 1, 1), (0, 1, 1)])
@pytest.mark.slow
def test_the_scales_follow_from_the_start_in_float32(start, unit, answer):
    def fun(x, unit, answer):
        return (x[0] / unit - answer) ** 2 + (x[1] - 0.5) ** 2

    result = minimize(fun, jnp.array([start, 0.2]), args=(jnp.float32(unit), jnp.float32(answer)))
    assert result.success
    np.testing.assert_allclose(result.x, [unit * answer, 0.5], rtol=1e-5)


def test_a_random_start_gets_one_scale_for_all_coordinates():
    def first_radii(x0):
        layout = Layout.of(x0)
        return scales.first_sigma(x0, {}, layout)

    starts = np.random.default_rng(0).uniform(-50, 50, (200, 10)).astype(np.float32)
    assert np.mean([np.ptp(first_radii(start)) == 0 for start in starts]) > 0.97
    np.testing.assert_array_equal(first_radii(np.float32([500, 1e-4, 0])), np.float32([500, 1e-4, 1]))


@pytest.mark.slow
def test_a_long_curved_valley_is_followed_to_its_end():
    result = PLANE.solve(lambda x, y: 1e6 * (y - x**2) ** 2 + (1 - x) ** 2, [-1.2, 1], max_evals=30_000)
    np.testing.assert_allclose(result.x, 1, atol=1e-6)


@pytest.mark.slow
def test_a_fit_that_starts_beside_a_plateau_is_solved():
    def misfit(top, rate):
        return np.sum((top[:, None] * (1 - np.exp(-rate[:, None] * TIMES)) - HARVEST) ** 2, axis=1)

    for key in range(3):
        result = PLANE.solve(misfit, [1, 3], key=key)
        assert result.success
        np.testing.assert_allclose(result.x, [4400, 0.25], rtol=1e-6)


def test_sliding_onto_a_plateau_is_no_success_but_a_flat_minimum_is():
    slid = PLANE.solve(lambda x, y: 1 + np.exp(-x) + (y - 1) ** 2, [0, 0])
    assert slid.status == Status.STALLED and not slid.success
    assert PLANE.solve(lambda x, y: 1 + (y - 1) ** 2, [0, 0]).success
    assert PLANE.solve(lambda x, y: np.maximum(3 - x, 0) + np.maximum(2 - y, 0), [0, 0]).success
    assert PLANE.solve(lambda x, y: 1 + np.maximum(np.hypot(x - 5, y) - 1, 0), [0, 0]).success


def test_one_basin_ends_the_run_sooner_than_many():
    one = PLANE.solve(lambda x, y: (x - 1) ** 2 + (y - 1) ** 2, [0, 0])
    many = PLANE.solve(lambda x, y: jfddfd.problems.revised_rastrigin(np.stack([x - 1, y - 1], 1)), [0, 0])
    assert one.success and many.success and many.fun < 1e-20
    assert one.nfev < 3000 < many.nfev


def schwefel(x):
    """Its best basin lies near a wall and far from the second best, so smoothing leads away from it."""
    return jnp.sum(418.9828872724338 - x * jnp.sin(jnp.sqrt(jnp.abs(x))))


@pytest.mark.slow
def test_the_whole_portfolio_runs_in_a_loop_of_ones_own_and_finds_a_deceptive_basin(optimized, strict):
    def best(key, attempts):
        opt = jfddfd.adaptive_fd_dfd(250.0, key=key, bounds=(-500, 500), attempts=attempts)
        x, state = train(opt, schwefel, jnp.zeros(5), 1500)
        return optax.tree.get(state, "best") if attempts else x

    with_attempts, without = (jax.vmap(best, (0, None))(jnp.arange(32), attempts) for attempts in (True, False))
    solved = [
        np.sum(np.all(np.abs(x - 420.9687) < 0.5, axis=1)) for x in (np.asarray(with_attempts), np.asarray(without))
    ]
    assert solved[0] >= 28 and solved[1] <= 4


@pytest.mark.slow
def test_ask_and_tell_follow_the_portfolio_to_a_minimum_on_the_bounds():
    def fun(x):
        return 1e4 * (x[1] - x[0] ** 2) ** 2 + (2 - x[0]) ** 2

    opt, x = jfddfd.adaptive_fd_dfd(bounds=(-1, 1), attempts=True), jnp.array([-0.5, 0.5])

    def step(carry, _):
        points = jfddfd.ask(opt, carry[1], carry[0])
        values = jax.vmap(fun)(points)
        return jfddfd.tell(opt, carry[1], carry[0], values), (points, values)

    (_, state), (points, values) = jax.lax.scan(step, (x, opt.init(x)), length=600)
    assert np.abs(points).max() <= 1
    assert optax.tree.get(state, "best_value") == values.min()
    chex.assert_trees_all_close(optax.tree.get(state, "best"), jnp.ones(2), atol=1e-3)


def test_in_many_dimensions_the_portfolio_keeps_only_a_few_dozen_vectors():
    def size(dim):
        state = jax.eval_shape(jfddfd.adaptive_fd_dfd(attempts=True).init, jnp.zeros(dim))
        return sum(leaf.size for leaf in jax.tree.leaves(state))

    # The descent remembers 20 steps, and the change of the gradient in each.
    assert size(10_000) < 40 * 10_000 + 20 * 10_000
    assert size(100) < 2.3 * 100**2


@pytest.mark.slow
def test_every_run_on_a_bounded_bowl_ends_soon():
    restarts = jfddfd.minimize(lambda x: jnp.sum((x - 3) ** 2), np.zeros(3), bounds=(-9, 9), restarts=32).restarts
    assert restarts.success.all()
    assert restarts.nit.max() < 1500


def test_the_program_does_not_grow_with_the_rows_that_searches_leave_unused():
    def lines(num_samples):
        opt, x = jfddfd.adaptive_fd_dfd(num_samples=num_samples, attempts=True), jnp.zeros(2)
        return str(jax.make_jaxpr(lambda x: jfddfd.ask(opt, opt.init(x), x))(x)).count("\n")

    assert lines(1000) < 1.2 * lines(20)
