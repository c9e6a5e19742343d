"""Whether the residuals of a finished fit have plain structure, which the user should hear of."""

from typing import Any

import numpy as np

from jfddfd import _checks

ADVICE = (
    "The residuals are not noise: neighbours are alike. The model may be wrong, or the fit only a local one. "
    "Plot the residuals, and try `bounds` or another start."
)
# Residuals are compared with this many of their neighbours.
_LAGS = 4
# Below this share of the signal, they may be only the error of a numerical model.
_TINY = 1e-3


def is_plain(fit: dict[str, Any]) -> bool:
    """For one fit. A correlation must be large, and also significant where the points differ in variance."""
    if _checks.is_traced(fit) or np.ndim(fit["residuals"]) != 1:
        return False
    residuals, signal = np.asarray(fit["residuals"], np.float64), float(fit.get("signal", np.inf))
    length = np.linalg.norm(residuals)
    if not _TINY * signal < length < np.inf:
        return False
    unit = residuals / length
    for lag in range(1, 1 + _LAGS):
        products = unit[lag:] * unit[:-lag]
        correlation, error = abs(products.sum()), np.linalg.norm(products)
        if correlation**3 > error:  # Its number of standard errors times its square is above 1.
            return True
    return False
