"""Pickles find a class by its module and name. Those of earlier releases keep loading here."""

import collections
import sys
import types
from typing import Any

from jfddfd._methods.paper import Shrinking
from jfddfd._methods.status import Status
from jfddfd._objective.host import HostObjective
from jfddfd._run import packing, result
from jfddfd._run.history import History
from jfddfd._run.sweep import SweepResult
from jfddfd._step.state import FDDFDState

_MOVED: dict[str, list[Any]] = {
    "_fixed": [Shrinking],
    "_history": [History],
    "_host": [HostObjective],
    "_packing": [packing.Packed, packing._Place],
    "_result": [result.Batch, result.Progress, result.Restarts, result.Result, result.RunState],
    "_state": [FDDFDState],
    "_status": [Status],
    "_sweep": [SweepResult],
}
# The default optimizer's memory in formats 1 and 2: each class's module, name and fields. `migration` reads those.
_RETIRED = [
    ("_adaptive", "Adaptive", "descent watch attempts flats"),
    ("_adaptive_attempts", "Attempts", "ended careful haste home surveying surveyed credit best misses"),
    ("_adaptive_descent", "Descent", "radius uncertainty moments weight path metric"),
    ("_adaptive_fit", "Moments", "rise slope roughness"),
    ("_adaptive_watch", "Watch", "level log_height marked_height marked_radius record stalled noisy"),
    ("_methods.adaptive.anneal", "Anneal", "descent monitor speed careful base first surveying flats"),
    ("_methods.adaptive.descent", "Descent", "radius uncertainty moments weight path"),
    ("_methods.adaptive.explorer", "Explorer", "population origin owes_origin leader metric"),
    ("_methods.adaptive.fit", "Moments", "rise slope roughness"),
    ("_methods.adaptive.lagrangian", "Multipliers", "indices sizes"),
    ("_methods.adaptive.method", "Adaptive", "search plan"),
    ("_methods.adaptive.monitor", "Monitor", "level log_height marked_height marked_radius record stalled noisy"),
    ("_methods.adaptive.plan", "Plan", "turn steps from_best paid annealed findings explorer ending"),
    ("_methods.adaptive.polish", "Polish", "radius scale value slope trial failures progress multipliers"),
    ("_methods.adaptive.population", "Population", "members tried trials settings means inherits"),
    ("_methods.adaptive.schedule", "Paid", "annealing polishing evolving"),
    ("_methods.adaptive.search", "Search", "metric anneal polish polishing"),
    ("_methods.adaptive.verdict", "Findings", "record unfinished interrupted stale misses rivals"),
]


def _provide(name: str, classes: list[Any]) -> None:
    module = sys.modules[f"jfddfd.{name}"] = types.ModuleType(f"jfddfd.{name}")
    vars(module).update({cls.__name__: cls for cls in classes})


for _name, _classes in _MOVED.items():
    _provide(_name, _classes)
for _name, _class, _fields in _RETIRED:
    _provide(_name, [collections.namedtuple(_class, _fields, module=f"jfddfd.{_name}")])
