"""The first radius of the default optimizer, when the user gives none."""

from typing import Any

import numpy as np

from jfddfd import _checks
from jfddfd._space.bounds import Limits
from jfddfd._space.layout import Layout

# A quarter of the box's width puts both walls within two radii of its middle.
_SIGMA_PER_WIDTH = 0.25
# A start below this is taken for the coordinate's scale. A larger one is as likely to be a random number of order 1.
_TINY = 1e-3


def first_sigma(x0: Any, limits: Limits, layout: Layout) -> Any:
    """A tree like the moving leaves: from the bounds where they are finite, and otherwise from the start."""
    xp, entries = _checks.library((x0, limits)), []
    for slot, leaf in zip(layout.slots, layout.select(x0), strict=True):
        size = xp.abs(xp.asarray(leaf)).astype(layout.dtype)
        tiny = (size < _TINY) & (size > np.finfo(layout.dtype).tiny) & (layout.size <= 128)
        sigma = xp.where(tiny, size, xp.maximum(size, 1))
        if slot.path in limits:
            lower, upper = (xp.asarray(side).astype(layout.dtype) for side in limits[slot.path])
            width = _SIGMA_PER_WIDTH * upper - _SIGMA_PER_WIDTH * lower
            # Bounds such as 1e20 stand for none, and as a scale they would leave the start no digits.
            widest = xp.maximum(size, 1) * np.finfo(layout.dtype).eps ** (-2 / 3)
            sigma = xp.where(xp.isfinite(width) & (width > 0), xp.minimum(width, widest), sigma)
        entries.append(sigma.astype(layout.dtype))
    # A network's many radii would cost memory and compilation, so one stands for all if it can.
    if xp is np and (layout.apart or len(entries) > 16) and all(np.all(entry == 1) for entry in entries):
        return np.ones((), layout.dtype)
    return layout.place(entries)
