"""Real programs: optax chains, Flax and Equinox."""

import chex
import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import sklearn.datasets
from flax import nnx
from flax.training.train_state import TrainState
from support import bowl, step, train

import jfddfd

pytestmark = pytest.mark.slow

INPUTS = jnp.linspace(-1, 1, 32)[:, None]
TARGETS = 2 * INPUTS - 1


def squared_error(predictions):
    return jnp.mean((predictions - TARGETS) ** 2)


def test_a_classifier_trains_on_its_error_count():
    features, labels = sklearn.datasets.load_breast_cancer(return_X_y=True)
    order = np.random.default_rng(0).permutation(len(labels))
    seen, held_out = order[:400], order[400:]
    features = (features - features[seen].mean(axis=0)) / features[seen].std(axis=0)

    def errors(params, batch):
        return jnp.sum((batch[0] @ params["w"] + params["b"] > 0) != batch[1])

    params, batch = {"w": jnp.zeros(30), "b": jnp.zeros(())}, (features[seen], labels[seen])
    assert not jnp.any(jax.grad(lambda params: errors(params, batch).astype(float))(params)["w"])
    opt = optax.chain(jfddfd.scale_by_fd_dfd(sigma=0.3), optax.adam(1e-2))
    params, _ = jax.jit(lambda params, batch: train(opt, errors, params, 300, batch=batch))(params, batch)
    assert 1 - errors(params, (features[held_out], labels[held_out])) / len(held_out) >= 0.93


@pytest.mark.parametrize(
    "rest",
    [
        optax.chain(optax.clip_by_global_norm(1.0), optax.adam(optax.cosine_decay_schedule(0.05, 600))),
        optax.chain(optax.add_decayed_weights(1e-7), optax.ema(0.5), optax.scale_by_learning_rate(0.4)),
        optax.chain(jfddfd.fd_dfd(key=1)),
    ],
    ids=["adam", "ema", "two of ours"],
)
def test_chains_converge_in_a_loop_and_in_minimize(rest):
    opt = optax.chain(jfddfd.scale_by_fd_dfd(), rest)
    assert bowl(train(opt, bowl, jnp.zeros(4), 600)[0]) < 1e-4
    assert jfddfd.minimize(bowl, jnp.zeros(4), optimizer=opt, max_steps=600).fun < 1e-4


def test_a_projection_between_steps():
    opt, x = jfddfd.fd_dfd(), jnp.zeros(2)

    def projected(_, carry):
        x, state = step(opt, bowl, *carry)
        return optax.projections.projection_l2_ball(x), state

    np.testing.assert_allclose(jax.lax.fori_loop(0, 300, projected, (x, opt.init(x)))[0], 0.5**0.5, atol=0.02)


def test_multisteps_after_the_estimate_averages_and_around_it_keeps_the_last():
    x, estimator = jnp.zeros(3), jfddfd.scale_by_fd_dfd(decay=1.0)

    def loss(x, target):
        return jnp.sum((x - target) ** 2)

    def two_steps(opt):
        return step(opt, loss, *step(opt, loss, x, opt.init(x), target=1.0), target=-3.0)[0]

    first, state = estimator.update(None, estimator.init(x), x, value_fn=loss, target=1.0)
    second, _ = estimator.update(None, state, x, value_fn=loss, target=-3.0)
    last_alone, _ = estimator.update(None, estimator.init(x), x, value_fn=loss, target=-3.0)
    averaging = optax.chain(estimator, optax.MultiSteps(optax.sgd(1.0), 2).gradient_transformation())
    chex.assert_trees_all_close(two_steps(averaging), -(first + second) / 2, rtol=0, atol=1e-6)
    chex.assert_trees_all_close(
        two_steps(optax.MultiSteps(optax.chain(estimator, optax.sgd(1.0)), 2)), -last_alone, rtol=0, atol=1e-6
    )


def test_samples_of_a_step_share_a_key_and_steps_do_not():
    def noisy(x, key):
        return bowl(x) + 100 * jax.random.normal(key)

    opt, x = jfddfd.fd_dfd(), jnp.zeros(3)
    chex.assert_trees_all_close(train(opt, noisy, x, 5)[0], train(opt, bowl, x, 5)[0], rtol=0, atol=1e-3)
    levels = [train(opt, noisy, x, steps)[1].least_value for steps in (1, 2)]
    assert abs(levels[0] - levels[1]) > 10


def test_keyword_catch_alls_get_all_but_optax_arguments():
    seen = []

    def loss(x, **extra):
        seen.append(set(extra))
        return bowl(x)

    train(jfddfd.fd_dfd(), loss, jnp.zeros(2), 1, batch=1, value=2.0, grad=3.0)
    assert seen == [{"batch"}]


def test_flax_train_state():
    model = nn.Dense(1)
    params = model.init(jax.random.key(0), INPUTS)

    def loss(params):
        return squared_error(model.apply(params, INPUTS))

    state = TrainState.create(apply_fn=model.apply, params=params, tx=jfddfd.fd_dfd(value_fn=loss))
    state = jax.lax.fori_loop(0, 300, lambda _, state: state.apply_gradients(grads=params), state)
    assert loss(state.params) < 1e-5


def test_flax_nnx():
    model = nnx.Linear(1, 1, rngs=nnx.Rngs(0))
    optimizer = nnx.Optimizer(model, jfddfd.adaptive_fd_dfd(), wrt=nnx.Param)

    @nnx.jit
    def train_step(model, optimizer):
        graph, params = nnx.split(model, nnx.Param)
        optimizer.update(model, params, value_fn=lambda params: squared_error(nnx.merge(graph, params)(INPUTS)))

    for _ in range(100):
        train_step(model, optimizer)
    assert squared_error(model(INPUTS)) < 1e-5


def test_equinox_module_with_function_leaves():
    model, opt = eqx.nn.MLP(1, 1, 4, 1, jnp.tanh, key=jax.random.key(0)), jfddfd.fd_dfd(sigma=0.3)

    def loss(model):
        return squared_error(jax.vmap(model)(INPUTS))

    @eqx.filter_jit
    def train_step(model, state):
        updates, state = opt.update(None, state, model, value_fn=loss)
        return eqx.apply_updates(model, updates), state

    trained, state = model, opt.init(model)
    for _ in range(300):
        trained, state = train_step(trained, state)
    assert loss(trained) < 0.02

    result = jfddfd.minimize(loss, model, max_evals=5000, restarts=2)
    assert result.x.activation is jnp.tanh
    assert float(loss(result.x)) == pytest.approx(float(result.fun), rel=1e-2)
    assert result.fun < 0.02
    assert jfddfd.ask(opt, state, trained).layers[0].weight.shape == (21, 4, 1)
