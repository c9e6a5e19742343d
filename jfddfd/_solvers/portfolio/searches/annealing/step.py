"""One step of one annealing. The run's first begins by widening the radius until the samples show a bowl."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jfddfd._directions.samplers import Directions
from jfddfd._solvers.portfolio.searches.annealing import kalman, monitor
from jfddfd._solvers.portfolio.searches.annealing.adaptation import Estimate
from jfddfd._solvers.portfolio.searches.annealing.fit import fit_pairs
from jfddfd._solvers.portfolio.searches.annealing.kalman import Filter, Pace
from jfddfd._solvers.portfolio.searches.annealing.monitor import Monitor
from jfddfd._solvers.protocol import Context
from jfddfd._solvers.scales import MISTAKE, SIGMA_PER_WIDTH
from jfddfd._solvers.values import Values
from jfddfd._space import blocks
from jfddfd._space.blocks import Blocks

# The radius widens by this factor a step, and gives up a step beyond any mistake in `sigma`.
_WIDENING = 3.0
WIDEST_BASE = _WIDENING * MISTAKE
# Samples that fold back at the bounds hide the bowl, so the radius of the first annealing stays below this share of
# their width. Later ones must see the whole box.
_FIRST_ROOM = 0.14
# Flat steps in a row that end a search: at its lowest level, and on a plateau whose edge is being sought or
# under noise, where values tie by chance.
_FLAT_PATIENCE, _PLATEAU_PATIENCE = 3, 40


class Cooling(NamedTuple):
    """One annealing's state.

    Attributes:
        filter: Its estimates.
        monitor: Its record.
        base: The radius at which the objective looks like a bowl.
        widening: Whether `base` is still being sought.
        flats: The number of flat steps in a row.
    """

    filter: Filter
    monitor: Monitor
    base: Array
    widening: Array
    flats: Array

    @property
    def radius(self) -> Array:
        return self.filter.radius

    def with_radius(self, radius: Array) -> "Cooling":
        return self._replace(filter=self.filter._replace(radius=radius))


class Schedule(NamedTuple):
    """Whether an annealing is the run's first, whether it is a careful one, and its speed; see `Pace`."""

    first: Array
    careful: Array
    speed: Array


def begin(radius: Array, base: Array, careful: Array, widening: Any, like: Blocks) -> Cooling:
    return Cooling(
        filter=kalman.begin(radius, careful, like),
        monitor=monitor.begin(radius.dtype),
        base=base,
        widening=jnp.asarray(widening, bool),
        flats=jnp.zeros_like(radius),
    )


def box_width(context: Context) -> Any:
    """The greatest, in units of `sigma`."""
    space = context.space
    if not space.is_bounded:
        return jnp.inf
    widths = jax.tree.map(lambda low, high, sigma: (high - low) / sigma, space.lower, space.upper, context.sigma)
    return blocks.maxima(widths)[0]


def limited(radius: Array, widest: Any) -> Array:
    """The samples' squares must stay within the range of the dtype."""
    info = jnp.finfo(radius.dtype)
    return jnp.clip(radius, math.sqrt(info.tiny), jnp.minimum(widest, float(info.max) ** 0.4))


def step(
    old: Cooling, schedule: Schedule, values: Values, directions: Directions, width: Any, noisy: bool
) -> tuple[Estimate, Cooling, Array]:
    """What the samples suggest, the new state, and whether the annealing is over."""
    is_flat = monitor.is_flat(values.summary)
    widest = jnp.where(schedule.first, _FIRST_ROOM * width, SIGMA_PER_WIDTH * width)
    sought, has_given_up = _sought_base(old, values, is_flat, is_filled=old.radius >= widest, width=width)
    estimate, advanced, is_over = _advanced(sought, schedule, values, directions, noisy)

    is_lost = is_flat & _is_plateau(old, values)
    flats = jnp.where(is_flat, old.flats + 1, 0)
    widened = jnp.where(sought.widening | is_lost, _widening_factor(flats) * old.radius, old.radius)
    waiting = sought.with_radius(jnp.where(has_given_up, 1, widened))
    waits = is_flat | sought.widening | has_given_up
    new = blocks.where(waits, waiting, advanced)._replace(flats=flats)
    new = new.with_radius(limited(new.radius, jnp.where(is_lost, width, widest)))

    # The widening may go far beyond sigma, where a step could carry the iterate off.
    stays = is_flat | (waits & (old.radius > 1))
    estimate = Estimate(
        step=jax.tree.map(lambda block: jnp.where(stays, 0, block), estimate.step),
        excess=jnp.where(waits, 0, estimate.excess),
        path=new.filter.path,
        path_gain=jnp.where(waits, 0, estimate.path_gain),
    )
    patience = jnp.where(is_lost | noisy, _PLATEAU_PATIENCE, _FLAT_PATIENCE)
    return estimate, new, (is_over & ~waits) | (flats >= patience)


def _is_plateau(old: Cooling, values: Values) -> Array:
    """Flat values above the annealing's record, or before it has one, are a plateau and not its minimum."""
    is_above_record = (values.summary.least > old.monitor.record) & (old.radius > monitor.FINE_RADIUS)
    has_levels = not values.constrained
    return (old.filter.weight == 0) | ~values.summary.any_finite | (is_above_record & has_levels)


def _widening_factor(flats: Array) -> Array:
    """On a plateau the widening gathers pace slowly, so that a hole nearby is not passed over."""
    on_plateau = 1 + 2 * (_WIDENING - 1) * flats / _PLATEAU_PATIENCE
    return jnp.where(flats > 0, jnp.minimum(on_plateau, _WIDENING), _WIDENING)


def _sought_base(old: Cooling, values: Values, is_flat: Array, is_filled: Array, width: Any) -> tuple[Cooling, Array]:
    """It is found when the center lies below every sample, or the bounds are filled. Also says if that has failed."""
    relative = values.summary.relative
    # XLA may compute a cheap value twice, and round it differently, so its place is the surer test.
    is_bowl = (relative[-1] == 0) | (values.summary.place == len(relative) - 1)
    is_looking = old.widening & ~is_flat
    is_found = is_looking & (is_bowl | is_filled)
    has_failed = is_looking & ~is_found & (old.radius > WIDEST_BASE)
    base = jnp.where(is_filled, SIGMA_PER_WIDTH * width, old.radius)
    new = old._replace(base=jnp.where(is_found, base, old.base), widening=old.widening & ~is_found & ~has_failed)
    return new, has_failed


def _advanced(
    old: Cooling, schedule: Schedule, values: Values, directions: Directions, noisy: bool
) -> tuple[Estimate, Cooling, Array]:
    """An ordinary step, and whether the annealing is over."""
    dim = blocks.size(old.filter.path)
    fit = fit_pairs(values.summary.relative, dim)
    watched, is_improving = monitor.observe(
        old.monitor,
        values.summary,
        height=fit.height,
        radius=old.radius,
        first=old.filter.weight == 0,
        levels=not values.constrained,
        wells=not noisy,
    )
    pace = Pace(
        careful=schedule.careful,
        speed=schedule.speed,
        improving=is_improving,
        stalled=watched.stalled,
        noisy=watched.noisy,
        least_change=monitor.least_change(watched),
    )
    estimate, new = kalman.filtered(old.filter, fit, directions, pace)

    futile = monitor.futility(watched, old.radius, old.base)
    is_noise = monitor.proves_noise(watched, futile)
    new = new._replace(
        radius=jnp.where(is_noise, old.base, monitor.dive(new.radius, futile)),
        weight=jnp.where(is_noise, 0, new.weight),
    )
    watched = watched._replace(noisy=watched.noisy | is_noise)
    sweeps = min(1, directions.count / dim)
    is_over = monitor.is_over(watched, futile, sweeps)
    return estimate, old._replace(filter=new, monitor=watched), is_over
