"""Which searches suit a problem. docs/adaptive.md gives the idea of each."""

import dataclasses
import math

from jfddfd._directions.samplers import Stencil
from jfddfd._solvers.perturbations import num_rows
from jfddfd._solvers.portfolio.alone import Alone
from jfddfd._solvers.portfolio.narrowing import Narrowing
from jfddfd._solvers.portfolio.portfolio import Portfolio
from jfddfd._solvers.portfolio.search import Search
from jfddfd._solvers.portfolio.searches.annealing.search import Annealing
from jfddfd._solvers.portfolio.searches.descent.search import Descent
from jfddfd._solvers.portfolio.searches.enumeration import Enumeration
from jfddfd._solvers.portfolio.searches.evolution import Evolution
from jfddfd._solvers.portfolio.searches.gauss_newton.search import GaussNewton
from jfddfd._solvers.portfolio.searches.hopping import Hopping
from jfddfd._solvers.portfolio.searches.pursuit.search import Pursuit
from jfddfd._solvers.portfolio.searches.screening import Screening
from jfddfd._solvers.portfolio.searches.smoothness import SmoothnessTest
from jfddfd._solvers.protocol import Traits
from jfddfd._solvers.scales import MOST_FULL_DIM

METRICS = ("auto", "full", "diagonal")

# A population takes several times the memory of a full metric, and in many dimensions it is too slow to be of use.
_MOST_EVOLVED_DIM = 64
# In fewer dimensions half steps save too little to repay compiling the objective again.
_LEAST_HALVED_DIM = 12
# Without a population, a hard run ends when this many careful annealings in a row have failed.
_PATIENCE = 2
# The fewest pairs that a step takes by default, and their number where it does not look along every direction.
_FEWEST_PAIRS, _HIGH_DIM_PAIRS = 5, 16
# A mean, a rise and one residual need three pairs, which this many samples round up to.
FEWEST_SAMPLES = 5


def self_tuning_solver(
    num_samples: int | None, metric: str, sampler: str, rank: int, attempts: bool | None, traits: Traits
) -> Portfolio | Alone:
    dim = traits.layout.size
    if traits.num_residuals:
        return _for_fits(sampler, traits)
    full = dim <= MOST_FULL_DIM if metric == "auto" else metric == "full"
    stencil = Stencil(sampler, _pairs(num_samples, dim), mirrored=True, center=True, orthogonal=True, rank=rank)
    stencil = stencil._replace(visits=traits.restricted)
    if not (traits.attempts if attempts is None else attempts):
        kind = Narrowing if traits.noisy and traits.guessed else Alone
        return kind(stencil, Annealing(stencil, full), full)
    is_vector = dim > 0 and (full or not (traits.layout.apart or sampler == "low_rank"))
    if not is_vector:
        return Portfolio(stencil, {"annealing": Annealing(stencil, full, _PATIENCE)}, full, has_region=False)
    guessed = traits.guessed and dim <= MOST_FULL_DIM
    listed = searches(stencil, full, traits)
    portfolio = Portfolio(stencil, listed, full, has_region=True, guessed=guessed, skips=traits.skips)
    if not isinstance(descent := listed.get("descent"), Descent):
        return portfolio
    return dataclasses.replace(portfolio, halves=descent.halves, has_jac=descent.has_jac)


def searches(stencil: Stencil, full: bool, traits: Traits) -> dict[str, Search]:
    """For parameters in one vector. Of two that are urgent, the earlier goes first."""
    dim, skips = traits.layout.size, traits.skips
    rows = num_rows(stencil, traits.num_integers)
    is_discrete = traits.num_integers == dim
    is_small = dim <= _MOST_EVOLVED_DIM
    halves = traits.halves and dim >= _LEAST_HALVED_DIM and rows > 2 * dim
    listed = {
        "smoothness": SmoothnessTest(rows, skips),
        "enumeration": Enumeration(rows, skips) if is_discrete else None,
        "descent": None if is_discrete else Descent(dim, rows, skips, full, halves, traits.has_jac),
        "screening": None if is_discrete else Screening(rows),
        "annealing": Annealing(stencil, full, patience=0 if is_small else _PATIENCE),
        "evolution": Evolution(rows) if is_small else None,
        "hopping": None if is_discrete else Hopping(rows, skips, halves),
    }
    return {name: search for name, search in listed.items() if search is not None}


def _for_fits(sampler: str, traits: Traits) -> Portfolio:
    """For least squares. A step holds a central Jacobian in any dimension."""
    dim, skips = traits.layout.size, traits.skips
    stencil = Stencil(sampler, max(dim, _FEWEST_PAIRS), mirrored=True, center=True, orthogonal=True)
    stencil = stencil._replace(visits=traits.restricted)
    is_small = dim <= _MOST_EVOLVED_DIM
    listed: dict[str, Search] = {
        "gauss_newton": GaussNewton(dim, skips),
        "pursuit": Pursuit(stencil.num_evals),
        "annealing": Annealing(stencil, full=True, patience=0 if is_small else _PATIENCE),
    }
    if is_small:
        listed["evolution"] = Evolution(stencil.num_evals)
    return Portfolio(stencil, listed, True, has_region=True, guessed=traits.guessed, skips=skips)


def _pairs(num_samples: int | None, dim: int) -> int:
    if num_samples is not None:
        return math.ceil(num_samples / 2)
    return max(dim, _FEWEST_PAIRS) if dim <= MOST_FULL_DIM else _HIGH_DIM_PAIRS
