"""Reaching our optimizers inside any optax chain.

Chains pass states down and up untouched. So for one `update` a `Delegated` takes the place of each of our states,
and the optimizer that gets it lets the caller take the step.
"""

import contextlib
import dataclasses
import functools
import operator
import re
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from jfddfd import _checks
from jfddfd._objective import identity
from jfddfd._objective.identity import Identity
from jfddfd._objective.tracing import trace
from jfddfd._optax.optimizer import Optimizer
from jfddfd._space.layout import Layout
from jfddfd._space.leaves import holds_integers, is_inexact, is_number, split, with_arrays, with_moving_integers
from jfddfd.states import FDDFDState

_OWN_LOOP = "Leave it out here, or call `update` in a loop of your own."
_WRAP_LATER = "Wrap only the later links: chain(scale_by_fd_dfd(), wrapper(...))."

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


def cast_like(new: Any, old: Any) -> Any:
    """A chain's state in its old dtypes, except where it was made for an integer leaf that has become a float."""

    def cast(leaf: Any, like: Any) -> Any:
        is_kept = _checks.is_typed_key(leaf) or (is_inexact(leaf) and not is_inexact(like))
        return leaf if is_kept else optax.tree.cast_like(leaf, like)

    return jax.tree.map(cast, new, old)


def update_chain(
    opt: Any, updates: Any, state: Any, params: Any, step: Step, extra_args: Mapping[str, Any], kept: Any = None
) -> tuple[Any, Any, list[Any]]:
    """The chain's updates and next state, and what each of our optimizers kept.

    `kept` has an entry for each, which comes back as it is if the chain skips that optimizer.
    """
    delegated = [
        Delegated(ours, None if kept is None else kept[index], functools.partial(step, index))
        for index, ours in enumerate(find_ours(state))
    ]
    update = optax.with_extra_args_support(opt).update
    with _naming_the_link():
        updates, state = update(updates, replace_ours(state, delegated), params, **extra_args)
    delegated = find_ours(state)
    return updates, replace_ours(state, [each.state for each in delegated]), [each.kept for each in delegated]


class NeedsValue(TypeError):
    """A link of the chain takes the objective's `value`, and was given none."""


@contextlib.contextmanager
def _naming_the_link() -> Iterator[None]:
    """Names the link that asks for more than values."""
    try:
        yield
    except TypeError as error:
        missing = re.match(r"(\w+).* missing \d+ required .*arguments?: (.*)", str(error))
        if missing is None or "update" not in str(error):
            raise
        if missing[2] == "'value'":
            raise NeedsValue(f"optax's {missing[1]} needs the objective's value: pass `value=` to `tell`.") from None
        raise TypeError(f"The link {missing[1]} of the chain needs {missing[2]}. {_OWN_LOOP}") from None
    except ValueError as error:
        if "obj_fn" in str(error):
            raise ValueError(f"optax.contrib.sophia differentiates the objective twice. {_OWN_LOOP}") from None
        if "grad_fn" in str(error) or Delegated.__name__ in str(error):
            raise ValueError(f"optax.contrib.sam needs gradients or resets our optimizer. {_WRAP_LATER}") from None
        raise


def _states_in(tree: Any) -> Iterator[Any]:
    """Every node of a chain's state, but none inside ours."""
    for child in jax.tree.leaves(tree, is_leaf=lambda node: node is not tree):
        if child is not tree and not _is_ours(child):
            yield from _states_in(child)
    yield tree


def _check_link(state: Any) -> None:
    """Refuses the links that would fail obscurely, or not move at all. Their states give them away."""
    name = type(state).__name__
    if name == "LookaheadState":
        raise ValueError(f"optax.lookahead keeps two copies of the parameters. {_OWN_LOOP}")
    if name == "MonitorState" and not state.measurements:
        raise ValueError("optax.monitor changes the form of its state, which no compiled loop allows. Use `record=`.")
    if name == "DifferentiallyPrivateAggregateState":
        raise ValueError("optax.contrib.dpsgd needs a gradient for each example, and ours is for all. Leave it out.")
    if name == "MechanicState" and find_ours(state):
        raise ValueError(f"optax.contrib.mechanize learns its rate from the incoming gradients. {_WRAP_LATER}")
    if name == "SAMState" and find_ours(state.adv_state):
        raise ValueError(f"optax.contrib.sam takes its outer step by the incoming gradients. {_WRAP_LATER}")


def dry_run(opt: Any, updates: Any, state: Any, params: Any, step: Step, extra_args: Mapping[str, Any]) -> Any:
    """`update_chain` with any `value` that a link needs: the updates, the state, and whether one does."""
    try:
        return *update_chain(opt, updates, state, params, step, extra_args)[:2], False
    except NeedsValue:
        extra_args = {**extra_args, "value": _opaque(jnp.zeros((), jnp.float32))}
    return *update_chain(opt, updates, state, params, step, extra_args)[:2], True


def visit(opt: Any, state: Any, params: Any, extra_args: Mapping[str, Any], look: Callable[..., Any]) -> list[Any]:
    """`look(optimizer, state, params)` for each of ours, during an update in which none of them steps."""
    seen = {}

    def idle(index: int, optimizer: Optimizer, state: FDDFDState, params: Any, kept: None) -> Any:
        seen[index] = look(optimizer, state, params)
        return _like_updates(params), state, kept

    dry_run(opt, _like_updates(params), state, params, idle, extra_args)
    return [seen[index] for index in sorted(seen)]


def with_integers_of(opt: Any, params: Any, state: Any = None, extra_args: Mapping[str, Any] | None = None) -> Any:
    """`params` with a float for each integer leaf that the `integrality` of one of our optimizers names."""
    if not holds_integers(params):
        return params
    optimizers: list[Optimizer] = []

    def look() -> None:
        own_state = opt.init(params) if state is None else state
        optimizers.extend(visit(opt, own_state, params, extra_args or {}, lambda optimizer, *_: optimizer))

    with _checks.silent():
        jax.eval_shape(look)
    return functools.reduce(with_moving_integers, [each.integrality for each in optimizers], params)


class Chain(NamedTuple):
    """What is known of a chain before it runs.

    Attributes:
        optimizers: Ours in it.
        layouts: The leaves that each of them moves.
        identity: That of all that the chain does as it is now.
        is_bare: Whether it is one of our optimizers and nothing else.
        traced: The settings of any link that the caller's transformation is tracing.
    """

    optimizers: list[Optimizer]
    layouts: list[Layout]
    identity: Identity
    is_bare: bool
    traced: tuple[Any, ...] = ()

    @property
    def key(self) -> Hashable:
        """Equal keys may share compiled code."""
        return self.identity.key, tuple(optimizer.chunks for optimizer in self.optimizers)


def of_one(optimizer: Optimizer, params: Any) -> Chain | None:
    """That of one of our optimizers alone, which needs no trace unless a setting is a function or is traced."""
    settings = jax.tree.leaves((optimizer.make_solver.args, optimizer.sigma, optimizer.mask))
    if any(map(callable, settings)):
        return None
    layout = Layout.of(params, optimizer.mask)
    known, traced = _settings(optimizer, layout, count=None)
    return None if traced else Chain([optimizer], [layout], Identity(known), is_bare=True)


def inspected(build: Callable[..., tuple[Any, Any, Any, Any]], *arguments: Any) -> Chain:
    """`build` makes the chain, its state, the parameters and the extra arguments from `arguments`.

    In the trace, one opaque operation on all that it depends on stands in for each of our steps, so it is quick.
    """
    found: dict[int, tuple[Optimizer, Layout, bytes | None]] = {}
    passed: list[Any] = []
    whole: list[Layout] = []

    def stand_in(index: int, optimizer: Optimizer, state: FDDFDState, params: Any, kept: None) -> Any:
        layout = Layout.of(params, optimizer.mask)
        _check_form(layout, whole[0])
        known, traced = _settings(optimizer, layout, state.count)
        found[index] = optimizer, layout, known
        updates, state, _ = _opaque((_like_updates(params), state, traced))
        passed.append((params, updates))
        return updates, state, kept

    def update(_: Any, *arguments: Any) -> Any:
        opt, first_state, params, extra_args = build(*arguments)
        for link in _states_in(first_state):
            _check_link(link)
        whole.append(Layout.of(params, mask=True))
        # Nothing may be worked out from the first state, since later ones differ.
        updates, state = _opaque((_like_updates(params), first_state))
        updates, state, _ = dry_run(opt, updates, state, params, stand_in, extra_args)
        is_bare.append(isinstance(state, FDDFDState) and all(map(operator.is_, passed[0], (params, updates))))
        return jax.tree.leaves((updates, state))

    is_bare: list[bool] = []
    with _checks.silent():
        chain = trace(update, arguments)
    ours = [found[index] for index in sorted(found)]
    digest = identity.digest(chain.code.identity.digest, *jax.tree.leaves(chain), *(known for _, _, known in ours))
    optimizers, layouts = [optimizer for optimizer, _, _ in ours], [layout for _, layout, _ in ours]
    traced = tuple(filter(_checks.is_traced, chain.data))
    return Chain(optimizers, layouts, chain.code.identity._replace(digest=digest), all(is_bare), traced)


def _check_form(own: Layout, whole: Layout) -> None:
    if not {*own.describe()} <= {*whole.describe()}:
        raise ValueError(
            "A wrapper such as optax.flatten or optax.contrib.split_real_and_imaginary hands our optimizer parameters "
            f"of another form than the objective's. {_WRAP_LATER}"
        )


def _like_updates(params: Any) -> Any:
    """As good as zeros where their values do not matter, and nothing to trace."""
    return jax.tree.map(lambda leaf: leaf if is_number(leaf) else None, params)


def _opaque(tree: Any) -> Any:
    """Equal to `tree`, but JAX no longer knows that."""
    skeleton, data = split(tree, is_number)
    return skeleton.fill(jax.lax.optimization_barrier(list(map(jnp.asarray, data))))


def _settings(optimizer: Optimizer, layout: Layout, count: Any) -> tuple[bytes | None, list[Any]]:
    """A digest of the settings that are known now, and the others: those that are traced, or that schedules compute."""
    bounds = optimizer.bounds
    bounds = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds
    given = with_arrays((optimizer.make_solver.args, optimizer.sigma, optimizer.key, bounds, optimizer.integrality))
    given = jax.tree.map(lambda leaf: leaf(count) if callable(leaf) else leaf, given)
    known: list[Any] = [optimizer.make_solver.func.__qualname__, optimizer.ascent, layout.describe()]
    for path, leaf in jax.tree.leaves_with_path(given):
        known += [jax.tree_util.keystr(path), "traced" if _checks.is_traced(leaf) else leaf]
    return identity.digest(*known), list(filter(_checks.is_traced, jax.tree.leaves(given)))
