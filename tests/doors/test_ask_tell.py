import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import FD_DFD, bowl, train

import jfddfd


@pytest.mark.parametrize("opt", [FD_DFD, optax.apply_if_finite(FD_DFD, 1)], ids=["plain", "inside a cond"])
def test_tell_takes_differences_in_float64(opt):
    x = jnp.zeros(3)
    state = opt.init(x)
    values = np.sum((np.asarray(jfddfd.ask(opt, state, x), float) - 1) ** 2, axis=1)
    told, new_state = jfddfd.tell(opt, state, x, 1e9 + values)
    chex.assert_trees_all_close(told, train(FD_DFD, bowl, x, 1)[0], rtol=0, atol=1e-5)
    assert jax.tree.map(jax.typeof, (told, new_state)) == jax.tree.map(jax.typeof, (x, state))


def test_ask_and_tell_refuse_what_they_cannot_use():
    x = jnp.zeros(3)
    with pytest.raises(ValueError, match="each of the 21 candidates"):
        jfddfd.tell(FD_DFD, FD_DFD.init(x), x, [1.0, 2.0])
    with pytest.raises(ValueError, match="exactly one jfddfd optimizer"):
        jfddfd.ask(optax.sgd(1.0), optax.sgd(1.0).init(x), x)


def test_a_masked_value_is_a_failed_evaluation():
    x, values = jnp.zeros(3), np.arange(21.0)
    failed = jfddfd.tell(FD_DFD, FD_DFD.init(x), x, np.where(values == 4, np.nan, values))
    for masked in (np.ma.masked_equal(values, 4), [np.ma.masked if value == 4 else value for value in values]):
        chex.assert_trees_all_equal(jfddfd.tell(FD_DFD, FD_DFD.init(x), x, masked), failed)
