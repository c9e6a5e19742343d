"""`value_and_grad` and `grad` beside JAX's own, Flax NNX's and Equinox's."""

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from shifting import fallbacks, normal, quick

import jfddfd

RNG = np.random.default_rng(0)
X, Y = normal(RNG, 12, 8), normal(RNG, 12, 8)
PARAMS = {"w": 0.3 * normal(RNG, 8, 8), "b": normal(RNG, 8)}
# With 70 to 90 parameters, this many samples leave an error of about a tenth of the gradient.
MANY = {"key": 0, "num_samples": 16_000, "sigma": 0.003}


def loss(params, x, *, target):
    output = jnp.tanh(x @ params["w"] + params["b"][None])
    return 100 * jnp.mean((output - target) ** 2), {"output": output}


def assert_near(estimate, exact):
    chex.assert_trees_all_equal_shapes_and_dtypes(estimate, exact)
    assert optax.tree.norm(optax.tree.sub(estimate, exact)) < 0.15 * optax.tree.norm(exact)


@pytest.mark.parametrize("sampler", ["low_rank", "gaussian"])
def test_value_and_aux_are_exact_and_the_gradient_is_in_its_own_units(sampler, strict):
    ours = quick(jfddfd.value_and_grad(loss, has_aux=True, sampler=sampler, **MANY))(PARAMS, X, target=Y)
    theirs = quick(jax.value_and_grad(loss, has_aux=True))(PARAMS, X, target=Y)
    chex.assert_trees_all_close(ours[0], theirs[0], atol=1e-5)
    assert_near(ours[1], theirs[1])


def test_grad_with_several_arguments_a_mask_and_a_traced_key():
    @quick
    def ours(key):
        options = {**MANY, "key": key, "mask": ({"w": False, "b": True}, True)}
        return jfddfd.grad(loss, (0, -1), True, **options)(PARAMS, X[:2], target=Y[:2])

    (of_params, of_x), aux = jax.jit(jax.grad(loss, (0, 1), True))(PARAMS, X[:2], target=Y[:2])
    first, second = ours(jax.random.key(1)), ours(jax.random.key(2))
    assert_near(first[0], ({"w": jnp.zeros((8, 8)), "b": of_params["b"]}, of_x))
    chex.assert_trees_all_close(first[1], aux, atol=1e-6)
    assert not first[0][0]["w"].any() and np.all(first[0][1] != second[0][1])


def test_data_parallel_in_shard_map():
    def whole(params, x):
        return jax.lax.cond(x[0, 0] < 9, lambda: loss(params, x, target=0.0)[0], x.sum)

    def share(params, x):
        return jfddfd.grad(lambda params: jax.lax.pmean(whole(params, x), "rows"), **MANY)(params)

    mesh = jax.sharding.Mesh(np.array(jax.devices()), "rows")
    with fallbacks() as found:
        grads = quick(jax.shard_map(share, mesh=mesh, in_specs=(jax.P(), jax.P("rows")), out_specs=jax.P()))(PARAMS, X)
    assert_near(jax.device_get(grads), quick(jax.grad(whole))(PARAMS, X))
    assert found == []


def test_failed_samples_repel_and_if_all_fail_the_gradient_is_nan():
    estimate = quick(jfddfd.grad(lambda x: jnp.where(x > 0, jnp.nan, -x), key=0))
    assert 0 < estimate(0.0) < np.inf and np.isnan(estimate(1.0))


class Network(nnx.Module):
    def __init__(self, rngs):
        self.linear, self.norm = nnx.Linear(8, 8, rngs=rngs), nnx.BatchNorm(8, rngs=rngs)
        self.own, self.lent, self.tied = nnx.Dropout(0.3, rngs=rngs), nnx.Dropout(0.3), self.linear

    def __call__(self, x, rngs):
        return self.tied(self.lent(self.own(self.norm(self.linear(x))), rngs=rngs))


def test_nnx_state_advances_once_and_samples_share_the_dropout():
    def run(transform):
        model, rngs = Network(nnx.Rngs(0)), nnx.Rngs(dropout=1)
        estimate = transform(lambda model, rngs: jnp.mean((model(X, rngs) - Y) ** 2))
        value, grads = nnx.jit(estimate)(model, rngs)
        return (value, jax.tree.leaves(nnx.state((model, rngs), nnx.Not(nnx.RngKey)))), grads

    with fallbacks() as found:
        ours, theirs = run(lambda fun: jfddfd.value_and_grad(fun, **MANY)), run(nnx.value_and_grad)
    chex.assert_trees_all_close(ours[0], theirs[0], atol=1e-5)
    assert_near(ours[1], theirs[1])
    assert found == []


def test_equinox_with_its_state_and_settings():
    def build(key):
        layers = eqx.nn.Linear(8, 8, key=key), eqx.nn.BatchNorm(8, "batch", mode="batch"), eqx.nn.Dropout(0.3)
        return eqx.nn.Sequential([*layers, eqx.nn.Lambda(jnp.tanh)])

    def fun(model, state):
        apply = jax.vmap(lambda x, key: model(x, state, key=key), out_axes=(0, None), axis_name="batch")
        output, state = apply(X, jax.random.split(jax.random.key(1), len(X)))
        return jnp.mean((output - Y) ** 2), state

    model, state = eqx.nn.make_with_state(build)(jax.random.key(0))
    ours = eqx.filter_jit(jfddfd.value_and_grad(fun, has_aux=True, **MANY))(model, state)
    theirs = eqx.filter_jit(eqx.filter_value_and_grad(fun, has_aux=True))(model, state)
    chex.assert_trees_all_close(ours[0], theirs[0], atol=1e-5)
    assert_near(ours[1], theirs[1])


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"sampler": "halton"}, "sampler"),
        ({"sigma": optax.constant_schedule(0.1)}, "sigma"),
        ({"sigma": 0.0}, "sigma"),
        ({"key": None}, "key"),
        ({"argnums": 1}, "argnums"),
        ({"argnums": True}, "argnums"),
        ({"has_aux": True}, "has_aux"),
    ],
)
def test_bad_arguments_are_named(options, named):
    with pytest.raises((TypeError, ValueError), match=f"`{named}`"):
        jfddfd.grad(jnp.sum, **{"key": 0, **options})(jnp.ones(2))


def adapted():
    rngs, normal = nnx.Rngs(0), nnx.initializers.normal(0.3)
    first, last = (nnx.LoRALinear(8, 8, lora_rank=2, b_initializer=normal, rngs=rngs) for _ in range(2))
    return nnx.Sequential(first, nnx.BatchNorm(8, use_running_average=True, rngs=rngs), jnp.tanh, last)


@pytest.mark.parametrize(
    ("ours", "wrt"),
    [
        ({"argnums": nnx.DiffState(0, nnx.LoRAParam)}, nnx.LoRAParam),
        ({"mask": nnx.LoRAParam}, nnx.LoRAParam),
        ({"mask": (nnx.PathContains("bias"), nnx.BatchStat)}, (nnx.PathContains("bias"), nnx.BatchStat)),
        ({"argnums": nnx.DiffState(0, nnx.LoRAParam), "mask": lambda path, _: 3 in path}, nnx.PathContains(3)),
    ],
    ids=["DiffState", "type", "several", "both"],
)
@pytest.mark.slow
def test_nnx_filters_give_the_tree_of_nnx_grad(ours, wrt):
    def fun(model):
        return jnp.mean((model(X) - Y) ** 2)

    wrt = nnx.All(wrt, nnx.LoRAParam) if len(ours) == 2 else wrt
    exact = nnx.jit(nnx.grad(fun, argnums=nnx.DiffState(0, wrt)))(adapted())
    assert_near(jfddfd.grad(fun, **ours, **MANY)(adapted()), exact)


@pytest.mark.parametrize("model", [adapted, lambda: PARAMS])
def test_a_filter_that_selects_nothing_is_named(model):
    with pytest.raises(ValueError, match=r"`mask`.* selects no NNX variable"):
        jfddfd.grad(lambda model: 0.0, key=0, mask=nnx.Cache)(model())


def test_outside_jit_a_repeated_call_compiles_nothing_and_sees_new_data(compilations):
    def estimate(key, sigma, frozen, target):
        options = {"key": key, "sigma": sigma, "mask": {"b": False, "w": True}}
        return jfddfd.grad(loss, has_aux=True, **options)({**PARAMS, "b": frozen}, X, target=target)[0]

    estimate(jax.random.key(0), 0.01, PARAMS["b"], Y)
    arguments = jax.random.key(1), 0.02, -PARAMS["b"], -Y
    compilations.clear()
    again = estimate(*arguments)
    assert compilations == []
    chex.assert_trees_all_close(again, quick(estimate)(*arguments), atol=2e-3)


@pytest.mark.parametrize("transform", [lambda function: function, jax.jit], ids=["eager", "jit"])
@pytest.mark.parametrize("container", [list, tuple])
@pytest.mark.parametrize("scalar", [float, np.float32, jnp.float32])
def test_a_sequence_of_scalars_gets_a_gradient_of_its_own_kind(transform, container, scalar):
    def fun(p):
        return (p[0] - 1) ** 2 + (p[1] - 2) ** 2

    value, gradient = transform(jfddfd.value_and_grad(fun, key=0, num_samples=2048))(container([scalar(0), scalar(0)]))
    assert (value, type(gradient)) == (5, container)
    np.testing.assert_allclose(gradient, [-2, -4], atol=0.5)


def test_an_integer_among_traced_scalars_stays_fixed():
    gradient = jax.jit(jfddfd.grad(lambda p: p[0] * p[1], key=0, num_samples=2048))([0.0, 3])
    np.testing.assert_allclose(gradient, [3, 0], atol=0.3)
