"""Stand-ins for `jax.value_and_grad` and `jax.grad` that use only the function's values."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jfddfd import _checks, _compile, _meshes
from jfddfd._directions import random
from jfddfd._directions.samplers import MIRRORED, SAMPLERS
from jfddfd._objective import calling, narrowing
from jfddfd._objective.tracing import Traced, full_precision, trace
from jfddfd._optax import models
from jfddfd._optax.optimizers import scale_by_fd_dfd
from jfddfd._optax.transformation import unchained
from jfddfd._solvers.status import Status
from jfddfd._space import leaves, resolution
from jfddfd._space.layout import Layout
from jfddfd._space.space import leaf_sigmas, radii

Objective = Callable[[Any], Any]


def value_and_grad(
    fun: Callable[..., Any],
    argnums: Any = 0,
    has_aux: bool = False,
    *,
    key: ArrayLike,
    sigma: Any = 0.01,
    num_samples: int = 64,
    sampler: str = "low_rank",
    rank: int | None = None,
    mask: Any = None,
    batch_size: int | None = None,
    mesh: Any = None,
) -> Callable[..., tuple[Any, Any]]:
    """Like `jax.value_and_grad`, but with the gradient of the smoothed `fun`, estimated from its values.

    The value and the aux come from one plain call at the parameters themselves. Given a Flax NNX or an Equinox
    module, it stands in for `nnx.value_and_grad` or `eqx.filter_value_and_grad`. A sample whose value is not finite
    counts as worse than all others; if none is finite, the gradient is NaN. The keywords not listed are those
    of `fd_dfd`.

    Args:
        fun: Returns one real number. All samples get the same other arguments, and so the same batch and dropout.
        argnums: The position of the parameters among its arguments, or several. An `nnx.DiffState` is a position
            with a filter, as for `nnx.grad`.
        has_aux: Whether it returns `(value, aux)`.
        key: Chooses the directions. Pass a new one at each step, or the parameters move along the same few for ever.
        sigma: The radius of the smoothing, a standard deviation: a number or a pytree like the parameters.
            Where the parameters' dtype cannot hold so small a shift, their spacing is used.
        mask: Which leaves are trained: a pytree of bools, or a function that returns one. The others get a gradient
            of zero. Or an NNX filter, such as `nnx.LoRAParam`: the gradient is then the state that it selects.

    Examples:
        >>> import jax, jax.numpy as jnp, jfddfd
        >>> def staircase(x):
        ...     return jnp.floor(x) @ jnp.array([1.0, -2.0])
        >>> estimate = jfddfd.value_and_grad(staircase, key=jax.random.key(0), sigma=1.0, num_samples=4000)
        >>> value, gradient = estimate(jnp.array([3.5, 0.5]))
        >>> float(value), gradient.round().tolist()
        (3.0, [1.0, -2.0])
    """
    _checks.function("fun", fun)
    _checks.choice("has_aux", has_aux, (True, False))
    # Both would stay at their first step, because nothing is carried from call to call.
    _checks.choice("sampler", sampler, [each for each in SAMPLERS if each != "halton"])
    if _checks.is_function(sigma):
        raise TypeError("`sigma` must be a number or a pytree, not a schedule. Pass its value for this step.")
    several = isinstance(argnums, tuple | list)
    entries: Any = argnums if several else [argnums]
    positions = list(map(models.position, entries))
    if not positions or not all(type(position) is int for position in positions):
        raise TypeError(f"`argnums` must be an int, an nnx.DiffState or a tuple of them, got {argnums!r}.")
    wrt, mask = (mask, None) if models.is_filter(mask) else (None, mask)
    filters = [models.filter_of(entry, wrt) for entry in entries]
    if mask is None and None not in filters:
        mask = True  # A filter has the last word, also on what would not move by default.
    # A mirrored pair is its own baseline.
    baseline = "min" if sampler in MIRRORED else "center"
    options: dict[str, Any] = {"rank": rank, "batch_size": batch_size, "mesh": mesh}
    options |= {"decay": 1.0, "num_samples": num_samples, "sampler": sampler, "baseline": baseline, "normalize": False}
    # Bad arguments are refused here, and not at the first call.
    scale_by_fd_dfd(sigma, key=key, mask=mask, **options)

    @functools.wraps(fun, updated=())
    def estimate(*args: Any, **kwargs: Any) -> tuple[Any, Any]:
        places = [position % len(args) for position in positions if -len(args) <= position < len(args)]
        if len(set(places)) < len(positions):
            raise TypeError(
                f"`argnums` must name distinct ones of the {len(args)} positional arguments, got {argnums}."
            )

        def value_at(params: Any) -> Any:
            own_args, own_kwargs = models.copied((list(args), kwargs))
            for place, each, own in zip(places, params if several else [params], filters, strict=True):
                own_args[place] = models.with_parameters(own_args[place], each, own)
            returned = fun(*own_args, **own_kwargs)
            return calling.without_aux(returned) if has_aux else returned

        chosen = tuple(models.parameters(args[place], each) for place, each in zip(places, filters, strict=True))
        params = chosen if several else chosen[0]
        grads = _estimated(value_at, params, _resolved(sigma, params, mask), key, mask, options)
        # Last, because it may change a model's state, from which the samples too must start.
        return fun(*args, **kwargs), grads

    return estimate


def grad(
    fun: Callable[..., Any], argnums: Any = 0, has_aux: bool = False, *, key: ArrayLike, **options: Any
) -> Callable[..., Any]:
    """`value_and_grad` without the value: like `jax.grad`, it returns the gradient, or `(gradient, aux)`.

    Examples:
        >>> import jax.numpy as jnp, jfddfd
        >>> round(float(jfddfd.grad(jnp.sin, key=0, num_samples=4000)(0.0)), 1)
        1.0
    """
    both = value_and_grad(fun, argnums, has_aux, key=key, **options)

    @functools.wraps(fun, updated=())
    def estimate(*args: Any, **kwargs: Any) -> Any:
        returned, grads = both(*args, **kwargs)
        return (grads, returned[1]) if has_aux else grads

    return estimate


def _resolved(sigma: Any, params: Any, mask: Any) -> Any:
    """`sigma`, but no less than the spacing of the parameters. A smaller shift would be rounded away."""
    layout = Layout.of(params, mask)
    leaves, radii = layout.select(params), leaf_sigmas(sigma, layout)
    if any(radius is None for radius in radii):
        return sigma
    resolution.warn_of_lost_shifts(layout, leaves, radii, "the spacing is used instead")
    spacings = list(map(resolution.spacing, layout.slots, leaves))
    if not _checks.is_traced((spacings, radii)) and all(map(np.all, map(np.less_equal, spacings, radii))):
        return sigma
    finite = (jnp.nan_to_num(spacing, posinf=0) for spacing in spacings)
    return layout.for_every_leaf(list(map(jnp.maximum, radii, finite)))


def _estimated(value_at: Objective, params: Any, sigma: Any, key: Any, mask: Any, options: dict[str, Any]) -> Any:
    """Outside `jit` it is compiled once, and found again by the objective's code.

    `options` are the other arguments of `scale_by_fd_dfd`.
    """
    layout = Layout.of(params, mask)
    is_eager = options["mesh"] is None and _compile.is_concrete((params, sigma, key))
    estimator = scale_by_fd_dfd(sigma, key=key, mask=mask, **options)
    optimizer = unchained(estimator)
    assert optimizer is not None
    with full_precision(optimizer.takes_differences(layout, is_noisy=False)):
        objective = _traced(value_at, params, layout) if is_eager else None
    if objective is None or not _compile.is_concrete(objective):
        return _gradient(value_at, params, layout, estimator)
    leaves.warn_of_integers("params", params, mask)
    jax.eval_shape(lambda: radii(sigma, layout))  # Its checks need the values, which the compiled program cannot see.
    moving = layout.select(params)
    with _compile.Compiled((objective.code, layout.slots, *options.items()), (layout, options)) as compiled:
        grads = compiled.call(_of_moving, objective, moving, leaf_sigmas(sigma, layout), random.key_data(key))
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
