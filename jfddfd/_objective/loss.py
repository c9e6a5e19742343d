"""Least squares: from residuals to a cost, with SciPy's robust losses."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfddfd import _checks
from jfddfd._objective import calling
from jfddfd._objective.callback import on_host
from jfddfd._space.leaves import is_number_list, with_arrays

# Each is a function of a squared residual, in NumPy or jax.numpy, and near 0 equal to it.
_RHO: dict[str, Callable[[Any, Any], Any]] = {
    "linear": lambda z, xp: z,
    "soft_l1": lambda z, xp: 2 * z / (1 + xp.sqrt(1 + z)),
    "huber": lambda z, xp: xp.where(z <= 1, z, 2 * xp.sqrt(xp.maximum(z, 1)) - 1),
    "cauchy": lambda z, xp: xp.log1p(z),
    "arctan": lambda z, xp: xp.arctan(z),
}
# For more residuals, the zeros would cost more time than compiling does.
_ROOMS = 64, 256, 1024, 4096, 8192, 16384, 32768


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Loss:
    """The cost is half the sum of scale^2 rho((residual / scale)^2).

    In place of a name, a function may give rho and its two derivatives as three rows, in NumPy.
    """

    name: Any = dataclasses.field(metadata={"static": True})
    scale: Any

    @classmethod
    def checked(cls, name: Any, scale: Any) -> "Loss":
        if not callable(name):
            _checks.choice("loss", name, _RHO)
        _checks.number("f_scale", scale, lambda value: (value > 0) & np.isfinite(value), "positive and finite")
        return cls(name, scale if _checks.is_traced(scale) else float(scale))

    def row(self, residuals: Array) -> Array:
        """The cost, and then the residuals."""
        return jnp.concatenate([self.cost(residuals)[None], residuals])

    def cost(self, residuals: Any, xp: Any = jnp) -> Any:
        """Along the last axis."""
        if self.name == "linear":
            return xp.sum(residuals**2, axis=-1) / 2
        scale = xp.asarray(self.scale).astype(residuals.dtype)
        terms = xp.where(xp.isfinite(residuals), self._rho((residuals / scale) ** 2, xp), xp.nan)
        return scale**2 * xp.sum(terms, axis=-1) / 2

    def softened(self, residuals: Array) -> Array:
        """Other residuals, whose plain squares give the same cost."""
        if self.name == "linear":
            return residuals
        scale = self._scale(residuals)
        return jnp.sign(residuals) * scale * jnp.sqrt(self._rho((residuals / scale) ** 2, jnp))

    def weights(self, residuals: Array) -> tuple[Array, Array]:
        """Of the residuals in the cost's gradient, and of the Jacobian's rows so that J' J approximates its Hessian.

        As in SciPy, none of the latter is quite 0.
        """
        if self.name == "linear":
            return jnp.ones_like(residuals), jnp.ones_like(residuals)
        squares = (residuals / self._scale(residuals)) ** 2
        if callable(self.name):
            _, first, second = _called_back(self.name, squares)
        else:
            slope = jax.grad(lambda square: _RHO[self.name](square, jnp))
            first, second = jax.vmap(jax.value_and_grad(slope))(squares)
        return first, jnp.sqrt(jnp.maximum(first + 2 * squares * second, float(jnp.finfo(residuals.dtype).eps)))

    def _rho(self, squares: Any, xp: Any) -> Any:
        if not callable(self.name):
            return _RHO[self.name](squares, xp)
        each = functools.partial(_called if xp is np else _called_back, self.name)
        return xp.apply_along_axis(lambda row: each(row)[0], -1, squares)

    def _scale(self, like: Array) -> Array:
        return jnp.asarray(self.scale).astype(like.dtype)


def _called(loss: Callable[..., Any], squares: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        rows = np.asarray(loss(squares), np.float64)
    if rows.shape != (3, len(squares)):
        raise ValueError(f"`loss` must return rho and its two derivatives, of shape (3, m). It gave {rows.shape}.")
    return rows


def _called_back(loss: Callable[..., Any], squares: Array) -> Array:
    def evaluate(points: list[np.ndarray], shared: list[np.ndarray]) -> np.ndarray:
        return np.stack([_called(loss, row).ravel() for row in points[0]])

    return on_host(evaluate, [squares], [], jnp.asarray(True), 3 * len(squares)).reshape(3, -1).astype(squares.dtype)


def padded_count(loss: Loss, count: int) -> int:
    """The room for so many residuals, such that data of many lengths shares one program."""
    if callable(loss.name):  # It may know the points.
        return count
    return next((room for room in _ROOMS if room >= count), count)


def as_residuals(returned: Any, xp: Any) -> Any:
    """One real vector of at least float32, in NumPy or jax.numpy. A complex residual counts as two."""
    leaves = jax.tree.leaves(with_arrays(returned), is_leaf=is_number_list)
    leaves = [leaf if _checks.is_traced(leaf) else calling.as_numbers(leaf) for leaf in leaves]
    if not any(leaf.size for leaf in leaves) or any(leaf.dtype.kind in "bOUSMm" for leaf in leaves):
        raise TypeError(f"`fun` must return residuals: an array of numbers, or a pytree of them. Got {returned!r}.")
    halves = [half for leaf in leaves for half in ((leaf.real, leaf.imag) if leaf.dtype.kind == "c" else (leaf,))]
    parts = [xp.ravel(half) for half in halves]
    dtype = np.float64 if xp is np or any(part.dtype.itemsize == 8 for part in parts) else np.float32
    return xp.concatenate([part.astype(dtype) for part in parts])
