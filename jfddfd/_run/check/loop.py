"""The final check's loop, over a tile of restarts at a time. Outside a trace it compiles nothing unless one is due."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jfddfd import _checks, _meshes
from jfddfd._compile import Compiled
from jfddfd._run.call.evaluation import Evaluator
from jfddfd._run.call.packing import PackedTree
from jfddfd._run.call.program import Limit
from jfddfd._run.check import verdict
from jfddfd._run.loops.ending import Ending, Verdict


def checked(compiled: Compiled, evaluate: Evaluator, restarts: PackedTree, endings: Ending, limit: Limit) -> Ending:
    """With a verdict for each restart that is due. `compiled` is of the blind program."""
    program, inputs = evaluate.program, evaluate.inputs.blind
    may_vary = np.bool_(program.takes_key or (evaluate.host is None and evaluate.inputs.objective.calls_python))

    def asked(checks: verdict.Check) -> tuple[Any, ...]:
        return checks, *compiled.call(verdict.ask, inputs.for_steps, checks)

    def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        checks, query, probes, _ = carry
        return asked(compiled.call(verdict.tell, inputs.for_steps, checks, probes, evaluate(query)))

    def next_tile(endings: Ending) -> Ending:
        cases, first = verdict.Case(restarts, endings, limit), endings.have(Verdict.DUE).argmax().astype(np.int32)
        checks, *_ = repeated(lambda carry: carry[-1], step, asked(compiled.call(verdict.begin, inputs, cases, first)))
        return compiled.call(verdict.judged, inputs, cases, first, checks, may_vary)

    is_first = not (_checks.is_traced(endings) or compiled.has(verdict.judged))
    if is_first and program.is_local and endings.have(Verdict.DUE).any():
        list(compile_ahead(compiled, evaluate, restarts, endings, limit))
    return repeated(lambda endings: endings.have(Verdict.DUE).any(), next_tile, endings)


def compile_ahead(compiled: Compiled, evaluate: Evaluator, restarts: Any, endings: Any, limit: Limit) -> Iterator[None]:
    """Begin to compile one more of the check's pieces at each iteration. The arguments may be abstract."""
    inputs, cases, first = evaluate.inputs.blind, verdict.Case(restarts, endings, limit), np.int32(0)
    checks = compiled.ahead(verdict.begin, inputs, cases, first)
    yield
    query, probes, _ = compiled.ahead(verdict.ask, inputs.for_steps, checks)
    yield
    compiled.ahead(verdict.tell, inputs.for_steps, checks, probes, evaluate.like_reply(query.x))
    yield
    compiled.ahead(verdict.judged, inputs, cases, first, checks, np.False_)


def repeated(holds: Callable[[Any], Any], body: Callable[[Any], Any], carry: Any) -> Any:
    """`jax.lax.while_loop` inside a trace, and otherwise a loop in Python."""
    if _checks.is_traced(carry):
        return while_loop(holds, body, carry)
    while holds(carry):
        carry = body(carry)
    return carry


def while_loop(holds: Callable[[Any], Any], body: Callable[[Any], Any], carry: Any) -> Any:
    axes = _meshes.varying_axes(carry)
    carry = _meshes.varying(jax.tree.map(jnp.asarray, carry), axes)
    return jax.lax.while_loop(holds, lambda carry: _meshes.varying(body(carry), axes), carry)
