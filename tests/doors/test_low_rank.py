"""Low-rank directions through every way of taking a step."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from shifting import fallbacks, normal, quick
from support import step

import jfddfd
from jfddfd._directions import chunks

pytestmark = pytest.mark.slow

RNG = np.random.default_rng(0)
X, Y = normal(RNG, 6, 16), normal(RNG, 6, 16)
PARAMS = {"w": 0.2 * normal(RNG, 16, 16), "frozen": 0.2 * normal(RNG, 16, 16), "b": normal(RNG, 16)}
MASK = {"w": True, "frozen": False, "b": True}


def loss(params):
    return jnp.mean((jnp.tanh(X @ params["w"] + params["b"][None]) @ params["frozen"] - Y) ** 2)


def low_rank(factory=jfddfd.fd_dfd, **options):
    return factory(**{"sigma": 0.1, "num_samples": 10, "sampler": "low_rank", "mask": MASK, **options})


def stepped(opt, params=PARAMS):
    return quick(lambda params: step(opt, loss, params, opt.init(params))[0])(params)


@pytest.mark.parametrize("rank", [1, 2])
def test_directions_have_that_rank_and_identity_covariance(rank):
    opt, x = low_rank(sigma=1.0, num_samples=8000, rank=rank, mask=None), jnp.zeros((4, 4, 16))
    forward, backward, center = np.split(np.asarray(jfddfd.ask(opt, opt.init(x), x)), [4000, 8000])
    assert np.array_equal(forward, -backward) and not center.any()
    assert np.linalg.matrix_rank(forward[:9].reshape(9, 16, 16), tol=1e-4).tolist() == [rank] * 9
    rows = forward.reshape(4000, -1)
    np.testing.assert_allclose(rows.T @ rows / 4000, np.eye(256), atol=0.09)


@pytest.mark.parametrize(
    ("options", "reasons"),
    [
        ({"factory": jfddfd.rad, "rank": 2}, []),
        ({"bounds": (-3.0, 3.0)}, ["bounds"]),
        ({"sigma": {"w": np.linspace(0.05, 0.1, 16), "frozen": 1.0, "b": 0.2}}, ["sigma"]),
    ],
    ids=["rank 2", "bounds", "entrywise sigma"],
)
def test_update_equals_ask_and_tell_which_form_the_matrices(options, reasons, strict):
    opt = low_rank(**options)
    with fallbacks() as found:
        moved = stepped(opt)
    state = opt.init(PARAMS)
    told, _ = jfddfd.tell(opt, state, PARAMS, jax.jit(jax.vmap(loss))(jfddfd.ask(opt, state, PARAMS)))
    chex.assert_trees_all_close(moved, told, atol=1e-5)
    assert found == [("params['w']", reason) for reason in reasons]
    assert np.array_equal(moved["frozen"], PARAMS["frozen"]) and np.abs(moved["w"] - PARAMS["w"]).max() > 1e-3


def test_chunks_and_devices_do_not_change_the_step():
    chex.assert_trees_all_close(stepped(low_rank(batch_size=3, mesh=jax.devices())), stepped(low_rank()), atol=1e-5)


def test_bfloat16_moves_as_float32_does():
    narrow = optax.tree.cast(PARAMS, jnp.bfloat16)
    moved = stepped(low_rank(), narrow)
    chex.assert_trees_all_equal_dtypes(moved, narrow)
    chex.assert_trees_all_close(optax.tree.cast(moved, jnp.float32), stepped(low_rank()), atol=0.012)


def test_restarts_of_a_chain_learn_and_report_their_own_value():
    opt = optax.chain(low_rank(jfddfd.scale_by_fd_dfd, sigma=0.02, decay=1.0, num_samples=40), optax.adam(0.03))
    with fallbacks() as found:
        result = jfddfd.minimize(loss, PARAMS, optimizer=opt, restarts=2, tile_size=2, max_steps=150)
    assert found == [] and result.restarts.fun[0] != result.restarts.fun[1]
    assert max(result.restarts.fun) < 0.5 * loss(PARAMS)
    np.testing.assert_allclose(result.fun, loss(result.x), rtol=1e-5)


@pytest.mark.filterwarnings("ignore:A large matrix is formed")
@pytest.mark.parametrize(("use", "chunked"), [(jnp.transpose, False), (jnp.sin, True)])
def test_only_formed_matrices_count_toward_the_automatic_batch_size(use, chunked, monkeypatch):
    monkeypatch.setattr(chunks, "most_numbers", lambda device: 20_000)
    opt, w = low_rank(num_samples=64, mask=None), jnp.zeros((100, 100))
    jaxpr = jax.make_jaxpr(lambda w: step(opt, lambda w: jnp.sum(jnp.ones(100) @ use(w)), w, opt.init(w)))(w)
    assert ("scan" in str(jaxpr)) == chunked


def test_a_step_needs_little_more_memory_than_the_model():
    def fun(w):
        return jnp.sum(jnp.tanh(jnp.ones(512) @ w[0]) @ w[1])

    opt, w = low_rank(num_samples=64, mask=None), [jnp.zeros((512, 512))] * 2
    compiled = quick(lambda w, state: step(opt, fun, w, state)).lower(w, opt.init(w)).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 3 * 2 * w[0].nbytes


@pytest.mark.parametrize("options", [{"rank": 0}, {"rank": 1.5}, {"rank": 2, "sampler": "mirrored"}])
def test_a_bad_rank_is_named(options):
    with pytest.raises((TypeError, ValueError), match="`rank`"):
        low_rank(**options)
