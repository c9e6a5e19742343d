"""Pickles find a class by its module and name. Today's name only public types, and earlier ones keep loading here.

A private named tuple of an earlier format loads as a dict, which is how it is stored today.
"""

import sys
import types
from typing import Any

import jax
import numpy as np

# The earlier modules of the classes that still exist.
_MOVED = {
    "_history": "History",
    "_host": "HostObjective",
    "_methods.status": "Status",
    "_result": "Progress Restarts Result RunState",
    "_run.result": "RunState",
    "_state": "FDDFDState",
    "_status": "Status",
    "_step.state": "FDDFDState PairedState",
    "_sweep": "SweepResult",
}
# Each retired named tuple's module, name and fields. `migrations` reads those.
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
    ("_fixed", "Shrinking", "shrinkage"),
    ("_methods.default.alone", "Solo", "search radius metric"),
    ("_methods.default.annealing.fit", "Moments", "rise slope roughness"),
    ("_methods.default.annealing.kalman", "Filter", "radius uncertainty moments weight path"),
    (
        "_methods.default.annealing.monitor",
        "Monitor",
        "level log_height marked_height marked_radius record stalled noisy",
    ),
    ("_methods.default.annealing.search", "Annealings", "cooling ended failures idle reheat"),
    ("_methods.default.annealing.step", "Cooling", "filter monitor base widening flats"),
    ("_methods.default.descent.bfgs", "Full", "scale"),
    ("_methods.default.descent.bfgs", "Limited", "scale steps changes inverse"),
    ("_methods.default.descent.differences", "Differences", "central noise sharp curvatures known changes"),
    (
        "_methods.default.descent.iteration",
        "Anchor",
        "x value violation gradient direction pull slope hessian active updates",
    ),
    ("_methods.default.descent.line_search", "Line", "length slope shortest best_length best_change accepted"),
    ("_methods.default.descent.search", "Descending", "anchor line differences afresh iterations"),
    ("_methods.default.descent.sqp", "Active", "indices multipliers weights penalty"),
    ("_methods.default.evolution", "Population", "members first_size tried budget means number offered taken"),
    (
        "_methods.default.findings",
        "Findings",
        "record unfinished abandoned interrupted converged ending stale returns rivals rugged has_lead from_best",
    ),
    ("_methods.default.gauss_newton.jacobian", "Spacing", "central noise reach bend"),
    ("_methods.default.gauss_newton.model", "Model", "x value gradient normal blur is_exact"),
    ("_methods.default.gauss_newton.search", "Damping", "size rise"),
    ("_methods.default.gauss_newton.search", "Fitting", "model spacing damping promise accepted iterations gain"),
    (
        "_methods.default.plan",
        "Race",
        "searches costs turn steps radius metric best_metric origin lead findings opened",
    ),
    ("_methods.default.pursuit", "Pursuing", "lead score turns cosine record is_white"),
    ("_methods.noisy", "Noisy", "radius anchor fade surveying steepest log_scales units measuring"),
    ("_methods.paper", "Shrinking", "shrinkage"),
    ("_methods.values", "Sighting", "value violation x"),
    ("_packing", "_Place", "array column shape dtype key_impl"),
    ("_result", "Batch", "packed history"),
    ("_run.errors", "Errors", "residuals jacobian inverse covariance stderr"),
    ("_run.evidence", "Evidence", "scale doubt excess unit rechecks"),
    ("_run.evidence", "Excess", "target count total norm"),
    ("_run.packing", "_Place", "array column shape dtype key_impl"),
    ("_run.result", "Batch", "packed history"),
    ("_step.state", "WithBest", "best best_value best_violation inner"),
]


class _Packed:
    """A result's state in formats 1 to 3: its small leaves are columns of a few arrays."""

    arrays: list[Any]
    treedef: Any
    places: list[dict[str, Any]]

    def unpacked(self) -> Any:
        return self.treedef.unflatten(map(self._leaf, self.places))

    def _leaf(self, place: dict[str, Any]) -> Any:
        array, first, shape = self.arrays[place["array"]], place["column"], place["shape"]
        if first is None:
            return array if place.get("key_impl") is None else jax.random.wrap_key_data(array, impl=place["key_impl"])
        columns = np.asarray(array)[..., first : first + int(np.prod(shape))]
        return columns.reshape(columns.shape[:-1] + shape).astype(place["dtype"])


def result_fields(fields: dict[str, Any]) -> dict[str, Any]:
    """Those of an unpickled `Result`, in today's form."""
    if "_batch" not in fields:
        return fields
    fields = dict(fields)
    batch, fingerprint, fit = (fields.pop(name, None) for name in ("_batch", "_stamp", "_errors"))
    state = batch and batch["packed"].unpacked()._replace(history=batch["history"], fingerprint=fingerprint)
    return fields | {"_state": state, "_fit": fit}


def register(*classes: type) -> None:
    """Give the earlier modules their classes. One that still exists gains those that it has lost."""
    by_name = {cls.__name__: cls for cls in classes}
    for module, names in _MOVED.items():
        for name in names.split():
            setattr(_module(module), name, by_name[name])
    for module, name, fields in _RETIRED:
        setattr(_module(module), name, _loading_as_dict(name, fields.split()))
    for module in ("_packing", "_run.packing"):
        vars(_module(module))["Packed"] = _Packed


def _module(name: str) -> types.ModuleType:
    return sys.modules.setdefault(f"jfddfd.{name}", types.ModuleType(f"jfddfd.{name}"))


def _loading_as_dict(name: str, fields: list[str]) -> type:
    """An earlier format may lack the last fields."""

    def as_dict(cls: type, *values: Any) -> dict[str, Any]:
        return dict(zip(fields, values, strict=False))

    return type(name, (), {"__new__": as_dict})
