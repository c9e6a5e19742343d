"""The self-tuning optimizer: a local search, and a plan that decides where the next one starts.

docs/adaptive.md gives the idea and the rules.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jfddfd._directions.samplers import Stencil
from jfddfd._methods.adaptive import branch, plan, search
from jfddfd._methods.adaptive.plan import Abilities, Plan
from jfddfd._methods.adaptive.scales import MOST_FULL_DIM
from jfddfd._methods.adaptive.search import Search
from jfddfd._methods.method import Context, Decision, Evidence, Method, Move
from jfddfd._methods.status import has_converged
from jfddfd._space.blocks import Blocks
from jfddfd._space.layout import Layout

METRICS = ("auto", "full", "diagonal")

# A population takes several times the memory of a full metric, and in many dimensions it is too slow to be of use.
_MOST_EVOLVED_DIM = 64
# The fewest pairs that a step takes by default, and their number where it does not look along every direction.
_FEWEST_PAIRS, _HIGH_DIM_PAIRS = 5, 16
# A mean, a rise and one residual need three pairs, which this many samples round up to.
FEWEST_SAMPLES = 5


class Adaptive(NamedTuple):
    """The optimizer's memory. `plan` is None if it makes one search only."""

    search: Search
    plan: Plan | None


def adaptive_method(
    num_samples: int | None, metric: str, sampler: str, attempts: bool | None, context: Context
) -> Method:
    dim, plans = context.layout.size, context.attempts if attempts is None else attempts
    full = dim <= MOST_FULL_DIM if metric == "auto" else metric == "full"
    pairs = max(dim, _FEWEST_PAIRS) if dim <= MOST_FULL_DIM else _HIGH_DIM_PAIRS
    pairs = pairs if num_samples is None else math.ceil(num_samples / 2)
    small = plans and 0 < dim <= MOST_FULL_DIM and (full or not context.layout.apart)
    polishes, evolves = plans and full and 0 < dim <= pairs, small and dim <= _MOST_EVOLVED_DIM
    able = Abilities(pairs, full, polishes, evolves, guessed=small and context.guessed)

    def init(layout: Layout) -> Adaptive:
        # Among many coordinates the center is lowest only at a radius that blurs a network beyond use.
        first = search.first(layout.shapes(), full, surveys=pairs >= dim, polishes=polishes)
        return Adaptive(first, plan.begin(layout.shapes(), able) if plans else None)

    return Method(
        stencil=Stencil(sampler, pairs, mirrored=True, center=True, orthogonal=True),
        init=init,
        radius=lambda memory: search.radius(memory.search),
        step=_step,
        offsets=lambda memory, directions, indices: search.offsets(memory.search, full, directions, indices),
        follow=functools.partial(_follow, able) if plans else None,
        trials=(lambda memory: plan.trials(memory.plan)) if evolves else None,
        joined=full,
        directional=True,
    )


def _step(memory: Adaptive, evidence: Evidence) -> Move:
    if evidence.best is not None:
        # Once the best sample is picked, the offsets' memory can be used again for the metric's change.
        spread = jax.lax.optimization_barrier((evidence.values.spread, evidence.best.x))[0]
        evidence = evidence._replace(values=evidence.values._replace(spread=spread))
    move = _scalars_stored(search.step(memory.search, evidence))
    if memory.plan is not None and memory.plan.explorer is not None:
        # The population's values say nothing about the iterate.
        move = move._replace(displacement=jnp.where(plan.trials(memory.plan)[0], 0, move.displacement))
    return move._replace(memory=memory._replace(search=move.memory))


def _scalars_stored(tree: Any) -> Any:
    """Or an accelerator would compute them again in each kernel that follows, from copies of the old state."""
    leaves, treedef = jax.tree.flatten(tree)
    scalars = iter(jax.lax.optimization_barrier([leaf for leaf in leaves if not leaf.ndim]))
    return jax.tree.unflatten(treedef, [leaf if leaf.ndim else next(scalars) for leaf in leaves])


def _follow(able: Abilities, memory: Adaptive, evidence: Evidence, status: Array) -> Decision:
    assert memory.plan is not None and evidence.best is not None
    observed, summary = plan.observe(memory.plan, evidence, able), search.summary(memory.search)
    cut, over = plan.is_stopped(observed, summary, evidence, able)
    ended = has_converged(status) | cut | over

    def next_turn() -> tuple[Adaptive, Blocks, Array]:
        new, start, point, verdict = plan.follow(observed, summary, status, cut, evidence, able)
        return Adaptive(search.begin(start, point, memory.search.polish is not None), new), point, verdict

    new, point, verdict = branch.either(ended, next_turn, (memory._replace(plan=observed), evidence.best.x, status))
    return Decision(new, ended, point, verdict)
