"""What `least_squares` returns."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jfddfd._fit import structure
from jfddfd._run.history import History
from jfddfd._run.result import Restarts, Result
from jfddfd.states import RunState


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Fit:
    """The outcome of `least_squares`. It is a pytree, and with `in_axes` each field has a leading axis of problems."""

    _result: Result

    @property
    def x(self) -> Any:
        """The best parameters, with the structure and dtypes of `x0`."""
        return self._result.x

    @property
    def cost(self) -> Any:
        """Half the sum of the squared residuals, or of their robust losses."""
        return self._result.fun

    @property
    def fun(self) -> Any:
        """The residuals at `x`, as one vector."""
        return self._result._fit["residuals"]

    @property
    def jac(self) -> Any:
        """Their Jacobian, with a column for each flattened parameter. As in SciPy, a robust loss weights its rows."""
        return self._result._fit["jacobian"]

    @property
    def grad(self) -> Any:
        """The cost's gradient, as one vector."""
        fit = self._result._fit
        return fit["gradient"] if "gradient" in fit else (self.fun[..., None] * self.jac).sum(axis=-2)

    @property
    def active_mask(self) -> Any:
        """For each flattened parameter, -1 on its lower bound, 1 on its upper bound, and otherwise 0."""
        active = self._result._fit.get("active", np.zeros(self.grad.shape))
        return (2 * (active > 0) - 1) * (active != 0)

    @property
    def optimality(self) -> Any:
        """The largest entry of `grad`, of those that no bound holds."""
        return abs(self.grad * (self.active_mask * self.grad >= 0)).max(axis=-1)

    @property
    def njev(self) -> None:
        """No Jacobian is called, and `nfev` counts the differences."""
        return None

    @property
    def covariance(self) -> Any:
        """That of the flattened parameters, scaled by the residuals' variance."""
        return self._result._fit["covariance"]

    @property
    def stderr(self) -> Any:
        """The standard errors, as a pytree like `x0`; inf where the data does not determine a parameter."""
        return self._result._fit["stderr"]

    @property
    def success(self) -> Any:
        """Whether the fit reached the target or, without a target, converged."""
        return self._result.success

    @property
    def status(self) -> Any:
        """Why it stopped, as a `Status`."""
        return self._result.status

    @property
    def message(self) -> str:
        """The status in words, with what to try next."""
        has_structure = structure.is_plain(self._result._fit) and self.success
        return f"{self._result.message} {structure.ADVICE}" if has_structure else self._result.message

    @property
    def nfev(self) -> Any:
        """The evaluations of all restarts, and of the Jacobian."""
        return self._result.nfev

    @property
    def nit(self) -> Any:
        """The steps of the best restart."""
        return self._result.nit

    @property
    def restarts(self) -> Restarts:
        """The outcome of each restart. Its `fun` is the cost."""
        return self._result.restarts

    @property
    def history(self) -> History | None:
        """A `History` of the cost, if one was asked for."""
        return self._result.history

    @property
    def state(self) -> RunState:
        """Pass it to `least_squares` to go on from here."""
        return self._result.state

    def __getitem__(self, name: str) -> Any:
        """As with SciPy's result, `fit["x"]` is `fit.x`."""
        if not isinstance(getattr(type(self), str(name), None), property):
            raise KeyError(name)
        return getattr(self, name)

    def __repr__(self) -> str:
        if not hasattr(self._result.best, "dtype"):
            return f"Fit(x={self.x!r}, cost={self.cost!r}, ...)"
        names = "message", "success", "cost", "x", "stderr", "nfev"
        return "Fit(\n" + "".join(f"  {name}: {getattr(self, name)}\n" for name in names) + ")"
