"""What `minimize` returns, and what it shows a callback."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfddfd import _checks
from jfddfd._run.history import History
from jfddfd._run.minima import Minima, distinct
from jfddfd._solvers.status import Status, is_out_of_budget
from jfddfd._stored import pickles
from jfddfd.states import RunState


class Restarts(NamedTuple):
    """The fields of `Result` for each restart, along a leading axis."""

    x: Any
    fun: Array
    nfev: Array
    nit: Array
    status: Array
    success: Array


class Progress(NamedTuple):
    """A run in progress.

    Attributes:
        x: The best point so far.
        fun: Its value.
        sigma: The radius of the restart that found it.
        nit: The steps of the restart that has gone furthest.
        nfev: The evaluations of all restarts.
        running: How many restarts have not finished.
        seconds: The time since the call.
    """

    x: Any
    fun: float
    sigma: float
    nit: int
    nfev: int
    running: int
    seconds: float


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Result:
    """The outcome of `minimize`. It is a pytree, so it can leave `jax.jit` and `jax.vmap`.

    With `in_axes`, each field has a leading axis of problems.

    Attributes:
        x: The best point of all restarts, with the structure and dtypes of `x0`. For an objective
            that takes a key it is the last iterate, because the best sample is only the luckiest.
        fun: The value at `x`; inf if none was finite. Under noise an average, whose standard error is in `message`.
        best: The index of the restart that found `x`.
        restarts: The outcome of each restart.
        history: A `History`, if one was asked for.
        violation: The largest violation of a constraint at `x`; 0 if it is feasible.
        aux: With `has_aux`, the second of what the objective returns at `x`.
    """

    x: Any
    fun: Array
    best: Array
    restarts: Restarts
    history: History | None
    _state: RunState | None
    violation: Any = 0.0
    aux: Any = None
    _fit: Any = None
    _evidence: Any = None

    @property
    def state(self) -> RunState:
        """Pass it to `minimize` to go on from here."""
        if self._state is None:
            raise ValueError("A result of `in_axes` keeps no `state`. Pass its points as `starts` to go on from them.")
        return self._state._replace(nfev=self.restarts.nfev)

    @property
    def nfev(self) -> Any:
        """The evaluations of all restarts: an int, or a float while traced, which cannot wrap."""
        counts = self.restarts.nfev
        if _checks.is_traced(counts):
            return jnp.sum(counts.astype(jnp.result_type(float)), axis=-1)
        return _plain(np.sum(np.asarray(counts), axis=-1, dtype=np.int64))

    @property
    def njev(self) -> Any:
        """How many of those evaluations also took the gradient from `jac`."""
        count = np.zeros_like(self.best) if self._evidence is None else self._evidence["njev"]
        return count if _checks.is_traced(count) else _plain(np.asarray(count))

    @property
    def nit(self) -> Any:
        """The steps of the best restart."""
        return self._of_best(self.restarts.nit)

    @property
    def success(self) -> Any:
        """Whether the best restart reached the target or, without a target, converged."""
        return self._of_best(self.restarts.success)

    @property
    def status(self) -> Any:
        """Why the best restart stopped, as a `Status`."""
        code = self._of_best(self.restarts.status)
        return Status(code) if isinstance(code, int) else code

    @property
    def message(self) -> str:
        """The status in words, with what to try next."""
        status = self.status
        if _checks.is_traced(status):
            return "A traced result has no message; see `status`."
        if not isinstance(status, Status):
            return f"{np.sum(self.success)} of {np.size(status)} problems succeeded. `status` says why each stopped."
        sentences = [status.message, *self._evidence_in_words(status)]
        if is_out_of_budget(status) and self.success:
            sentences.insert(0, "Converged to a minimum, but more search might find a lower basin.")
        if status in (Status.CONVERGED, Status.RESOLUTION) and not self.success:
            sentences.append("The target was not reached: try more restarts or a larger `sigma`.")
        return " ".join(sentences)

    def minima(self, by: str = "x") -> Minima:
        """The distinct answers of the restarts that succeeded, the best first. It does not work under `jax.jit`.

        Args:
            by: "x" merges answers that lie together. "fun" merges those of equal value, such as symmetric copies.

        Examples:
            >>> import jax.numpy as jnp, jfddfd
            >>> def wells(x):
            ...     return jnp.sum((x**2 - 1) ** 2)
            >>> starts, local = jnp.array([[-1.2], [0.8], [1.1]]), jfddfd.adaptive_fd_dfd(0.1, attempts=False)
            >>> minima = jfddfd.minimize(wells, starts[0], starts=starts, optimizer=local).minima()
            >>> sorted(minima.count.tolist())
            [1, 2]
        """
        return distinct(self.restarts, self._evidence, by)

    def _evidence_in_words(self, status: Status) -> list[str]:
        if self._evidence is None:
            return []
        agreements, stderr = int(self._evidence["agreements"]), float(self._evidence["stderr"])
        if stderr > 0:
            return [f"`fun` is an average, with a standard error of {stderr:.2g}."]
        if not self.success or status == Status.TARGET or agreements < 0:
            return []
        if agreements == 0:
            return ["No other search came back to this point, and none found a lower one."]
        return [f"{agreements + 1} searches from different starts agree on this minimum."]

    def _of_best(self, field: Array) -> Any:
        if _checks.is_traced((field, self.best)):
            return jnp.take_along_axis(field, self.best[..., None], axis=-1)[..., 0]
        return _plain(np.take_along_axis(np.asarray(field), np.asarray(self.best)[..., None], axis=-1)[..., 0])

    def __setstate__(self, fields: dict[str, Any]) -> None:
        vars(self).update(pickles.result_fields(fields))

    def __repr__(self) -> str:
        if not isinstance(self.best, jax.Array | np.ndarray | np.generic):
            return f"Result(x={self.x!r}, fun={self.fun!r}, ...)"
        names = ["message", "success", "fun", *["violation"] * bool(np.any(self.violation)), "x", "nit", "nfev"]
        return "Result(\n" + "".join(f"  {name}: {getattr(self, name)}\n" for name in names) + ")"


def _plain(array: Any) -> Any:
    return array.item() if np.ndim(array) == 0 else array
