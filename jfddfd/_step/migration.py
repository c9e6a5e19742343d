"""The default optimizer's memory of formats 1 and 2, in today's. It is a dict of leaves by name, as in `upgrade`.

A migrated run goes on as an annealing at its stored radius, whichever search had the turn. It keeps its metric, its
start, its record and its population. The other searches begin afresh. A leaf may have a leading axis of restarts.
"""

import re
from typing import Any

import numpy as np

from jfddfd import _checks
from jfddfd._methods.default.alone import Alone
from jfddfd._methods.default.plan import Plan
from jfddfd._step.optimizer import AnyMethod

Leaves = dict[str, Any]

# How names begin, and how they begin in the next format. Leaves that match no rule are dropped.
_FIRST_TO_SECOND = [
    ("descent/metric", "search/metric"),
    ("descent/", "search/anneal/descent/"),
    ("watch/", "search/anneal/monitor/"),
    ("attempts/home", "search/anneal/base"),
    ("attempts/surveying", "search/anneal/surveying"),
    ("flats", "search/anneal/flats"),
]
_COOLING = [
    ("search/anneal/descent/", "filter/"),
    ("search/anneal/monitor/", "monitor/"),
    ("search/anneal/base", "base"),
    ("search/anneal/surveying", "widening"),
    ("search/anneal/flats", "flats"),
]
_PLAN = [
    ("plan/annealed", "searches/annealing/ended"),
    ("plan/findings/record/", "findings/record/"),
    ("plan/findings/rivals", "findings/rivals"),
    ("plan/explorer/origin", "origin"),
    ("plan/explorer/population/means", "searches/evolution/means"),
    ("plan/explorer/population/tried", "searches/evolution/tried"),
]
_MEMBERS = "plan/explorer/population/members/"


def is_earlier(state: Leaves) -> bool:
    """`state` has the leaves of one `FDDFDState`."""
    return any(re.fullmatch("memory/(inner/)?(watch|search/anneal/monitor)/level", name) for name in state)


def migrated(state: Leaves, fresh: Leaves, method: AnyMethod) -> Leaves:
    """What is left of `state`, under today's names. The caller takes from `fresh` what it lacks."""
    old = within(state, _memory_prefix(state))
    old = _renamed(old, _FIRST_TO_SECOND) if "watch/level" in old else old
    prefix = _memory_prefix(fresh)
    new: Leaves = {}
    if isinstance(method, Alone):
        new = prefixed("search/cooling/", _renamed(old, _COOLING)) | _radius_and_metric(old, state)
    if isinstance(method, Plan):
        new = _race(old, within(fresh, prefix), method) | _radius_and_metric(old, state)
        new["searches/annealing/cooling/filter/radius"] = new["radius"]
        if method.has_region:
            new |= prefixed("best_metric", within(new, "metric"))
    kept = {name: leaf for name, leaf in state.items() if not re.match("reflected|memory/(?!best)", name)}
    return kept | prefixed(prefix, new)


def _race(old: Leaves, fresh: Leaves, plan: Plan) -> Leaves:
    xp = _checks.library((old, fresh))
    cooling = prefixed("searches/annealing/cooling/", _renamed(old, _COOLING))
    if "plan/turn" in old:
        # In another search's turn, annealing's estimates were of samples that were not its own.
        was_annealing = np.int32(0) == old["plan/turn"]
        for name, leaf in cooling.items():
            if re.search("/(monitor/.*|weight|flats)$", name):
                cooling[name] = xp.where(was_annealing, leaf, fresh[name])
    turn = {"turn": fresh["turn"] + list(plan.searches).index("annealing"), "steps": fresh["steps"] + 1}
    opened = {"opened": ~fresh["opened"]}
    return cooling | turn | opened | _renamed(old, _PLAN) | _members(within(old, _MEMBERS), fresh)


def _members(old: Leaves, fresh: Leaves) -> Leaves:
    """In order, and followed by those for which there is room now."""
    prefix = "searches/evolution/members/"
    if not old or f"{prefix}x" not in fresh:
        return {}
    xp = _checks.library((old, fresh))
    order = xp.lexsort((old["value"], old["violation"]))
    axis, count = order.ndim - 1, order.shape[-1]

    def padded(name: str, indices: Any) -> Any:
        _, rest = xp.split(xp.asarray(fresh[prefix + name]), [count], axis=axis)
        return xp.concatenate([xp.take_along_axis(xp.asarray(old[name]), indices, axis=axis), rest], axis=axis)

    if np.shape(old["x"])[-1] != fresh[f"{prefix}x"].shape[-1]:
        return prefixed(prefix, old)  # The caller refuses these.
    return {prefix + name: padded(name, order[..., None] if name == "x" else order) for name in old}


def _radius_and_metric(old: Leaves, state: Leaves) -> Leaves:
    """A coordinate that a bound had reversed was marked in `reflected`. Now its sign is in the metric."""
    xp = _checks.library(state)
    new = {"radius": old["search/anneal/descent/radius"]}
    if "search/polish/radius" in old:
        new["radius"] = xp.where(old["search/polishing"], old["search/polish/radius"], new["radius"])
    for block, metric in within(old, "search/metric").items():
        is_reversed = xp.asarray(state[f"reflected{block}"])
        is_reversed = is_reversed[..., None, :] if np.ndim(metric) > is_reversed.ndim else is_reversed
        new[f"metric{block}"] = xp.where(is_reversed, -metric, metric)
    return new


def _memory_prefix(state: Leaves) -> str:
    return "memory/inner/" if "memory/best_value" in state else "memory/"


def _renamed(leaves: Leaves, rules: list[tuple[str, str]]) -> Leaves:
    """Each by the first rule that matches."""
    renamed = {}
    for name, leaf in leaves.items():
        for old, new in rules:
            if name.startswith(old):
                renamed[new + name.removeprefix(old)] = leaf
                break
    return renamed


def within(leaves: Leaves, prefix: str) -> Leaves:
    return _renamed(leaves, [(prefix, "")])


def prefixed(prefix: str, leaves: Leaves) -> Leaves:
    return _renamed(leaves, [("", prefix)])
