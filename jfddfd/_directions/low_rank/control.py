"""Calls, loops and branches: written again around their bodies, which close over the unformed weights.

A rule takes `run(jaxpr, inputs)`, the equation and its operands, and returns the results, or None.
"""

import functools
from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn

from jfddfd._directions.low_rank import report
from jfddfd._directions.low_rank.factor import varies
from jfddfd._directions.low_rank.values import Parameter, Weight, array_of, derived

Run = Callable[[Any, Any], list[Any]]


def _plain(values: Any, reason: str) -> list[Any]:
    return [report.plain(value, reason) for value in values]


def _call(run: Run, eqn: JaxprEqn, *operands: Any) -> list[Any]:
    """Only values are asked for, so rematerialization and custom derivatives are plain calls."""
    return run(eqn.params["jaxpr" if "jaxpr" in eqn.params else "call_jaxpr"], operands)


def _layers(value: Any) -> tuple[Any, Callable[[Any], Any]]:
    """What a scan should slice of a stack of layers, and how to make one layer of those slices."""
    if isinstance(value, Parameter):
        return value.array, value.holding
    if not isinstance(value, Weight):
        return report.plain(value, "scan"), lambda layer: layer

    def stack(factor: Array) -> Array | None:
        return factor.swapaxes(0, 1) if varies(factor, 0) else None

    def own(whole: Array, part: Array | None) -> Array:
        return whole[:, 0] if part is None else part

    def layer(slices: Any) -> Any:
        shared, outers = jax.tree.map(own, (value.shared, value.outers), slices)
        weight = value.changed(shared=shared, outers=outers, shape=value.shape[1:])
        return weight if weight.is_thin else derived(weight.formed(), weight.names)

    stacks = value.map(lambda matrix: matrix, stack, value.shape)
    return (stacks.shared, stacks.outers), layer


def _scan(run: Run, eqn: JaxprEqn, *operands: Any) -> list[Any] | None:
    params = eqn.params
    if "ft_in" in params:  # JAX 0.10 has two counts in its place.
        num_consts, num_carry, _ = map(len, params["ft_in"].unpack())
    else:
        num_consts, num_carry = params["num_consts"], params["num_carry"]
    consts, first = operands[:num_consts], _plain(operands[num_consts : num_consts + num_carry], "scan's carry")
    stacks = [_layers(value) for value in operands[num_consts + num_carry :]]

    def body(carry: list[Array], slices: list[Any]) -> tuple[list[Array], list[Array]]:
        layers = [layer(each) for (_, layer), each in zip(stacks, slices, strict=True)]
        results = _plain(run(params["jaxpr"], [*consts, *carry, *layers]), "scan's result")
        return results[:num_carry], results[num_carry:]

    options = {name: params[name] for name in ("length", "reverse", "unroll")}
    last, outputs = lax.scan(body, first, [stack for stack, _ in stacks], **options)
    return [*last, *outputs]


def _while(run: Run, eqn: JaxprEqn, *operands: Any) -> list[Any] | None:
    params = eqn.params
    if params["cond_jaxpr"].out_avals[0].shape:  # Under the objective's own vmap, each row has its own condition.
        return None
    middle, end = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    return lax.while_loop(
        lambda carry: array_of(run(params["cond_jaxpr"], [*operands[:middle], *carry])[0]),
        lambda carry: _plain(run(params["body_jaxpr"], [*operands[middle:end], *carry]), "while's carry"),
        _plain(operands[end:], "while's carry"),
    )


def _cond(run: Run, eqn: JaxprEqn, index: Any, *operands: Any) -> list[Any] | None:
    """Each branch is a loop of one turn or none.

    Where samples take different branches, vmap copies all operands of a `cond` for each sample, the weights
    included. It leaves the constants of a loop shared.
    """
    if eqn.params.get("branches_platforms") is not None:
        return None

    def take(branch: Any) -> list[Any]:
        return _plain(run(branch, operands), "cond's result")

    def turn(branch: Any, _: Any) -> tuple[Any, list[Any]]:
        return False, take(branch)

    branches, index = eqn.params["branches"], array_of(index)
    if eqn.effects or jax.sharding.get_abstract_mesh().manual_axes:  # Either would change the type of the loop.
        return lax.switch(index, [functools.partial(take, branch) for branch in branches])
    results = [jnp.zeros_like(cast(Array, var.aval)) for var in eqn.outvars]
    for number, branch in enumerate(branches):
        start = jnp.clip(index, 0, len(branches) - 1) == number, results
        _, results = lax.while_loop(lambda carry: carry[0], functools.partial(turn, branch), start)
    return results


RULES: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("jit", "closed_call", "eval_jaxpr", "remat2", "custom_jvp_call", "custom_vjp_call"), _call),
    "scan": _scan,
    "while": _while,
    "cond": _cond,
}
