import functools

import chex
import jax
import numpy as np
import pytest

import jfddfd
from jfddfd import plot

FUN, X = jfddfd.problems.revised_rastrigin, np.ones(4)
GRID = {"learning_rate": [0.01, 0.4], "decay": [0.5, 0.95, 0.98]}
FACTORY = functools.partial(jfddfd.fd_dfd, sigma=2.0)


def swept(grid=GRID, **options):
    return jfddfd.sweep(FUN, X, FACTORY, grid, **{"restarts": 8, "target": 1e-6, **options})


def test_finds_the_cheapest_reliable_setting():
    result = swept()
    np.testing.assert_array_equal(result.success_rate[:, 0], 0)
    np.testing.assert_array_equal(result.success_rate[1, 1:], 1)
    assert result.cost[0, 0] == np.inf
    assert result.cost[1, 1] == result.restarts.nfev[1, 1].mean() < result.cost[1, 2]
    assert result.best == {"learning_rate": 0.4, "decay": 0.95}


def test_a_cell_is_minimize_with_its_setting():
    alone = jfddfd.minimize(FUN, X, optimizer=FACTORY(0.4, decay=0.95), restarts=8, max_steps=5)
    chex.assert_trees_all_close(
        swept(max_steps=5, target=None, mesh=jax.devices()).restarts.x[1, 1], alone.restarts.x, rtol=0, atol=1e-4
    )


def test_other_values_do_not_compile_again(compilations):
    swept()
    compilations.clear()
    assert swept({"learning_rate": [0.3, 0.5], "decay": [0.9, 0.96, 0.97]}).success_rate.max() == 1
    assert compilations == []


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ({}, "`grid` must"),
        ({"decay": []}, "non-empty"),
        ({"decay": [0.9, 2]}, "`decay`"),
        ({"num_samples": [4]}, "vary"),
    ],
)
def test_bad_grids_are_named(grid, message):
    with pytest.raises((TypeError, ValueError), match=message):
        swept(grid)


@pytest.mark.parametrize("quantity", ["success_rate", "cost", "fun"])
def test_the_heat_map_shows_the_table(quantity):
    result = swept()
    ax = plot.heatmap(result, quantity)
    np.testing.assert_array_equal(ax.images[0].get_array().filled(np.inf), getattr(result, quantity))
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("decay", "learning_rate")
    assert [label.get_text() for label in ax.get_xticklabels()] == ["0.5", "0.95", "0.98"]
