"""Forming a weight for each sample, and telling the user so."""

import contextlib
import contextvars
import logging
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from jfddfd import _checks
from jfddfd._directions.low_rank.values import MOST_SMALL, array_of, derived, is_unformed

_LOGGER = logging.getLogger("jfddfd")
_MOST_LISTED = 3
_REMEDIES = {
    "bounds": "Leave out `bounds`, and clip the parameters after each step.",
    "sigma": "Give `sigma` one number for each matrix.",
}
_REMEDY = (
    "Apply a mask, a rounding or any other function of single entries to the parameters once, outside the objective, "
    "and a mask to the gradient too. Or freeze the result, and train scales and adapters, as in `W * s + A @ B`. "
    'If the objective must see every entry, pass `sampler="mirrored"`.'
)


class Formed(NamedTuple):
    name: str
    shape: tuple[int, ...]
    reason: str
    is_dear: bool


_FORMED: contextvars.ContextVar[list[Formed]] = contextvars.ContextVar("formed")


def record(names: Sequence[str], shape: tuple[int, ...], reason: str, beside: int = 0) -> None:
    """`beside` is the size of an activation that it meets. If that is as large, little is lost."""
    is_dear = math.prod(shape) > max(MOST_SMALL, beside)
    _FORMED.get().append(Formed(" and ".join(names), shape, reason, is_dear))


def fall_back(value: Any, reason: str, beside: int = 0) -> Any:
    """The value, formed. What may be an activation is reported only if a product shows it to be a weight."""
    if not is_unformed(value):
        return value
    if value.is_leaf:
        record(value.names, value.shape, reason, beside)
    return derived(value.formed(), value.names, None if value.is_leaf else reason)


def plain(value: Any, reason: str) -> Any:
    return array_of(fall_back(value, reason))


@contextlib.contextmanager
def collected() -> Iterator[list[Formed]]:
    """Afterwards, log each matrix that was formed, and warn once of those that are dear."""
    found: list[Formed] = []
    token = _FORMED.set(found)
    try:
        yield found
    finally:
        _FORMED.reset(token)
    for name, shape, reason in dict.fromkeys(each[:3] for each in found):
        _LOGGER.info("low_rank: %s is formed for each sample, with shape %s, because of `%s`.", name, shape, reason)
    dear = {each.name: each for each in found if each.is_dear}
    if dear:
        _checks.warn(_warning(list(dear.values())))


def _warning(dear: list[Formed]) -> str:
    listed = [f"{each.name}, with shape {each.shape}, because of `{each.reason}`" for each in dear[:_MOST_LISTED]]
    if len(dear) > _MOST_LISTED:
        listed.append(f"and {len(dear) - _MOST_LISTED} more, which the logger `jfddfd` lists at level INFO")
    remedies = dict.fromkeys(_REMEDIES.get(each.reason, _REMEDY) for each in dear)
    return (
        "A large matrix is formed for each sample, which can cost tens of times more than inference: "
        f"{'; '.join(listed)}. {' '.join(remedies)}"
    )
