"""Shifted trees, and their comparison with formed ones."""

import contextlib
import functools
import logging
from unittest import mock

import chex
import jax
import numpy as np

from jfddfd._directions.low_rank.interpreter import call_shifted
from jfddfd._directions.low_rank.shifted import Moved, Shifted, matrix_shape

SAMPLES = 3
quick = functools.partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})


def normal(rng, *shape):
    return rng.standard_normal(shape).astype(np.float32)


def is_float(leaf):
    return hasattr(leaf, "dtype") and jax.numpy.issubdtype(leaf.dtype, jax.numpy.floating)


@contextlib.contextmanager
def fallbacks():
    """The (leaf, reason) of each weight that is formed."""
    found = []
    with mock.patch.object(logging.getLogger("jfddfd"), "info", lambda _, leaf, shape, why: found.append((leaf, why))):
        yield found


def compare(fun, params, rank=2, tolerance=2e-4, seed=0):
    """Check `call_shifted` under vmap against leaves formed by NumPy. Returns what fell back."""
    rng, (leaves, tree) = np.random.default_rng(seed), jax.tree.flatten(params)
    trained = {place: leaf for place, leaf in enumerate(leaves) if is_float(leaf)}
    factors = {
        place: [0.3 * normal(rng, SAMPLES, length, rank) for length in matrix_shape(leaf.shape)]
        for place, leaf in trained.items()
        if leaf.ndim >= 2
    }

    def moved(place, leaf):
        shift = factors[place][0] @ factors[place][1].mT if place in factors else 0.1 * normal(rng, SAMPLES, leaf.size)
        return (np.asarray(leaf) + shift.reshape(-1, *leaf.shape)).astype(leaf.dtype)

    def replaced(new):
        return tree.unflatten([new.get(place, leaf) for place, leaf in enumerate(leaves)])

    def shifted(bases, factors, formed):
        own = {place: Shifted(bases[place], *factors[place]) for place in factors}
        return call_shifted(fun, replaced({place: Moved(array) for place, array in formed.items()} | own))

    formed = {place: moved(place, leaf) for place, leaf in trained.items()}
    with fallbacks() as found:
        actual = quick(jax.vmap(shifted, (None, 0, 0)))(trained, factors, formed)
    expected = quick(lambda formed: jax.lax.map(lambda each: fun(replaced(each)), formed))(formed)
    chex.assert_trees_all_equal_shapes_and_dtypes(actual, expected)
    for ours, theirs in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        ours, theirs = np.asarray(ours, float), np.asarray(theirs, float)
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=tolerance * np.nanmax(abs(theirs), initial=1))
    return found
