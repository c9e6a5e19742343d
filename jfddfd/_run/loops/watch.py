"""Driving either loop, a fraction of a second at a time.

At each pause Python can see Ctrl-C, the clock, a callback and a checkpoint. The loop's result does
not depend on where it pauses.
"""

import dataclasses
import functools
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from jax.experimental import multihost_utils

from jfddfd import _checks
from jfddfd._run.call.program import NEVER, Batch
from jfddfd._run.call.request import Request
from jfddfd._run.result import Progress
from jfddfd._solvers.status import Status
from jfddfd._stored.checkpoint import Checkpoint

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
    def of(cls, request: Request) -> "Watch":
        if request.callback is not None:
            _checks.function("callback", request.callback)
        if request.time_limit is not None:
            _checks.seconds("time_limit", request.time_limit)
        _checks.seconds("checkpoint_every", request.checkpoint_every)
        return cls(
            progress=bool(request.progress),
            callback=request.callback,
            callback_every=_checks.optional_count("callback_every", request.callback_every),
            time_limit=request.time_limit,
            checkpoint=None if request.checkpoint is None else Checkpoint(request.checkpoint, request.checkpoint_every),
        )

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.started

    def check_unused(self) -> None:
        """Inside a caller's program there are no pauses."""
        names = [name for name in ("callback", "time_limit", "checkpoint") if getattr(self, name) is not None]
        if names := ["progress"] * self.progress + names:
            raise ValueError(f"`{names[0]}` needs Python between steps. Call minimize outside jax.jit and vmap.")

    def drive(
        self,
        advance: Callable[[Batch, int], tuple[Batch, Any]],
        glance: Callable[[Batch], Progress],
        save: Callable[[Checkpoint, Batch], None],
        batch: Batch,
        bar: "Bar",
        distributed: bool,
    ) -> tuple[Batch, Status]:
        """Run to the end, or until the returned status. `advance` goes up to a step, and says which is due next."""
        clock, steps, stopped = int(np.min(batch.run.nit)), 1, Status.RUNNING
        bar.open(clock)
        while clock != NEVER and stopped == Status.RUNNING:
            until = min(clock + steps, NEVER)
            if self.callback_every:
                until = min(until, clock + self.callback_every - clock % self.callback_every)
            before, taken = self.seconds, until - clock
            batch, due = advance(batch, until)
            clock = int(due)
            steps = self._next_steps(taken, self.seconds - before)
            stopped = self._pause(functools.partial(glance, batch), bar, until)
            saving = self.checkpoint is not None and self.checkpoint.is_due()
            steps, stopped, saving = _agree(steps, stopped, saving) if distributed else (steps, stopped, saving)
            if self.checkpoint is not None and (saving or clock == NEVER or stopped != Status.RUNNING):
                save(self.checkpoint, batch)
        return batch, stopped

    def _pause(self, glance: Callable[[], Progress], bar: "Bar", step: int) -> Status:
        calling = self.callback is not None and step % (self.callback_every or 1) == 0
        if self.progress or calling:
            progress = glance()._replace(seconds=self.seconds)
            bar.show(progress)
            if calling and _asks_to_stop(self.callback, progress):
                return Status.CALLBACK
        return Status.TIME_LIMIT if self.time_limit is not None and self.seconds >= self.time_limit else Status.RUNNING

    def _next_steps(self, steps: int, seconds: float) -> int:
        allowed = _SECONDS_BETWEEN_PAUSES
        if self.time_limit is not None:
            allowed = min(allowed, self.time_limit - self.seconds)
        return int(np.clip(steps * allowed / max(seconds, 1e-9), 1, steps * _GROWTH))


def _agree(steps: int, stopped: Status, saving: bool) -> tuple[int, Status, bool]:
    """The processes of a distributed run have their own clocks, so the first one decides for all."""
    agreed = multihost_utils.broadcast_one_to_all(np.array([min(steps, NEVER), stopped, saving], np.int32))
    return int(agreed[0]), Status(int(agreed[1])), bool(agreed[2])


def _asks_to_stop(callback: Any, progress: Progress) -> bool:
    """Only a boolean does. A lambda returns whatever its last call does, such as a count of characters."""
    try:
        answer = callback(progress)
    except StopIteration:
        return True
    return (answer is True or (getattr(answer, "dtype", None) == np.bool_ and np.size(answer) == 1)) and bool(answer)


class Bar:
    """A progress bar over steps. Its rate leaves out the first pause, which includes compiling."""

    def __init__(self, shown: bool, last_step: int | None) -> None:
        self._shown, self._last_step = shown, last_step
        self._first: Progress | None = None
        self._bar: Any = None

    def open(self, first_step: int) -> None:
        """A run that goes on after its final check keeps its bar."""
        if self._shown and self._bar is None:
            import tqdm.auto  # In a notebook without widgets, importing it warns.

            self._bar = tqdm.auto.tqdm(initial=first_step, total=self._last_step, unit="step")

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
