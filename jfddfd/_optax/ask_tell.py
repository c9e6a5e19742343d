"""The step in two halves, for callers who evaluate the objective themselves."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jfddfd import _checks
from jfddfd._compile import Compiled
from jfddfd._objective.calling import as_numbers, in_order
from jfddfd._optax import links
from jfddfd._optax.chain import cast_like, find_ours, inspected, replace_ours, update_chain, visit, with_integers_of
from jfddfd._optax.optimizer import Optimizer
from jfddfd._optax.step import Proposal
from jfddfd._optax.transformation import opened, own_ask, own_tell
from jfddfd._space import hidden
from jfddfd._space.layout import Layout
from jfddfd._space.leaves import Skeleton, as_floats, as_params, is_inexact, is_number_list, split, zeros_like
from jfddfd.states import FDDFDState

Source = tuple[optax.GradientTransformation, Skeleton]


def ask(opt: optax.GradientTransformation, state: Any, params: Any, **extra_args: Any) -> Any:
    """The points that the next step needs evaluated: a pytree like `params` with a leading sample axis.

    Args:
        opt: A jfddfd optimizer, or a chain that holds one.
        state: Its state.
        params: The current parameters. For a list of numbers the points come as one array.
        **extra_args: For the other transformations of a chain.

    Examples:
        >>> import jax.numpy as jnp, jfddfd, numpy as np
        >>> opt, x = jfddfd.adaptive_fd_dfd(), jnp.zeros(3)
        >>> state = opt.init(x)
        >>> for _ in range(40):
        ...     candidates = np.asarray(jfddfd.ask(opt, state, x))
        ...     x, state = jfddfd.tell(opt, state, x, ((candidates - 1) ** 2).sum(axis=1))
        >>> x.round(3).tolist()
        [1.0, 1.0, 1.0]
    """
    tree = _read(opt, state, params, extra_args)
    points = split(tree)[0].fill(_call(_ask, opt, state, tree, extra_args))
    return jnp.moveaxis(jnp.asarray(points), -1, 0) if is_number_list(params) else points


def tell(
    opt: optax.GradientTransformation,
    state: Any,
    params: Any,
    values: Any,
    *,
    violations: Any = None,
    **extra_args: Any,
) -> tuple[Any, Any]:
    """Take the step that `update` would take, and return the new `(params, state)`.

    Args:
        opt: As passed to `ask`.
        state: As passed to `ask`.
        params: As passed to `ask`.
        values: The objective at each candidate, in order; a pandas Series is read by its index.
            NaN or a masked value marks a failed evaluation.
            Their differences are taken in float64 if they come in float64, whatever JAX's setting.
        violations: The constraints at each candidate: one number or one row for each, or a dict of those,
            feasible where all are <= 0. Give each constraint a column of its own, with its sign, rather than
            their sum or positive part.
        **extra_args: For the other transformations of a chain.
    """
    tree = _read(opt, state, params, extra_args)
    values = _numbers("values", values)
    violations = None if violations is None else _columns(violations)
    precise: contextlib.AbstractContextManager[Any] = contextlib.nullcontext()
    skeleton, data = split((tree, extra_args))
    if values.dtype.itemsize == 8 and not jax.config.read("jax_enable_x64") and not _checks.is_traced((state, data)):
        # Only the values widen: everything else takes its usual dtype first.
        state, data = jax.tree.map(_with_usual_dtype, (state, data))
        precise = jax.enable_x64(True)
    with precise:
        data, state = _call(_tell, opt, state, *skeleton.fill(data), values, violations)
    tree = split(tree)[0].fill(data)
    if is_number_list(params) and not _checks.is_traced(tree):
        tree = jax.tree.map(lambda leaf: leaf.item(), tree)
    return tree, state


def _read(opt: Any, state: Any, params: Any, extra_args: Any) -> Any:
    if (count := len(find_ours(state))) != 1:
        raise ValueError(f"`state` must come from opt.init and hold exactly one jfddfd optimizer, but holds {count}.")
    if is_number_list(params):
        return as_floats(params)
    return with_integers_of(opt, as_params(params), state, extra_args)


def _columns(violations: Any) -> Any:
    if not isinstance(violations, Mapping):
        return _numbers("violations", violations)
    parts = [_columns(part) for part in violations.values()]
    if len({part.shape[:1] for part in parts}) != 1 or not parts[0].ndim:
        raise ValueError(f"`violations` must have a row for each candidate, got shapes {list(map(np.shape, parts))}.")
    return _checks.library(parts).hstack([part.reshape(len(part), -1) for part in parts])


def _numbers(name: str, given: Any) -> Any:
    numbers = jnp.asarray(given) if _checks.is_traced(given) else as_numbers(in_order(name, given))
    if numbers.dtype.kind in "OUSc":
        raise TypeError(f"`{name}` must be real numbers, with NaN for a failed evaluation, got dtype {numbers.dtype}.")
    return numbers


def _with_usual_dtype(leaf: Any) -> Any:
    if not isinstance(leaf, jax.Array):
        return np.asarray(leaf, jnp.result_type(leaf))
    return leaf.astype(leaf.dtype) if getattr(leaf, "weak_type", False) else leaf


def _call(half: Callable[..., Any], opt: Any, state: Any, params: Any, extra_args: Any, *more: Any) -> Any:
    """Compiled, and found again by what the chain does now."""
    skeleton, data = split((params, extra_args))
    chain = inspected(lambda state, data: (opt, state, *skeleton.fill(data)), state, data)
    with Compiled((chain.key, skeleton.form), (opt, skeleton)) as compiled:
        return compiled.call(half, state, data, *more)


def _ask(source: Source, state: Any, data: list[Any]) -> list[Array]:
    params, extra_args = source[1].fill(data)
    ((optimizer, seen),) = visit(source[0], state, params, extra_args, _optimizer_and_form)
    own = hidden.like(seen, params)
    proposal = dataclasses.replace(own_ask(*opened(optimizer, find_ours(state)[0], own), own), all_params=params)
    points = proposal.points.at(jnp.arange(proposal.setup.num_rows, dtype=jnp.int32))
    return jax.vmap(lambda point: split(proposal.tree(point))[1])(points)


def _optimizer_and_form(optimizer: Optimizer, state: FDDFDState, params: Any) -> tuple[Optimizer, Any]:
    """Without the arrays, which may belong to a branch of the chain."""
    return optimizer, jax.tree.map(lambda _: 0, params)


def _tell(source: Source, state: Any, data: list[Any], values: Array, violations: Any) -> tuple[list[Array], Any]:
    def told(proposal: Proposal) -> Array:
        count = proposal.setup.num_rows
        if values.shape not in ((count,), (count, 1)):
            raise ValueError(f"`values` must hold one number for each of the {count} candidates, got {values.shape}.")
        if violations is not None and (violations.shape[:1] != (count,) or not violations.size):
            raise ValueError(
                f"`violations` must have a row for each of the {count} candidates, got {violations.shape}."
            )
        dtype = jnp.float64 if values.dtype.itemsize == 8 else jnp.float32
        return jnp.hstack([each.reshape(count, -1).astype(dtype) for each in (values, violations) if each is not None])

    def take(index: int, optimizer: Optimizer, state: FDDFDState, params: Any, kept: None) -> Any:
        proposal = own_ask(*opened(optimizer, state, params), params)
        return *own_tell(proposal, told(proposal)), kept

    params, extra_args = source[1].fill(data)
    _warn_of_missing_gradients(source[0], state, params, extra_args)
    updates, new_state, _ = update_chain(source[0], zeros_like(params), state, params, take, extra_args)
    params = jax.tree.map(lambda leaf, by: optax.apply_updates(leaf, by) if is_inexact(leaf) else leaf, params, updates)
    return split(params)[1], cast_like(new_state, replace_ours(state, find_ours(new_state)))


def _warn_of_missing_gradients(opt: Any, state: Any, params: Any, extra_args: Any) -> None:
    ((optimizer, seen),) = visit(opt, state, params, extra_args, _optimizer_and_form)
    if hidden.has_any(seen):
        own = Layout.of(hidden.like(seen, params), optimizer.mask)
        bound = optax.GradientTransformation(opt.init, functools.partial(opt.update, **extra_args))
        links.of_chain(bound, state, Layout.of(params), [own]).warn_of_missing_gradients("`tell`")
