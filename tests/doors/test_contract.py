"""What optax asks of its own optimizers, and the hard cases, for every one of ours."""

import pickle

import chex
import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint
import pytest
from absl.testing import parameterized
from support import OPTIMIZERS, bowl, step, train

import jfddfd

pytestmark = pytest.mark.slow

X = jnp.array([0.0, -1.0, 2.5])


@pytest.fixture(params=OPTIMIZERS)
def make(request):
    return OPTIMIZERS[request.param]


def test_converges_under_jit_with_one_trace_and_a_stable_state(make, strict):
    opt = make()
    chex.clear_trace_counter()

    @chex.assert_max_traces(n=1)
    def loss(params, shift):
        return bowl(params) + shift

    params = {"w": jnp.zeros((2, 2)), "b": jnp.zeros(()), "one": jnp.zeros(1), "empty": jnp.zeros(0)}
    state = first = opt.init(params)
    jitted = jax.jit(lambda params, state: step(opt, loss, params, state, shift=0.0, value=1.0, unknown="ignored"))
    for _ in range(700):
        params, state = jitted(params, state)
    assert bowl(params) < 1e-8
    assert jax.tree.map(jax.typeof, state) == jax.tree.map(jax.typeof, first)
    assert not any(leaf.weak_type or jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key) for leaf in jax.tree.leaves(state))
    chex.assert_trees_all_equal(jax.lax.cond(True, lambda: state, lambda: first), state, strict=True)
    assert 0 <= optax.tree.get(state, "sigma") < 1e-3


def test_dtypes_are_kept_and_other_leaves_stay_fixed(make, x64):
    params = {name: jnp.zeros(2, name) for name in ("bfloat16", "float16", "float32")}
    params |= {"int": jnp.arange(2), "bool": jnp.array(True), "none": None}
    # optax.scale itself multiplies the integer leaves by a float.
    with jax.numpy_dtype_promotion("standard" if make is OPTIMIZERS["scale_by_fd_dfd"] else "strict"):
        trained, state = train(make(sigma=1.0), bowl, params, 400)
    assert jax.tree.map(jax.typeof, trained) == jax.tree.map(jax.typeof, params)
    chex.assert_trees_all_equal((trained["int"], trained["bool"]), (params["int"], params["bool"]), strict=True)
    assert jnp.float64 not in [leaf.dtype for leaf in jax.tree.leaves(state)]
    assert bowl(trained) < 1e-2


def test_complex_leaves_move_in_both_parts(make):
    z, _ = train(make(), lambda z: jnp.sum(jnp.abs(z - (1 - 2j)) ** 2), jnp.zeros(2, jnp.complex64), 500)
    np.testing.assert_allclose(z, 1 - 2j, atol=1e-3)


def test_inject_hyperparams_matches_the_plain_optimizer(make):
    factory = jfddfd.scale_by_fd_dfd if make is OPTIMIZERS["scale_by_fd_dfd"] else make
    injected = optax.inject_hyperparams(factory, static_args="num_samples")(sigma=0.5, key=3)
    chex.assert_trees_all_close(
        train(injected, bowl, X, 4)[0], train(factory(sigma=0.5, key=3), bowl, X, 4)[0], rtol=0, atol=1e-4
    )
    with pytest.raises(TypeError, match="static_args"):
        train(optax.inject_hyperparams(factory)(num_samples=10), bowl, X, 1)


def test_tree_map_params(make):
    params = {"a": X, "b": X}
    opt = optax.chain(make(sigma={"a": 1.0, "b": 2.0}, mask={"a": True, "b": False}, bounds=(-5, 5)), optax.trace(0.5))
    state = opt.init(params)
    mapped = optax.tree_map_params(opt, lambda leaf: leaf + 1, state)
    chex.assert_trees_all_equal(mapped[0], state[0], strict=True)
    np.testing.assert_array_equal(mapped[1].trace["a"], 1)


@pytest.mark.parametrize("wrap", [lambda opt: optax.MultiSteps(opt, 2), lambda opt: optax.apply_if_finite(opt, 3)])
def test_wrappers_with_a_cond_converge(make, wrap):
    assert bowl(train(wrap(make()), bowl, X, 1000)[0]) < 1e-6


def test_mask_moves_some_leaves_and_shows_the_objective_all(make):
    def loss(params):
        return jnp.sum((params["a"] - params["b"]) ** 2)

    params, _ = train(make(mask=lambda tree: {"a": True, "b": False}), loss, {"a": jnp.zeros(3), "b": X}, 500)
    np.testing.assert_array_equal(params["b"], X)
    np.testing.assert_allclose(params["a"], X, atol=1e-3)


def test_keys_of_one_seed_agree_and_vmap_gives_independent_runs(make):
    keys = [5, jnp.int32(5), jax.random.key(5), jax.random.PRNGKey(5)]
    for key in keys[1:]:
        chex.assert_trees_all_equal(make(key=key).init(X), make(key=5).init(X), strict=True)
    runs = jax.jit(jax.vmap(lambda key: train(make(key=key), lambda x: bowl(x**3), X, 2)[0]))(jnp.array([5, 6, 5]))
    np.testing.assert_allclose(runs[0], runs[2], atol=1e-6)
    assert np.abs(runs[0] - runs[1]).max() > 1e-3


def test_saved_states_go_on_bit_for_bit(make, tmp_path):
    opt = make()
    five = jax.jit(lambda x, state: train(opt, bowl, x, 5, state))
    x, state = five(X, opt.init(X))
    with orbax.checkpoint.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "state", state)
        checkpointer.wait_until_finished()
        from_orbax = checkpointer.restore(tmp_path / "state", opt.init(X))
    from_flax = flax.serialization.from_bytes(opt.init(X), flax.serialization.to_bytes(state))
    for restored in (pickle.loads(pickle.dumps(state)), from_flax, from_orbax):
        chex.assert_trees_all_equal(five(x, restored), five(x, state), strict=True)


def hard_objective(x, case):
    """One program for many hard objectives."""
    smooth = bowl(x)
    values = {
        "plain": smooth,
        "tiny": 1e-25 * smooth,
        "huge": 1e25 * smooth,
        "half nan": jnp.where(x[0] < 0.3, jnp.nan, smooth),
        "half inf": jnp.where(x[0] < 0.3, jnp.inf, smooth),
        "all nan": jnp.nan,
        "all inf": jnp.inf,
        "constant": 3.0,
        "extreme": jnp.where(x[0] < 0.3, 3e38, -3e38),
    }
    return jnp.array(list(values.values()))[case]


def test_hard_values(make):
    opt = make()
    run = jax.jit(lambda case, steps: train(opt, hard_objective, X, steps, case=case))
    for scaled in (1, 2):
        chex.assert_trees_all_close(run(scaled, 3)[0], run(0, 3)[0], rtol=0, atol=1e-3)
    for case in range(9):
        x, state = run(case, 10_000)
        chex.assert_tree_all_finite((x, state))
        if case < 5:
            np.testing.assert_allclose(x, 1, atol=1e-5, err_msg=f"case {case}")
        elif case < 8:
            np.testing.assert_array_equal(x, X)
    chex.assert_trees_all_close(run(0, 20_000)[0], run(0, 10_000)[0], rtol=0, atol=1e-6)


@pytest.mark.parametrize("scale", [1e-9, 1e6])
def test_parameters_of_any_scale_reach_the_resolution(make, scale):
    x, _ = train(make(sigma=scale), lambda x: bowl(x / scale), scale * X, 2000)
    np.testing.assert_allclose(x, scale, rtol=1e-6)


def test_integer_values_and_values_of_shape_one(make):
    def count(x):
        return jnp.sum(jnp.abs(x - 1) > jnp.linspace(0.2, 4, 20)[:, None], keepdims=True)[0]

    assert count(train(make(), count, X, 300)[0]) == 0


class TestWithAndWithoutJit(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    @parameterized.parameters(*OPTIMIZERS)
    def test_runs_clean_with_debug_nans(self, name):
        opt = OPTIMIZERS[name](bounds=([-jnp.inf, -1, 0], [jnp.inf, 5, jnp.inf]))
        x, state, one_step = X, opt.init(X), self.variant(lambda x, state: step(opt, bowl, x, state))
        with jax.disable_jit(self.variant.type == chex.ChexVariantType.WITHOUT_JIT), jax.debug_nans():
            for _ in range(2):
                x, state = one_step(x, state)
        chex.assert_trees_all_close(x, train(opt, bowl, X, 2)[0], rtol=0, atol=1e-3)


def test_fifty_thousand_dimensions(make):
    x = jnp.zeros(50_000)
    assert bowl(train(make(sigma=0.01), bowl, x, 20)[0]) < bowl(x)


@pytest.mark.parametrize("returned", [lambda x: x, lambda x: (bowl(x), 0), lambda x: None, lambda x: 1j * bowl(x)])
def test_a_wrong_value_is_shown(make, returned):
    with pytest.raises(TypeError, match=r"one real number, got (an array of shape|a tuple|None)"):
        train(make(), returned, X, 1)


@pytest.mark.parametrize("objective", [lambda x: float(x[0]), lambda x: np.linalg.norm(x), lambda x: 1 if x[0] else 0])
def test_an_untraceable_objective_points_to_host_objective(make, objective):
    with pytest.raises(TypeError, match="host_objective"):
        train(make(), objective, X, 1)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("sigma", 0.0),
        ("sigma", {"a": -1.0}),
        ("sigma", np.nan),
        ("num_samples", 0),
        ("num_samples", 2.5),
        ("sampler", "sobol"),
        ("key", 0.5),
        ("batch_size", 0),
        ("value_fn", 3),
        ("bounds", 1.0),
        ("mesh", "all"),
    ],
)
def test_bad_arguments_raise_at_once_with_their_name(make, name, value):
    with pytest.raises((TypeError, ValueError), match=f"`{name}` must"):
        make(**{name: value})


def test_missing_or_mismatched_arguments_are_named(make):
    state = make().init(X)
    with pytest.raises(ValueError, match="`value_fn` is required"):
        make().update(None, state, X)
    with pytest.raises(ValueError, match="`params` is required"):
        make().update(None, state, value_fn=bowl)
    with pytest.raises(ValueError, match=r"`sigma` for x must .* shape \(3,\)"):
        make(sigma=jnp.ones(2)).init(X)
