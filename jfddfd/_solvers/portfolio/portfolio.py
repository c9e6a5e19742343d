"""The portfolio: a solver that hands each step to the search whose turn it is.

If the driver says whose turn that is, only that search is traced, and `next_turn` is left to the driver. Otherwise
every search is traced behind a branch, and so is `next_turn`.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfddfd._directions import samplers
from jfddfd._solvers import branch
from jfddfd._solvers.portfolio import findings, metric, scheduler
from jfddfd._solvers.portfolio.findings import Change, Findings, Jac
from jfddfd._solvers.portfolio.search import Priority, Report, Search, SearchContext
from jfddfd._solvers.protocol import BETWEEN_TURNS, Context, Demand, Info, Points
from jfddfd._solvers.region import Region
from jfddfd._solvers.smoothing import Sampling
from jfddfd._solvers.status import Status, first_true, has_converged
from jfddfd._solvers.values import Values
from jfddfd._space import blocks
from jfddfd._space.blocks import Blocks
from jfddfd._space.layout import Layout


class PortfolioState(NamedTuple):
    """What outlasts a step.

    Attributes:
        searches: The state of each, by its name.
        costs: What each has paid.
        turn: The index of the one whose turn it is.
        last_turn: That of the one before.
        steps: The number of steps that it has taken in this turn.
        radius: The length at which the latest search looked.
        metric: The metric that it works with.
        best_metric: That of the search that found the incumbent; None where there is only one search.
        origin: The run's start, or inf before its first step; None without a `Region`.
        candidate: See `Findings.has_candidate`; None likewise.
        findings: See `Findings`.
    """

    searches: dict[str, Any]
    costs: Array
    turn: Array
    last_turn: Array
    steps: Array
    radius: Array
    metric: Blocks
    best_metric: Blocks
    origin: Any
    candidate: Any
    findings: Findings


@dataclasses.dataclass(frozen=True)
class TurnPoints:
    """The `Points` of the search whose turn it is, with the state that it has begun, and each search's own points."""

    at: Callable[[Any], Blocks]
    used: Any
    state: PortfolioState
    each: dict[str, Points]
    demand: Demand


@dataclasses.dataclass(frozen=True)
class Portfolio(Sampling):
    """The first of the searches takes the first turn.

    Attributes:
        searches: By name, which is that of its state in a stored run.
        full: Whether the metric is a matrix.
        has_region: Whether the parameters are one vector.
        guessed: See `Traits`.
        skips: See `Traits`.
        halves: Whether some search takes half steps.
        has_jac: Whether some search asks for the gradient.
    """

    searches: dict[str, Search]
    full: bool
    has_region: bool
    guessed: bool = False
    skips: bool = False
    halves: bool = False
    has_jac: bool = False

    compiles_slowly = True

    @property
    def num_searches(self) -> int:
        return len(self.searches)

    @property
    def takes_gradients(self) -> bool:
        return self.has_jac

    @property
    def takes_half_steps(self) -> bool:
        return self.halves

    def demand(self, points: TurnPoints) -> Demand:
        return points.demand

    def is_light(self, turn: int) -> bool:
        return list(self.searches.values())[turn].is_light

    def arranged(self, layout: Layout) -> Layout:
        return layout.joined() if self.full else super().arranged(layout)

    def init(self, layout: Layout) -> PortfolioState:
        like = layout.shapes()
        identity = metric.identity(like, self.full)
        point = blocks.zeros(like) if self.has_region else None
        return PortfolioState(
            searches={name: search.init(like) for name, search in self.searches.items()},
            costs=jnp.zeros(len(self.searches), layout.dtype),
            turn=jnp.zeros((), jnp.int32),
            last_turn=jnp.zeros((), jnp.int32),
            steps=jnp.zeros((), layout.dtype),
            radius=jnp.ones((), layout.dtype),
            metric=identity,
            best_metric=identity if len(self.searches) > 1 else None,
            origin=None if point is None else point + jnp.inf,
            candidate=point,
            findings=Findings.none(like, self.has_region),
        )

    def ask(self, state: PortfolioState, context: Context) -> TurnPoints:
        state = self._begun(state, context)
        shared = self._for_searches(state, context)
        turns = self._possible_turns(state, context)
        each = {name: self.searches[name].ask(state.searches[name], shared) for name in turns}
        used = sum(jnp.where(is_turn, each[name].used, 0) for name, is_turn in turns.items())
        demand = Demand(jnp.asarray(False), jnp.asarray(False))
        for name, is_turn in turns.items() if self.halves or self.has_jac else ():
            demand = blocks.where(is_turn, self.searches[name].demand(state.searches[name], shared), demand)

        def at(indices: Any) -> Blocks:
            points = jax.tree.map(lambda x: jnp.broadcast_to(x, (len(indices), *x.shape)), context.x)
            for name, is_turn in turns.items():
                points = branch.either(is_turn, functools.partial(_filled, each[name], indices), points)
            return jax.vmap(context.space.snap)(points)

        rows = self.num_rows(context.space)
        if context.chunks.is_whole(rows):
            return TurnPoints(samplers.stored(at(np.arange(rows, dtype=np.int32))), used, state, each, demand)
        return TurnPoints(at, used, state, each, demand)

    def tell(self, _: Any, context: Context, points: TurnPoints, values: Values) -> tuple[Blocks, Any, Info]:
        """The state is that which `ask` has left in `points`."""
        shared = self._for_searches(points.state, context)
        state, report = self._stepped(points.state, shared, points, values)
        change = findings.change(state.findings.incumbent, shared.best, shared, values.rows.dtype)
        share, errand = self._share(points, len(values.rows)), points.state.findings.errand
        payer = jnp.where(errand.is_open, state.last_turn, state.turn)
        state = state._replace(
            costs=state.costs + jnp.where(self._indices == payer, share * report.cost - report.refund, 0),
            findings=state.findings.after_step(jnp.where(errand.is_open, 0, share), change),
        )
        # No budget is to end on a slope.
        must_yield = scheduler.must_yield(shared, change, self._is_local(state.turn))
        report = report._replace(ended=report.ended | must_yield)

        def ended() -> tuple[Blocks, PortfolioState, Array]:
            booked = self._booked(state, shared, report, change)
            if context.turn is not None:
                return blocks.zeros(context.x), booked, _verdict(report, otherwise=Status.RUNNING)
            update, begun, info = self._chosen(booked, context)
            return update, begun, _verdict(report, otherwise=info.status)

        going_on = report.update, state, jnp.int32(Status.RUNNING)
        update, new, status = self._when(context)(report.ended, ended, going_on)
        return (
            update,
            new,
            _info(new, status)._replace(at_iterate=self.at_iterate(values), is_exhausted=report.exhausted),
        )

    def next_turn(self, state: PortfolioState, context: Context) -> tuple[Blocks, PortfolioState, Info]:
        unchanged = blocks.zeros(context.x), state, _info(state, jnp.int32(Status.RUNNING))
        return blocks.where(state.turn == BETWEEN_TURNS, self._chosen(state, context), unchanged)

    def reopen(self, state: PortfolioState) -> PortfolioState:
        return state._replace(findings=state.findings.reopened())

    def with_radius(self, state: PortfolioState, radius: Array, layout: Layout) -> PortfolioState:
        """The turn goes to the first search that can look at a given radius."""
        like, state = layout.shapes(), self.reopen(state)
        for turn, (name, search) in enumerate(self.searches.items()):
            if (own := search.with_radius(state.searches[name], radius, like)) is not None:
                return state._replace(
                    searches=state.searches | {name: own},
                    turn=jnp.int32(turn),
                    steps=jnp.ones_like(state.steps),
                    radius=radius,
                    metric=metric.identity(like, self.full),
                )
        return state

    @property
    def _indices(self) -> np.ndarray:
        return np.arange(len(self.searches), dtype=np.int32)

    def _share(self, points: TurnPoints, rows: int) -> Any:
        """Of a whole step's evaluations."""
        dtype = points.state.steps.dtype
        if self.skips:
            return points.used.astype(dtype) / rows
        if not (self.halves or self.has_jac):
            return 1
        return jnp.where(points.demand.gradient, 1 / rows, jnp.where(points.demand.half, 0.5, 1)).astype(dtype)

    def _possible_turns(self, state: PortfolioState, context: Context) -> dict[str, Any]:
        """The searches that may have the turn, and whether each has."""
        if context.turn is not None:
            return {list(self.searches)[context.turn]: True}
        return {name: state.turn == index for index, name in enumerate(self.searches)}

    def _when(self, context: Context) -> Callable[[Any, Callable[[], Any], Any], Any]:
        """For one search, a branch would take longer to compile than it saves."""
        return branch.either if context.turn is None else branch.selected

    def _is_local(self, turn: Array) -> Array:
        indices = [index for index, search in enumerate(self.searches.values()) if search.is_local]
        return functools.reduce(jnp.logical_or, [turn == index for index in indices], jnp.zeros((), bool))

    def _for_searches(self, state: PortfolioState, context: Context) -> SearchContext:
        region = Region.around(state.origin, context.sigma, context.space, self.guessed) if self.has_region else None
        best = None if context.best is None else findings.comparable(context.best, state.radius.dtype)
        shared = SearchContext(
            **vars(dataclasses.replace(context, best=best)),
            metric=state.metric,
            region=region,
            findings=state.findings,
            steps=state.steps,
            has_jac=self.has_jac,
        )
        can_finish = any(search.is_local and search.serves(shared) for search in self.searches.values())
        has_reserve = can_finish and not context.has_residuals
        reserve = scheduler.reserve(shared, self.num_rows(context.space)) if has_reserve else 0
        return dataclasses.replace(shared, can_finish=can_finish, reserve=reserve)

    def _begun(self, state: PortfolioState, context: Context) -> PortfolioState:
        """At the first step of a turn, the search prepares its state and its metric."""
        if self.has_region:
            state = state._replace(origin=jnp.where(state.origin == jnp.inf, context.x, state.origin))

        def begun() -> PortfolioState:
            shared = self._for_searches(state, context)
            states, first_metric = dict(state.searches), state.metric
            for name, is_turn in self._possible_turns(state, context).items():
                begin = functools.partial(self.searches[name].begin, states[name], shared)
                states[name], first_metric = branch.selected(is_turn, begin, (states[name], first_metric))
            return state._replace(searches=states, metric=first_metric)

        return self._when(context)(state.steps == 0, begun, state)

    def _stepped(
        self, state: PortfolioState, context: SearchContext, points: TurnPoints, values: Values
    ) -> tuple[PortfolioState, Report]:
        """After the step of the search whose turn it is."""
        blank = _blank_report(state, context.x)

        def told(name: str) -> tuple[Any, Report, Array]:
            own, report = self.searches[name].tell(state.searches[name], context, points.each[name], values)
            return own, _completed(report, blank), jnp.asarray(report.candidate is not None) & report.ended

        states, report, offers = dict(state.searches), blank, jnp.zeros((), bool)
        for name, is_turn in self._possible_turns(state, context).items():
            if self.searches[name].serves(context):
                so_far = states[name], report, offers
                states[name], report, offers = branch.either(is_turn, functools.partial(told, name), so_far)
        found = state.findings
        new = state._replace(
            searches=states,
            steps=state.steps + 1,
            radius=report.radius,
            metric=report.metric,
            candidate=report.candidate,
            findings=found._replace(
                has_candidate=found.has_candidate | offers,
                awaits_agreement=report.awaits_agreement,
                errand=report.errand,
                jac=report.jac,
            ),
        )
        return new, report

    def _booked(self, state: PortfolioState, context: SearchContext, report: Report, change: Change) -> PortfolioState:
        """At the end of a turn."""
        best_metric = state.best_metric
        # An annealing that is to find the incumbent again needs the metric of the last, and not that of a polish.
        is_polish = context.may_stop & state.findings.awaits_agreement & ~change.moved
        return state._replace(
            turn=jnp.int32(BETWEEN_TURNS),
            last_turn=state.turn,
            best_metric=None
            if best_metric is None
            else blocks.where(change.gained & ~is_polish, state.metric, best_metric),
            findings=scheduler.booked(state.findings, report, change, context.best, self._is_local(state.turn)),
        )

    def _chosen(self, state: PortfolioState, context: Context) -> tuple[Blocks, PortfolioState, Info]:
        """The jump to the start of the next turn."""
        state = state._replace(metric=state.metric if state.best_metric is None else state.best_metric)
        shared = self._for_searches(state, context)
        priorities = jnp.stack(
            [
                search.priority(state.searches[name], shared) if search.serves(shared) else jnp.int32(Priority.NONE)
                for name, search in self.searches.items()
            ]
        )
        turn, is_done = scheduler.chosen(priorities, state.costs, context.has_target)
        shared = scheduler.at_start(shared, state.candidate, self._is_local(turn))
        start = shared.x
        for index, (name, search) in enumerate(self.searches.items()):
            start = blocks.where(turn == index, search.start(state.searches[name], shared), start)

        new = state._replace(turn=turn, steps=jnp.zeros_like(state.steps), findings=shared.findings)
        status = first_true((is_done, state.findings.ending), otherwise=Status.RUNNING)
        is_waiting = (priorities != int(Priority.NONE)).astype(jnp.int32)
        waiting = jnp.sum(is_waiting << self._indices, dtype=jnp.int32)
        return blocks.subtract(start, context.x), new, _info(new, status)._replace(waiting=waiting)


def _filled(points: Points, indices: Any) -> Blocks:
    """The rows that a search leaves unused repeat its first."""
    xp = np if isinstance(indices, np.ndarray) and isinstance(points.used, int) else jnp
    return points.at(xp.where(indices < points.used, indices, 0))


def _info(state: PortfolioState, status: Array) -> Info:
    found = state.findings
    return Info(
        state.radius,
        status,
        holds_minimum=found.has_converged,
        turn=state.turn,
        waiting=jnp.int32(0),
        agreements=found.agreements + found.returns,
        jac_is_wrong=found.jac == int(Jac.WRONG),
    )


def _verdict(report: Report, otherwise: Any) -> Array:
    """The status of a run whose last turn ended with this report."""
    has_failed = (report.status != int(Status.RUNNING)) & ~has_converged(report.status)
    return first_true((has_failed, report.status), (report.exhausted, Status.CONVERGED), otherwise=otherwise)


def _blank_report(state: PortfolioState, x: Blocks) -> Report:
    """That of a search which changes nothing, and ends."""
    blank = Report(
        ended=True,
        cost=jnp.ones_like(state.radius),
        update=blocks.zeros(x),
        radius=state.radius,
        metric=state.metric,
        status=jnp.int32(Status.RUNNING),
        candidate=state.candidate,
        errand=state.findings.errand,
        refund=jnp.zeros_like(state.radius),
        awaits_agreement=state.findings.awaits_agreement,
        jac=state.findings.jac,
    )
    return jax.tree.map(jnp.asarray, blank)


def _completed(report: Report, blank: Report) -> Report:
    fields = [usual if own is None else own for own, usual in zip(report, blank, strict=True)]
    return jax.tree.map(
        lambda own, usual: own if own is usual else jnp.asarray(own, usual.dtype), Report(*fields), blank
    )
