"""The descent: few evaluations where the objective is smooth, and a right answer where it is not."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import Recorded

from jfddfd import host_objective, minimize, problems

GOAL = np.array([1.0, -2.0, 0.5])
# Each has its minimum at GOAL, and the error that float32 may leave there.
AWKWARD = {
    "undefined beside the minimum": (lambda z: jnp.where(z[0] < 0.01, jnp.sum(z**2), jnp.nan), 1e-5),
    "undefined beyond the minimum": (lambda z: jnp.where(z[0] <= 0, jnp.sum(z**2) - z[0], jnp.nan), 2e-3),
    "a plateau at the start": (lambda z: jnp.minimum(jnp.sum(z**2), 2.0), 1e-5),
    "terraces": (lambda z: jnp.floor(1e4 * jnp.sum(z**2)), 1e-2),
    "kinks": (lambda z: jnp.sum(jnp.abs(jnp.cumsum(z))), 1e-4),
    "a ridge": (lambda z: jnp.max(jnp.abs(jnp.cumsum(z))) + 5, 1e-3),
    "a large offset": (lambda z: 100 + jnp.sum(z**2), 1e-2),
    "curvatures from 1 to 1e12": (lambda z: jnp.sum(jnp.logspace(0, 12, 3) * z**2), 1e-5),
    "a quartic": (lambda z: jnp.sum(z**4), 1e-3),
}


def awkward(x, case):
    return jax.lax.switch(case, [fun for fun, _ in AWKWARD.values()], x - GOAL)


@pytest.mark.parametrize("name", AWKWARD)
@pytest.mark.slow
def test_it_copes_in_float32_or_hands_over(name):
    runs = minimize(awkward, np.zeros(3), args=np.int32(list(AWKWARD).index(name)), restarts=4).restarts
    assert runs.success.all()
    np.testing.assert_allclose(runs.x, np.tile(GOAL, (4, 1)), atol=AWKWARD[name][1])


@pytest.mark.parametrize(("dim", "most"), [(2, 500), (10, 1500)])
@pytest.mark.slow
def test_a_bowl_ends_soon(dim, most):
    fun = Recorded()
    result = minimize(host_objective(fun), np.zeros(dim))
    assert result.success and result.fun < 1e-12
    assert result.nfev < most
    assert np.min(Recorded()(np.array(fun.points[: 15 + 4 * (dim + 1)]))) < 1e-10


def test_rosenbrocks_valley_ends_soon():
    result = minimize(host_objective(problems.rosenbrock), [-1.2, 1])
    assert result.success and result.fun < 1e-12
    assert result.nfev < 2000


@pytest.mark.slow
def test_limited_memory_solves_a_rotated_ellipsoid(x64):
    instance = problems.funnel("ripple_rot", 140, seed=0)
    factor = instance.rotation * np.logspace(0, 1, 140)
    result = minimize(lambda x: jnp.sum(((x - instance.optimum) @ factor) ** 2), np.zeros(140), target=1e-6)
    assert result.success
    assert result.nfev < 150 * 140


def test_a_curved_constraint_costs_a_few_gradients():
    run = functools.partial(minimize, host_objective(np.sum), [2, 3], constraints=lambda x: x @ x - 2)
    result = run(target=-2 + 1e-6)
    assert (result.success, result.violation) == (True, 0)
    assert result.nfev < 100
    assert not run(max_evals=10).success
