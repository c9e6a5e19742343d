"""How a run is fitted to the memory, the cores and the kind of device."""

from unittest import mock

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jfddfd
from jfddfd._run.call import sizing
from jfddfd._run.loops import fused


@pytest.mark.parametrize("devices", [1, 2, 4])
def test_more_devices_do_not_narrow_a_tile(devices):
    assert sizing.tile_size(256, 256 // devices, 2100, on_cpu=True) == 32


def test_tiles_share_the_restarts_evenly_and_hold_at_least_one():
    assert sizing.tile_size(256, 33, 2100, on_cpu=True) == 17
    assert sizing.tile_size(256, 256, 10**9, on_cpu=True) == 1


@pytest.mark.parametrize("branching", [False, True])
@pytest.mark.slow
def test_sizes_follow_from_what_the_objective_needs(branching):
    def misfit(x, rows):
        return jnp.mean(jnp.tanh(rows @ x) ** 2)

    def loss(x, rows):
        return (
            jax.lax.cond(rows[0, 0] > 0, misfit, lambda x, rows: 2 * misfit(x, rows), x, rows)
            if branching
            else misfit(x, rows)
        )

    def both(x, rows):
        opt = jfddfd.fd_dfd(num_samples=1000)
        swept = jfddfd.minimize(loss, x, args=(rows,), optimizer=opt, restarts=64).x
        return swept, opt.update(None, opt.init(x), x, value_fn=loss, rows=rows)[0]

    compiled = jax.jit(both).lower(jnp.zeros(100), jax.ShapeDtypeStruct((3_000_000, 100), "f")).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 2e9


def test_results_do_not_depend_on_the_cores(monkeypatch):
    results = []
    for count in (1, 3):
        monkeypatch.setattr(fused, "num_cores", lambda count=count: count)
        run = {"optimizer": jfddfd.fd_dfd(), "restarts": 14, "tile_size": 2, "target": 1e-3, "history": 8}
        results.append(jfddfd.minimize(jfddfd.problems.revised_rastrigin, np.ones(20), **run))
        assert fused.shares(14, 2).shape == (count, 14 if count == 1 else 5)
    assert len(set(results[0].restarts.nit.tolist())) > 1
    chex.assert_trees_all_equal(*results)


@pytest.mark.slow
def test_an_accelerators_blocks_of_steps_keep_budgets_and_results_exact(monkeypatch):
    run = {"optimizer": jfddfd.fd_dfd(), "restarts": 5, "tile_size": 2, "target": 1e-3, "history": 8, "max_steps": 101}
    stepwise = jfddfd.minimize(jfddfd.problems.sphere, np.ones(3), **run)
    gpu = mock.Mock(platform="gpu", memory_stats=dict)
    monkeypatch.setattr("jfddfd._meshes.home", lambda *_, **__: gpu)
    blockwise = jfddfd.minimize(jfddfd.problems.sphere, np.ones(3), **run)
    assert np.any(blockwise.restarts.nit % 16)
    chex.assert_trees_all_close(
        (blockwise.restarts, blockwise.history), (stepwise.restarts, stepwise.history), atol=1e-5
    )
    assert (
        jfddfd.minimize(jfddfd.problems.sphere, np.ones(3), **{**run, "target": -1}).restarts.nit.tolist() == [101] * 5
    )
