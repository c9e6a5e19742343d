"""Plots of runs, sweeps and fits. They need matplotlib, draw on `ax` or a new figure, and return the axes."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jfddfd import _checks
from jfddfd._run.history import History
from jfddfd._run.result import Result
from jfddfd._run.sweep import SweepResult
from jfddfd._space.layout import Layout

__all__ = ["convergence", "fit", "heatmap", "path"]

_CELL_LABELS = {"success_rate": "success rate", "cost": "evaluations for one success", "fun": "median best value"}
# Up to this many cells a side, each can hold its number.
_MOST_LABELLED_CELLS = 10
_LANDSCAPE_POINTS = 200
_CURVE_POINTS = 1000
# A band reaches this many standard errors either way, which holds 95%.
_BAND = 1.96
# Its slopes are taken over this many.
_SLOPE_STEP = 0.1


def _axes(ax: Any) -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("jfddfd.plot needs matplotlib: pip install matplotlib") from error
    return pyplot.subplots(layout="constrained")[1] if ax is None else ax


def _history(result: Result) -> History:
    if result.history is None:
        raise ValueError("`result` has no history. Call minimize with history=True.")
    return jax.device_get(result.history)


def convergence(result: Result, *, minimum: float = 0.0, ax: Any = None, **line: Any) -> Any:
    """The best value against evaluations: the restarts' median, in a band from the 10th to the 90th percentile.

    Args:
        result: A result with a history.
        minimum: Subtracted from the values. The scale is logarithmic unless that leaves some negative.
        ax: The axes to draw on.
        **line: For the median's line, such as `label` and `color`.
    """
    history, ax = _history(result), _axes(ax)
    evaluations, excess = np.max(history.nfev, axis=0), np.asarray(history.fun, np.float64) - minimum
    with warnings.catch_warnings(action="ignore"):  # Before any value is finite, there is no percentile.
        low, median, high = np.nanpercentile(np.where(np.isfinite(excess), excess, np.nan), [10, 50, 90], axis=0)
    (drawn,) = ax.plot(evaluations, median, **line)
    ax.fill_between(evaluations, low, high, color=drawn.get_color(), alpha=0.25, linewidth=0)
    ax.set(xlabel="evaluations of each restart", ylabel="best value" + (" above the minimum" if minimum else ""))
    if np.all(excess >= 0) and np.any(median > 0):
        ax.set_yscale("log")
    if "label" in line:
        ax.legend()
    return ax


def heatmap(result: SweepResult, quantity: str = "success_rate", *, ax: Any = None) -> Any:
    """One table of a sweep over one or two hyperparameters.

    Args:
        result: The sweep.
        quantity: "success_rate", "cost" or "fun". Cells without a finite value stay blank.
        ax: The axes to draw on.
    """
    _checks.choice("quantity", quantity, tuple(_CELL_LABELS))
    varied = [name for name, values in result.grid.items() if len(values) > 1]
    names = list(result.grid) if len(result.grid) <= 2 else varied
    if not 1 <= len(names) <= 2:
        raise ValueError(f"`result` must vary one or two hyperparameters to be drawn, but varies {varied}.")
    ax = _axes(ax)
    table = np.ma.masked_invalid(getattr(result, quantity)).reshape(-1, len(result.grid[names[-1]]))
    scale: dict[str, Any] = {"cmap": "viridis_r", "norm": "log" if table.count() and table.min() > 0 else None}
    if quantity == "success_rate":
        scale = {"cmap": "viridis", "vmin": 0, "vmax": 1}
    image = ax.imshow(table, origin="lower", aspect="auto", **scale)
    ax.figure.colorbar(image, ax=ax, label=_CELL_LABELS[quantity])
    ax.set_yticks([])
    for axis, name in zip((ax.xaxis, ax.yaxis), reversed(names), strict=False):
        axis.set_ticks(range(len(result.grid[name])), [f"{value:.4g}" for value in result.grid[name]])
        axis.set_label_text(name)
    if max(table.shape) <= _MOST_LABELLED_CELLS:
        for (row, column), value in np.ma.ndenumerate(table):
            bright = np.mean(image.to_rgba(value)[:2]) > 0.45
            text = f"{value:,.0f}" if quantity == "cost" else f"{value:.2g}"
            ax.text(column, row, text, ha="center", va="center", fontsize=8, color="black" if bright else "white")
    return ax


def path(
    result: Result, fun: Callable[[Any], Any] | None = None, *, restart: int | None = None, ax: Any = None, **line: Any
) -> Any:
    """The iterates of a two-dimensional run, over the objective's landscape.

    Args:
        result: A result with a history.
        fun: The objective, or None for no landscape.
        restart: Which restart to draw; by default the best.
        ax: The axes to draw on.
        **line: For the path's line, such as `label` and `color`.
    """
    layout, iterates = Layout.of(result.x), _history(result).x
    if layout.size != 2:
        raise ValueError(f"`result` must come from a problem with 2 coordinates to be drawn, but has {layout.size}.")
    ax, chosen = _axes(ax), int(result.best) if restart is None else restart
    leaves = [leaf[chosen].reshape(leaf.shape[1], -1) for leaf in jax.tree.leaves(iterates)]
    points = np.concatenate(leaves, axis=1)
    if fun is not None:
        reach = 0.7 * (np.ptp(points, axis=0).max() or 1.0)
        middles = (points.min(axis=0) + points.max(axis=0)) / 2
        grid = np.meshgrid(*(np.linspace(middle - reach, middle + reach, _LANDSCAPE_POINTS) for middle in middles))
        flat = np.stack(grid, axis=-1).reshape(-1, 2).astype(layout.dtype)
        heights = jax.vmap(lambda point: fun(layout.tree(point, result.x)))(flat)
        contours = ax.contourf(*grid, np.reshape(heights, grid[0].shape), levels=30, cmap="Greys", alpha=0.8)
        ax.figure.colorbar(contours, ax=ax, label="objective")
    (drawn,) = ax.plot(*points.T, **{"marker": ".", "markersize": 4, "linewidth": 1, **line})
    for point, marker, size in ((points[0], "o", 8), (points[-1], "*", 14)):
        ax.plot(*point, marker=marker, markersize=size, color=drawn.get_color(), markeredgecolor="black")
    ax.set(xlabel="first coordinate", ylabel="second coordinate", aspect="equal")
    if "label" in line:
        ax.legend()
    return ax


def fit(
    f: Callable[..., Any], xdata: Any, ydata: Any, popt: Any, pcov: Any = None, *, sigma: Any = None, ax: Any = None
) -> Any:
    """The data, the fitted curve in its 95% confidence band, and below them the residuals.

    Args:
        f: The model, as for `curve_fit`.
        xdata: One independent variable.
        ydata: One dataset.
        popt: The parameters.
        pcov: Their covariance. Without one, or if it is not finite, there is no band.
        sigma: The standard deviations of `ydata`, drawn as error bars.
        ax: The axes to draw on. The residuals take a strip beneath, which is `ax.child_axes[-1]`.
    """
    x, y, popt = (np.asarray(each, np.float64) for each in (xdata, ydata, popt))
    if x.ndim != 1 or x.shape != y.shape or popt.ndim != 1:
        raise ValueError(
            f"`xdata`, `ydata` and `popt` must be one variable and one dataset, got {x.shape}, {y.shape}, {popt.shape}."
        )

    def curve(at: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        return np.broadcast_to(np.asarray(f(at, *parameters), np.float64), at.shape)

    ax, grid = _axes(ax), np.linspace(np.nanmin(x), np.nanmax(x), _CURVE_POINTS)
    errors = np.sqrt(np.diagonal(sigma)) if np.ndim(sigma) == 2 else sigma
    dots = {"fmt": ".", "color": "0.35", "markersize": 4, "elinewidth": 0.6}
    ax.errorbar(x, y, errors, label="data", **dots)
    middle = curve(grid, popt)
    (drawn,) = ax.plot(grid, middle, label="fit", zorder=3)
    if pcov is not None and np.all(np.isfinite(pcov)):
        shifts = _SLOPE_STEP * _independent_errors(np.asarray(pcov, np.float64))
        slopes = [(curve(grid, popt + shift) - curve(grid, popt - shift)) / (2 * _SLOPE_STEP) for shift in shifts]
        reach = _BAND * np.linalg.norm(slopes, axis=0)
        ax.fill_between(
            grid, middle - reach, middle + reach, color=drawn.get_color(), alpha=0.3, lw=0, label="95% band"
        )
    ax.tick_params(labelbottom=False)
    ax.set(ylabel="y")
    ax.legend()

    strip = ax.inset_axes([0, -0.35, 1, 0.3], sharex=ax)
    strip.errorbar(x, y - curve(x, popt), errors, **dots)
    strip.axhline(0, color=drawn.get_color())
    strip.set(xlabel="x", ylabel="residual")
    return ax


def _independent_errors(covariance: np.ndarray) -> np.ndarray:
    """Rows whose outer products add up to the covariance."""
    stderr = np.sqrt(np.diagonal(covariance))
    unit = np.where(stderr > 0, stderr, 1)
    variances, directions = np.linalg.eigh(covariance / np.outer(unit, unit))
    return np.sqrt(np.maximum(variances, 0))[:, None] * directions.T * stderr
