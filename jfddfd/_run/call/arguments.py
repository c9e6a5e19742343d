"""From the arguments of `minimize` to the forms that its program takes."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jfddfd import _checks
from jfddfd._optax.chain import Chain, inspected, of_one
from jfddfd._optax.default import adaptive_fd_dfd
from jfddfd._optax.links import Links, of_chain
from jfddfd._optax.transformation import unchained
from jfddfd._solvers import scales
from jfddfd._solvers.scales import first_sigma
from jfddfd._space import bounds as reading
from jfddfd._space import hidden
from jfddfd._space.layout import Layout
from jfddfd._space.leaves import as_params, warn_of_integers, with_arrays
from jfddfd._space.space import Space, radii, read_integrality
from jfddfd._stored.leaves import by_name

# The most samples a step of the default optimizer on a small noisy problem. More steps meet more minibatches.
_NOISY_SAMPLES = 20


class Family(NamedTuple):
    """Optimizers that differ in traced settings. Each row of `settings` gets its own set of restarts."""

    build: Callable[[dict[str, Any]], optax.GradientTransformation]
    settings: dict[str, Any]
    size: int = 1


def start_layout(x0: Any) -> Layout:
    layout = Layout.of(x0)
    if not layout.size:
        raise ValueError(
            f"`x0` must hold at least one float to optimize, got {x0!r}. In a pytree, integers stay fixed."
        )
    warn_of_integers("x0", x0)
    return layout


def starting_points(x0: Any, starts: Any, layout: Layout) -> list[Any]:
    """The moving leaves with a leading axis."""
    name = "x0" if starts is None else "starts"
    try:
        leaves = layout.select(x0 if starts is None else as_params(starts))
    except (ValueError, TypeError) as error:
        raise ValueError(f"`starts` must have the structure of x0, {layout.treedef}.") from error
    points: list[Any] = []
    for slot, leaf in zip(layout.slots, leaves, strict=True):
        xp = jnp if isinstance(leaf, jax.Array) and slot.index in layout.apart else _checks.library(leaf)
        with np.errstate(over="ignore"):
            leaf = xp.asarray(np.ma.filled(leaf, np.nan) if np.ma.isMaskedArray(leaf) else leaf).astype(slot.dtype)
        if not _checks.is_traced(finite := xp.all(xp.isfinite(leaf))) and not finite:
            raise ValueError(f"`{name}` must be finite in {slot.dtype}, but {slot.path} holds NaN or an infinity.")
        points.append(leaf[None] if starts is None else leaf)
        wanted = (*points[0].shape[:1], *slot.shape)
        if not points[0].ndim or points[-1].shape != wanted or not wanted[0]:
            raise ValueError(f"`starts` for {slot.path} must have shape (restarts, *{slot.shape}), got {leaf.shape}.")
    return points


def read_bounds(bounds: Any, x0: Any, layout: Layout, points: list[Any]) -> reading.Limits:
    if bounds is None:
        return {}
    reading.check(bounds)
    return reading.limits(bounds, x0, layout, reading.are_pairs(bounds, x0, layout, points))


def search_space(
    name: str, points: list[Any], layout: Layout, box: reading.Limits, integers: Any, chain: Chain
) -> Space:
    """Within the call's bounds and integers, and those of each optimizer. `layout` has moving leaves only."""
    boxes, marked = [box], [integers]
    for optimizer, own in zip(chain.optimizers, chain.layouts, strict=True):
        seen = hidden.like(own.place([0] * len(own.slots)), layout.place(points))
        boxes.append(read_bounds(optimizer.bounds, jax.tree.map(lambda rows: rows[0], seen), own, own.select(seen)))
        marked.append(read_integrality(optimizer.integrality, own))
    for each in boxes:
        reading.check_inside(name, points, each, layout)
    return Space.of(layout, boxes, marked)


def family(optimizer: Any, sigma: Any, x0: Any, box: reading.Limits, layout: Layout, noisy: bool) -> Family:
    if optimizer is None:
        large = noisy and scales.needs_training(layout, noisy)
        guess = _sigma_from_leaves if large else first_sigma
        first = guess(x0, box, layout) if sigma is None else _given_sigma(with_arrays(sigma), layout)
        num_samples = _NOISY_SAMPLES if noisy and not large and 2 * layout.size > _NOISY_SAMPLES else None
        # Bounds, or a radius for each entry, would have every sample's matrices formed after all.
        low_rank = large and scales.low_rank_pays(layout) and not box and not any(map(np.ndim, jax.tree.leaves(first)))
        sampler = "low_rank" if low_rank else "mirrored"
        build = functools.partial(adaptive_fd_dfd, num_samples=num_samples, sampler=sampler)
        return Family(lambda settings: build(**settings), {"sigma": jax.tree.map(lambda leaf: leaf[None], first)})
    if sigma is not None:
        raise ValueError("`sigma` serves the default optimizer only. Give it to your `optimizer` instead.")
    if isinstance(optimizer, Family):
        return optimizer
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(f"`optimizer` must be an optax transformation, such as jfddfd.fd_dfd(), got {optimizer!r}.")
    return Family(lambda settings: optimizer, {})


def stored_settings(stored: dict[str, Any], guess: dict[str, Any], layout: Layout) -> dict[str, Any]:
    """The `sigma` of a stored run, for a call that gives none. If it has none that fits, the `guess`."""
    whole: Any = stored.get("settings/sigma")
    if np.ndim(whole) == 1:
        return {"sigma": whole[:1]}
    leaves: list[Any] = [
        stored.get(name) for name in by_name({"settings": {"sigma": layout.place([0] * len(layout.slots))}})
    ]
    if all(
        leaf is not None and all(a in (1, b) for a, b in zip(leaf.shape[:0:-1], slot.shape[::-1], strict=False))
        for leaf, slot in zip(leaves, layout.slots, strict=True)
    ):
        return {"sigma": layout.place([leaf[:1] for leaf in leaves])}
    return guess


def chain_of(family: Family, layout: Layout) -> Chain:
    def build(settings: dict[str, Any], leaves: list[Any]) -> Any:
        opt, params = family.build(settings), layout.place(leaves)
        return opt, opt.init(params), params, {}

    one = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], jnp.result_type(leaf)), family.settings)
    zeros = layout.place([np.broadcast_to(np.zeros((), slot.dtype), slot.shape) for slot in layout.slots])
    shapes = [jax.ShapeDtypeStruct(slot.shape, slot.dtype) for slot in layout.slots]
    alone = None if family.settings else unchained(family.build({}))
    chain = (alone and of_one(alone, zeros)) or inspected(build, one, shapes)
    if not chain.optimizers:
        raise ValueError("`optimizer` must be a jfddfd optimizer, such as jfddfd.fd_dfd(), or a chain that holds one.")
    if not all(own.size for own in chain.layouts):
        raise ValueError("`optimizer` has nothing to optimize: its `mask` must let some float of `x0` move.")
    return chain


def links_of(family: Family, chain: Chain, layout: Layout) -> Links:
    if chain.is_bare:
        return Links()
    with _checks.silent():
        opt = family.build(jax.tree.map(lambda rows: rows[0], family.settings))
        shapes = layout.place([jax.ShapeDtypeStruct(slot.shape, slot.dtype) for slot in layout.slots])
        state = jax.eval_shape(opt.init, shapes)
    links = of_chain(opt, state, layout, chain.layouts)
    links.warn_of_missing_gradients("`minimize`")
    return links


def _sigma_from_leaves(x0: Any, box: reading.Limits, layout: Layout) -> Any:
    """A leaf with bounds takes its radius from them, as in a small problem."""
    own = scales.leaf_radii(x0, layout)
    bounded = layout.entries("sigma", first_sigma(x0, box, layout)) if box else own
    return layout.place([b if slot.path in box else a for slot, a, b in zip(layout.slots, own, bounded, strict=True)])


def _given_sigma(sigma: Any, layout: Layout) -> Any:
    def array(value: Any) -> Any:
        return _checks.library(value).asarray(value).astype(layout.dtype)

    is_number = jax.tree_util.all_leaves([sigma]) and np.ndim(sigma) == 0
    entries = [sigma] if is_number else layout.entries("sigma", sigma)
    for entry in entries:
        _checks.radius(entry)
    radii(sigma, layout)
    return array(sigma) if is_number else layout.place(list(map(array, entries)))


def goals(target: Any, tol: Any, maximize: bool, layout: Layout) -> tuple[Any, Any, Any]:
    """The target, the tolerance and the precision; see `Context`."""
    if target is not None:
        _checks.number("target", target, lambda value: ~np.isnan(value), "a number or None")
    eps = np.finfo(layout.dtype).eps
    tol, precision = (tol, np.inf) if tol is not None else (eps if target is None else 0.0, eps**0.5)
    _checks.number("tol", tol, lambda factor: factor >= 0, "a number >= 0 or None")

    def scalar(value: Any) -> Any:
        return value.astype(jnp.result_type(float)) if _checks.is_traced(value) else np.float64(value)

    return (-1 if maximize else 1) * scalar(np.nan if target is None else target), scalar(tol), scalar(precision)


def num_restarts(restarts: int, num_starts: int | None, state: Any, num_cells: int) -> int:
    """`starts` and `state` bring their own number, which `restarts` must match if it is given."""
    for name, held in (("starts", num_starts), ("state", None if state is None else len(state.nit) // num_cells)):
        if held is not None and restarts not in (1, held):
            raise ValueError(f"`{name}` holds {held} restarts, but `restarts` is {restarts}. Make them agree.")
        restarts = held or restarts
    return restarts
