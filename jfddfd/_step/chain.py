"""Reaching our optimizers inside any optax chain.

Chains pass states down and up untouched. So for one `update` a `Delegated` takes the place of each of our states,
and the optimizer that gets it lets the caller take the step.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import jax
import optax

from jfddfd import _checks
from jfddfd._objective.fingerprint import fingerprint
from jfddfd._space.layout import Layout
from jfddfd._space.leaves import is_number, with_arrays
from jfddfd._step.optimizer import Optimizer
from jfddfd._step.state import FDDFDState

# From an optimizer's place among ours, the optimizer, its state, the parameters and what is kept: the new
# updates, state and kept.
Step = Callable[[int, Optimizer, FDDFDState, Any, Any], tuple[Any, FDDFDState, Any]]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Delegated:
    """`kept` brings the caller's results back, even from inside a `lax.cond`."""

    state: FDDFDState
    kept: Any
    step: Callable[..., Any] = dataclasses.field(metadata={"static": True})

    def update(self, optimizer: Optimizer, params: Any) -> tuple[Any, "Delegated"]:
        updates, state, kept = self.step(optimizer, self.state, params, self.kept)
        return updates, Delegated(state, kept, self.step)


def _is_ours(node: Any) -> bool:
    return isinstance(node, FDDFDState | Delegated)


def find_ours(tree: Any) -> list[Any]:
    return [node for node in jax.tree.leaves(tree, is_leaf=_is_ours) if _is_ours(node)]


def replace_ours(tree: Any, replacements: list[Any]) -> Any:
    remaining = iter(replacements)
    return jax.tree.map(lambda node: next(remaining) if _is_ours(node) else node, tree, is_leaf=_is_ours)


def update_chain(
    opt: Any, updates: Any, state: Any, params: Any, step: Step, extra_args: Mapping[str, Any], kept: Any = None
) -> tuple[Any, Any, list[Any]]:
    """The chain's updates and next state, and what each of our optimizers kept."""
    delegated = [Delegated(ours, kept, functools.partial(step, index)) for index, ours in enumerate(find_ours(state))]
    update = optax.with_extra_args_support(opt).update
    updates, state = update(updates, replace_ours(state, delegated), params, **extra_args)
    delegated = find_ours(state)
    return updates, replace_ours(state, [each.state for each in delegated]), [each.kept for each in delegated]


def visit(opt: Any, state: Any, params: Any, extra_args: Mapping[str, Any], look: Callable[..., Any]) -> list[Any]:
    """`look(optimizer, state, params)` for each of ours, during an update in which none of them steps."""
    seen = {}

    def like(params: Any) -> Any:  # As good as zeros here, and nothing to trace.
        return jax.tree.map(lambda leaf: leaf if is_number(leaf) else None, params)

    def idle(index: int, optimizer: Optimizer, state: FDDFDState, params: Any, kept: None) -> Any:
        seen[index] = look(optimizer, state, params)
        return like(params), state, kept

    update_chain(opt, like(params), state, params, idle, extra_args)
    return [seen[index] for index in sorted(seen)]


class Found(NamedTuple):
    """One of our optimizers in a chain, and the leaves that it moves."""

    optimizer: Optimizer
    layout: Layout


def survey(build: Callable[..., tuple[Any, Any, Any, Any]], *arguments: Any) -> tuple[list[Found], Hashable]:
    """Our optimizers in a chain, and a fingerprint of all that the chain does as it is now.

    `build` makes the chain, its state, the parameters and the extra arguments from `arguments`. Our own steps are
    left out of the trace, which is why it is quick.
    """
    seen: list[Any] = []

    def look(optimizer: Optimizer, state: FDDFDState, params: Any) -> tuple[Found, Any]:
        layout = Layout.of(params, optimizer.mask)
        return Found(optimizer, layout), (layout, _settings(optimizer, state.count))

    with _checks.silent():
        jaxpr = jax.make_jaxpr(lambda *arguments: seen.extend(visit(*build(*arguments), look)))(*arguments)
    return [found for found, _ in seen], fingerprint((jaxpr, [settings for _, settings in seen]))


def _settings(optimizer: Optimizer, count: Any) -> Any:
    """The settings that are known now. The traced ones, and what schedules compute, go into the trace instead."""
    bounds = optimizer.bounds
    bounds = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds
    given = with_arrays((optimizer.method.args, optimizer.sigma, optimizer.key, bounds, optimizer.integrality))
    leaves, treedef = jax.tree.flatten(jax.tree.map(lambda leaf: leaf(count) if callable(leaf) else leaf, given))
    jax.lax.optimization_barrier([leaf for leaf in leaves if _checks.is_traced(leaf)])
    known = [None if _checks.is_traced(leaf) else leaf for leaf in leaves]
    return optimizer.method.func, optimizer.chunks, optimizer.ascent, treedef, known
