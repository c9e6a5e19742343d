"""One estimate of a gradient. Outside `jit` it is compiled once, and found again by the objective's code."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jfddfd import _compile, _meshes
from jfddfd._directions import random
from jfddfd._methods.status import Status
from jfddfd._objective import calling, narrowing
from jfddfd._objective.tracing import Traced, trace
from jfddfd._space import leaves
from jfddfd._space.layout import Layout
from jfddfd._space.space import leaf_sigmas, radii
from jfddfd._step.optimizers import scale_by_fd_dfd

Objective = Callable[[Any], Any]


def estimated(value_at: Objective, params: Any, sigma: Any, key: Any, mask: Any, options: dict[str, Any]) -> Any:
    """`options` are the other arguments of `scale_by_fd_dfd`."""
    layout = Layout.of(params, mask)
    is_eager = options["mesh"] is None and _compile.is_concrete((params, sigma, key))
    objective = _traced(value_at, params, layout) if is_eager else None
    if objective is None or not _compile.is_concrete(objective):
        return _gradient(value_at, params, layout, scale_by_fd_dfd(sigma, key=key, mask=mask, **options))
    leaves.warn_of_integers("params", params, mask)
    jax.eval_shape(lambda: radii(sigma, layout))  # Its checks need the values, which the compiled program cannot see.
    moving = layout.select(params)
    with _compile.Compiled((objective.code, layout.slots, *options.items()), (layout, options)) as compiled:
        grads = compiled(_of_moving, objective, moving, leaf_sigmas(sigma, layout), random.key_data(key))
    return layout.place(list(map(_meshes.sharded_like, moving, grads)), leaves.zeros_like(params))


def _traced(value_at: Objective, params: Any, layout: Layout) -> Traced | None:
    """The objective as a function of the moving leaves. None where a program of our own cannot serve."""
    if not layout.size or layout.shared:
        return None

    def direct(_: Any, moving: list[Array]) -> Array:
        return calling.as_value(value_at(layout.place(moving, params)))

    try:
        objective = trace(direct, [list(map(jnp.asarray, layout.select(params)))])
    except calling.NOT_TRACEABLE:
        return None
    if _meshes.explicit_mesh((objective, params)) is not None:
        return None
    narrowing.check_captured(value_at, {}, objective.data)
    return objective


def _of_moving(source: Any, objective: Traced, moving: list[Array], sigmas: list[Any], key: Array) -> list[Array]:
    """The other leaves are data of the objective. Their places stay, because a leaf's place seeds its directions."""
    layout, options = source
    others = layout.treedef.unflatten([False] * layout.treedef.num_leaves)
    mask = layout.place([True] * len(moving), others)
    estimator = scale_by_fd_dfd(layout.for_every_leaf(sigmas), key=key, mask=lambda _: mask, **options)
    grads = _gradient(lambda tree: objective(layout.select(tree)), layout.place(moving, others), layout, estimator)
    return layout.select(grads)


def _gradient(value_at: Objective, params: Any, layout: Layout, estimator: Any) -> Any:
    first = estimator.init(params)
    grads, state = estimator.update(None, first, params, value_fn=value_at)
    # Where an optimizer would stay and say why in its state, a gradient has only NaN to say it with.
    failed = (state.status == int(Status.DIVERGED)) | (state.least_value == first.least_value)

    def marked(leaf: Any) -> Any:
        # The gradient of a real function of complex numbers is, for JAX, the conjugate of the way uphill.
        return jnp.where(failed, jnp.nan, jnp.conj(leaf))

    return layout.place(list(map(marked, layout.select(grads))), grads)
