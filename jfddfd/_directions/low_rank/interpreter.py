"""Walking a function's jaxpr, and keeping weights unformed for as long as its operations allow."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
from jax.extend import core
from jax.interpreters.partial_eval import dce_jaxpr

from jfddfd._directions.low_rank import adapters, arithmetic, control, products, report, rewrites, sums, views
from jfddfd._directions.low_rank.convolution import convolution
from jfddfd._directions.low_rank.equation import bind, operand_types, result_type
from jfddfd._directions.low_rank.joins import joined
from jfddfd._directions.low_rank.shifted import Moved, Shifted
from jfddfd._directions.low_rank.values import (
    Parameter,
    Squared,
    Weight,
    array_of,
    derived,
    is_activation,
    is_frozen,
    may_be_activation,
    names_in,
    size,
)

# A rule takes the equation and its operands. It returns the result or results, or None if it does not apply.
_RULES: dict[str, Callable[..., Any]] = {
    **views.RULES,
    **arithmetic.RULES,
    **dict.fromkeys(("concatenate", "stack"), joined),
    "dot_general": lambda *arguments: adapters.dot(*arguments) or products.dot(*arguments),
    "conv_general_dilated": convolution,
    "reduce_sum": sums.reduce_sum,
}
_PRODUCTS = ("dot_general", "conv_general_dilated")
_TAKE_SQUARES = ("convert_element_type", "reduce_sum")


def call_shifted(fun: Callable[[Any], Any], tree: Any) -> Any:
    """`fun(tree)`, where the trained leaves of `tree` are `Shifted` or `Moved`. What must be formed is reported."""
    pairs, structure = jax.tree.flatten_with_path(tree, is_leaf=lambda leaf: isinstance(leaf, Shifted | Moved))
    leaves = [leaf for _, leaf in pairs]
    with report.collected() as formed:
        trained = {
            place: _entered(leaf, "params" + jax.tree_util.keystr(path))
            for place, (path, leaf) in enumerate(pairs)
            if isinstance(leaf, Shifted | Moved)
        }
        num_before = len(formed)
        try:
            return _interpreted(fun, structure, leaves, trained)
        except Exception as error:  # A fault of `fun` itself shows again below.
            del formed[num_before:]
            for place, value in trained.items():
                leaves[place] = report.plain(value, type(error).__name__)
        return fun(jax.tree.unflatten(structure, leaves))


def _entered(leaf: Shifted | Moved, name: str) -> Weight | Parameter:
    if isinstance(leaf, Shifted):
        weight = Weight.of(leaf, name)
        return weight if weight.is_thin else Parameter(weight.formed(), (name,))
    if leaf.formed_by is not None:
        report.record([name], leaf.array.shape, leaf.formed_by)
    return Parameter(leaf.array, (name,))


def _interpreted(fun: Callable[[Any], Any], structure: Any, leaves: list[Any], trained: dict[int, Any]) -> Any:
    returned: list[Any] = []

    def traced(arrays: dict[int, Any]) -> dict[int, Any]:
        """Only what is traced goes in and out, so both trees may hold anything."""
        output = fun(jax.tree.unflatten(structure, [arrays.get(place, leaf) for place, leaf in enumerate(leaves)]))
        returned[:] = jax.tree.flatten(output)
        return {place: leaf for place, leaf in enumerate(returned[0]) if isinstance(leaf, jax.core.Tracer)}

    closed, shapes = jax.make_jaxpr(traced, return_shape=True)({place: leaves[place][0] for place in trained})
    # Without dead code, no weight is formed or reported for a result that nobody reads.
    live, _ = dce_jaxpr(closed.jaxpr, [True] * len(shapes), instantiate=True)
    results = _run(live, list(trained.values()), closed.consts)
    outputs = {place: report.plain(result, "return") for place, result in zip(shapes, results, strict=True)}
    return returned[1].unflatten([outputs.get(place, leaf) for place, leaf in enumerate(returned[0])])


def _run(program: Any, inputs: Any, consts: Any = ()) -> list[Any]:
    """Evaluate a jaxpr, closed or open."""
    jaxpr, consts = getattr(program, "jaxpr", program), consts or getattr(program, "consts", ())
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*map(Parameter, consts), *inputs], strict=True))

    def read(var: Any) -> Any:
        return Parameter(var.val) if isinstance(var, core.Literal) else known[var]

    for eqn in jaxpr.eqns:
        known.update(zip(eqn.outvars, _results(eqn, [read(var) for var in eqn.invars]), strict=True))
    return [read(var) for var in jaxpr.outvars]


def _results(eqn: core.JaxprEqn, operands: list[Any]) -> list[Any]:
    results = None
    if not all(map(is_frozen, operands)) and any(map(_may_be_weight, operands)):
        # Whatever a rule cannot follow, the operation itself can, on formed weights.
        with contextlib.suppress(Exception):
            results = _by_rule(eqn, operands)
    return _as_written(eqn, operands) if results is None else results


def _may_be_weight(value: Any) -> bool:
    return len(value.shape) > 1 if is_frozen(value) else not is_activation(value)


def _by_rule(eqn: core.JaxprEqn, operands: list[Any]) -> list[Any] | None:
    name = eqn.primitive.name
    if name in control.RULES:
        return control.RULES[name](_run, eqn, *operands)
    if name in rewrites.RULES and (rewritten := rewrites.RULES[name](eqn)):
        types = operand_types(eqn)
        return _run(jax.make_jaxpr(rewritten)(*(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in types)), operands)
    if name not in _RULES or (name not in _TAKE_SQUARES and any(isinstance(each, Squared) for each in operands)):
        return None
    results = _RULES[name](eqn, *operands)

    def settled(result: Any) -> Any:
        """A row of a matrix is formed without a word. A view that spoils the whole matrix's factors is reported."""
        if not isinstance(result, Weight) or result.is_thin:
            return result
        is_part = size(result) < max(map(size, operands))
        return derived(result.formed(), result.names) if is_part else report.fall_back(result, name)

    return None if results is None else list(map(settled, _listed(results)))


def _as_written(eqn: core.JaxprEqn, operands: list[Any]) -> list[Any]:
    name = eqn.primitive.name
    beside = max([size(each) for each in operands if may_be_activation(each)], default=0)
    operands = [report.fall_back(each, name, beside) for each in operands]
    results = _listed(bind(eqn, *map(array_of, operands)))
    if all(map(is_frozen, operands)):
        return list(map(Parameter, results))
    if name in _PRODUCTS:
        _record_product(eqn, operands)
    # A frozen operand of a product may be the data.
    if any(map(is_activation, operands)) or (name in _PRODUCTS and any(map(is_frozen, operands))):
        return results
    largest = max((each for each in operands if each.names), key=size)
    reasons = [largest.formed_by or (name if size(result) > size(largest) else None) for result in results]
    return [Parameter(result, names_in(operands), reason) for result, reason in zip(results, reasons, strict=True)]


def _record_product(eqn: core.JaxprEqn, operands: list[Any]) -> None:
    """In a product of formed operands, a weight is what is larger than both the other and the result."""
    side = max((0, 1), key=lambda side: size(operands[side]))
    weight, other = operands[side], operands[1 - side]
    if is_activation(weight) or weight.formed_by is None or size(weight) <= max(size(other), size(result_type(eqn))):
        return
    if eqn.primitive.name == "dot_general":
        # A frozen operand may be the data or the weight. The features of an activation are its last axis.
        is_input = len(weight.shape) - 1 in eqn.params["dimension_numbers"][0][side]
    else:
        is_input = side == 0
    if may_be_activation(other) or (is_frozen(other) and not is_input):
        report.record(weight.names, weight.shape, weight.formed_by)


def _listed(results: Any) -> list[Any]:
    return list(results) if isinstance(results, list | tuple) else [results]
