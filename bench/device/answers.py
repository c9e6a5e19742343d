"""Each main job on a problem whose answer is known. Each returns its error, as a share of what is allowed."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize

import jfddfd


def rugged(x):
    return jnp.sum((x - 1) ** 2 + jnp.sin(8 * (x - 1)) ** 2)


def error(found, right, allowed, success=True):
    return float(np.max(np.abs(np.asarray(found) - right) / allowed)) if np.all(success) else np.inf


def a_rugged_function():
    result = jfddfd.minimize(rugged, jnp.zeros(10), sigma=2.0, restarts=4)
    return error(result.x, 1, 1e-3, result.success)


def a_sweep_of_the_papers_method():
    grid = {"sigma": [0.01, 2.0], "decay": [0.5, 0.97]}
    swept = jfddfd.sweep(jfddfd.problems.revised_rastrigin, jnp.ones(5), jfddfd.fd_dfd, grid, target=1e-6)
    return error(swept.success_rate, [[0, 0], [0, 1]], 0.25)


def a_narrow_valley_of_matrix_products():
    matrix, center = np.float32([[1, 2], [2000, -1000]]), np.float32([3, 1])
    result = jfddfd.minimize(lambda x: 100 + jnp.sum((matrix @ (x - center)) ** 2), jnp.zeros(2))
    return error(result.fun, 100, 0.01, result.success)


def a_function_without_a_minimum():
    result = jfddfd.minimize(lambda x: x[0] + x[1], jnp.zeros(2))
    return 0.0 if result.status == jfddfd.Status.DIVERGED else np.inf


def constraints_and_integers():
    options = {"constraints": lambda x: x[1] - 0.5, "integrality": np.array([True, False]), "bounds": (-5, 5)}
    result = jfddfd.minimize(lambda x: jnp.sum((x - 1.7) ** 2), jnp.zeros(2), **options)
    return error(result.x, [2, 0.5], 1e-3, result.success)


def a_numpy_function():
    result = jfddfd.minimize(jfddfd.host_objective(scipy.optimize.rosen), np.zeros(3))
    return error(result.x, 1, 1e-6, result.success)


def a_linear_fit_and_its_standard_errors():
    """With a GPU's or a TPU's fast products, this would be many standard errors off."""
    basis = np.vander(np.linspace(0, 1, 200), 5)
    y = basis @ [1, -2, 3, 0.5, 10] + 0.001 * np.random.default_rng(0).normal(size=200)
    right, squares = np.linalg.lstsq(basis, y)[:2]
    stderr = np.sqrt(np.diag(np.linalg.inv(basis.T @ basis)) * squares / 195)
    fit = jfddfd.least_squares(lambda p, basis, y: basis @ p - y, jnp.ones(5), args=(basis, y))
    return max(error(fit.x, right, 0.5 * stderr, fit.success), error(fit.stderr, stderr, 0.1 * stderr))


def decay(p, t, y, xp=jnp):
    return p[0] * xp.exp(-p[1] * t) - y


def decays(count):
    """Times, and so many noisy datasets."""
    random, t = np.random.default_rng(0), np.linspace(0, 5, 50)
    y = random.uniform(1, 3, (count, 1)) * np.exp(-random.uniform(0.3, 2, (count, 1)) * t)
    return np.float32(t), np.float32(y + 0.02 * random.normal(size=y.shape))


def a_batch_of_fits_beside_scipy():
    t, y = decays(100)
    fits = jfddfd.least_squares(decay, jnp.ones(2), args=(t, y), in_axes=(None, 0))
    right = [scipy.optimize.least_squares(decay, [1, 1], args=(t, row, np)).x for row in y]
    return error(fits.x, right, 0.1 * np.asarray(fits.stderr), fits.success)


def the_derivative_of_an_answer_under_jit():
    def answer(a):
        def fun(x):
            return (x[0] - a**2) ** 2 + (x[1] - a * x[0]) ** 2

        return jfddfd.minimize(fun, jnp.zeros(2), optimizer=jfddfd.fd_dfd()).x

    return error(jax.jit(jax.jacrev(answer))(1.0), [2, 3], 1e-2)


def an_optax_chain_in_a_scan():
    opt = optax.chain(jfddfd.scale_by_fd_dfd(2.0, 0.97, value_fn=rugged), optax.clip(1.0), optax.scale(-0.4))

    def step(carry, _):
        updates, state = opt.update(carry[0], carry[1], carry[0])
        return (optax.apply_updates(carry[0], updates), state), None

    x = jnp.zeros(4)
    return error(jax.lax.scan(step, (x, opt.init(x)), length=500)[0][0], 1, 1e-3)


def a_low_rank_gradient_beside_jaxs():
    weights, rows = jax.random.normal(jax.random.key(0), (2, 16, 16)) / 4

    def loss(weights):
        return jnp.mean(jnp.tanh(rows @ weights) ** 2)

    estimate, right = jfddfd.grad(loss, key=1, sigma=0.05, num_samples=2**15)(weights), jax.grad(loss)(weights)
    return error(jnp.linalg.norm(estimate - right), 0, 0.3 * float(jnp.linalg.norm(right)))


CHECKS = {
    "A rugged function": a_rugged_function,
    "A sweep of the paper's method": a_sweep_of_the_papers_method,
    "A narrow valley of matrix products": a_narrow_valley_of_matrix_products,
    "A function without a minimum": a_function_without_a_minimum,
    "Constraints and integers": constraints_and_integers,
    "A NumPy function": a_numpy_function,
    "A linear fit and its standard errors": a_linear_fit_and_its_standard_errors,
    "A batch of fits, beside SciPy": a_batch_of_fits_beside_scipy,
    "The derivative of an answer, under `jit`": the_derivative_of_an_answer_under_jit,
    "An optax chain in a `scan`": an_optax_chain_in_a_scan,
    "A low-rank gradient, beside JAX's": a_low_rank_gradient_beside_jaxs,
}
