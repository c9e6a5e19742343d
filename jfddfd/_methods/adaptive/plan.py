"""The plan of attempts: when a turn ends, where the next one starts, and when the run has seen enough.

Annealing starts at the best point. The first search is quick, the second quick and very wide, because from far enough
away most funnels are smooth bowls, and the rest are careful, each slower than the last. Polishing finishes what the
others find, and takes turns between the best point and the population's.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jfddfd._directions import random
from jfddfd._methods.adaptive import anneal, descent, explorer, metric, population, scales, schedule, verdict
from jfddfd._methods.adaptive.explorer import Explorer
from jfddfd._methods.adaptive.schedule import Paid, Turn
from jfddfd._methods.adaptive.search import Start, Summary
from jfddfd._methods.adaptive.verdict import Findings, Outcome
from jfddfd._methods.method import Evidence
from jfddfd._methods.status import Status, first_true, has_converged
from jfddfd._space import blocks
from jfddfd._space.blocks import Blocks

# Each careful annealing is half as fast as the last, until it has slowed this many times.
_MOST_HALVINGS = 10
# A polish starts with a step of this many scales.
_FIRST_STEP = 0.1


class Abilities(NamedTuple):
    """What the dimension and the options allow. Where it cannot polish, a narrow annealing stands in."""

    pairs: int
    full: bool
    polishes: bool
    evolves: bool
    guessed: bool


class Plan(NamedTuple):
    """What outlasts a search.

    Attributes:
        turn: A `Turn`.
        steps: How many it has taken.
        from_best: Whether the latest polish started at the best point.
        paid: See `Paid`.
        annealed: The number of annealings that have ended.
        findings: See `Findings`.
        explorer: None without a population.
        ending: How the last annealing at the best point converged, as a `Status`.
    """

    turn: Array
    steps: Array
    from_best: Array
    paid: Paid
    annealed: Array
    findings: Findings
    explorer: Explorer | None
    ending: Array


def begin(like: Blocks, able: Abilities) -> Plan:
    dtype = jax.tree.leaves(like)[0].dtype
    zero, turn = jnp.zeros((), dtype), jnp.full((), int(Turn.ANNEAL), jnp.int32)
    ending = jnp.full((), int(Status.CONVERGED), jnp.int32)
    exploring = explorer.begin(like, 2 * able.pairs + 1, able.full, able.guessed) if able.evolves else None
    return Plan(turn, zero, jnp.ones((), bool), schedule.begin(dtype), zero, verdict.begin(like), exploring, ending)


def trials(plan: Plan) -> tuple[Array, Array]:
    assert plan.explorer is not None
    return plan.turn >= int(Turn.EVOLVE), plan.explorer.population.trials


def observe(old: Plan, evidence: Evidence, able: Abilities) -> Plan:
    """The plan after one more step of its turn."""
    first, new = (old.annealed == 0) & (old.steps == 0), old._replace(steps=old.steps + 1)
    if old.explorer is None:
        return new
    exploring = old.explorer._replace(origin=jnp.where(first, evidence.x, old.explorer.origin))
    return new._replace(
        explorer=explorer.evolve(exploring, evidence, able.guessed, old.turn == int(Turn.EVOLVE), first)
    )


def follow(
    old: Plan, search: Summary, status: Array, cut: Array, evidence: Evidence, able: Abilities
) -> tuple[Plan, Start, Blocks, Array]:
    """The plan in its next turn, how and where that starts, and the run's status. A `cut` turn ran out of steps."""
    outcome, cut = verdict.outcome(old.findings, evidence), cut & ~has_converged(status)
    closed, base = _closed(old, search, outcome, cut, evidence, able)
    # A polish ends at the dtype's resolution anyway. An annealing does so only if the values still differ.
    judges = (old.turn == int(Turn.ANNEAL)) & (outcome.gained | outcome.repeated) & has_converged(status)
    closed = closed._replace(ending=jnp.where(judges, status, old.ending))
    new, start, point = _opened(closed, search._replace(base=base), outcome, cut, evidence, able)
    enough = verdict.is_enough(new.findings, blocks.size(point), able.evolves) & ~jnp.asarray(evidence.goal.insist)
    if new.explorer is None:
        return new, start, point, first_true((enough, new.ending), otherwise=Status.RUNNING)

    members, audited = new.explorer.population, old.turn == int(Turn.AUDIT)
    region, count = scales.region(new.explorer.origin, evidence, able.guessed), len(members.trials)
    members = members._replace(
        trials=jnp.where(enough, verdict.audit_points(outcome.best.x, region, count), members.trials)
    )
    new = new._replace(
        turn=jnp.where(enough, int(Turn.AUDIT), new.turn), explorer=new.explorer._replace(population=members)
    )
    cases = (
        (enough & audited & verdict.has_slid(evidence, region, count), Status.STALLED),
        (enough & audited, new.ending),
    )
    return new, start, jnp.where(enough, outcome.best.x, point), first_true(*cases, otherwise=Status.RUNNING)


def _pace(plan: Plan, dim: int) -> tuple[Array, Array]:
    """Whether the turn is a careful annealing, and its speed."""
    careful = (plan.turn == int(Turn.ANNEAL)) & (plan.annealed >= 2)
    return careful, jnp.where(
        careful, descent.first_speed(dim) * jnp.exp2(-jnp.minimum(plan.annealed - 2, _MOST_HALVINGS)), 1
    )


def is_stopped(plan: Plan, search: Summary, evidence: Evidence, able: Abilities) -> tuple[Array, Array]:
    """Whether the search has used up its turn, and whether the turn is over for any other reason."""
    dim, polishing, is_trial = blocks.size(evidence.x), plan.turn == int(Turn.POLISH), plan.turn >= int(Turn.EVOLVE)
    careful, speed = _pace(plan, dim)
    if not able.polishes:
        # Nothing can take over, so an annealing goes on for as long as it makes progress.
        return (search.stalled >= schedule.anneal_length(False, 1, dim, able.pairs) / speed) & ~search.noisy, is_trial
    began = evidence.step.astype(speed.dtype) - plan.steps
    length = jnp.where(
        polishing, schedule.polish_length(began, able.pairs), schedule.anneal_length(careful, speed, dim, able.pairs)
    )
    best = verdict.comparable(evidence.best, speed.dtype)
    gap = jnp.where(best.violation > 0, -jnp.inf, search.value - best.value)
    outrun = polishing & schedule.is_outrun(gap, search.progress, plan.steps, able.pairs)
    return (plan.steps >= length) & ~search.noisy, outrun | is_trial


def _closed(
    old: Plan, search: Summary, outcome: Outcome, cut: Array, evidence: Evidence, able: Abilities
) -> tuple[Plan, Array]:
    """The plan once it has booked the turn, and the base radius."""
    annealing, polishing = old.turn == int(Turn.ANNEAL), old.turn == int(Turn.POLISH)
    careful, widest = annealing & (old.annealed >= 2), scales.SIGMA_PER_WIDTH * anneal.room(evidence)
    # The first annealing has nothing to agree with. It counts as far off if it saw the whole box and did not end.
    distance = jnp.where(outcome.gained, 0, outcome.square_distance / jnp.minimum(search.base, widest) ** 2)
    steps = jnp.where((old.annealed > 0) | (cut & (search.base >= widest)), old.steps, 0)
    # On an easy problem annealings are so short that ever slower ones would follow, until one hardly ended. So if
    # the run may stop, a careful one that only finds the best point again is charged all that it was allowed.
    allowed = schedule.anneal_length(
        careful, _pace(old, blocks.size(evidence.x))[1], blocks.size(evidence.x), able.pairs
    )
    steps = jnp.where(
        careful & outcome.repeated & ~jnp.asarray(evidence.goal.insist), allowed.astype(steps.dtype), steps
    )
    paid = schedule.charged(
        old.paid,
        old.turn,
        steps,
        jnp.where(old.annealed > 0, distance, jnp.inf),
        polishing & old.from_best & outcome.gained & (cut | (not able.polishes)),
    )

    turn = verdict.Kind(
        finishes=polishing & old.from_best,
        explores=polishing & ~old.from_best if able.evolves else careful,
        is_rough=outcome.lucky | able.polishes | able.evolves,
    )
    findings = verdict.booked(old.findings, outcome, turn, cut, old.steps)
    exploring = old.explorer
    if exploring is not None:
        learned = outcome.gained & (annealing | polishing)
        exploring = exploring._replace(metric=jnp.where(learned, _oriented(search.metric, evidence), exploring.metric))
    # A careful annealing that only finds the best point again was too narrow. Two such widenings undo a mistaken sigma.
    wider = scales.MISTAKE**0.5 * search.base
    new = old._replace(
        paid=paid, annealed=old.annealed + annealing.astype(steps.dtype), findings=findings, explorer=exploring
    )
    return new, jnp.where(careful & outcome.repeated & (wider <= anneal.WIDEST_BASE), wider, search.base)


def _opened(
    old: Plan, search: Summary, outcome: Outcome, cut: Array, evidence: Evidence, able: Abilities
) -> tuple[Plan, Start, Blocks]:
    """The plan in its next turn, and how and where that starts."""
    findings, exploring, point, learned = old.findings, old.explorer, outcome.best.x, search.metric
    can_polish = findings.unfinished | (exploring is not None and population.is_full(exploring.population))
    hands_over = (old.turn == int(Turn.ANNEAL)) & outcome.gained & (cut | outcome.lucky)
    turn = jnp.where(hands_over, int(Turn.POLISH), schedule.next_turn(old.paid, can_polish, able.evolves))
    polishing, wide = turn == int(Turn.POLISH), (turn == int(Turn.ANNEAL)) & (old.annealed == 1)
    radius = jnp.where(polishing, _FIRST_STEP, jnp.where(wide, scales.MISTAKE, 1) * search.base)

    region = None
    if able.evolves or able.guessed:
        region = scales.region(point if exploring is None else exploring.origin, evidence, able.guessed)
    from_best, afresh = old.from_best, jnp.zeros((), bool)
    if exploring is not None:
        assert region is not None
        taken, other, promising = explorer.candidate(exploring, region, random.fold(evidence.seed, 1))
        waits = promising & old.from_best & ~hands_over & population.is_full(exploring.population)
        explores = polishing & (~findings.unfinished | waits)
        from_best = jnp.where(polishing, ~explores, old.from_best)
        exploring, point = blocks.where(explores, (taken, other), (exploring, point))
        learned = _oriented(exploring.metric, evidence)
        # A metric that has ended one polish would end the next at once, so the check starts without it.
        afresh = explores | (polishing & ~hands_over & ~findings.interrupted)
    if region is not None:
        stretch = jnp.where(polishing, scales.relative(region, point), scales.ordinary(region))
        plain, size = metric.from_scales(stretch, able.full)
        afresh |= wide & (size > 1)
        learned, radius = (
            jnp.where(afresh, plain, learned),
            jnp.where(afresh, size * jnp.where(wide, search.base, radius), radius),
        )

    new = old._replace(turn=turn, steps=jnp.zeros_like(old.steps), from_best=from_best, explorer=exploring)
    careful, speed = _pace(new, blocks.size(point))
    radius = anneal.limited(radius, scales.SIGMA_PER_WIDTH * anneal.room(evidence))
    return new, Start(polishing & able.polishes, radius, learned, speed, careful, search.base), point


def _oriented(learned: Array, evidence: Evidence) -> Array:
    """Turn the coordinates that a bound has reversed, either way."""
    if learned.ndim == 1 or not evidence.space.is_bounded:
        return learned
    return learned * jnp.sign(evidence.unit)[None]
