"""The paper's reference values and its observable claims."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import step, train

import jfddfd
from jfddfd import paper
from jfddfd.problems import revised_rastrigin

pytestmark = pytest.mark.slow

pytestmark = pytest.mark.usefixtures("x64")
FREQUENCY = 5 * np.pi


def squared_errors(opt, x, steps):
    def record(carry, _):
        carry = step(opt, revised_rastrigin, *carry)
        return carry, carry[0] @ carry[0]

    x = jnp.asarray(x)
    return np.asarray(jax.lax.scan(record, (x, opt.init(x)), length=steps)[1])


@pytest.mark.parametrize(
    ("steps", "expected"),
    [
        (1, [0.89660203, -0.78365983, 0.98040293, -0.71808117, 0.77641633]),
        (10, [0.29743012, -0.23115069, 0.10721715, -0.21989959, 0.25360681]),
    ],
)
def test_trace_of_the_authors_code(steps, expected):
    opt = jfddfd.fd_dfd(0.4, 5**0.5, 0.92, 20, sampler="halton")
    x, _ = train(opt, revised_rastrigin, jnp.array([1.0, -1, 1, -1, 1]), steps)
    np.testing.assert_allclose(x, expected, atol=1e-8, rtol=0)


@pytest.mark.parametrize(
    ("alpha", "normalize", "expected"),
    [(0.45, True, -14.05), (0.45, False, -0.81), (0.35, False, -0.81), (0.25, False, -0.81), (0.15, False, -6.86)],
)
def test_stability_figure(alpha, normalize, expected):
    setting = paper.STABILITY_FIGURE._replace(alpha=alpha)
    errors = squared_errors(setting.optimizer(normalize=normalize), [1.0, -1.0], setting.steps)
    assert np.log10(errors[-1]) == pytest.approx(expected, abs=0.01)


def test_the_text_has_its_own_radius_and_no_center():
    opt, x = paper.algorithm_1(0.4, lam=4.0, rho=0.81, n=7, follow="text"), jnp.ones(3)
    _, state = train(opt, revised_rastrigin, x, 2)
    assert optax.tree.get(state, "sigma") ** 2 == pytest.approx(0.81**3 / 4)
    assert len(jfddfd.ask(opt, state, x)) == 7


def naive_step(x, points, sigma, method, baseline):
    values = revised_rastrigin(points)
    if baseline == "center":
        points, heights = points[:-1], values[:-1] - revised_rastrigin(x)
    else:
        heights = values - values.min()
    scale, slope = np.sqrt(np.mean(heights**2)), np.mean(heights[:, None] * (points - x) / sigma, axis=0)
    if method == "rad":
        return np.average(points, axis=0, weights=np.exp(-heights / scale))
    return x - 0.3 * (sigma * slope / scale if method == "normalized" else slope / sigma)


@pytest.mark.parametrize(("sampler", "dim"), [("mirrored", 40), ("gaussian", 3), ("random_halton", 3)])
@pytest.mark.parametrize(
    ("method", "baseline"),
    [("normalized", "center"), ("normalized", "min"), ("raw", "center"), ("raw", "min"), ("rad", "min")],
)
def test_jitted_step_agrees_with_naive_numpy(sampler, dim, method, baseline):
    x, sigma = np.linspace(-1, 2, dim), np.linspace(0.5, 1, dim)
    opt = jfddfd.fd_dfd(0.3, sigma, 0.9, 6, sampler=sampler, baseline=baseline, normalize=method == "normalized")
    opt = jfddfd.rad(sigma, 0.9, 6, sampler=sampler) if method == "rad" else opt
    state, jitted = opt.init(x), jax.jit(lambda x, state: step(opt, revised_rastrigin, x, state))
    for count in range(3):
        expected = naive_step(
            np.asarray(x), np.asarray(jfddfd.ask(opt, state, x)), sigma * 0.9**count, method, baseline
        )
        x, state = jitted(x, state)
        np.testing.assert_allclose(x, expected, rtol=1e-10, atol=1e-12)


def bias_in_standard_errors(**options):
    x, sigma = jnp.array([0.3, -0.7, 1.1]), 0.12

    def estimate(key):
        opt = jfddfd.scale_by_fd_dfd(sigma, num_samples=4, key=key, normalize=False, **options)
        return opt.update(None, opt.init(x), x, value_fn=revised_rastrigin)[0]

    estimates = jax.jit(jax.vmap(estimate))(jnp.arange(200_000))
    smoothed = 2 * x + FREQUENCY / 2 * np.exp(-((FREQUENCY * sigma) ** 2) / 2) * jnp.sin(FREQUENCY * x)
    return np.max(np.abs(estimates.mean(0) - smoothed) / estimates.std(0)) * np.sqrt(len(estimates))


@pytest.mark.parametrize(
    ("sampler", "baseline"),
    [("gaussian", "center"), ("random_halton", "center"), ("mirrored", "center"), ("mirrored", "min")],
)
def test_raw_estimate_is_the_smoothed_gradient_on_average(sampler, baseline):
    assert bias_in_standard_errors(sampler=sampler, baseline=baseline) < 4


def test_least_sample_as_baseline_biases_unmirrored_samples():
    assert bias_in_standard_errors(sampler="gaussian", baseline="min") > 20


@pytest.mark.parametrize("sigma", [0.01, 0.3, 3.0])
def test_smoothing_keeps_the_quadratic_bounds(sigma):
    opt = jfddfd.fd_dfd(sigma=sigma, num_samples=100_000, baseline="min")
    for x in (jnp.zeros(4), jnp.full(4, 0.2), jnp.full(4, -2.0)):
        smoothed = jfddfd.problems.growing_ripple(jfddfd.ask(opt, opt.init(x), x)).mean()
        spread = x @ x + 4 * sigma**2
        # Here l = 1 and L = 3; the upper bound is nearly tight at the minimum, so allow for sampling.
        assert 0.5 * spread <= smoothed <= 1.5 * spread * 1.01


@pytest.mark.parametrize("setting", paper.MAIN_FIGURE[1:8:3], ids=lambda setting: f"d={setting.dim}")
def test_rate_is_linear_and_cost_grows_as_log_of_accuracy(setting):
    errors = squared_errors(setting.optimizer(), paper.start_on_sphere(setting.dim), setting.steps)
    assert errors[-1] < 1e-20
    tail = np.arange(setting.steps // 3, setting.steps)
    assert np.polyfit(tail, np.log(errors[tail]), 1)[0] == pytest.approx(2 * np.log(setting.rho), rel=0.03)
    steps_to = [np.argmax(errors < 10.0**-digits) for digits in (8, 16, 24)]
    assert steps_to[2] - steps_to[1] == pytest.approx(steps_to[1] - steps_to[0], rel=0.15)


@pytest.mark.parametrize(("num_samples", "converges"), [(20, False), (40, True)])
def test_rad_needs_more_samples_in_25_dimensions(num_samples, converges):
    errors = squared_errors(jfddfd.rad(5.0, 0.98, num_samples, sampler="halton"), np.ones(25), 2000)
    assert (errors[-1] < 1e-10) == converges
