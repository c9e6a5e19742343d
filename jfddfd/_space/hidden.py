"""The leaves that `optax.masked` and `optax.partition` hide from an optimizer, and that its objective still needs."""

from typing import Any

import jax
import optax


def _is_hidden(node: Any) -> bool:
    return isinstance(node, optax.MaskedNode)


def _is_gap(node: Any) -> bool:
    return node is None or _is_hidden(node)


def has_any(params: Any) -> bool:
    return any(map(_is_hidden, jax.tree.leaves(params, is_leaf=_is_hidden)))


def filled(params: Any, all_params: Any) -> Any:
    """`params` with the hidden leaves of `all_params`."""
    if all_params is None or not has_any(params):
        return params
    return jax.tree.map(lambda own, whole: whole if _is_hidden(own) else own, params, all_params, is_leaf=_is_gap)


def like(params: Any, tree: Any) -> Any:
    """`tree` without the leaves that are hidden in `params`."""
    if not has_any(params):
        return tree
    return jax.tree.map(lambda own, whole: own if _is_hidden(own) else whole, params, tree, is_leaf=_is_gap)


def check_supplied(params: Any, all_params: Any) -> None:
    if not has_any(params):
        return
    if all_params is None:
        raise ValueError(
            "optax.masked and optax.partition hide leaves that the objective needs. "
            "Pass them as update(updates, state, params, value_fn=f, all_params=params)."
        )
    if has_any(all_params):
        raise ValueError("`all_params` has hidden leaves too. Leave out the wrapper's `mask_compatible_extra_args`.")
    try:
        filled(params, all_params)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"`all_params` must be the tree that the whole optimizer gets, got {jax.tree.structure(all_params)}."
        ) from error
