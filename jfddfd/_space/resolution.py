"""What a leaf's dtype cannot hold: a small shift of a large number, or a large whole number."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jfddfd import _checks
from jfddfd._space.layout import MOST_JOINED, Layout, Slot
from jfddfd._space.space import Integers


def spacing(slot: Slot, leaf: Any) -> Any:
    """Between one and two times the distance from each entry to the next number. A matrix has one, its mean."""
    xp = np if _is_at_hand(leaf) else jnp
    sizes = xp.abs(xp.asarray(leaf)).astype(np.float64 if slot.real_dtype == np.float64 else np.float32)
    return float(jnp.finfo(slot.dtype).eps) * (xp.mean(sizes) if len(slot.shape) > 1 and slot.size else sizes)


def warn_of_lost_shifts(layout: Layout, leaves: list[Any], radii: list[Any], outcome: str) -> None:
    for slot, leaf, sigma in zip(layout.slots, leaves, radii, strict=True):
        if _checks.is_traced((leaf, sigma)):
            continue
        is_lost = (spacing(slot, leaf) > 2 * np.asarray(sigma, np.float64)).any()
        if not _checks.is_traced(is_lost) and is_lost:
            _checks.warn(
                f"`sigma` is below the spacing of {slot.dtype} at {slot.path}, so {outcome}. "
                "Raise `sigma`, shift or rescale that parameter, or use a wider dtype."
            )


def warn_of_lost_digits(layout: Layout, leaves: list[Any], radii: list[Any], integers: Integers) -> None:
    """For the start of an optimizer."""
    warn_of_lost_shifts(layout, leaves, radii, "samples there round back to the start")
    warn_of_lost_integers(layout, leaves, integers)


def warn_of_lost_integers(layout: Layout, leaves: list[Any], integers: Integers) -> None:
    for slot, leaf in zip(layout.slots, leaves, strict=True):
        if slot.path not in integers or _checks.is_traced(leaf):
            continue
        largest = 2 ** (jnp.finfo(slot.dtype).nmant + 1)
        size = np.abs(np.asarray(leaf, np.float64))
        if np.any(integers[slot.path] & np.isfinite(size) & (size >= largest)):
            _checks.warn(
                f"{slot.dtype} holds every whole number only up to {largest:,}, and {slot.path} goes beyond that. "
                "Shift or rescale that parameter, or use float64 with jax_enable_x64."
            )


def _is_at_hand(leaf: Any) -> bool:
    """Whether NumPy can read it at no great cost."""
    if not isinstance(leaf, jax.Array):
        return True
    return not _checks.is_traced(leaf) and leaf.size <= MOST_JOINED and leaf.is_fully_addressable
