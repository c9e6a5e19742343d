"""What the start and the bounds say about the coordinates' scales, and about how to train a network.

A start such as [1e-8, 0.2] may mean that the first coordinate is tiny, or merely that it starts near 0. The first
search takes the likelier reading, and later ones try the others.
"""

from typing import Any

import numpy as np

from jfddfd import _checks
from jfddfd._directions.low_rank.draws import suits
from jfddfd._space.bounds import Limits
from jfddfd._space.layout import MOST_JOINED, Layout

# Up to this dimension a full metric can be learned, and the start's coordinates are taken for a model's parameters.
# Beyond it they are taken for weights.
MOST_FULL_DIM = 128
# A quarter of the box's width puts both bounds within two radii of its middle.
SIGMA_PER_WIDTH = 0.25
# Among d random numbers of one distribution, the largest is rarely this many times d times the least.
_CHANCE = 300.0
# A guess of a parameter or of `sigma` may be wrong by this factor.
MISTAKE = 100.0
# Around a start of 0, which has no digits to lose, only a box as wide as this stands for none.
NO_BOUND = 1e15
# A full metric does not suit layers of weights under noise, unless they hold at most this many numbers.
_MOST_TINY_DIM = 32
# A network's first radius is each leaf's own size at this dimension, and falls as the cube root of the dimension.
_FULL_SIZE_DIM = 50
# A leaf below this share of the typical size, such as a bias of zeros, tells nothing of its scale.
_NEGLIGIBLE = 0.01


def first_sigma(x0: Any, limits: Limits, layout: Layout) -> Any:
    """A tree like the moving leaves: from the bounds where they are finite, and otherwise from the start."""
    xp, entries = _checks.library((x0, limits)), []
    sizes = [xp.abs(xp.asarray(leaf)).astype(layout.dtype) for leaf in layout.select(x0)]
    guesses = _guesses(sizes, xp) if layout.size <= MOST_FULL_DIM else _guesses_for_weights(sizes, xp)
    for slot, size, sigma in zip(layout.slots, sizes, guesses, strict=True):
        if slot.path in limits:
            lower, upper = (xp.asarray(side).astype(layout.dtype) for side in limits[slot.path])
            width = SIGMA_PER_WIDTH * upper - SIGMA_PER_WIDTH * lower
            # Bounds such as 1e20 stand for none, and as a scale they would leave the start no digits.
            widest = xp.maximum(size, 1) * np.finfo(layout.dtype).eps ** -0.5
            widest = xp.where((size == 0) & (width < NO_BOUND), width, widest)
            sigma = xp.where(xp.isfinite(width) & (width > 0), xp.minimum(width, widest), sigma)
        entries.append(sigma.astype(layout.dtype))
    # A network's many radii would cost memory and compilation, so one stands for all if it can.
    if xp is np and (layout.apart or len(entries) > 16) and all(np.all(entry == 1) for entry in entries):
        return np.ones((), layout.dtype)
    return layout.place(entries)


def _guesses_for_weights(sizes: list[Any], xp: Any) -> list[Any]:
    """Each coordinate's own size, but at least 1, unless all of them are far smaller."""
    largest = xp.max(xp.asarray([xp.max(size, initial=0) for size in sizes]))
    is_small = (largest < 1 / _CHANCE) & (largest > np.finfo(largest.dtype).tiny ** 0.5)
    return [xp.maximum(size, xp.where(is_small, largest, 1)) for size in sizes]


def _guesses(sizes: list[Any], xp: Any) -> list[Any]:
    """Each coordinate's own size if they differ by more than chance, and otherwise one scale for all."""
    every = xp.concatenate([size.ravel() for size in sizes])
    least_known = np.finfo(every.dtype).tiny ** 0.75
    largest, least = xp.max(every, initial=0), xp.min(xp.where(every > least_known, every, xp.inf), initial=xp.inf)
    common = largest * xp.sqrt(xp.sum((every / xp.maximum(largest, least_known)) ** 2) / max(len(every), 1))
    # A start that is a little below 1 is as likely to be near 0 by chance.
    common = xp.where((common > 1) | ((common < 1 / _CHANCE) & (common > least_known)), common, 1)
    differ = largest / (_CHANCE * max(len(every), 1)) > least
    return [xp.where(differ, xp.where(size > least_known, size, 1), common) for size in sizes]


def needs_training(layout: Layout, noisy: bool) -> bool:
    """Whether the method for noise suits these parameters. With no word of noise, only a large network suggests it."""
    layered = len(layout.slots) > 1 and any(len(slot.shape) > 1 for slot in layout.slots)
    if layout.size > MOST_FULL_DIM:
        return layered or noisy
    return layered and noisy and layout.size > _MOST_TINY_DIM


def low_rank_pays(layout: Layout) -> bool:
    return sum(slot.size for slot in layout.slots if suits(slot, 1)) > MOST_JOINED


def leaf_radii(x0: Any, layout: Layout) -> list[Any]:
    """One first radius for each moving leaf, from the root mean square of its values."""
    sizes = [_root_mean_square(leaf, layout) for leaf in layout.select(x0)]
    xp = _checks.library(sizes)
    sizes, counts = xp.asarray(sizes), xp.asarray([slot.size for slot in layout.slots], layout.dtype)
    counts = xp.where(sizes > 0, counts, 0)
    typical = xp.where(xp.any(sizes > 0), xp.sum(counts / xp.maximum(xp.sum(counts), 1) * sizes), 1)
    radii = xp.where(sizes > _NEGLIGIBLE * typical, sizes, typical) * (_FULL_SIZE_DIM / layout.size) ** (1 / 3)
    return list(radii.astype(layout.dtype))


def _root_mean_square(leaf: Any, layout: Layout) -> Any:
    xp = _checks.library(leaf)
    sizes = xp.abs(xp.asarray(leaf)).astype(layout.dtype)
    largest = xp.max(sizes, initial=0)
    return largest * xp.sqrt(xp.sum((sizes / xp.where(largest > 0, largest, 1)) ** 2) / max(sizes.size, 1))
