"""Constraints and integers, on classic designs with known optima."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from support import FD_DFD, OPTIMIZERS, Recorded, bowl, sphere, train

import jfddfd
from jfddfd import Status, host_objective, minimize

pytestmark = pytest.mark.slow


def test_the_tension_spring(x64):
    def limits(x):
        wire, coil, turns = x
        shear = (4 * coil**2 - wire * coil) / (12566 * (coil * wire**3 - wire**4)) + 1 / (5108 * wire**2)
        return [
            1 - coil**3 * turns / (71785 * wire**4),
            shear - 1,
            1 - 140.45 * wire / (coil**2 * turns),
            (wire + coil) / 1.5 - 1,
        ]

    run = {"bounds": [(0.05, 2), (0.25, 1.3), (2, 15)], "constraints": limits, "restarts": 8, "max_evals": 20_000}
    result = minimize(lambda x: (x[2] + 2) * x[1] * x[0] ** 2, [1.0, 1.0, 10.0], **run)
    np.testing.assert_allclose(result.restarts.fun, 0.0126652328, rtol=1e-6)
    assert result.violation == 0
    assert max(limits(result.x)) < 1e-14


def test_the_pressure_vessel(x64):
    def cost(p):
        shell, head, radius, length = p["shell"] / 16, p["head"] / 16, p["radius"], p["length"]
        return (
            0.6224 * shell * radius * length + 1.7781 * head * radius**2 + shell**2 * (3.1661 * length + 19.84 * radius)
        )

    def limits(p):
        volume = jnp.pi * p["radius"] ** 2 * (p["length"] + 4 / 3 * p["radius"])
        return 0.0193 * p["radius"] - p["shell"] / 16, 0.00954 * p["radius"] - p["head"] / 16, 1_296_000 - volume

    x0 = {"shell": 50, "head": 50, "radius": 100.0, "length": 100.0}
    bounds = tuple(dict(zip(x0, side, strict=True)) for side in ((1, 1, 10, 10), (99, 99, 200, 200)))
    whole = {name: isinstance(value, int) for name, value in x0.items()}
    result = minimize(
        cost, x0, bounds=bounds, integrality=whole, constraints=limits, restarts=8, target=6059.715, max_evals=50_000
    )
    assert result.restarts.success.mean() >= 0.75
    assert (result.x["shell"], result.x["head"], result.violation) == (13, 7, 0)
    assert result.fun == pytest.approx(6059.714335, abs=1e-3)


def test_the_tip_of_a_narrow_cone_is_reached_from_outside(x64):
    """All eight constraints are active there, and hardly any sample around it is feasible."""
    normals = np.linalg.qr(np.random.default_rng(0).normal(size=(8, 8)))[0]
    normals = normals - 0.9 * normals.mean(axis=0)

    def limits(x):
        return normals @ jnp.sinh(x - 1)

    def cost(x):
        return jnp.sum((x - 1 - normals.sum(axis=0)) ** 2)

    least = float(cost(np.ones(8)))
    runs = minimize(cost, np.zeros(8), constraints=limits, restarts=4, target=least + 1e-9, max_evals=4000).restarts
    assert runs.success.all()
    np.testing.assert_allclose(runs.x, 1, atol=1e-4)


def test_the_gear_train(optimized, x64):
    def error(teeth):
        return (1 / 6.931 - teeth[0] * teeth[1] / (teeth[2] * teeth[3])) ** 2

    result = minimize(error, [30] * 4, bounds=(12, 60), integrality=True, restarts=16, target=2.71e-12)
    assert result.success
    assert (sorted(result.x[:2].tolist()), sorted(result.x[2:].tolist())) == ([16, 19], [43, 49])


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_an_integer_does_not_freeze_when_the_radius_is_below_one_step(name):
    def fun(x):
        return jnp.where(x[0] == jnp.round(x[0]), (x[0] - 7.2) ** 2 + (x[1] - 0.1) ** 2, -1)

    x, _ = train(OPTIMIZERS[name](sigma=0.05, integrality=[True, False]), fun, jnp.zeros(2), 300)
    assert (round(float(x[0])), x[1]) == (7, pytest.approx(0.1, abs=1e-2))


def test_a_host_objective_sees_whole_numbers_within_the_bounds_and_is_counted():
    fun = Recorded(np.array([9.0, 2.6, 0.3]))
    result = minimize(host_objective(fun), [1, 1, 1], integrality=[1, 1, 0], bounds=(0.2, 4.7), optimizer=FD_DFD)
    assert set(np.ravel(np.array(fun.points)[:, :2])) <= {1, 2, 3, 4}
    assert len(fun.points) == result.nfev
    np.testing.assert_allclose(result.x, [4, 3, 0.3], atol=1e-6)


def disc(x, radius, scale):
    return {"inside": scale * (sphere(x) - radius)}


def test_no_weight_depends_on_a_constraints_scale_and_an_infeasible_result_says_so():
    def run(radius, scale=1.0, **options):
        return minimize(lambda x, *_: jnp.sum(x), [3.0, 0.0], args=(radius, scale), constraints=disc, **options)

    for scale in (1e-8, 1.0, 1e8):
        result = run(2.0, scale)
        assert (result.success, result.violation) == (True, 0)
        np.testing.assert_allclose([*result.x, result.fun], [-1, -1, -2], atol=5e-3)
    assert not run(2.0, target=-2.1, max_evals=5000).success
    result = run(-1.0, max_evals=5000)
    assert (result.success, result.status, result.violation) == (False, Status.INFEASIBLE, pytest.approx(1, abs=1e-3))


@pytest.mark.parametrize(
    "constraints",
    [
        [
            {"type": "eq", "fun": lambda x, total: x[0] + x[1] - total, "args": (1,)},
            {"type": "ineq", "fun": lambda x: x[0] - 0.75},
        ],
        scipy.optimize.LinearConstraint([[1, 1], [1, 0]], [1, 0.75], [1, np.inf]),
        (
            scipy.optimize.NonlinearConstraint(lambda x: np.exp(x.sum()), np.e, np.e),
            scipy.optimize.Bounds([0.75, -np.inf]),
        ),
    ],
    ids=["dicts", "linear", "nonlinear"],
)
def test_scipys_constraints_through_scipy_and_with_a_jax_objective(constraints):
    result = scipy.optimize.minimize(Recorded(0.0), [3, 3], method=jfddfd.scipy_method, constraints=constraints)
    assert (result.success, result.maxcv) == (True, 0)
    np.testing.assert_allclose(result.x, [0.75, 0.25], atol=1e-6)
    np.testing.assert_allclose(minimize(sphere, [3, 3], constraints=constraints).x, [0.75, 0.25], atol=2e-3)


def test_tell_takes_violations():
    opt, x = jfddfd.adaptive_fd_dfd(attempts=True), jnp.zeros(2)
    state = opt.init(x)

    @jax.jit
    def step(x, state):
        points = jfddfd.ask(opt, state, x)
        return jfddfd.tell(opt, state, x, ((points - 1) ** 2).sum(axis=1), violations=points - jnp.array([0.5, 9]))

    for _ in range(60):
        x, state = step(x, state)
    best = optax.tree.get(state, "best")
    assert best[0] <= 0.5
    np.testing.assert_allclose(best, [0.5, 1], atol=5e-3)
    with pytest.raises(ValueError, match="`violations` must have a row"):
        jfddfd.tell(opt, state, x, np.zeros(11), violations=[1.0])


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("constraints", {"constraints": 3}),
        ("constraints", {"constraints": lambda x: x > 0}),
        ("integrality", {"integrality": [True] * 3}),
        ("integrality", {"integrality": [0, 2]}),
        ("bounds", {"integrality": True, "bounds": (-0.4, -0.1), "x0": [-0.2]}),
        ("has_aux", {"has_aux": True}),
    ],
)
def test_bad_arguments_are_named(name, options):
    with pytest.raises((TypeError, ValueError), match=f"`{name}`"):
        minimize(bowl, **{"x0": [0.0, 0.0], **options})
