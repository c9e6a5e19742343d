"""What the other links of a chain do with our updates, as far as its trace shows."""

import operator
from typing import Any, NamedTuple

import jax
from jax.extend.core import Literal
from jax.interpreters.partial_eval import dce_jaxpr

from jfddfd import _checks
from jfddfd._optax.chain import dry_run, find_ours
from jfddfd._optax.optimizer import Optimizer
from jfddfd._space import hidden
from jfddfd._space.layout import Layout
from jfddfd.states import FDDFDState


class Links(NamedTuple):
    """The defaults are those of one of our optimizers alone.

    Attributes:
        restrict: Whether they change our updates, and so may keep the parameters from some points.
        may_skip: Whether a wrapper decides at each step if ours counts.
        need_value: Whether one takes the objective's value.
        frozen: The paths of the leaves on which our updates have no effect.
        need_gradients: The paths of the leaves whose updates they compute from the incoming ones.
    """

    restrict: bool = False
    may_skip: bool = False
    need_value: bool = False
    frozen: tuple[str, ...] = ()
    need_gradients: tuple[str, ...] = ()

    def warn_of_missing_gradients(self, door: str) -> None:
        if self.need_gradients:
            _checks.warn(
                f"The chain moves {', '.join(self.need_gradients[:3])} by gradients, and {door} has none to give it. "
                "Call `update` with them in a loop of your own, or freeze those leaves with optax.set_to_zero."
            )


def of_chain(opt: Any, state: Any, layout: Layout, own_layouts: list[Layout]) -> Links:
    """All leaves of `layout` move. The state may be abstract."""
    facts: dict[str, bool] = {}

    def update(incoming: list[Any], ours: list[Any], state: Any, leaves: list[Any]) -> Any:
        def stand_in(index: int, optimizer: Optimizer, state: FDDFDState, params: Any, kept: None) -> Any:
            return hidden.like(params, layout.place(ours)), state, kept

        updates, new, facts["need_value"] = dry_run(
            opt, layout.place(incoming), state, layout.place(leaves), stand_in, {}
        )
        counts = ([each.count for each in find_ours(either)] for either in (state, new))
        facts["may_skip"] = not all(map(operator.is_, *counts))
        return layout.select(updates), new

    shapes = [jax.ShapeDtypeStruct(slot.shape, slot.dtype) for slot in layout.slots]
    with _checks.silent():
        jaxpr = jax.make_jaxpr(update)(shapes, shapes, state, shapes).jaxpr
    count = len(shapes)
    incoming, ours, results = jaxpr.invars[:count], jaxpr.invars[count : 2 * count], jaxpr.outvars[:count]
    is_used = dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[1][count : 2 * count]
    varying, fed = _downstream(jaxpr, jaxpr.invars), _downstream(jaxpr, incoming)

    own_paths = {slot.path for own in own_layouts for slot in own.slots}
    changed, frozen, need_gradients = [], [], []
    for slot, given, own, result, has_effect in zip(layout.slots, incoming, ours, results, is_used, strict=True):
        is_own = slot.path in own_paths
        changed += [slot.path] * (is_own and result is not own)
        frozen += [slot.path] * (is_own and not (has_effect and id(result) in varying))
        need_gradients += [slot.path] * (not is_own and result is not given and id(result) in fed)
    return Links(bool(changed), frozen=tuple(frozen), need_gradients=tuple(need_gradients), **facts)


def _downstream(jaxpr: Any, sources: list[Any]) -> set[int]:
    """The ids of the variables that may depend on these."""
    reached = set(map(id, sources))
    for equation in jaxpr.eqns:
        if any(not isinstance(each, Literal) and id(each) in reached for each in equation.invars):
            reached.update(map(id, equation.outvars))
    return reached
