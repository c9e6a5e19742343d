"""Pickles find a class by its module and name. Those of the first release keep loading here."""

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
# The default optimizer's memory. `upgrade` reads it by these names.
_RETIRED = {
    "_adaptive": ("Adaptive", "descent watch attempts flats"),
    "_adaptive_attempts": ("Attempts", "ended careful haste home surveying surveyed credit best misses"),
    "_adaptive_descent": ("Descent", "radius uncertainty moments weight path metric"),
    "_adaptive_fit": ("Moments", "rise slope roughness"),
    "_adaptive_watch": ("Watch", "level log_height marked_height marked_radius record stalled noisy"),
}


def _provide(name: str, classes: list[Any]) -> None:
    module = sys.modules[f"jfddfd.{name}"] = types.ModuleType(f"jfddfd.{name}")
    vars(module).update({cls.__name__: cls for cls in classes})


for _name, _classes in _MOVED.items():
    _provide(_name, _classes)
for _name, _description in _RETIRED.items():
    _provide(_name, [collections.namedtuple(*_description, module=f"jfddfd.{_name}")])
