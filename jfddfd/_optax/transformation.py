"""Any solver as an optax transformation."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jfddfd import _checks, _compile, _meshes
from jfddfd._directions import random
from jfddfd._directions.chunks import Chunks
from jfddfd._objective import calling, narrowing
from jfddfd._objective.tracing import full_precision, trace
from jfddfd._optax import holding, step
from jfddfd._optax.chain import Delegated
from jfddfd._optax.optimizer import Optimizer, Setup
from jfddfd._optax.step import Proposal
from jfddfd._solvers.values import Evaluated, better
from jfddfd._space import bounds as reading
from jfddfd._space import hidden, leaves, resolution
from jfddfd._space.layout import MOST_JOINED, Layout
from jfddfd._space.leaves import with_arrays, zeros_like
from jfddfd._space.space import Space, leaf_sigmas, radii
from jfddfd._stored import leaves as stored
from jfddfd.states import FDDFDState, PairedState


class _WithIncumbent(NamedTuple):
    """Around the state of a solver whose iterate jumps. `best` is a tree like the parameters, for `optax.tree.get`."""

    best: Any
    best_value: Array
    best_violation: Array
    inner: Any


def transformation(
    make_solver: functools.partial[Any],
    sigma: Any,
    key: Any = 0,
    value_fn: Callable[..., Any] | None = None,
    batch_size: int | None = None,
    mask: Any = None,
    bounds: Any = None,
    integrality: Any = None,
    mesh: Any = None,
    ascent: bool = False,
) -> optax.GradientTransformationExtraArgs:
    """Check the arguments that all optimizers share, and wrap the solver. `ascent` negates the updates."""
    if not _checks.is_function(sigma):
        _checks.radius(with_arrays(sigma))
    random.check_key(key)
    if value_fn is not None:
        _checks.function("value_fn", value_fn)
    if bounds is not None:
        reading.check(bounds)
    chunks = Chunks(_checks.optional_count("batch_size", batch_size), _meshes.read(mesh))
    optimizer = Optimizer(make_solver, sigma, key, mask, bounds, integrality, chunks, ascent)
    init, update = functools.partial(_init, optimizer), functools.partial(_update, optimizer, value_fn)
    return optax.GradientTransformationExtraArgs(init, update)


def unchained(opt: Any) -> Optimizer | None:
    """Our optimizer, if `opt` is that and nothing else."""
    init, update = opt.init, opt.update
    is_ours = getattr(init, "func", None) is _init and getattr(update, "func", None) is _update
    return init.args[0] if is_ours and init.args[0] is update.args[0] else None


def _update(
    optimizer: Optimizer,
    own_value_fn: Callable[..., Any] | None,
    /,
    updates: Any,
    state: Any,
    params: Any = None,
    *,
    value_fn: Callable[..., Any] | None = None,
    all_params: Any = None,
    **extra_args: Any,
) -> tuple[Any, Any]:
    del updates
    if params is None:
        raise ValueError("`params` is required: call update(None, state, params, value_fn=...).")
    if isinstance(state, Delegated):
        return state.update(optimizer, params)
    if hidden.has_any(params) and not jax.tree.leaves(params):  # No leaf has the label of this optimizer.
        return params, state
    hidden.check_supplied(params, all_params)
    value_fn = own_value_fn if value_fn is None else value_fn
    if value_fn is None:
        raise ValueError(
            "`value_fn` is required: pass the objective to update(..., value_fn=f) or to the optimizer. Only the "
            "latter works inside a wrapper that passes on no extra arguments, such as optax.lookahead."
        )
    _checks.function("value_fn", value_fn)
    named = narrowing.read_anew(calling.named_arguments(value_fn, extra_args))
    updates, state = _stepped(optimizer, value_fn, state, params, all_params, named)
    return updates, holding.with_own_buffers(state)


def _init(optimizer: Optimizer, params: Any) -> FDDFDState:
    if not jax.tree.leaves(params):
        # optax.tree_map_params calls init on a placeholder without leaves, which no mask or bound matches.
        return holding.handed_out(_first_state(optimizer, Space(Layout.of(params)), params))
    for name in ("sigma", "bounds", "integrality"):
        leaves.check_labels(name, getattr(optimizer, name), params)
    # `update` gets a list of numbers as the tree that it is, so it stays one here.
    is_list = leaves.is_number_list(params) or leaves.is_traced_list(params)
    params = leaves.as_floats(params) if is_list else leaves.as_params(params)
    params = leaves.with_moving_integers(params, optimizer.integrality)
    leaves.warn_of_integers("params", params, optimizer.mask)
    layout = Layout.of(params, optimizer.mask)
    paired = optimizer.bounds is not None and reading.are_pairs(optimizer.bounds, params, layout)
    space = optimizer.space(params, paired)
    if optimizer.bounds is not None:
        with _checks.silent():
            box = reading.limits(optimizer.bounds, params, layout, paired)
        reading.check_inside("params", layout.select(params), box, layout)
    if layout.size:
        sigma = optimizer.setup(space).sigma_at(0)
        jax.eval_shape(lambda: radii(sigma, layout))
        sigmas = leaf_sigmas(sigma, layout)
        resolution.warn_of_lost_digits(layout, layout.select(params), sigmas, space.integer_entries)
    state = holding.with_own_buffers(holding.handed_out(_first_state(optimizer, space, params)))
    state = _sharded(state, layout.select(params))
    return PairedState(*state) if paired else state


def _sharded(state: FDDFDState, moving: list[Any]) -> FDDFDState:
    """Each block of the state is sharded like a large leaf of its shape."""
    large = {leaf.shape: leaf for leaf in moving if isinstance(leaf, jax.Array) and leaf.size > MOST_JOINED}
    explicit = _meshes.explicit_mesh(moving)

    def placed(block: Array) -> Array:
        like = large.get(block.shape)
        if like is None or not _checks.is_traced((like, block)):
            return _meshes.sharded_like(like, block)
        return _meshes.with_explicit_axes(block, explicit, like)

    return jax.tree.map(placed, state)


def _first_state(optimizer: Optimizer, space: Space, params: Any) -> FDDFDState:
    setup = optimizer.setup(space)
    state = holding.unsealed(setup.init(optimizer.key))
    if not setup.solver.num_searches:
        return state
    best = jax.tree.map(jnp.asarray, space.layout.tree(space.layout.blocks(params))) if space.layout.size else None
    worst = jnp.full((), jnp.inf, space.layout.dtype)
    return state._replace(memory=_WithIncumbent(best, worst, worst, state.memory))


def opened(optimizer: Optimizer, state: Any, params: Any) -> tuple[Setup, FDDFDState]:
    """The solver of a user's own loop, and the user's state in that solver's types, upgraded if need be."""
    if not isinstance(state, FDDFDState):
        raise TypeError(f"`state` must come from opt.init or jfddfd.upgrade, got a {type(state).__name__}.")
    with _checks.silent():
        setup = optimizer.own_setup(state, params)
    if not setup.space.layout.size:
        raise ValueError("`params` has nothing to optimize: it needs a float array that `mask` lets move.")
    make_fresh = functools.partial(_first_state, optimizer, setup.space, params)
    try:
        return setup, stored.typed(state, make_fresh, setup.solver, setup.space.layout)
    except stored.Mismatch as error:
        raise ValueError(f"`state` belongs to another optimizer or other parameters: {error}. Call opt.init.") from None


def own_ask(setup: Setup, state: FDDFDState, params: Any) -> Proposal:
    """In a user's own loop it is the state that keeps the incumbent."""
    layout, kept, best = setup.space.layout, state.memory, None
    if setup.solver.num_searches:
        best = Evaluated(kept.best_value, kept.best_violation, jax.tree.map(jnp.asarray, layout.blocks(kept.best)))
        state = state._replace(memory=kept.inner)
    return step.ask(*holding.with_sigma_as_set(setup, state), params, layout.blocks(params), best=best)


def own_tell(proposal: Proposal, rows: Array) -> tuple[Any, FDDFDState]:
    """The update as a whole tree, and the state as the user holds it."""
    layout = proposal.setup.space.layout
    update, state, info = step.tell(proposal, rows)
    if proposal.setup.solver.num_searches:
        value, violation, point = better(info.best, proposal.context.best)
        best = jax.tree.map(jnp.asarray, layout.tree(point))
        state = state._replace(memory=_WithIncumbent(best, value, violation, state.memory))
    return jax.tree.map(jnp.asarray, layout.tree(update, zeros_like(proposal.params))), holding.handed_out(state)


def _stepped(
    optimizer: Optimizer, value_fn: Callable[..., Any], state: Any, params: Any, all_params: Any, named: dict[str, Any]
) -> tuple[Any, FDDFDState]:
    layout, needs_key = Layout.of(params, optimizer.mask), "key" not in named and calling.takes_key(value_fn)
    _check_updatable(optimizer, layout, params)
    takes_differences = optimizer.takes_differences(layout, is_noisy=needs_key)

    def direct(_: Any, moving: list[Array], key: Array) -> Array:
        keys = calling.key_argument(key, needs_key)
        with full_precision(takes_differences):
            point = hidden.filled(layout.place(moving, params), all_params)
            return calling.as_value(value_fn(point, **named, **keys))[None]

    axes = _meshes.varying_axes(state)
    moving = _meshes.varying(list(map(jnp.asarray, layout.select(params))), axes)
    with calling.advice_if_untraceable():
        try:
            objective: Any = trace(direct, (moving, _meshes.varying(np.zeros(2, np.uint32), axes)))
        except calling.NOT_TRACEABLE:
            # Outside jit the objective may branch on its other arguments, which only a trace hides from it.
            if not _compile.is_concrete(params):
                raise
            objective, numbers = jax.tree_util.Partial(direct, None), layout.size
        else:
            narrowing.check_captured(value_fn, named, objective.data)
            numbers = max(layout.size, objective.numbers_per_sample)

        explicit = _meshes.explicit_mesh((objective, state, params))
        with _meshes.automatic_axes((objective, state, params)) as (objective, own_state, own_params):
            setup, own_state = opened(optimizer, own_state, own_params)
            proposal = own_ask(
                setup.fitting(numbers, _meshes.home((objective, params), setup.chunks.mesh)), own_state, own_params
            )
            rows = proposal.evaluate(lambda tree, key, _: objective(layout.select(tree), key))
            updates, own_state = own_tell(proposal, rows)
            updates = jax.tree.map(_meshes.sharded_like, own_params, updates)
    if explicit is None:
        return updates, own_state
    updates = jax.tree.map(lambda param, update: _meshes.with_explicit_axes(update, explicit, param), params, updates)
    return updates, jax.tree.map(lambda old, new: _meshes.with_explicit_axes(new, explicit, old), state, own_state)


def _check_updatable(optimizer: Optimizer, layout: Layout, params: Any) -> None:
    """What `optax.apply_updates` would spoil."""
    if Layout.of(leaves.with_moving_integers(params, optimizer.integrality), optimizer.mask).size > layout.size:
        raise TypeError(
            "`params` holds an integer that `integrality` names, and optax.apply_updates would round every step of it "
            "away. Write it as a float, such as 3.0: the objective still sees whole numbers."
        )
    if layout.shared:
        _checks.warn(
            "`params` holds a layer under two names, and optax.apply_updates would make two layers of it. "
            "Optimize the state that nnx.split gives, and merge it in `value_fn`."
        )
