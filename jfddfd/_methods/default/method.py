"""The self-tuning optimizer: which searches suit a problem. docs/adaptive.md gives the idea of each."""

import math

from jfddfd._directions.samplers import Stencil
from jfddfd._methods import integers
from jfddfd._methods.default.alone import Alone
from jfddfd._methods.default.annealing.search import Annealing
from jfddfd._methods.default.descent.search import Descent
from jfddfd._methods.default.enumeration import Enumeration
from jfddfd._methods.default.evolution import Evolution
from jfddfd._methods.default.gauss_newton.search import GaussNewton
from jfddfd._methods.default.plan import Plan
from jfddfd._methods.default.plateau import PlateauCheck
from jfddfd._methods.default.pursuit import Pursuit
from jfddfd._methods.default.scales import MOST_FULL_DIM
from jfddfd._methods.default.screening import Screening
from jfddfd._methods.default.search import Search
from jfddfd._methods.default.survey import Survey
from jfddfd._methods.method import Context

METRICS = ("auto", "full", "diagonal")

# A population takes several times the memory of a full metric, and in many dimensions it is too slow to be of use.
_MOST_EVOLVED_DIM = 64
# Without one, a hard run ends when this many careful annealings in a row have failed.
_PATIENCE = 2
# The fewest pairs that a step takes by default, and their number where it does not look along every direction.
_FEWEST_PAIRS, _HIGH_DIM_PAIRS = 5, 16
# A mean, a rise and one residual need three pairs, which this many samples round up to.
FEWEST_SAMPLES = 5


def adaptive_method(
    num_samples: int | None, metric: str, sampler: str, rank: int, attempts: bool | None, context: Context
) -> Plan | Alone:
    dim = context.layout.size
    if context.num_residuals:
        return _fitting_plan(sampler, context)
    full = dim <= MOST_FULL_DIM if metric == "auto" else metric == "full"
    stencil = Stencil(sampler, _pairs(num_samples, dim), mirrored=True, center=True, orthogonal=True, rank=rank)
    if not (context.attempts if attempts is None else attempts):
        return Alone(Annealing(stencil, full), stencil, full)
    is_vector = dim > 0 and (full or not (context.layout.apart or sampler == "low_rank"))
    if not is_vector:
        return Plan({"annealing": Annealing(stencil, full, _PATIENCE)}, stencil, full, has_region=False)
    guessed = context.guessed and dim <= MOST_FULL_DIM
    listed = searches(stencil, full, context)
    return Plan(listed, stencil, full, has_region=True, guessed=guessed, skips=context.skips, opening=context.opening)


def searches(stencil: Stencil, full: bool, context: Context) -> dict[str, Search]:
    """For parameters in one vector. Of two that are urgent, the earlier goes first."""
    dim, skips = context.layout.size, context.skips
    rows = stencil.num_evals + integers.num_probes(context.num_integers, stencil)
    is_discrete = context.num_integers == dim
    is_small = dim <= _MOST_EVOLVED_DIM
    listed = {
        "survey": Survey(rows, skips),
        "enumeration": Enumeration(rows, skips) if is_discrete else None,
        "descent": None if is_discrete else Descent(dim, rows, skips, full),
        "screening": None if is_discrete else Screening(rows),
        "annealing": Annealing(stencil, full, patience=0 if is_small else _PATIENCE),
        "evolution": Evolution(rows) if is_small else None,
        "plateau": PlateauCheck() if is_small and 2 * dim <= rows else None,
    }
    return {name: search for name, search in listed.items() if search is not None}


def _fitting_plan(sampler: str, context: Context) -> Plan:
    """For least squares. A step holds a central Jacobian in any dimension."""
    dim, skips = context.layout.size, context.skips
    stencil = Stencil(sampler, max(dim, _FEWEST_PAIRS), mirrored=True, center=True, orthogonal=True)
    is_small = dim <= _MOST_EVOLVED_DIM
    listed: dict[str, Search] = {
        "gauss_newton": GaussNewton(dim, skips),
        "pursuit": Pursuit(stencil.num_evals, freedom=context.num_residuals - dim),
        "annealing": Annealing(stencil, full=True, patience=0 if is_small else _PATIENCE),
    }
    if is_small:
        listed["evolution"] = Evolution(stencil.num_evals)
    return Plan(listed, stencil, True, has_region=True, guessed=context.guessed, skips=skips, opening=context.opening)


def _pairs(num_samples: int | None, dim: int) -> int:
    if num_samples is not None:
        return math.ceil(num_samples / 2)
    return max(dim, _FEWEST_PAIRS) if dim <= MOST_FULL_DIM else _HIGH_DIM_PAIRS
