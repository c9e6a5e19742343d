"""What the parameters' shapes and values say about how to train them."""

from typing import Any

from jfddfd import _checks
from jfddfd._directions.low_rank.draws import suits
from jfddfd._space.layout import MOST_JOINED, Layout

# Up to the first dimension a full metric can be learned, and serves fits and funnels far better. It does not suit
# layers of weights under noise, unless they hold at most the second number.
_MOST_FULL_DIM, _MOST_TINY_DIM = 128, 32
# The first radius is a leaf's own size at this dimension, and falls as the cube root of the dimension.
_FULL_SIZE_DIM = 50
# A leaf below this share of the typical size, such as a bias of zeros, tells nothing of its scale.
_NEGLIGIBLE = 0.01


def needs_training(layout: Layout, noisy: bool) -> bool:
    """Whether the method for noise suits these parameters. With no word of noise, only a large network suggests it."""
    layered = len(layout.slots) > 1 and any(len(slot.shape) > 1 for slot in layout.slots)
    if layout.size > _MOST_FULL_DIM:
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
