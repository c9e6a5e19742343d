"""`least_squares`, the door to a fit."""

import dataclasses
from collections.abc import Callable
from typing import Any

from jax.typing import ArrayLike

from jfddfd._fit.result import Fit
from jfddfd._objective.loss import Loss
from jfddfd._run import many, salvage
from jfddfd._run.call.request import Request, checked
from jfddfd._run.minimize import minimize
from jfddfd._space.bounds import Sides

# The keywords of `minimize` that make no sense for a sum of squares, or for its standard errors.
_UNSUITED = ("optimizer", "integrality", "constraints", "maximize", "has_aux", "noisy", "jac")


def least_squares(
    fun: Callable[..., Any], x0: Any, *, loss: str = "linear", f_scale: ArrayLike = 1.0, **options: Any
) -> Fit:
    """Find the parameters that make the residuals smallest, from their values alone and without a good first guess.

    Gauss-Newton descents start at `x0` and at other points, until they agree or what the best leaves looks like noise.
    Like `minimize`, it works under `jax.jit`, `jax.vmap`, `jax.grad` and `jax.jacfwd`.

    Args:
        fun: `fun(x, *args)` returns the residuals: an array or a pytree. It is written in JAX, or is a
            `host_objective`. A point with a NaN residual counts as worst.
        x0: The start: a number, an array or a pytree.
        loss: "linear", or one of SciPy's robust losses: "soft_l1", "huber", "cauchy" or "arctan".
        f_scale: The size of a residual from which a robust loss takes it for an outlier.
        **options: Those of `minimize`, such as `args`, `in_axes`, `bounds`, `sigma`, `restarts`, `max_evals` and
            `progress`. Here `bounds` is always `(lower, upper)` or SciPy's `Bounds`, and `target` is a cost. There is
            no `optimizer`, `integrality`, `constraints`, `maximize`, `has_aux`, `noisy` or `jac`.

    Examples:
        >>> import jax.numpy as jnp, jfddfd
        >>> t = jnp.linspace(0, 10, 100)
        >>> def residuals(p, y):
        ...     return p["size"] * jnp.sin(p["frequency"] * t) - y
        >>> start = {"size": 1.0, "frequency": 1.0}
        >>> fit = jfddfd.least_squares(residuals, start, args=(2 * jnp.sin(7 * t),), bounds=(0, 20))
        >>> {name: round(float(value), 3) for name, value in fit.x.items()}
        {'frequency': 7.0, 'size': 2.0}
    """
    with salvage.converting(Fit):
        return Fit(many.solve(request(fun, x0, loss, f_scale, options)))


def request(fun: Callable[..., Any], x0: Any, loss: str, f_scale: Any, options: dict[str, Any]) -> Request:
    defaults = dict(minimize.__kwdefaults__ or {})
    for name in options:
        if name not in defaults or name in _UNSUITED:
            remedy = "Give `minimize` the sum of squares instead." if name in _UNSUITED else "See those of `minimize`."
            raise TypeError(f"A fit takes no argument `{name}`. {remedy}")
    own = checked(Request(fun=fun, x0=x0, loss=Loss.checked(loss, f_scale), **(defaults | options)))
    if own.noisy:
        raise TypeError("`fun` takes a `key`, but a fit needs the same residuals at every call. Pass a key in `args`.")
    return dataclasses.replace(own, bounds=Sides.of(own.bounds))
