"""Walking a function's jaxpr, and keeping weights unformed for as long as its operations allow."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
from jax.extend import core
from jax.interpreters.partial_eval import dce_jaxpr

from jfddfd._directions.low_rank import control, products, views
from jfddfd._directions.low_rank.shifted import Factored, Shifted, Squared, fall_back, is_unformed


def call_shifted(fun: Callable[[Any], Any], tree: Any) -> Any:
    """`fun(tree)`, where some leaves of `tree` are `Shifted`. Each that must be formed is logged at level INFO."""
    pairs, structure = jax.tree.flatten_with_path(tree, is_leaf=lambda leaf: isinstance(leaf, Shifted))
    leaves = [leaf for _, leaf in pairs]
    weights = {}
    for place, (path, leaf) in enumerate(pairs):
        if isinstance(leaf, Shifted):
            weight = Factored.of(leaf, "params" + jax.tree_util.keystr(path))
            if weight.is_thin:
                weights[place] = weight
            else:
                leaves[place] = weight.formed()
    if weights:
        try:
            return _interpreted(fun, structure, leaves, weights)
        except Exception as error:  # A fault of `fun` itself shows again below.
            for place, weight in weights.items():
                leaves[place] = fall_back(weight, type(error).__name__)
    return fun(jax.tree.unflatten(structure, leaves))


def _interpreted(fun: Callable[[Any], Any], structure: Any, leaves: list[Any], weights: dict[int, Factored]) -> Any:
    returned: list[Any] = []

    def traced(bases: dict[int, Any]) -> dict[int, Any]:
        """Only what is traced goes in and out, so both trees may hold anything."""
        output = fun(jax.tree.unflatten(structure, [bases.get(place, leaf) for place, leaf in enumerate(leaves)]))
        returned[:] = jax.tree.flatten(output)
        return {place: leaf for place, leaf in enumerate(returned[0]) if isinstance(leaf, jax.core.Tracer)}

    bases = {place: weight.base for place, weight in weights.items()}
    closed, shapes = jax.make_jaxpr(traced, return_shape=True)(bases)
    # Without dead code, no weight is formed or reported for a result that nobody reads.
    live, _ = dce_jaxpr(closed.jaxpr, [True] * len(shapes), instantiate=True)
    results = _run(live, list(weights.values()), closed.consts)
    outputs = {place: fall_back(result, "return") for place, result in zip(shapes, results, strict=True)}
    return returned[1].unflatten([outputs.get(place, leaf) for place, leaf in enumerate(returned[0])])


def _run(program: Any, inputs: Any, consts: Any = ()) -> list[Any]:
    """Evaluate a jaxpr, closed or open."""
    jaxpr, consts = getattr(program, "jaxpr", program), consts or getattr(program, "consts", ())
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *inputs], strict=True))

    def read(var: Any) -> Any:
        return var.val if isinstance(var, core.Literal) else known[var]

    for eqn in jaxpr.eqns:
        known.update(zip(eqn.outvars, _results(eqn, [read(var) for var in eqn.invars]), strict=True))
    return [read(var) for var in jaxpr.outvars]


def _results(eqn: core.JaxprEqn, operands: list[Any]) -> list[Any]:
    results = None
    if any(map(is_unformed, operands)):
        # Whatever a rule cannot follow, the operation itself can, on formed weights.
        with contextlib.suppress(Exception):
            results = _by_rule(eqn, operands)
    if results is None:
        results = views.bind(eqn, *(fall_back(operand, eqn.primitive.name) for operand in operands))
    return _listed(results)


def _by_rule(eqn: core.JaxprEqn, operands: list[Any]) -> Any:
    name = eqn.primitive.name
    if name in control.RULES:
        return control.RULES[name](_run, eqn, *operands)
    if name == "convert_element_type" and isinstance(operands[0], Squared):
        cast = views.RULES[name](eqn, operands[0].weight)
        return cast and Squared(cast)
    if name != "reduce_sum" and any(isinstance(operand, Squared) for operand in operands):
        return None
    if name == "mul" and operands[0] is operands[1] and eqn.params.get("out_dtype") is None:
        return Squared(operands[0])
    if name in products.RULES:
        return products.RULES[name](eqn, *operands)
    if name not in views.RULES or (results := views.RULES[name](eqn, *operands)) is None:
        return None
    size = max(operand.base.size for operand in operands if is_unformed(operand))

    def settled(result: Any) -> Any:
        """A row of a matrix is formed without a word. A view that spoils the whole matrix's factors is reported."""
        if not isinstance(result, Factored) or result.is_thin:
            return result
        return result.formed() if result.base.size < size else fall_back(result, name)

    return [settled(result) for result in _listed(results)]


def _listed(results: Any) -> list[Any]:
    return list(results) if isinstance(results, list | tuple) else [results]
