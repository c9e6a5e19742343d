"""What earlier formats stored, as today's leaves by name. A leaf may have a leading axis of restarts.

Formats 1 and 2 had another default optimizer. A migrated run goes on as an annealing at its stored radius, whichever
search had the turn. It keeps its metric, its start, its incumbent and its population, and the other searches begin
afresh. Format 3 had other names, and flags for today's phases. Its runs go on where they were.
"""

import re
from typing import Any

import jax
import numpy as np

from jfddfd import _checks
from jfddfd._solvers.portfolio.alone import Alone
from jfddfd._solvers.portfolio.findings import Phase
from jfddfd._solvers.portfolio.narrowing import TRIALS
from jfddfd._solvers.portfolio.portfolio import Portfolio
from jfddfd._solvers.protocol import Solver
from jfddfd._solvers.status import Status
from jfddfd._space.layout import Layout
from jfddfd._stored import fingerprint

Leaves = dict[str, Any]

# How names begin, and how they begin in a later format. Leaves that match no rule are dropped.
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
_PORTFOLIO = [
    ("plan/annealed", "searches/annealing/ended"),
    ("plan/findings/record/", "findings/incumbent/"),
    ("plan/findings/rivals", "findings/other_minima"),
    ("plan/explorer/origin", "origin"),
    ("plan/explorer/population/means", "searches/evolution/means"),
    ("plan/explorer/population/tried", "searches/evolution/tried"),
]
_MEMBERS = "plan/explorer/population/members/"
# Here the leaves that match no rule keep their names.
_THIRD_TO_FOURTH = [
    ("searches/survey", "searches/smoothness"),
    ("searches/pursuit/lead", "searches/pursuit/candidate"),
    ("searches/pursuit/record", "searches/pursuit/incumbent"),
    ("lead", "candidate"),
    ("findings/record/", "findings/incumbent/"),
    ("findings/rivals", "findings/other_minima"),
    ("findings/has_lead", "findings/has_candidate"),
    ("", ""),
]
_SINCE_THIRD = (
    "last_turn",
    "searches/hopping/",
    "searches/descent/source",
    "searches/descent/pace",
    "searches/gauss_newton/trust/",
    "searches/gauss_newton/correction/",
    "searches/pursuit/diagnosis",
    "findings/awaits_agreement",
    "findings/agreements",
    "findings/errand/",
    "findings/jac",
)
_RUN = [
    ("evidence/doubt", "statistics/on_slope"),
    ("statistics/doubt", "statistics/on_slope"),  # A pickle's outer fields have today's names already.
    ("evidence/", "statistics/"),
    ("stamp", "fingerprint"),
    ("", ""),
]


def run_state(stored: Leaves) -> Leaves:
    """The leaves of a run outside its optimizers' states. The caller supplies the statistics that they lack."""
    if "statistics/holds_minimum" in stored:
        return stored
    new = _renamed(stored, _RUN)
    if "fingerprint" in new:
        new["fingerprint"] = fingerprint.of_earlier_format(new["fingerprint"])
    flags = [leaf for name, leaf in stored.items() if name.endswith("memory/findings/converged")]
    if flags:
        new["statistics/holds_minimum"] = _checks.library(flags).stack(flags).any(axis=0)
    return new


def optimizer_state(state: Leaves, fresh: Leaves, solver: Solver) -> Leaves:
    """The leaves of one `FDDFDState`. Those of another optimizer come back as they are, for the caller to refuse."""
    prefix = _memory_prefix(state)
    if f"{prefix}findings/unfinished" in state:
        outside = {name: leaf for name, leaf in state.items() if not name.startswith(prefix)}
        return outside | prefixed(prefix, _with_new_parts(_from_third(within(state, prefix)), within(fresh, prefix)))
    is_earlier = f"{prefix}watch/level" in state or f"{prefix}search/anneal/monitor/level" in state
    new = _from_second(state, fresh, solver) if is_earlier and "memory/shrinkage" not in fresh else state
    if "memory/trial" in fresh and "memory/trial" not in state:  # Its radius needs no more trials.
        new = new | {"memory/trial": fresh["memory/trial"] + TRIALS, "memory/deviation": fresh["memory/deviation"]}
    return new


def block_of(name: str, stored: Leaves, layout: Layout | None) -> tuple[str, Any]:
    """The name of the stored leaf that holds this one, and its value. Format 1 held one vector in place of blocks."""
    whole, _, number = name.rpartition("/")
    whole, number = (whole, number) if name not in stored and number.isdigit() else (name, "0")
    value: Any = stored.get(whole)
    is_vector = layout is not None and layout.apart and np.shape(value)[-1:] == (layout.size,)
    if is_vector and re.search(r"(^|/)(x|best_x|path|metric|best_metric)$", whole):
        assert layout is not None
        return whole, jax.tree.leaves(layout.convert(value, layout.joined()))[int(number)].astype(value.dtype)
    return name, stored.get(name)


def _from_third(memory: Leaves) -> Leaves:
    """A portfolio's."""
    xp, new = _checks.library(memory), _renamed(memory, _THIRD_TO_FOURTH)
    unfinished, abandoned, interrupted, converged, ending = (
        xp.asarray(new.pop(f"findings/{name}"))
        for name in ("unfinished", "abandoned", "interrupted", "converged", "ending")
    )
    phases = [
        (unfinished & interrupted & abandoned, Phase.NEEDS_DESCENT_NOW),
        (unfinished & interrupted, Phase.NEEDS_DESCENT),
        (unfinished & abandoned, Phase.NEEDS_CONFIRMATION_NOW),
        (unfinished, Phase.NEEDS_CONFIRMATION),
        (interrupted, Phase.STUCK),
    ]
    codes = [np.int32(phase) for _, phase in phases]
    new["findings/phase"] = xp.select([holds for holds, _ in phases], codes, np.int32(Phase.CONFIRMED))
    new["findings/convergence"] = xp.where(converged, ending, np.int32(Status.RUNNING))
    del new["opened"]
    return _without_plateau_check(new)


def _with_new_parts(memory: Leaves, fresh: Leaves) -> Leaves:
    """Hopping is the last of the searches, and has paid nothing."""
    added = {name: leaf for name, leaf in fresh.items() if name.startswith(_SINCE_THIRD)}
    if "searches/hopping/kind" in added:
        xp, costs = _checks.library(memory), memory["costs"]
        added["costs"] = xp.concatenate([costs, xp.zeros_like(costs[..., :1])], axis=-1)
    return memory | added


def _without_plateau_check(memory: Leaves) -> Leaves:
    """It was the last of the searches. Its turn of one step goes to the first."""
    if memory.pop("searches/plateau", None) is None:
        return memory
    xp, costs = _checks.library(memory), memory["costs"]
    turn = xp.where(memory["turn"] == np.shape(costs)[-1] - 1, np.int32(0), memory["turn"])
    return memory | {"costs": costs[..., :-1], "turn": turn}


def _from_second(state: Leaves, fresh: Leaves, solver: Solver) -> Leaves:
    """Format 1 comes this way too. What is not carried over is as in `fresh`."""
    old = within(state, _memory_prefix(state))
    old = _renamed(old, _FIRST_TO_SECOND) if "watch/level" in old else old
    prefix = _memory_prefix(fresh)
    new: Leaves = {}
    if isinstance(solver, Alone):
        new = prefixed("search/cooling/", _renamed(old, _COOLING)) | _radius_and_metric(old, state)
    if isinstance(solver, Portfolio):
        new = _portfolio(old, within(fresh, prefix), solver) | _radius_and_metric(old, state)
        new["searches/annealing/cooling/filter/radius"] = new["radius"]
        if solver.has_region:
            new |= prefixed("best_metric", within(new, "metric"))
    kept = {name: leaf for name, leaf in state.items() if not re.match("reflected|memory/(?!best)", name)}
    kept |= prefixed(prefix, new)
    # One vector of format 1 stands for all the blocks under its name.
    lacking = [name for name in fresh if name.startswith(("memory/", "reflected")) and name not in kept]
    return kept | {name: fresh[name] for name in lacking if name.rpartition("/")[0] not in kept}


def _portfolio(old: Leaves, fresh: Leaves, portfolio: Portfolio) -> Leaves:
    xp = _checks.library((old, fresh))
    cooling = prefixed("searches/annealing/cooling/", _renamed(old, _COOLING))
    if "plan/turn" in old:
        # In another search's turn, annealing's estimates were of samples that were not its own.
        was_annealing = np.int32(0) == old["plan/turn"]
        for name, leaf in cooling.items():
            if re.search("/(monitor/.*|weight|flats)$", name):
                cooling[name] = xp.where(was_annealing, leaf, fresh[name])
    turn = {"turn": fresh["turn"] + list(portfolio.searches).index("annealing"), "steps": fresh["steps"] + 1}
    return cooling | turn | _renamed(old, _PORTFOLIO) | _members(within(old, _MEMBERS), fresh)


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
