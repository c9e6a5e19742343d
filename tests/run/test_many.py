"""`in_axes`: many problems in one call."""

from unittest import mock

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import FD_DFD, HASTY

import jfddfd
from jfddfd import Status
from jfddfd._run import many

pytestmark = pytest.mark.slow

CENTERS = np.random.default_rng(0).uniform(-1, 1, (40, 2)).astype(np.float32)


def bowl(x, center, height):
    return jnp.sum((x - center) ** 2) + height


def solve(centers, **options):
    return jfddfd.minimize(bowl, jnp.zeros(2), args=(centers, 3.0), in_axes=(0, None), optimizer=FD_DFD, **options)


def test_groups_share_one_program_and_no_answer_depends_on_its_neighbours(compilations, capsys):
    centers = CENTERS.copy()
    centers[5] = np.nan
    with mock.patch.object(many, "_group_size", lambda *_: 16):
        result = solve(centers, restarts=2, history=True, progress=True)
    assert compilations.count("jit(advance)") == 1 and "40/40" in capsys.readouterr().err
    assert result.status[5] == Status.NOT_FINITE and result.message.startswith("39 of 40 problems succeeded")
    np.testing.assert_allclose(np.delete(result.x, 5, axis=0), np.delete(CENTERS, 5, axis=0), atol=2e-3)
    assert result.restarts.x.shape == (40, 2, 2) and result.history.fun.shape[:2] == (40, 2)
    np.testing.assert_array_equal(result.fun, result.restarts.fun[np.arange(40), result.best])

    few = solve(CENTERS[[33, 2, 17]], restarts=2, history=True)
    chex.assert_trees_all_equal(few.restarts, jax.tree.map(lambda rows: rows[np.array([33, 2, 17])], result.restarts))
    with pytest.raises(ValueError, match="keeps no `state`"):
        _ = few.state


def test_other_axes_trees_starts_constraints_and_aux():
    def height(x, data):
        return -bowl(x["at"], data["center"], 0), data["center"][0] + x["fixed"]

    result = jfddfd.minimize(
        height,
        {"at": jnp.zeros(2), "fixed": jnp.array(7)},
        args=({"center": CENTERS[:3].T, "wall": [0.0, 0.1, 5.0]},),
        in_axes=({"center": 1, "wall": 0},),
        starts={"at": -np.ones((3, 1, 2)), "fixed": jnp.array(7)},
        constraints=lambda x, data: x["at"][0] - data["wall"],
        optimizer=FD_DFD,
        maximize=True,
        has_aux=True,
    )
    np.testing.assert_allclose(result.x["at"][:, 0], np.minimum(CENTERS[:3, 0], [0, 0.1, 5]), atol=2e-3)
    np.testing.assert_allclose(result.aux, CENTERS[:3, 0] + 7)
    assert result.x["fixed"].tolist() == [7, 7, 7]


def test_the_host_gets_each_problems_own_args():
    calls = []

    def fun(x, center):
        calls.append(center[0])
        return np.sum((x - center) ** 2)

    result = jfddfd.minimize(jfddfd.host_objective(fun), np.zeros(2), args=(CENTERS[:3],), in_axes=0, optimizer=HASTY)
    np.testing.assert_allclose(result.x, CENTERS[:3], atol=1e-5)
    assert result.nfev.tolist() == [calls.count(first) for first in CENTERS[:3, 0]]


def test_so_do_constraints_in_numpy():
    result = solve(CENTERS[:2], constraints=lambda x, center, _: float(x[0]) - center[0] + 0.5)
    np.testing.assert_allclose(result.x[:, 0], CENTERS[:2, 0] - 0.5, atol=2e-3)


def test_it_is_jitted_and_differentiated():
    np.testing.assert_allclose(
        jax.jit(jax.jacrev(lambda c: solve(c).x.sum(axis=1)))(CENTERS[:3]), np.eye(3)[..., None] * [1, 1], atol=1e-5
    )


def test_easy_fits_end_before_hard_ones():
    t = np.linspace(0, 10, 80)

    def residuals(p, y):
        return p[0] * jnp.exp(-(((t - p[1]) / 0.1) ** 2)) + p[2] * jnp.exp(-(((t - p[3]) / 0.1) ** 2)) - y

    truths = np.array([[1, 5, 2, 5.2], [1, 0.7, 2, 9.1]])
    y = jax.vmap(residuals, (0, None))(truths, 0) + np.array([[0], [0.02]]) * np.random.default_rng(0).normal(size=80)
    fits = jfddfd.least_squares(residuals, truths[0], args=(y,), in_axes=0, bounds=(0, 10))
    np.testing.assert_allclose(np.sort(fits.x[:, 1::2]), truths[:, 1::2], atol=0.01)
    assert fits.success.all() and fits.jac.shape == (2, 80, 4) and 10 * fits.nit[0] < fits.nit[1]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"in_axes": (0, 0)}, r"axis 0 of `args\[1\]`"),
        ({"in_axes": (0,)}, "for each of `args`"),
        ({"in_axes": (None, None)}, "one length"),
        ({"in_axes": (0, None), "starts": np.zeros((3, 1, 2))}, "'starts': 3"),
        ({"in_axes": (0, None), "checkpoint": "folder"}, "`checkpoint` belongs to one problem"),
    ],
)
def test_bad_input_is_named(options, words):
    with pytest.raises(ValueError, match=words):
        jfddfd.minimize(bowl, jnp.zeros(2), args=(CENTERS, 3.0), **options)
