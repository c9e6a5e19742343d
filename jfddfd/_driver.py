"""Driving the compiled loop from Python, a fraction of a second at a time.

Between the calls Python can see Ctrl-C, the clock, a callback and a checkpoint. The loop's result does
not depend on where it pauses.
"""

import contextlib
import dataclasses
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.experimental import multihost_utils

from jfddfd import _checks
from jfddfd._checkpoint import Checkpoint
from jfddfd._host import Session
from jfddfd._loop import NEVER
from jfddfd._program import Program, is_distributed
from jfddfd._restart import Inputs
from jfddfd._result import Batch, Progress
from jfddfd._status import Status

# Long enough that pausing costs nothing, short enough for a progress bar and for Ctrl-C.
_SECONDS_BETWEEN_PAUSES = 0.25
# A pace measured on a few steps is trusted for at most this many times as many.
_GROWTH = 32


@dataclasses.dataclass(frozen=True)
class Watch:
    """What happens at the pauses."""

    progress: bool
    callback: Callable[[Progress], Any] | None
    callback_every: int | None
    time_limit: float | None
    checkpoint: Checkpoint | None
    started: float = dataclasses.field(default_factory=time.perf_counter)

    @classmethod
    def checked(
        cls, progress: Any, callback: Any, every: Any, time_limit: Any, folder: Any, save_every: Any
    ) -> "Watch":
        if callback is not None:
            _checks.function("callback", callback)
        if time_limit is not None:
            _checks.number("time_limit", time_limit, lambda seconds: seconds >= 0, "a number of seconds")
        _checks.number("checkpoint_every", save_every, lambda seconds: seconds >= 0, "a number of seconds")
        checkpoint = None if folder is None else Checkpoint(folder, save_every)
        return cls(bool(progress), callback, _checks.optional_count("callback_every", every), time_limit, checkpoint)

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.started

    def in_use(self) -> list[str]:
        names = ("callback", "time_limit", "checkpoint")
        return ["progress"] * self.progress + [name for name in names if getattr(self, name) is not None]


def drive(
    program: Program, inputs: Inputs, batch: Batch, last_step: Array, watch: Watch, session: Session | None
) -> tuple[Batch, Status]:
    """Run to the end, or until the returned status."""
    clock, steps, stopped = int(np.min(batch.run.nit)), 1, Status.RUNNING
    with contextlib.closing(_Bar(watch.progress, clock, last_step)) as bar:
        while clock != NEVER and stopped == Status.RUNNING:
            until = min(clock + steps, NEVER)
            if watch.callback_every:
                until = min(until, clock + watch.callback_every - clock % watch.callback_every)
            before, taken = watch.seconds, until - clock
            batch, upcoming = program.advance(inputs, batch, last_step, np.int32(until))
            clock = int(upcoming)
            raise_failure(session)
            steps = _next_steps(watch, taken, watch.seconds - before)

            calling = watch.callback is not None and until % (watch.callback_every or 1) == 0
            if watch.progress or calling:
                progress = _progress(program, inputs, batch, last_step, watch.seconds)
                bar.show(progress)
                if calling and _asks_to_stop(watch.callback, progress):
                    stopped = Status.CALLBACK
            if stopped == Status.RUNNING and watch.time_limit is not None and watch.seconds >= watch.time_limit:
                stopped = Status.TIME_LIMIT
            saving = watch.checkpoint is not None and watch.checkpoint.is_due()
            steps, stopped, saving = _agree(program, steps, stopped, saving)
            if watch.checkpoint is not None and (saving or clock == NEVER or stopped != Status.RUNNING):
                watch.checkpoint.save(batch.run, program.problem.layout.describe())
    return batch, stopped


def raise_failure(session: Session | None) -> None:
    if session is not None and session.failure is not None:
        raise session.failure


def _next_steps(watch: Watch, steps: int, seconds: float) -> int:
    allowed = _SECONDS_BETWEEN_PAUSES
    if watch.time_limit is not None:
        allowed = min(allowed, watch.time_limit - watch.seconds)
    return int(np.clip(steps * allowed / max(seconds, 1e-9), 1, steps * _GROWTH))


def _agree(program: Program, steps: int, stopped: Status, saving: bool) -> tuple[int, Status, bool]:
    """The processes of a distributed run have their own clocks, so the first one decides for all."""
    if not (is_distributed(program.mesh) or is_distributed(program.problem.sample_mesh)):
        return steps, stopped, saving
    agreed = multihost_utils.broadcast_one_to_all(np.array([min(steps, NEVER), stopped, saving], np.int32))
    return int(agreed[0]), Status(int(agreed[1])), bool(agreed[2])


def _progress(program: Program, inputs: Inputs, batch: Batch, last_step: Array, seconds: float) -> Progress:
    x, value, sigma, nit, nfev, running, _ = jax.device_get(program.glance(inputs, batch, last_step))
    counts = int(nit.max()), int(nfev.sum(dtype=np.int64)), int(running)
    params = program.problem.whole(inputs, program.problem.layout.unflatten_rows(x))
    return Progress(params, float(value), float(sigma), *counts, seconds)


def _asks_to_stop(callback: Any, progress: Progress) -> bool:
    try:
        return bool(callback(progress))
    except StopIteration:
        return True


class _Bar:
    """A progress bar over steps. Its rate leaves out the first pause, which includes compiling."""

    def __init__(self, shown: bool, first_step: int, last_step: Array) -> None:
        self._first: Progress | None = None
        self._bar = None
        if shown:
            import tqdm.auto  # In a notebook without widgets, importing it warns.

            self._bar = tqdm.auto.tqdm(initial=first_step, total=int(np.max(np.asarray(last_step))), unit="step")

    def show(self, progress: Progress) -> None:
        if self._bar is None:
            return
        first = self._first = self._first or progress
        rate = (progress.nfev - first.nfev) / max(progress.seconds - first.seconds, 1e-9)
        self._bar.set_postfix_str(f"best {progress.fun:.6g}, sigma {progress.sigma:.3g}, {rate:.3g} evals/s", False)
        self._bar.update(progress.nit - self._bar.n)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
