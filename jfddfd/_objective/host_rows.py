"""The rows of a host objective within one call of `minimize`. Its `args` never pass through JAX."""

import contextlib
import hashlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jfddfd._objective import calling
from jfddfd._objective.host import HostObjective
from jfddfd._objective.objective import Objective
from jfddfd._objective.residuals import HostResiduals
from jfddfd._space.leaves import Skeleton, is_array, split

# The bytes that are remembered. When they are used up, the older half of the points is forgotten.
_MOST_BYTES = 2**27
# What a point takes at most besides its row.
_BYTES_PER_POINT = 400
# A point of more bytes than this is known by its hash.
_LONGEST_KEY = 256


class HostRows:
    """Without noise the function is called twice at one point only by `again`.

    Only a call tells how many residuals there are, so for least squares the `start` is evaluated at once, unless
    the caller has done so and gives the result `at_start`.
    """

    def __init__(
        self, objective: Objective, start: list[Any], noisy: bool, users_settings: Callable[[], Any], at_start: Any
    ) -> None:
        assert isinstance(objective.fun, HostObjective)
        self._objective, self._fun, self._users_settings = objective, objective.fun, users_settings
        self._memo = None if noisy or objective.takes_key else _Memo(self._called)
        self.failure: BaseException | None = None
        self.residuals = None
        if objective.loss is not None:
            self.residuals = HostResiduals(objective.fun, objective.args, objective.loss, at_start)
        self._skeleton, self._arrays = split(
            objective.layout.place(list(map(np.asarray, start)), objective.x0), is_array
        )
        constraints = objective.constraints
        # The constraints follow the objective at each point if they can, as they may share a simulation.
        self._together = constraints is not None and self._fun.can_send(constraints.users_calls)
        self.takes_key, self.width = objective.takes_key, 1 + objective.num_constraints
        if objective.loss is not None:
            self.width = self([np.asarray(leaf)[None] for leaf in start], None)[0].shape[1]
            self.raise_failure()

    def __call__(self, points: list[np.ndarray], key: np.ndarray | None) -> tuple[np.ndarray, Any]:
        """The rows of points that share a key, and for which of them the function was called.

        If it raises, the other rows are NaN, and `raise_failure` passes the error on.
        """
        with self._users_settings():
            if self._memo is not None:
                return self._memo(points)
            rows, count = self._called(points, key), len(points[0])
            return _padded(rows, count), np.arange(count) < len(rows)

    def again(self, points: list[np.ndarray]) -> np.ndarray:
        """The rows of these points, even if they are known. They have worked, so no error is forgiven."""
        with self._users_settings():
            rows = self._called(points, np.zeros(2, np.uint32) if self.takes_key else None, forgives=False)
        self.raise_failure()
        return rows

    def with_gradients(self, points: list[np.ndarray]) -> np.ndarray:
        """For each point a row of its value and its gradient, from a new call."""
        objective = self._objective
        assert isinstance(objective.both, HostObjective)
        with self._users_settings():
            return objective.reader.on_host(objective.both, *self._whole(points), objective.args)

    def raise_failure(self) -> None:
        if self.failure is not None:
            raise self.failure

    def _called(self, points: list[np.ndarray], key: np.ndarray | None = None, forgives: bool = True) -> np.ndarray:
        """The rows up to the first failure."""
        results = []
        try:
            for result in self._results(points, key, forgives):
                results.append(result)
        except BaseException as error:
            self.failure = error
            if not results:
                return np.zeros((0, self.width))
        return self._rows([leaf[: len(results)] for leaf in points], results)

    def _results(self, points: list[np.ndarray], key: np.ndarray | None, forgives: bool) -> Iterator[Any]:
        objective = self._objective
        if self.residuals is not None:
            return self.residuals.each(*self._whole(points), forgives)
        select = calling.without_aux if objective.has_aux else lambda returned: returned
        others = objective.constraints.users_calls if objective.constraints is not None and self._together else []
        keywords = {} if key is None else {"key": key}
        return self._fun.each_value(*self._whole(points), objective.args, keywords, select, others)

    def _rows(self, points: list[np.ndarray], results: list[Any]) -> np.ndarray:
        objective = self._objective
        if self.residuals is not None:
            return self.residuals.rows(np.stack(results))
        values, returned = zip(*results, strict=True)
        rows = (-1 if objective.maximize else 1) * np.array(values, np.float64)[:, None]
        if objective.constraints is None:
            return rows
        return np.hstack([rows, objective.constraints_at(points, returned if self._together else None)])

    def _whole(self, points: list[np.ndarray]) -> tuple[Skeleton, list[np.ndarray]]:
        """The user's tree at these points, in which the arrays that stay fixed get the leading axis too."""
        skeleton = self._skeleton
        if len(self._arrays) == len(points):
            return skeleton, points
        repeated = [np.repeat(np.asarray(leaf)[None], len(points[0]), 0) for leaf in self._arrays]
        return skeleton, split(self._objective.layout.place(points, skeleton.fill(repeated)), is_array)[1]


@contextlib.contextmanager
def beside_the_host() -> Iterator[Callable[[], Any]]:
    """Within it JAX computes in float64 and on the CPU. It yields a context in which the user's settings hold again."""
    x64, device = jax.config.read("jax_enable_x64"), jax.config.jax_default_device  # type: ignore[attr-defined]

    @contextlib.contextmanager
    def users_settings() -> Iterator[None]:
        with jax.enable_x64(x64), jax.default_device(device):
            yield

    with jax.enable_x64(True), jax.default_device(_cpu()):
        yield users_settings


def _cpu() -> Any:
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # JAX_PLATFORMS leaves it out.
        return None


def _padded(rows: np.ndarray, count: int) -> np.ndarray:
    return rows if len(rows) == count else np.vstack([rows, np.full((count - len(rows), rows.shape[1]), np.nan)])


class _Memo:
    """The rows of the points that have been evaluated, so that none is evaluated twice."""

    def __init__(self, evaluate: Callable[[list[np.ndarray]], np.ndarray]) -> None:
        self._evaluate = evaluate
        self._rows: dict[bytes, bytes] = {}

    def __call__(self, points: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """The points' rows, and for which of them the objective was called."""
        row_bytes = len(next(iter(self._rows.values()), b""))
        if len(self._rows) * (_BYTES_PER_POINT + row_bytes) > _MOST_BYTES:
            self._rows = dict(list(self._rows.items())[len(self._rows) // 2 :])
        keys = _keys(points)
        first_rows: dict[bytes, int] = {}
        for index, key in enumerate(keys):
            if key not in self._rows:
                first_rows.setdefault(key, index)
        called = np.zeros(len(keys), bool)
        if first_rows:
            indices = list(first_rows.values())
            rows = np.asarray(self._evaluate([leaf[indices] for leaf in points]), np.float64)
            self._rows.update(zip(first_rows, _row_bytes(_padded(rows, len(indices))), strict=True))
            called[indices[: len(rows)]] = True
        rows = np.frombuffer(b"".join([self._rows[key] for key in keys])).reshape(len(keys), -1)
        return rows, called


def _keys(points: list[np.ndarray]) -> list[bytes]:
    rows = [np.ascontiguousarray(leaf).reshape(len(leaf), -1).view(np.uint8) for leaf in points]
    keys = _row_bytes(np.concatenate(rows, axis=1))
    return keys if len(keys[0]) <= _LONGEST_KEY else [hashlib.blake2b(key, digest_size=16).digest() for key in keys]


def _row_bytes(rows: np.ndarray) -> Any:
    """A list of `bytes`."""
    return np.ascontiguousarray(rows).view(f"V{rows.shape[1] * rows.itemsize}").ravel().tolist()
