import types
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from support import FD_DFD, sphere

import jfddfd
from jfddfd._objective import narrowing

RNG, TIMES = np.random.default_rng(0), 1.7e9 + np.arange(50.0)


@pytest.mark.parametrize(
    ("array", "loss"),
    [
        (TIMES, "merges"),
        (1.7e9 + RNG.permutation(10**5).astype(float), "merges"),
        (np.column_stack([RNG.normal(size=50), TIMES]), "merges"),
        (np.vstack([RNG.normal(size=50), TIMES]), "merges"),
        (np.array([0, 1.7e9, 1.7e9 + 1]), "merges"),
        (np.array([1.0, 1e60]), "overflows"),
        (1e60, "overflows"),
        (np.array([1e-60, 0.0]), "underflows"),
        (np.array([1, 2**40]), "overflows"),
    ],
)
def test_a_loss_is_named_with_its_remedy(array, loss):
    with pytest.warns(UserWarning, match=rf"`args\[1\]`.* {loss}.*jax_enable_x64"):
        narrowing.check("args", (1.0, array))
    with jax.enable_x64(True), warnings.catch_warnings(action="error"):
        narrowing.check("args", (1.0, array))


def test_ordinary_data_draws_no_warning():
    line = np.linspace(-10, 10, 1001)
    ordinary = [RNG.normal(size=10**6), RNG.uniform(size=(1000, 300)), 300 + RNG.normal(size=10**4), np.arange(10**5)]
    ordinary += [np.sin(np.pi * line), np.exp(-(line**2) * 9), np.tanh(line), np.array([0.1 + 0.2, 0.3]), np.ones(9)]
    ordinary += [np.array([np.nan, np.inf, 0.0]), np.zeros((0, 3)), 1.7e9, np.logspace(-30, 30), 2000 + line / 12]
    with warnings.catch_warnings(action="error"):
        narrowing.check("args", ordinary)


@pytest.mark.slow
def test_every_way_in_warns_unless_numpy_shifts_the_data_first():
    x, holder, table = np.zeros(1, np.float32), types.SimpleNamespace(t=TIMES), pd.DataFrame({"t": TIMES})
    options = {"optimizer": FD_DFD, "max_steps": 0}
    calls = {
        r"args\[0\]": lambda: jfddfd.minimize(lambda x, t: sphere(x - t), x, args=(TIMES,), **options),
        r"args\[0\]\.t": lambda: jfddfd.minimize(lambda x, h: sphere(x - h.t), x, args=(holder,), **options),
        r"table\.t": lambda: jfddfd.minimize(lambda x: sphere(x - table["t"].to_numpy()), x, **options),
        "TIMES": lambda: jfddfd.minimize(lambda x: sphere(x - TIMES), x, **options),
        "t": lambda: FD_DFD.update(None, FD_DFD.init(x), x, value_fn=lambda x, t: sphere(x - t), t=TIMES),
    }
    for name, call in calls.items():
        with pytest.warns(UserWarning, match=f"`{name}` is narrowed") as caught:
            call()
        assert [warning.filename for warning in caught] == [__file__]
    with warnings.catch_warnings(action="error"):
        jfddfd.minimize(lambda x: sphere(x - (TIMES - TIMES[0])), x, **options)


def test_an_array_that_was_changed_in_place_is_read_anew_or_named():
    data = np.full(3, 2.0)
    holder = jax.jit(lambda x: x + data)
    holder(1.0)
    data[:] = 3
    result = jfddfd.minimize(lambda x, data: (sphere(x - data), data + x), np.ones(3), args=(data,), has_aux=True)
    np.testing.assert_allclose([result.x, result.aux], [data, 2 * data], atol=1e-3)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        closed_over = jfddfd.minimize(lambda x: sphere(x - data), np.ones(3)).x
    # Some versions of JAX keep no copy.
    assert np.allclose(closed_over, 3) != any("changed in place" in str(each.message) for each in caught)
