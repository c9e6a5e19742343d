"""The driver of one call: start or resume, take the steps in one of two loops, check the answer, and finish."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jfddfd import _checks, _meshes
from jfddfd._compile import Compiled, is_concrete, with_static
from jfddfd._objective.host_rows import beside_the_host
from jfddfd._run import salvage
from jfddfd._run.answer import assembly
from jfddfd._run.call.evaluation import Evaluator, Reply
from jfddfd._run.call.job import Job, prepare
from jfddfd._run.call.program import NEVER, Batch, Inputs
from jfddfd._run.call.request import Request
from jfddfd._run.check import loop as check
from jfddfd._run.check import verdict
from jfddfd._run.check.noise import with_noise_named
from jfddfd._run.loops import averaging, ending, fused, restart, resume
from jfddfd._run.loops.ending import Ending, Verdict
from jfddfd._run.loops.fused import OnCores
from jfddfd._run.loops.stepwise import Stepwise
from jfddfd._run.loops.watch import Bar, Watch
from jfddfd._run.result import Progress, Result
from jfddfd._solvers.status import Status
from jfddfd._stored.checkpoint import Checkpoint
from jfddfd.states import RunState

# A restart that has failed the final check this many times has stalled.
_MOST_ATTEMPTS = 50


def run(request: Request) -> Result:
    watch = Watch.of(request)
    with contextlib.ExitStack() as contexts:
        on_host = request.is_host and request.is_concrete
        job = prepare(request, watch.checkpoint, contexts.enter_context(beside_the_host()) if on_host else None)
        if job.program.chain.traced and job.program.calls_python:  # Only a callback can serve a traced run.
            contexts.close()
            return run(dataclasses.replace(request, settings=job.program.chain.traced))
        explicit_mesh = _meshes.explicit_mesh((job.inputs, job.stored))
        inputs, stored = contexts.enter_context(_meshes.automatic_axes((job.inputs, job.stored)))
        concrete = is_concrete((inputs, stored)) and not job.program.chain.traced
        job = job._replace(inputs=_on_device(inputs) if concrete and job.program.is_local else inputs, stored=stored)
        blind = contexts.enter_context(job.program.blind.compiled(concrete))
        seeing = contexts.enter_context(job.program.compiled(concrete, *job.inputs.traces))
        constrained = job.objective if job.has_host_constraints else None
        evaluator = Evaluator(job.program, job.inputs, seeing, job.host, constrained)
        result = _Driver(job, blind, evaluator, watch, contexts).result(concrete)
    if explicit_mesh is None:
        return result
    return jax.tree.map(lambda leaf: _meshes.with_explicit_axes(leaf, explicit_mesh), result)


def _on_device(inputs: Inputs) -> Inputs:
    """The objective's data is copied to the device once, and not at every call."""
    names = "objective", "jac", "record", "rows"
    return inputs._replace(**jax.device_put({name: getattr(inputs, name) for name in names}))


class _Standing(NamedTuple):
    """Where a call stands between two attempts.

    Attributes:
        batch: The restarts.
        inheritance: That of a resumed run, or None.
        endings: None before the first attempt has ended.
        attempts: Their number so far.
        stopped: The `Status` that has interrupted the call, or RUNNING.
    """

    batch: Batch
    inheritance: resume.Inheritance | None
    endings: Any = None
    attempts: Any = np.int32(0)
    stopped: Any = np.int32(Status.RUNNING)


@dataclasses.dataclass(frozen=True)
class _Driver:
    """`compiled` has the functions that serve any objective."""

    job: Job
    compiled: Compiled
    evaluator: Evaluator
    watch: Watch
    contexts: contextlib.ExitStack

    def result(self, concrete: bool) -> Result:
        if not self.compiled.has(restart.start):
            self.job.program.check_memory()
        return self._result_from_python() if concrete else self._result_in_trace()

    def _result_from_python(self) -> Result:
        loop, standing = self._loop(), None
        advance = functools.partial(self._from_python, loop, self._bar())
        try:
            standing = self._first_standing()
            while _is_open(standing):
                standing = self._attempt(advance, standing)
            return self._result(standing)
        except BaseException as error:
            # What an inner call of `minimize` has attached is not this run's.
            salvage.attach(error, None)
            if standing is not None:
                self._salvage(error, standing._replace(batch=loop.latest or standing.batch))
            raise

    def _result_in_trace(self) -> Result:
        self.watch.check_unused()
        if not self.job.program.chain.traced:
            return self._result(self._last_in_trace())
        # The answer's derivatives do not come from the search, which closes over these settings.
        search, settings = jax.closure_convert(lambda: self._last_in_trace())
        return self._result(search(*jax.lax.stop_gradient(settings)))

    def _last_in_trace(self) -> _Standing:
        standing = self._first_standing()
        if standing.inheritance is None and not self.job.request.needs_check:
            return self._attempt(self._in_trace, standing)
        standing = standing._replace(endings=self.compiled.call(ending.open_endings, standing.batch.packed))
        return check.while_loop(_is_open, functools.partial(self._attempt, self._in_trace), standing)

    def _result(self, standing: _Standing) -> Result:
        job, batch, stopped = self.job, standing.batch, standing.stopped
        statuses = _checks.library(stopped).asarray([job.budget.spent, stopped], np.int32)
        finishing = job.inputs.blind, batch.packed, standing.endings, job.budget.limit, statuses
        restarts, violations, evidence = self.compiled.call(ending.finish, *finishing)
        history = batch.history and self.compiled.call(restart.whole_history, job.inputs.for_history, batch)
        state = self._state(batch, standing.inheritance)
        if job.budget.repeats and stopped == Status.RUNNING:
            restarts = with_noise_named(self.evaluator, restarts, state.statistics.scale, job.budget.repeats)
        is_interrupted = not _checks.is_traced(stopped) and stopped == Status.INTERRUPTED
        evaluator = None if is_interrupted else self.evaluator
        return assembly.result(job, self.compiled, evaluator, restarts, violations, evidence, history, state)

    def _salvage(self, error: BaseException, standing: _Standing) -> None:
        """Ctrl-C or a failure must not lose the steps so far. One process of a distributed run cannot act for all."""
        if self.job.program.distributed_mesh is not None:
            return
        # The error itself matters more than a second one here, such as a full disk.
        with contextlib.suppress(Exception):
            unfinished = next(iter(self.evaluator.unfinished), None)
            if unfinished is not None and len(unfinished[1].rows) != self.job.program.restarts:
                unfinished = None
            endings = self.compiled.call(ending.interrupted, self.job.inputs.blind, standing.batch.packed, unfinished)
            interrupted = standing._replace(endings=endings, stopped=np.int32(Status.INTERRUPTED))
            salvage.attach(error, self._result(interrupted))
        if self.watch.checkpoint is not None:
            self._save(standing.inheritance, self.watch.checkpoint, standing.batch)

    def _attempt(self, advance: Callable[[_Standing], tuple[Batch, Any]], old: _Standing) -> _Standing:
        """Take the restarts to their end, check their answers, and let those go on that must."""
        call, inputs, budget = self.compiled.call, self.job.inputs.blind, self.job.budget
        batch, stopped = advance(old)
        is_ending = np.ones(self.job.program.restarts, bool) if old.endings is None else old.endings.have(Verdict.OPEN)
        inheritance = old.inheritance
        if inheritance is not None:
            batch, inheritance, searches_again = call(resume.recheck, batch, inheritance, budget.limit)
            is_ending &= ~searches_again | (stopped != int(Status.RUNNING))

        spend = np.bool_(budget.last)
        query, stderr = call(ending.last_query, inputs, batch.packed, is_ending, spend), None
        if budget.averaged > 1:
            reply, stderr = averaging.averaged(self.compiled, self.evaluator, query, budget.averaged)
        else:
            reply = self.evaluator(query)
        endings = call(ending.ended, inputs, batch.packed, old.endings, is_ending, reply, spend, stopped, stderr)
        if self.job.request.needs_check:
            endings = check.checked(self.compiled, self.evaluator, batch.packed, endings, budget.limit)
        if self.job.request.needs_check and _may_go_on(batch, endings, stopped):
            batch, endings = call(verdict.going_on, inputs, batch, endings, budget.limit, old.attempts < _MOST_ATTEMPTS)
        return _Standing(batch, inheritance, endings, old.attempts + np.int32(1), stopped)

    def _loop(self) -> Stepwise | OnCores:
        job = self.job
        loop: Stepwise | OnCores
        if job.program.is_stepwise:
            loop = Stepwise(self.compiled, self.evaluator, job.budget.limit)
        else:
            loop = self.contexts.enter_context(
                OnCores(self.evaluator.compiled, job.program, job.inputs, job.budget.limit)
            )
        if job.stored is None and job.program.is_local:
            self._compile_ahead(loop)
        return loop

    def _bar(self) -> Bar:
        # Where steps differ in cost, their number is not known.
        is_known = not self.job.program.varies or self.job.budget.spent == Status.MAX_STEPS
        bar = Bar(self.watch.progress, int(np.max(self.job.budget.limit.step)) if is_known else None)
        return self.contexts.enter_context(contextlib.closing(bar))

    def _from_python(self, loop: Stepwise | OnCores, bar: Bar, old: _Standing) -> tuple[Batch, Any]:
        save = functools.partial(self._save, old.inheritance)
        distributed = self.job.program.distributed_mesh is not None
        batch, stopped = self.watch.drive(loop.advance, self._glance, save, old.batch, bar, distributed)
        return batch, np.int32(stopped)

    def _in_trace(self, old: _Standing) -> tuple[Batch, Any]:
        inputs, limit = self.job.inputs.for_steps, self.job.budget.limit
        batch, _ = self.evaluator.compiled.call(fused.advance, inputs, old.batch, limit, np.int32(NEVER))
        return batch, np.int32(Status.RUNNING)

    def _compile_ahead(self, loop: Stepwise | OnCores) -> None:
        """Tracing and much of compiling use one core, so one program is traced while another compiles."""
        job, seeing, blank = self.job, self.evaluator.compiled, self.evaluator.blank()
        is_new = not self.compiled.has(restart.start)
        if not is_new and (job.program.is_stepwise or seeing.has(fused.advance)):
            return
        starting = restart.start, job.inputs.blind, blank, np.bool_(job.budget.first)
        batch = self.compiled.trace(*starting).out_info
        is_lone = not job.program.is_stepwise and job.program.restarts == 1 and job.request.history is False
        if is_lone:
            seeing.ahead(fused.advance, job.inputs.for_steps, batch, job.budget.limit, np.int32(0), often=True)
        if not is_new:
            return
        self.compiled.ahead(*starting)
        chores = self._compile_ending(batch.packed)
        if isinstance(loop, Stepwise):
            loop.prepare(batch, chores)
        else:
            seeing.meanwhile(fused.advance, chores)

    def _compile_ending(self, packed: Any) -> Iterator[None]:
        """A piece at each iteration, for a thread that would otherwise wait."""
        job, ahead, inputs = self.job, self.compiled.ahead, self.job.inputs.blind
        is_ending, spend = np.ones(job.program.restarts, bool), np.bool_(job.budget.last)
        ahead(ending.last_query, inputs, packed, is_ending, spend)
        endings = ahead(ending.ended, inputs, packed, None, is_ending, self.evaluator.blank(), spend, np.int32(0), None)
        yield
        ahead(ending.finish, inputs, packed, endings, job.budget.limit, np.zeros(2, np.int32))
        yield
        if job.request.needs_check:
            yield from check.compile_ahead(self.compiled, self.evaluator, packed, endings, job.budget.limit)

    def _first_standing(self) -> _Standing:
        job, inputs = self.job, self.job.inputs.blind
        if job.stored is None:
            spend = np.bool_(job.budget.first)
            reply = self.evaluator(self.compiled.call(restart.first_query, inputs, spend))
            return _Standing(self._started(reply, spend), inheritance=None)
        # Nothing is evaluated for this one: it supplies the shapes, and whatever an earlier format lacks.
        fresh = self._started(self.evaluator.blank(), np.False_)
        batch, inheritance = resume.first_batch(job, self.compiled, self.evaluator, fresh)
        return _Standing(self._with_history(batch), inheritance)

    def _started(self, reply: Reply, spend: Any) -> Batch:
        return self._with_history(self.compiled.call(restart.start, self.job.inputs.blind, reply, spend))

    def _with_history(self, batch: Batch) -> Batch:
        rows = self.job.request.history
        if rows is False or batch.history is not None:
            return batch
        with_history = with_static(restart.with_history, 0 if rows is True else rows)
        return self.compiled.call(with_history, self.job.inputs.for_history, batch.packed)

    def _glance(self, batch: Batch) -> Progress:
        job = self.job
        return assembly.progress(
            job, self.compiled.call(restart.glance, job.inputs.blind, batch.packed, job.budget.limit)
        )

    def _save(self, inheritance: resume.Inheritance | None, checkpoint: Checkpoint, batch: Batch) -> None:
        # An inherited search may have begun on another problem, for which today's witnesses cannot vouch.
        is_own = inheritance is None or not np.any(inheritance.searches)
        witnesses = resume.stored_witnesses(self.evaluator) if is_own else {}
        checkpoint.save(self._state(batch, inheritance), self.job.objective.layout.describe(), witnesses)

    def _state(self, batch: Batch, inheritance: resume.Inheritance | None) -> RunState:
        inherited = False if inheritance is None else inheritance.searches
        return batch.run._replace(fingerprint=self.job.fingerprint.rows(self.job.program.restarts, inherited))


def _is_open(standing: _Standing) -> Any:
    return standing.endings is None or standing.endings.have(Verdict.OPEN).any()


def _may_go_on(batch: Batch, endings: Ending, stopped: Any) -> bool:
    """Outside a trace most runs end here, and need not compile how to go on."""
    if _checks.is_traced(endings):
        return True
    has_paused = endings.have(Verdict.MINIMUM) & (batch.run.status == int(Status.RUNNING))
    return stopped == Status.RUNNING and bool(np.any(has_paused | endings.have(Verdict.LOWER)))
