"""Every wrapper and link of optax works with ours, or is refused by name. docs/optax.md has the same table."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from optax import contrib
from support import HASTY, OPTIMIZERS, bowl, step, train

import jfddfd
from jfddfd import Status, minimize

pytestmark = pytest.mark.slow

START = {"a": jnp.zeros(3), "b": jnp.zeros((2, 2))}
FROZEN = {"a": True, "b": False}
RATE = optax.cosine_decay_schedule(0.1, 300)
ESTIMATE = jfddfd.scale_by_fd_dfd(decay=0.97)
SLOPE = jfddfd.scale_by_fd_dfd(0.1, 1.0, normalize=False)


def after(*links, estimate=ESTIMATE):
    return optax.chain(estimate, *links)


def projected(projection):
    def link(updates, params):
        return optax.tree.sub(projection(optax.apply_updates(params, updates)), params)

    return optax.stateless(link)


WORKING = {
    "named_chain": optax.named_chain(("ours", HASTY), ("clip", optax.clip(0.5))),
    "inject_hyperparams": optax.inject_hyperparams(jfddfd.fd_dfd, "num_samples")(decay=0.9),
    "partition": optax.partition({0: HASTY, 1: jfddfd.rad(decay=0.9)}, {"a": 0, "b": 1}),
    "MultiSteps": optax.MultiSteps(HASTY, 2),
    "apply_if_finite": optax.apply_if_finite(HASTY, 3),
    "conditionally_mask": optax.conditionally_mask(HASTY, lambda count: count % 2 == 0),
    "flatten, after": after(optax.flatten(optax.adamw(RATE))),
    "reduce_on_plateau": optax.chain(HASTY, contrib.reduce_on_plateau(patience=30)),
    "polyak_sgd": after(optax.polyak_sgd(), estimate=SLOPE),
    "conditionally_transform": optax.conditionally_transform(HASTY, lambda count: count % 2 == 0),
    "mechanize, after": after(contrib.mechanize(optax.adam(1.0)), estimate=SLOPE),
    "momo": after(contrib.momo(), estimate=SLOPE),
    "muon": after(contrib.muon(RATE)),
    "schedule_free": contrib.schedule_free(HASTY, 1.0, b1=0.1),
}


@pytest.mark.parametrize("name", WORKING)
def test_it_works_in_a_loop_and_in_minimize(name):
    def one(_, carry):
        return step(WORKING[name], bowl, *carry, all_params=carry[0], value=bowl(carry[0]))

    params, _ = jax.lax.fori_loop(0, 300, one, (START, WORKING[name].init(START)))
    result = minimize(bowl, START, optimizer=WORKING[name], max_steps=300, target=1e-2)
    assert bowl(params) < 0.1 and result.success
    assert float(result.fun) == pytest.approx(float(bowl(result.x)), rel=1e-4)


REFUSED = {
    "optax.lookahead": optax.lookahead(HASTY, 5, 0.5),
    "optax.flatten": optax.flatten(HASTY),
    "optax.contrib.sam": contrib.sam(optax.sgd(0.1), HASTY),
    "optax.contrib.mechanize": contrib.mechanize(HASTY),
    "optax.contrib.sophia": after(contrib.sophia(RATE)),
    "optax.contrib.dpsgd": after(contrib.dpsgd(RATE, 1.0, 0.01, 0)),
    "optax.monitor": optax.chain(HASTY, optax.transforms.monitor({"norm": optax.tree.norm})),
    "scale_by_zoom_linesearch": after(optax.lbfgs()),
    "scale_by_backtracking_linesearch": optax.chain(HASTY, optax.scale_by_backtracking_linesearch(5)),
}


@pytest.mark.parametrize("name", REFUSED)
def test_minimize_and_ask_refuse_it_by_name(name):
    with pytest.raises((TypeError, ValueError), match=name):
        minimize(bowl, START, optimizer=REFUSED[name])
    with pytest.raises((TypeError, ValueError), match=name):
        jfddfd.ask(REFUSED[name], REFUSED[name].init(START), START)


@pytest.mark.parametrize("name", ["fd_dfd", "adaptive_fd_dfd"])
def test_lookahead_may_reset_the_state(name):
    opt = optax.lookahead(OPTIMIZERS[name](value_fn=bowl), 5, 0.5, reset_state=True)

    def one(_, carry):
        updates, state = opt.update(None, carry[1], carry[0])
        return optax.apply_updates(carry[0], updates), state

    params = optax.LookaheadParams.init_synced(jnp.zeros(3))
    assert bowl(jax.lax.fori_loop(0, 100, one, (params, opt.init(params)))[0].slow) < 0.1


def coupled(p):
    return jnp.sum((p["a"] - 1) ** 2) + jnp.sum((p["b"] - p["a"][0] - 2) ** 2)


@pytest.mark.parametrize(
    "opt",
    [
        optax.chain(jfddfd.rad(), optax.transforms.freeze(FROZEN)),
        optax.chain(jfddfd.adaptive_fd_dfd(), optax.transforms.freeze(FROZEN)),
        optax.selective_transform(jfddfd.fd_dfd(sigma={"a": 1.0, "b": 2.0}), freeze_mask=FROZEN),
        optax.masked(jfddfd.fd_dfd(bounds=(-5, 5)), {"a": False, "b": True}),
    ],
    ids=["freeze", "freeze, adaptive", "selective_transform", "masked"],
)
def test_a_frozen_leaf_stays_and_the_other_is_best_beside_it(opt):
    result = minimize(coupled, START, optimizer=opt)
    np.testing.assert_array_equal(result.x["a"], 0)
    np.testing.assert_allclose(result.x["b"], 2, atol=0.01)
    assert result.success and float(result.fun) == pytest.approx(float(coupled(result.x)), rel=1e-6)


@pytest.mark.parametrize(
    ("link", "excess"),
    [
        (projected(optax.projections.projection_l2_ball), lambda x: jnp.linalg.norm(x) - 1),
        (optax.keep_params_nonnegative(), lambda x: -x.min()),
        (optax.stateless(lambda update, _: update * jnp.array([0, 1, 1])), lambda x: abs(x[0] - 2)),
        (optax.stateless(lambda update, _: update - update.mean()), lambda x: abs(x.sum() - 2)),
    ],
    ids=["ball", "nonnegative", "one entry", "sum"],
)
def test_the_answer_obeys_the_chain(link, excess):
    def fun(x):
        return ((x - np.array([3, -1, 2])) ** 2).sum()

    # The start is outside the ball, and lower than all of it.
    result = minimize(fun, jnp.array([2.0, 0.0, 0.0]), optimizer=optax.chain(HASTY, link))
    assert excess(result.x) <= 1e-5
    assert float(result.fun) == pytest.approx(float(fun(result.x)), rel=1e-6)


def test_a_host_objective_is_called_only_for_the_steps_that_count():
    calls = []
    fun = jfddfd.host_objective(lambda x: calls.append(1) or np.sum((x - 1) ** 2))

    def solve(x0):
        return minimize(fun, x0, optimizer=optax.MultiSteps(HASTY, 4), max_evals=500, target=0.0)

    for run in (solve, jax.jit(solve)):
        calls.clear()
        assert 450 < int(run(jnp.zeros(3)).nfev) == len(calls) <= 500


def test_a_threshold_layer_trains_from_values_beside_true_gradients():
    inputs = jax.random.normal(jax.random.key(0), (128, 2))
    first = {"gate": jnp.array([[0.1, 1.0], [1.0, 0.1]]), "head": jnp.zeros(2)}

    def loss(p):
        return jnp.mean(((inputs @ p["gate"] > 0) @ p["head"] - 3.0 * (inputs[:, 0] > inputs[:, 1])) ** 2)

    links = {"values": jfddfd.fd_dfd(decay=0.99), "gradients": optax.adam(0.05)}
    opt = optax.partition(links, {"gate": "values", "head": "gradients"})

    def one(_, carry):
        params, state = carry
        updates, state = opt.update(jax.grad(loss)(params), state, params, value_fn=loss, all_params=params)
        return optax.apply_updates(params, updates), state

    assert loss(jax.lax.fori_loop(0, 600, one, (first, opt.init(first)))[0]) < 0.1
    with pytest.raises(ValueError, match="all_params=params"):
        opt.update(first, opt.init(first), first, value_fn=loss)
    with pytest.warns(UserWarning, match=r"x\['head'\] by gradients, and `minimize`"):
        minimize(loss, first, optimizer=opt, max_steps=1, target=0.0)


def test_ask_and_tell_supply_the_hidden_leaves():
    opt = optax.selective_transform(HASTY, freeze_mask=FROZEN)
    state = opt.init(START)
    points = jfddfd.ask(opt, state, START)
    np.testing.assert_array_equal(points["a"], np.zeros((21, 3)))
    told, _ = jfddfd.tell(opt, state, START, jax.vmap(coupled)(points))
    chex.assert_trees_all_close(told, step(opt, coupled, START, state, all_params=START)[0], atol=1e-6)

    mixed = optax.partition({0: HASTY, 1: optax.adam(0.1)}, {"a": 0, "b": 1})
    with pytest.warns(UserWarning, match=r"x\['b'\] by gradients, and `tell`"):
        jfddfd.tell(mixed, mixed.init(START), START, np.arange(21.0))


SOLVERS = {
    "paper": jfddfd.fd_dfd(),
    "annealing": jfddfd.adaptive_fd_dfd(),
    "portfolio": jfddfd.adaptive_fd_dfd(attempts=True),
    "noise": jfddfd.adaptive_fd_dfd(sampler="low_rank"),
}


@pytest.mark.parametrize("name", SOLVERS)
def test_a_state_can_be_donated_and_its_sigma_set(name):
    opt, x = SOLVERS[name], jnp.zeros(10)
    run = jax.jit(lambda x, state, at: train(opt, lambda x: bowl(x - at) - at, x, 600, state), donate_argnums=(0, 1))
    x, state = run(x, opt.init(x), 0.0)
    narrow = jfddfd.ask(opt, optax.tree.set(state, sigma=0.01), x) - x
    assert 0.007 < narrow.std() < 0.014
    x, state = run(x, optax.tree.set(state, sigma=jnp.float32(2)), 2.0)
    assert bowl((optax.tree.get(state, "best") if name == "portfolio" else x) - 2) < 0.1


def test_a_sigma_for_each_leaf_can_be_set_and_an_injected_one_still_acts():
    def spreads(opt, state):
        return [leaf.std() for leaf in jax.tree.leaves(jfddfd.ask(opt, state, START))]

    for first in (1.0, {"a": 1.0, "b": 1.0}):
        opt = jfddfd.fd_dfd(0.0, first, decay=0.5, num_samples=400)
        state = optax.tree.set(opt.init(START), sigma={"a": 0.01, "b": 4.0})
        np.testing.assert_allclose(spreads(opt, state), [0.01, 4], rtol=0.2)
        np.testing.assert_allclose(spreads(opt, train(opt, bowl, START, 2, state)[1]), [0.0025, 1], rtol=0.2)

    opt = optax.inject_hyperparams(jfddfd.fd_dfd, "num_samples")(0.0, decay=0.5, num_samples=400)
    _, state = step(opt, bowl, START, opt.init(START))
    state.hyperparams["sigma"] = jnp.float32(10)
    np.testing.assert_allclose(spreads(opt, state), 5, rtol=0.2)
    with pytest.raises(ValueError, match="`sigma` must be positive"):
        step(HASTY, bowl, START, optax.tree.set(HASTY.init(START), sigma=-1.0))


def test_settings_may_be_traced():
    def solve(rate, fun=bowl):
        opt = optax.chain(jfddfd.scale_by_fd_dfd(2 * rate, decay=0.9), optax.sgd(rate))
        return minimize(fun, jnp.zeros(2), optimizer=opt, max_steps=5, target=0.0)

    rates = jnp.array([0.01, 0.4])
    alone = [solve(float(rate)).fun for rate in rates]
    for fun in (bowl, jfddfd.host_objective(lambda x: np.sum((x - 1) ** 2))):
        np.testing.assert_allclose(jax.vmap(functools.partial(solve, fun=fun))(rates).fun, alone, rtol=1e-3)
    assert jax.jit(solve)(0.4).status == Status.MAX_STEPS
    with pytest.warns(UserWarning, match="derivative"):
        assert np.isnan(jax.grad(lambda rate: solve(rate).fun)(0.4))
