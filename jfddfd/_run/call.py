"""One call of `minimize`: find the compiled program, start or resume, take the steps, and finish."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jfddfd import _meshes
from jfddfd._compile import Compiled, is_concrete
from jfddfd._methods.status import Status
from jfddfd._objective.session import Session, beside_the_host, open_session
from jfddfd._run import answer, cores, loop, report, resume
from jfddfd._run import batch as batches
from jfddfd._run.checkpoint import Checkpoint
from jfddfd._run.job import Job, prepare
from jfddfd._run.program import NEVER, Program
from jfddfd._run.request import Request
from jfddfd._run.result import Batch, Progress, Result
from jfddfd._run.watch import Watch
from jfddfd._space import resolution


def run(request: Request) -> Result:
    watch = Watch.of(request)
    on_host = request.is_host and request.is_concrete
    with contextlib.ExitStack() as contexts:
        session = contexts.enter_context(open_session())
        if on_host:
            contexts.enter_context(beside_the_host())
        job = prepare(request, session if request.is_concrete else None, watch.checkpoint)
        explicit_mesh = _meshes.explicit_mesh(job.data)
        job = job.with_data(contexts.enter_context(_meshes.automatic_axes(job.data)))
        compiled = contexts.enter_context(_compiled(job.program))
        result = _Call(job, compiled, session, watch, on_host).result()
    if explicit_mesh is None:
        return result
    return jax.tree.map(lambda leaf: _meshes.with_explicit_axes(leaf, explicit_mesh), result)


def _compiled(program: Program) -> Compiled:
    def level(function: Callable[..., Any]) -> int | None:
        return program.optimization_level(is_brief=function is not loop.advance)

    return Compiled(program.key, program, level, **program.jit_options)


@dataclasses.dataclass
class _Call:
    """`inherited` says which restarts go on with a search that may have been begun on another problem."""

    job: Job
    compiled: Compiled
    session: Session
    watch: Watch
    on_host: bool
    inherited: Any = False
    in_opening: bool = False

    def result(self) -> Result:
        job = self.job
        if self.compiled.is_new:
            job.program.check_memory()
        if is_concrete(job.data):
            batch, stopped = self._run_from_python()
        else:
            batch, stopped = self._run_in_trace(), Status.RUNNING
        finished = self.session.checked(self.compiled(batches.finish, *self._finishing(batch, stopped)))
        found, restarts = answer.answers(job, finished, lambda *call: self.session.checked(self.compiled(*call)))
        finished = finished._replace(restarts=restarts)
        if self.on_host:
            # NumPy arrays, because JAX would narrow its own at their first use outside this call.
            finished, found, batch = jax.device_get((finished, found, batch))
        result = report.result(job, finished, found, batch, self._stamps())
        layout = job.problem.layout
        resolution.warn_of_lost_integers(layout, layout.select(result.x), job.program.space.whole_entries)
        return result if self.on_host else report.on_device(result)

    def _run_from_python(self) -> tuple[Batch, Status]:
        job = self.job
        if job.program.is_local:
            # Data is copied to the device once, and not at every pause.
            self.job = job = job._replace(inputs=jax.device_put(job.inputs))
            if self.compiled.is_new and job.stored is None:
                self._compile_ahead()
        batch, stopped = self._drive(self._first_batch())
        if not np.any(self.inherited):
            return batch, stopped
        batch, self.inherited = self._recheck(batch, self.inherited)
        return self._drive(batch) if stopped == Status.RUNNING else (batch, stopped)

    def _compile_ahead(self) -> None:
        """Tracing and much of compiling use one core, so the short programs are traced while the long one compiles."""
        job, program = self.job, self.job.program
        batch = self.compiled.trace(batches.start, job.inputs, job.beginning).out_info
        if program.restarts == 1:
            advance = loop.advance_opening if program.has_opening else loop.advance
            self.compiled.ahead(advance, job.inputs, batch, job.budget.limit, np.int32(0))
        self.compiled.ahead(batches.start, job.inputs, job.beginning)
        self.compiled.ahead(batches.finish, *self._finishing(batch, Status.RUNNING))

    def _run_in_trace(self) -> Batch:
        self.watch.check_unused()
        batch = self._first_batch()
        if self.inherited is False:
            return self._advance(batch, NEVER)[0]

        def advance_and_recheck(_: Any, carry: tuple[Batch, Any]) -> tuple[Batch, Any]:
            batch, _ = self._advance(carry[0], NEVER)
            return self._recheck(batch, carry[1])

        batch, self.inherited = jax.lax.fori_loop(0, 2, advance_and_recheck, (batch, self.inherited))
        return batch

    def _first_batch(self) -> Batch:
        job = self.job
        if job.stored is None:
            return self.session.checked(self.compiled(batches.start, job.inputs, job.beginning))
        batch, self.inherited = resume.first_batch(self.compiled, self.session, job)
        return batch

    def _recheck(self, batch: Batch, inherited: Any) -> tuple[Batch, Any]:
        job = self.job
        return self.compiled(resume.recheck, job.inputs, job.beginning, batch, inherited, job.budget.limit)

    def _drive(self, batch: Batch) -> tuple[Batch, Status]:
        program = self.job.program
        self.in_opening = program.has_opening and not np.any(loop.has_opened(batch.run))
        # Where steps differ in cost, their number is not known.
        is_known = not program.skips or self.job.budget.spent == Status.MAX_STEPS
        last_step = int(np.max(self.job.budget.limit.step)) if is_known else None
        distributed = program.distributed_mesh is not None
        return self.watch.drive(self._advance, self._glance, self._save, batch, last_step, distributed)

    def _advance(self, batch: Batch, until: int) -> tuple[Batch, Any]:
        if self.in_opening:
            batch, due = self._call(loop.advance_opening, batch, until)
            if int(due) != NEVER or not np.any(loop.has_opened(batch.run)):
                return batch, due
            self.in_opening = False
        return self._call(loop.advance, batch, until)

    def _call(self, advance: Callable[..., Any], batch: Batch, until: int) -> tuple[Batch, Any]:
        job = self.job
        arguments = job.inputs, batch, job.budget.limit, np.int32(until)
        return self.session.checked(cores.call(self.compiled, advance, job.program, *arguments))

    def _glance(self, batch: Batch) -> Progress:
        job = self.job
        glanced = self.compiled(batches.glance, job.inputs, batch, job.budget.limit)
        return report.progress(job.problem, job.program.layout, glanced)

    def _save(self, checkpoint: Checkpoint, batch: Batch) -> None:
        checkpoint.save(batch.run._replace(stamp=self._stamps()), self.job.problem.layout.describe())

    def _stamps(self) -> Any:
        return self.job.stamp.rows(self.job.program.restarts, self.inherited)

    def _finishing(self, batch: Batch, stopped: Status) -> tuple[Any, ...]:
        job, budget = self.job, self.job.budget
        statuses = np.array([budget.spent, stopped], np.int32)
        return job.inputs, batch, job.beginning.starts, budget.limit, budget.last, statuses
