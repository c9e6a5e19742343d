"""The driver of one call: start or resume, take the steps in one of two loops, and finish."""

import contextlib
import dataclasses
from typing import Any

import jax
import numpy as np

from jfddfd import _meshes
from jfddfd._compile import Compiled, is_concrete, with_static
from jfddfd._objective.host_rows import beside_the_host
from jfddfd._run.answer import assembly
from jfddfd._run.call.evaluation import Evaluator, Reply
from jfddfd._run.call.job import Job, prepare
from jfddfd._run.call.program import NEVER, Batch, Inputs
from jfddfd._run.call.request import Request
from jfddfd._run.loops import fused, restart, resume
from jfddfd._run.loops.fused import OnCores
from jfddfd._run.loops.stepwise import Stepwise
from jfddfd._run.loops.watch import Watch
from jfddfd._run.result import Progress, Result
from jfddfd._solvers.status import Status
from jfddfd._stored.checkpoint import Checkpoint
from jfddfd.states import RunState


def run(request: Request) -> Result:
    watch = Watch.of(request)
    with contextlib.ExitStack() as contexts:
        on_host = request.is_host and request.is_concrete
        job = prepare(request, watch.checkpoint, contexts.enter_context(beside_the_host()) if on_host else None)
        explicit_mesh = _meshes.explicit_mesh((job.inputs, job.stored))
        inputs, stored = contexts.enter_context(_meshes.automatic_axes((job.inputs, job.stored)))
        concrete = is_concrete((inputs, stored))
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
    return inputs._replace(**jax.device_put({name: getattr(inputs, name) for name in ("objective", "record", "rows")}))


@dataclasses.dataclass
class _Driver:
    """`compiled` has the functions that serve any objective. `inheritance` is that of a resumed run."""

    job: Job
    compiled: Compiled
    evaluator: Evaluator
    watch: Watch
    contexts: contextlib.ExitStack
    inheritance: resume.Inheritance | None = None

    def result(self, concrete: bool) -> Result:
        job = self.job
        if not self.compiled.has(restart.start):
            job.program.check_memory()
        batch, stopped = self._run_from_python() if concrete else self._run_in_trace()

        query = self.compiled.call(restart.last_query, job.inputs.blind, batch.packed, np.bool_(job.budget.last))
        reply = self.evaluator(query)
        restarts, violations = self.compiled.call(restart.finish, *self._finishing(batch, reply, stopped))
        history = batch.history and self.compiled.call(restart.whole_history, job.inputs.for_history, batch)
        return assembly.result(job, self.compiled, self.evaluator, restarts, violations, history, self._state(batch))

    def _run_from_python(self) -> tuple[Batch, Status]:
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
        # Where steps differ in cost, their number is not known.
        is_known = not job.program.skips or job.budget.spent == Status.MAX_STEPS
        last_step = int(np.max(job.budget.limit.step)) if is_known else None
        distributed = job.program.distributed_mesh is not None

        def drive(batch: Batch) -> tuple[Batch, Status]:
            return self.watch.drive(loop.advance, self._glance, self._save, batch, last_step, distributed)

        batch, stopped = drive(self._first_batch())
        if self.inheritance is None or not np.any(self.inheritance.searches):
            return batch, stopped
        batch, self.inheritance = self._recheck(batch, self.inheritance)
        return drive(batch) if stopped == Status.RUNNING else (batch, stopped)

    def _run_in_trace(self) -> tuple[Batch, Status]:
        self.watch.check_unused()
        batch = self._first_batch()
        if self.inheritance is None:
            return self._to_the_end(batch), Status.RUNNING

        def advance_and_recheck(_: Any, carry: tuple[Batch, Any]) -> tuple[Batch, Any]:
            return self._recheck(self._to_the_end(carry[0]), carry[1])

        batch, self.inheritance = jax.lax.fori_loop(0, 2, advance_and_recheck, (batch, self.inheritance))
        return batch, Status.RUNNING

    def _compile_ahead(self, loop: Stepwise | OnCores) -> None:
        """Tracing and much of compiling use one core, so one program is traced while another compiles."""
        job, seeing, blank = self.job, self.evaluator.compiled, self.evaluator.blank()
        is_new = not self.compiled.has(restart.start)
        if not is_new and (job.program.is_stepwise or seeing.has(fused.advance)):
            return
        starting = restart.start, job.inputs.blind, blank, np.bool_(job.budget.first)
        batch = self.compiled.trace(*starting).out_info
        if not job.program.is_stepwise and job.program.restarts == 1 and job.request.history is False:
            seeing.ahead(fused.advance, job.inputs.for_steps, batch, job.budget.limit, np.int32(0), often=True)
        if not is_new:
            return
        self.compiled.ahead(*starting)
        if isinstance(loop, Stepwise):
            loop.prepare(batch)
        self.compiled.ahead(restart.finish, *self._finishing(batch, blank, Status.RUNNING))

    def _first_batch(self) -> Batch:
        job, inputs = self.job, self.job.inputs.blind
        if job.stored is None:
            spend = np.bool_(job.budget.first)
            return self._started(self.evaluator(self.compiled.call(restart.first_query, inputs, spend)), spend)
        # Nothing is evaluated for this one: it supplies the shapes, and whatever an earlier format lacks.
        fresh = self._started(self.evaluator.blank(), np.False_)
        batch, self.inheritance = resume.first_batch(job, self.compiled, self.evaluator, fresh)
        return self._with_history(batch)

    def _started(self, reply: Reply, spend: Any) -> Batch:
        return self._with_history(self.compiled.call(restart.start, self.job.inputs.blind, reply, spend))

    def _with_history(self, batch: Batch) -> Batch:
        rows = self.job.request.history
        if rows is False or batch.history is not None:
            return batch
        with_history = with_static(restart.with_history, 0 if rows is True else rows)
        return self.compiled.call(with_history, self.job.inputs.for_history, batch.packed)

    def _to_the_end(self, batch: Batch) -> Batch:
        job = self.job
        return self.evaluator.compiled.call(
            fused.advance, job.inputs.for_steps, batch, job.budget.limit, np.int32(NEVER)
        )[0]

    def _recheck(self, batch: Batch, inheritance: resume.Inheritance) -> tuple[Batch, resume.Inheritance]:
        return self.compiled.call(resume.recheck, batch, inheritance, self.job.budget.limit)

    def _glance(self, batch: Batch) -> Progress:
        job = self.job
        return assembly.progress(
            job, self.compiled.call(restart.glance, job.inputs.blind, batch.packed, job.budget.limit)
        )

    def _save(self, checkpoint: Checkpoint, batch: Batch) -> None:
        checkpoint.save(self._state(batch), self.job.objective.layout.describe())

    def _state(self, batch: Batch) -> RunState:
        inherited = False if self.inheritance is None else self.inheritance.searches
        return batch.run._replace(fingerprint=self.job.fingerprint.rows(self.job.program.restarts, inherited))

    def _finishing(self, batch: Batch, reply: Reply, stopped: Status) -> tuple[Any, ...]:
        budget = self.job.budget
        statuses = np.array([budget.spent, stopped], np.int32)
        return self.job.inputs.blind, batch.packed, reply, budget.limit, np.bool_(budget.last), statuses
