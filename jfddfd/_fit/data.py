"""Reading the data of `curve_fit`: its shapes, its gaps and its errors. The last axis runs over the points."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jfddfd import _checks
from jfddfd._objective.calling import as_numbers
from jfddfd._run.call.fitting import NUM_AXES
from jfddfd._solvers.quadratic import dot
from jfddfd._space.leaves import is_array, is_foreign


class Data(NamedTuple):
    """Further leading axes of `y` and of `weights` are datasets.

    Attributes:
        x: What the model gets.
        y: The observations.
        weights: One over each one's standard deviation, or None.
        whitening: The inverse of their covariance's Cholesky factor, or None.
        has_gaps: Whether a NaN in `y` is a point to leave out.
        order: The indices that sort the points by `x`, so that neighbours can be compared; None if they are sorted.
    """

    x: Any
    y: Any
    weights: Any
    whitening: Any
    has_gaps: bool
    order: Any = None

    @property
    def num_points(self) -> int:
        return self.y.shape[-1]

    @property
    def num_present(self) -> Any:
        """In each dataset."""
        xp = _checks.library(self.y)
        return xp.sum(~xp.isnan(xp.asarray(self.y)), axis=-1) if self.has_gaps else self.num_points

    def residuals(self, predicted: Any, y: Any, weights: Any, xp: Any) -> Any:
        """Those of one dataset."""
        predicted = predicted if _checks.is_traced(predicted) else as_numbers(predicted)
        self.check_shape(np.shape(predicted), len(y))
        residuals = predicted - y
        if self.has_gaps:
            residuals = xp.where(xp.isnan(y), 0, residuals)
        if self.whitening is not None:
            return dot(self.whitening, residuals) if xp is jnp else self.whitening @ residuals
        residuals = residuals if weights is None else weights * residuals
        return residuals if self.order is None else residuals[self.order]

    @staticmethod
    def check_shape(shape: tuple[int, ...], count: int) -> None:
        """Of what the model returns. One observation stands for any number."""
        if len(shape) > 1:
            raise ValueError(
                f"`f` returns shape {shape}, but must return one vector, since leading axes of `ydata` are datasets. "
                "Flatten an image or a column with .ravel(): `ydata`, and what `f` returns."
            )
        if shape not in ((), (1,), (count,)) and count > 1:
            raise ValueError(
                f"`f` returns shape {shape}, but `ydata` has {count} points along its last axis. "
                "Give `xdata` and `ydata` the same length."
            )

    def in_numpy(self) -> "Data":
        """With float64 in place of JAX's arrays."""
        own = [np.asarray(each, np.float64) if isinstance(each, jax.Array) else each for each in self]
        return Data._make(own)

    def ranges(self, y: Any) -> Any:
        """A row of the least and the greatest value for each of three axes of `x`, and one for `y`."""
        x = self.x if isinstance(self.x, jax.Array) else _array_or_none(self.x)
        xp = jnp if isinstance(x, jax.Array) or isinstance(y, jax.Array) else np
        x = np.full(1, np.nan) if x is None or not x.size else x
        is_table = x.ndim == 2 and x.shape[0] == y.shape[-1] != x.shape[1]
        axes = x.T if is_table else x.reshape(len(x) if x.ndim > 1 else 1, -1)
        of_x = _range(axes[np.arange(NUM_AXES - 1) % len(axes)], xp)
        of_y = _range(y, xp)[..., None, :]
        return xp.concatenate([xp.broadcast_to(of_x, (*y.shape[:-1], *of_x.shape)).astype(of_y.dtype), of_y], axis=-2)


def _range(values: Any, xp: Any) -> Any:
    """Along the last axis, without the NaNs."""
    is_nan = xp.isnan(values)
    return xp.stack([xp.where(is_nan, np.inf, values).min(-1), xp.where(is_nan, -np.inf, values).max(-1)], axis=-1)


def read(xdata: Any, ydata: Any, sigma: Any, check_finite: bool | None, nan_policy: str | None) -> Data:
    _checks.choice("nan_policy", nan_policy, (None, "raise", "omit"))
    x = numbers("xdata", xdata) if isinstance(xdata, list | tuple | range | np.ndarray) else xdata
    y = _observed(ydata)
    if nan_policy != "omit":
        _check_unmasked(xdata=xdata, ydata=ydata)
    sigma = None if sigma is None else numbers("sigma", sigma)
    is_covariance = sigma is not None and _is_covariance(sigma, y)

    has_gaps = nan_policy == "omit"
    if has_gaps and not _checks.is_traced((x, y)):
        is_kept = ~_missing(x, y.shape[-1]) & ~np.all(np.isnan(y).reshape(-1, y.shape[-1]), axis=0)
        if not is_kept.all():
            x, y, sigma = _kept_points(x, is_kept), y[..., is_kept], _kept_errors(sigma, is_kept, is_covariance)
        has_gaps = bool(np.any(np.isnan(y)))
    if check_finite or check_finite is None or nan_policy == "raise":
        _check_finite("xdata", _array_or_none(x), allows_nan=False)
        _check_finite("ydata", y, allows_nan=has_gaps)

    if not is_covariance:
        weights = None if sigma is None else _weights(sigma, y)
        return Data(x, y, weights, whitening=None, has_gaps=has_gaps, order=_order(x, y.shape[-1]))
    if has_gaps:
        raise ValueError("A covariance matrix as `sigma` cannot serve datasets with different NaNs. Fit them apart.")
    return Data(x, y, weights=None, whitening=_whitening(sigma), has_gaps=False)


def numbers(name: str, values: Any) -> Any:
    """Floats. JAX's arrays stay its own, and all others become NumPy's float64."""
    is_jax = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(values))
    try:
        array = jnp.asarray(values) if is_jax else as_numbers(values)
        if array.dtype.kind not in "cMm":
            return array.astype(jnp.result_type(array, float)) if is_jax else array.astype(np.float64, copy=False)
    except (ValueError, TypeError) as error:
        raise ValueError(f"`{name}` must hold numbers, in rows that all have the same length: {error}") from None
    raise TypeError(f"`{name}` must hold real numbers, got {array.dtype}. Convert them, or use `least_squares`.")


def _observed(ydata: Any) -> Any:
    y = numbers("ydata", ydata)
    if not y.size:
        raise ValueError(f"`ydata` must have at least one point, along its last axis, got shape {y.shape}.")
    return y if y.ndim else y[None]


def _check_unmasked(**arrays: Any) -> None:
    for name, values in arrays.items():
        if any(map(np.ma.is_masked, values if isinstance(values, tuple) else [values])):
            raise ValueError(f"`{name}` has masked entries. Pass nan_policy='omit' to leave those points out.")


def _order(x: Any, count: int) -> Any:
    array = _array_or_none(x)
    if array is None or array.shape != (count,) or np.all(array[1:] >= array[:-1]) or np.all(array[1:] <= array[:-1]):
        return None
    return np.argsort(array, kind="stable")


def _array_or_none(x: Any) -> Any:
    """The numbers in `xdata`, which may be any object that the model understands."""
    if _checks.is_traced(x) or not (is_array(x) or is_foreign(x)):
        return None
    array = np.asarray(x)
    return array if array.dtype.kind in "fiub" else None


def _check_finite(name: str, values: Any, allows_nan: bool) -> None:
    if values is None or _checks.is_traced(values):
        return
    is_bad = np.isinf(values) if allows_nan else ~np.isfinite(values)
    if np.any(is_bad):
        place = np.argwhere(is_bad)[0].tolist()
        raise ValueError(
            f"`{name}` must not contain infs or NaNs, but has {np.asarray(values)[*place]} at {place}. "
            "Remove such points, or pass nan_policy='omit' to leave out those with a NaN."
        )


def _points_axis(x: Any, count: int) -> int:
    """The last, as in SciPy, unless only the first has the right length, as in a table."""
    shape = np.shape(x)
    if count not in shape[:1] + shape[-1:]:
        raise ValueError(f"To omit NaNs, `xdata` must have the length of `ydata`, {count}. It has shape {shape}.")
    return 0 if is_foreign(x) or shape[-1] != count else len(shape) - 1


def _missing(x: Any, count: int) -> np.ndarray:
    array = _array_or_none(x)
    if array is None or not np.any(np.isnan(array)):
        return np.zeros(count, bool)
    return np.isnan(np.moveaxis(array, _points_axis(x, count), 0)).reshape(count, -1).any(axis=1)


def _kept_points(x: Any, is_kept: np.ndarray) -> Any:
    return x[is_kept] if _points_axis(x, len(is_kept)) == 0 else x[..., is_kept]


def _kept_errors(sigma: Any, is_kept: np.ndarray, is_covariance: bool) -> Any:
    if is_covariance:
        return sigma[is_kept][:, is_kept]
    return sigma if sigma is None or sigma.size == 1 else sigma[..., is_kept]


def _is_covariance(sigma: Any, y: Any) -> bool:
    """With as many datasets as points, only its symmetry tells a covariance from a row of errors for each."""
    count = y.shape[-1]
    is_square = sigma.shape == (count, count) and count > 1
    if is_square and y.shape == sigma.shape:
        if _checks.is_traced(sigma):
            raise ValueError("A traced square `sigma` like `ydata` is ambiguous. Give `ydata` a further leading axis.")
        return bool(np.allclose(sigma, sigma.T, atol=1e-9 * np.max(np.abs(sigma))))
    if not is_square and sigma.size != 1 and sigma.shape not in ((count,), y.shape):
        raise ValueError(
            f"`sigma` must be a number, have the length of `ydata`, or be a covariance of shape {(count, count)}. "
            f"It has shape {sigma.shape}, and `ydata` {y.shape}."
        )
    return is_square


def _weights(sigma: Any, y: Any) -> Any:
    xp = _checks.library((sigma, y))
    sigma = xp.broadcast_to(sigma.reshape(()), y.shape[-1]) if sigma.size == 1 else sigma
    if sigma.shape == y.shape:
        sigma = xp.where(xp.isnan(y), 1, sigma)
    if not _checks.is_traced(sigma) and np.any(np.isnan(sigma) | (sigma == 0)):
        raise ValueError("`sigma` must not contain zeros or NaNs. Give each point its standard deviation.")
    return 1 / sigma


def _whitening(covariance: Any) -> Any:
    xp = _checks.library(covariance)
    try:
        factor = xp.linalg.cholesky(xp.asarray(covariance))
    except np.linalg.LinAlgError:
        factor = np.array(np.nan)
    if xp is np and not np.all(np.isfinite(factor)):
        raise ValueError("`sigma` must be positive definite, since a matrix is the covariance of `ydata`.")
    return xp.linalg.inv(factor)
