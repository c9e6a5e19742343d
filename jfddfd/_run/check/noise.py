"""Noise that the user has not declared. A host objective is called again at its answer, and at a few other points."""

import jax
import numpy as np

from jfddfd._run.call.evaluation import Evaluator
from jfddfd._run.call.witnesses import EVALS_PER_REPEAT, Testimony
from jfddfd._run.result import Restarts
from jfddfd._solvers.status import Status


def with_noise_named(evaluator: Evaluator, restarts: Restarts, scale: np.ndarray, most: int) -> Restarts:
    """After at `most` so many evaluations, which the best restart counts. `scale` is that of each one's values."""
    restarts, layout = jax.tree.map(np.array, restarts), evaluator.program.layout
    best = np.argmin(restarts.fun)
    count = min(most, 1 + restarts.nfev[best] // EVALS_PER_REPEAT)
    others = evaluator.witnesses.chosen(layout, least=restarts.fun[best])
    if not count or others is None or restarts.nit[best] == 0 or not np.isfinite(restarts.fun[best]):
        return restarts
    points = np.vstack([layout.joined().convert(restarts.x, layout)[best], others.points])[:count]
    then = Testimony(points, np.append(restarts.fun[best], others.rows[:, 0])[:count])
    now = evaluator.again(points)[:, 0]
    restarts.nfev[best] += len(points)
    # A simulator that fails now and then is not noisy.
    if np.all(then.agrees(now.astype(then.rows.dtype), scale[best]) | ~np.isfinite(now)):
        return restarts
    return restarts._replace(
        status=np.full_like(restarts.status, Status.NOISY), success=np.zeros_like(restarts.success)
    )
