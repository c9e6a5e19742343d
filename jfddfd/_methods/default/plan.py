"""The plan: it holds a list of searches, gives each its turns, and decides when the run has seen enough.

It knows none of them by name. Between turns it asks each for its `Wish`. An urgent one goes first, and otherwise
whichever of the willing has paid least. A turn starts at the best point or, for a local search, perhaps at a lead.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jfddfd._directions.samplers import Stencil
from jfddfd._methods.default import branch, findings, metric
from jfddfd._methods.default.findings import Change, Findings
from jfddfd._methods.default.region import Region
from jfddfd._methods.default.search import Report, Samples, Scene, Search, Seen, Wish
from jfddfd._methods.status import Status, first_true, has_converged
from jfddfd._methods.view import View
from jfddfd._space import blocks
from jfddfd._space.blocks import Blocks
from jfddfd._space.layout import Layout


class Race(NamedTuple):
    """The plan's state.

    Attributes:
        searches: The state of each, by its name.
        costs: What each has paid.
        turn: The index of the one whose turn it is.
        steps: The number of steps that it has taken in this turn.
        radius: The length at which the latest search looked.
        metric: The metric that it works with.
        best_metric: That of the search that found the best point; None where there is only one search.
        origin: The run's start, or inf before its first step; None without a `Region`.
        lead: See `Findings.has_lead`; None likewise.
        findings: See `Findings`.
        opened: Whether a rare search has had a turn.
    """

    searches: dict[str, Any]
    costs: Array
    turn: Array
    steps: Array
    radius: Array
    metric: Blocks
    best_metric: Blocks
    origin: Any
    lead: Any
    findings: Findings
    opened: Array

    def doubted(self) -> "Race":
        """For a problem that may have changed: a local search must visit the best point again."""
        found = self.findings
        unfinished = found.unfinished | found.converged
        return self._replace(findings=found._replace(converged=jnp.zeros_like(unfinished), unfinished=unfinished))


@dataclasses.dataclass(frozen=True)
class Turn:
    """`Samples` of the search whose turn it is in `race`. `each` has those of every search, by its index."""

    race: Race
    each: dict[int, Samples]
    used: Any

    def points(self, indices: Any) -> Blocks:
        first, *others = self.each
        points = self.each[first].points(indices)
        for index in others:
            points = blocks.where(self.race.turn == index, self.each[index].points(indices), points)
        return points


@dataclasses.dataclass(frozen=True)
class Plan:
    """The first of the searches takes the first turn.

    Attributes:
        searches: By name, which is that of its state in a stored run.
        stencil: It sets the number of rows in a step.
        full: Whether the metric is a matrix.
        has_region: Whether the parameters are one vector.
        guessed: Whether `sigma` was guessed from the start.
        skips: Whether the rows that a step leaves unused are free.
        opening: Whether the rare searches are left out of the step. The caller then stops when `Race.opened` is set.
    """

    searches: dict[str, Search]
    stencil: Stencil
    full: bool
    has_region: bool
    guessed: bool = False
    skips: bool = False
    opening: bool = False

    def init(self, layout: Layout) -> Race:
        like = layout.shapes()
        identity = metric.identity(like, self.full)
        point = blocks.zeros(like) if self.has_region else None
        return Race(
            searches={name: search.init(like) for name, search in self.searches.items()},
            costs=jnp.zeros(len(self.searches), layout.dtype),
            turn=jnp.zeros((), jnp.int32),
            steps=jnp.zeros((), layout.dtype),
            radius=jnp.ones((), layout.dtype),
            metric=identity,
            best_metric=identity if len(self.searches) > 1 else None,
            origin=None if point is None else point + jnp.inf,
            lead=point,
            findings=Findings.none(like, rugged=not self.has_region),
            opened=jnp.zeros((), bool),
        )

    def radius(self, race: Race) -> Array:
        return race.radius

    def propose(self, race: Race, view: View) -> Turn:
        if self.has_region:
            race = race._replace(origin=jnp.where(race.origin == jnp.inf, view.x, race.origin))
        race = branch.either(race.steps == 0, functools.partial(self._begun, race, view), race)
        scene = self._scene(race, view)
        each = {index: search.propose(race.searches[name], scene) for index, name, search in self._compiled()}
        used = sum(jnp.where(race.turn == index, samples.used, 0) for index, samples in each.items())
        return Turn(race, each, used)

    def learn(self, _: Race, view: View, samples: Turn, seen: Seen) -> tuple[Race, Blocks, Array]:
        """The next state, the iterate's update, and the run's status. `samples` has the state that `propose` left."""
        race, rows = samples.race, seen.rows
        scene = seen._replace(best=findings.comparable(seen.best, race.radius.dtype)).told(self._scene(race, view))
        can_finish = any(search.is_local and search.serves(scene) for search in self.searches.values())
        scene = scene._replace(can_finish=can_finish)
        race, report = self._stepped(race, scene, samples, rows)
        change = findings.change(race.findings.record, scene.best, view, rows.dtype)
        converged = race.findings.converged & ~change.moved
        share = samples.used.astype(race.steps.dtype) / len(rows) if self.skips else 1
        race = race._replace(
            costs=race.costs + jnp.where(self._is_turn(race.turn), share * report.cost, 0),
            findings=race.findings._replace(converged=converged, stale=race.findings.stale + share),
        )
        going_on = race, report.update, jnp.asarray(int(Status.RUNNING), jnp.int32)
        return branch.either(report.ended, lambda: self._next_turn(race, scene, report, change), going_on)

    def _compiled(self) -> list[tuple[int, str, Search]]:
        listed = [(index, name, search) for index, (name, search) in enumerate(self.searches.items())]
        return [(index, name, search) for index, name, search in listed if not (self.opening and search.is_rare)]

    def _scene(self, race: Race, view: View) -> Scene:
        region = Region.around(race.origin, view.sigma, view.space, self.guessed) if self.has_region else None
        return Scene(view=view, metric=race.metric, region=region, findings=race.findings, steps=race.steps)

    def _begun(self, race: Race, view: View) -> Race:
        """At the first step of a turn."""
        scene = self._scene(race, view)
        states, first_metric = dict(race.searches), race.metric
        for index, name, search in self._compiled():
            begun = search.begin(states[name], scene)
            states[name], first_metric = blocks.where(race.turn == index, begun, (states[name], first_metric))
        return race._replace(searches=states, metric=first_metric)

    def _stepped(self, race: Race, scene: Scene, samples: Turn, rows: Array) -> tuple[Race, Report]:
        """After the step of the search whose turn it is."""
        blank = _blank_report(race, scene.view.x)

        def learned(index: int, name: str, search: Search) -> tuple[Any, Report, Array]:
            state, own = search.learn(race.searches[name], scene, samples.each[index], rows)
            return state, _completed(own, blank), jnp.asarray(own.lead is not None) & own.ended

        states, report, has_lead = dict(race.searches), blank, jnp.zeros((), bool)
        for index, name, search in self._compiled():
            if search.serves(scene):
                step = functools.partial(learned, index, name, search)
                states[name], report, has_lead = branch.either(
                    race.turn == index, step, (states[name], report, has_lead)
                )
        new = race._replace(
            searches=states,
            steps=race.steps + 1,
            radius=report.radius,
            metric=report.metric,
            lead=report.lead,
            findings=race.findings._replace(has_lead=race.findings.has_lead | has_lead),
        )
        return new, report

    def _next_turn(self, race: Race, scene: Scene, report: Report, change: Change) -> tuple[Race, Blocks, Array]:
        was_local = self._has("is_local", race.turn)
        found = _booked(race.findings, report, change, scene, was_local)
        best_metric = race.best_metric
        if best_metric is not None:
            best_metric = blocks.where(change.gained, race.metric, best_metric)
        scene = scene._replace(findings=found, metric=race.metric if best_metric is None else best_metric)

        turn, is_done = self._chosen(race, scene)
        x = scene.view.x
        scene = _at_start(scene, race.lead, is_local=self._has("is_local", turn))
        start = scene.view.x
        for index, (name, search) in enumerate(self.searches.items()):
            start = blocks.where(turn == index, search.start(race.searches[name], scene), start)
        new = race._replace(
            turn=turn,
            steps=jnp.zeros_like(race.steps),
            metric=scene.metric,
            best_metric=best_metric,
            findings=scene.findings,
            opened=race.opened | (self._has("is_rare", turn) & ~is_done),
        )
        has_failed = (report.status != int(Status.RUNNING)) & ~has_converged(report.status)
        status = first_true(
            (has_failed, report.status),
            (report.exhausted, Status.CONVERGED),
            (is_done, found.ending),
            otherwise=Status.RUNNING,
        )
        return new, blocks.subtract(start, x), status

    def _chosen(self, race: Race, scene: Scene) -> tuple[Array, Array]:
        """Whose turn it is, and whether the run may end instead."""
        wishes = [
            search.wish(race.searches[name], scene) if search.serves(scene) else jnp.int32(Wish.NONE)
            for name, search in self.searches.items()
        ]
        is_needed = functools.reduce(jnp.logical_or, [wish == int(Wish.NEEDED) for wish in wishes])
        ranks = _ranks(jnp.stack(wishes), race.costs, goes_on=is_needed | scene.view.goal.insist)
        return jax.lax.argmin(ranks, 0, jnp.int32), jnp.min(ranks) == jnp.inf

    def _is_turn(self, turn: Array) -> Array:
        return jnp.arange(len(self.searches), dtype=jnp.int32) == turn

    def _has(self, trait: str, turn: Array) -> Array:
        indices = [index for index, search in enumerate(self.searches.values()) if getattr(search, trait)]
        return functools.reduce(jnp.logical_or, [turn == index for index in indices], jnp.zeros((), bool))


def _ranks(wishes: Array, costs: Array, goes_on: Array) -> Array:
    """The search of the least rank goes next. One of rank inf never does."""
    is_racing = ((wishes == int(Wish.NEEDED)) | (wishes == int(Wish.WILLING))) & goes_on
    ranks = jnp.where(wishes == int(Wish.LAST), float(jnp.finfo(costs.dtype).max), jnp.full_like(costs, jnp.inf))
    ranks = jnp.where(is_racing, costs, ranks)
    return jnp.where(wishes == int(Wish.URGENT), -jnp.inf, ranks)


def _blank_report(race: Race, x: Blocks) -> Report:
    """That of a search which changes nothing, and ends."""
    blank = Report(ended=True, update=blocks.zeros(x), radius=race.radius, metric=race.metric, lead=race.lead)
    blank = blank._replace(cost=jnp.ones_like(race.radius), status=jnp.int32(Status.RUNNING))
    return jax.tree.map(jnp.asarray, blank)


def _completed(report: Report, blank: Report) -> Report:
    fields = [usual if own is None else own for own, usual in zip(report, blank, strict=True)]
    return jax.tree.map(
        lambda own, usual: own if own is usual else jnp.asarray(own, usual.dtype), Report(*fields), blank
    )


def _booked(old: Findings, report: Report, change: Change, scene: Scene, was_local: Array) -> Findings:
    """The findings after a turn."""
    has_settled = has_converged(report.status)
    finishes = was_local & old.from_best
    settles = change.matters | finishes
    has_returned = report.returned & ~change.moved
    holds_best = has_settled & (change.gained | finishes | has_returned) & (scene.best.violation <= 0)

    def count(flag: Array) -> Array:
        return (report.explored & flag).astype(old.returns.dtype)

    return old._replace(
        record=blocks.where(settles | change.gained, scene.best, old.record),
        unfinished=jnp.where(settles, change.matters | (change.gained & ~has_settled), old.unfinished),
        abandoned=jnp.where(settles, report.abandoned & change.gained, old.abandoned),
        interrupted=jnp.where(settles, ~has_settled, old.interrupted),
        converged=old.converged | holds_best,
        ending=jnp.where(holds_best, report.status, old.ending),
        stale=jnp.where(change.moved, 0, old.stale),
        returns=jnp.where(change.moved, 0, old.returns + count(has_returned)),
        rivals=old.rivals + count(~has_returned),
        rugged=old.rugged | report.rugged,
    )


def _at_start(scene: Scene, lead: Any, is_local: Array) -> Scene:
    """With the iterate at the next turn's start. Where descents are slow, the best point and the leads take turns."""
    found, start = scene.findings, scene.best.x
    if lead is not None:
        is_slow = scene.is_hard | (found.interrupted & (scene.residuals is not None))
        may_wait = found.from_best & is_slow & ~found.abandoned
        explores = is_local & found.has_lead & (~found.unfinished | may_wait)
        start = jnp.where(explores, lead, start)
        found = found._replace(
            has_lead=found.has_lead & ~explores,
            from_best=jnp.where(is_local, ~explores, found.from_best),
        )
    return scene._replace(view=scene.view._replace(x=scene.view.space.clip(start)), findings=found)
