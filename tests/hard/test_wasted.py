"""A host objective's calls may take minutes, so none is wasted."""

import functools
import threading

import lmfit
import numpy as np
import pytest
from support import FD_DFD, Recorded

import jfddfd
from jfddfd import Status, host_objective, minimize


def test_a_finite_space_that_is_used_up_ends_the_run():
    fun = Recorded(np.array([3.2, 0.9]))
    result = minimize(host_objective(fun), [0, 0], bounds=[(0, 4), (0, 4)], integrality=True)
    assert (result.success, result.x.tolist()) == (True, [3, 1])
    # Two are evaluated again, to show noise.
    assert result.nfev == len(fun.points) == 27 and len(np.unique(fun.points[:25], axis=0)) == 25


def test_the_least_entry_of_a_random_table_is_always_found():
    for seed in range(8):
        table = np.random.default_rng(seed).random((4, 4, 4))
        fun = host_objective(lambda x, table: table[tuple(x.astype(int))])
        result = minimize(fun, [0, 0, 0], args=(table,), bounds=(0, 3), integrality=True, max_evals=100, key=seed)
        assert (result.fun, result.nfev, result.success) == (table.min(), 64 + 4, True)


@pytest.mark.parametrize("optimizer", [None, FD_DFD], ids=["default", "fd_dfd"])
@pytest.mark.slow
def test_no_point_is_evaluated_twice_but_six_at_the_end(optimizer):
    fun = Recorded()
    result = minimize(host_objective(fun), [0, 0], optimizer=optimizer)
    assert result.fun < 1e-12
    assert result.nfev == len(fun.points) == len(np.unique(fun.points[:-6], axis=0)) + 6


@pytest.mark.parametrize(("budget", "share"), [(5, 1), (20, 0.9), (50, 0.1), (200, 1e-12)])
@pytest.mark.slow
def test_a_budget_below_one_step_is_used_and_the_value_falls(budget, share):
    fun = Recorded()
    result = minimize(host_objective(fun), np.zeros(30), max_evals=budget)
    assert budget - 2 <= result.nfev == len(fun.points) <= budget
    assert result.fun == np.min(np.sum((np.array(fun.points) - 1) ** 2, axis=1)) < share * 30


@pytest.mark.slow
def test_a_budget_that_ends_after_a_descent_has_converged_is_a_success_that_says_so():
    early, late = (minimize(host_objective(Recorded()), [0, 0], max_evals=budget) for budget in (8, 150))
    assert early.status == late.status == Status.MAX_EVALS
    assert (early.success, late.success) == (False, True)
    assert "lower basin" in late.message and "lower basin" not in early.message


@pytest.mark.parametrize("workers", [1, 3])
@pytest.mark.slow
def test_an_objective_and_a_constraint_share_a_simulation(workers):
    simulated, own = [], threading.local()

    def simulate(x):
        if not hasattr(own, "cached"):
            own.cached = functools.lru_cache(1)(lambda *x: simulated.append(x) or (np.sum(np.square(x)), 1 - sum(x)))
        return own.cached(*x)

    fun = host_objective(lambda x: simulate(x)[0], workers=workers)
    result = minimize(fun, [2, 3], constraints=lambda x: simulate(x)[1], max_evals=300)
    np.testing.assert_allclose(result.x, 0.5, atol=1e-6)
    # One more call, before the run, counts the constraints.
    assert result.nfev <= len(simulated) <= result.nfev + 1


@pytest.mark.slow
def test_the_repeats_at_the_end_are_at_different_points():
    for key in range(4):
        fun = Recorded(np.zeros(2))
        minimize(host_objective(fun), [2, 3], constraints=lambda x: 1 - sum(x), max_evals=300, key=key)
        assert len(np.unique(fun.points[-5:], axis=0)) == 5


@pytest.mark.parametrize("max_nfev", [None, 1500])
@pytest.mark.slow
def test_a_fit_of_four_parameters_ends_within_lmfits_limit(max_nfev):
    times, truth = np.linspace(0, 6, 80), {"height": 5, "rate": 0.3, "pace": 2, "phase": 0.4}

    def model(p):
        return p["height"] * np.exp(-p["rate"] * times) * np.sin(p["pace"] * times + p["phase"])

    data = model(truth) + 0.01 * np.random.default_rng(0).normal(size=80)
    start = lmfit.create_params(height=3.0, rate=0.1, pace=1.8, phase=0.0)
    with np.errstate(all="ignore"):
        options = {"method": jfddfd.scipy_method, "max_nfev": max_nfev, "nan_policy": "propagate"}
        fitted = lmfit.minimize(lambda p: model(p) - data, start, **options)
    assert fitted.success and not fitted.aborted
    np.testing.assert_allclose(model(fitted.params.valuesdict()), model(truth), atol=0.02)
