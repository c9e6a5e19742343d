"""What all solvers that perturb the iterate do alike: read the values, move within the bounds, and stop."""

import dataclasses

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jfddfd._directions.samplers import Stencil
from jfddfd._solvers.merit import merit
from jfddfd._solvers.perturbations import Perturbations, num_rows
from jfddfd._solvers.protocol import Context, Info, Solver
from jfddfd._solvers.status import Status, first_true
from jfddfd._solvers.values import Evaluated, Values, evaluated, summarize
from jfddfd._space import blocks
from jfddfd._space.blocks import Blocks
from jfddfd._space.layout import Layout
from jfddfd._space.space import Space

# A step sees a bare slope if a pair bends by less than this share of its difference. Near a minimum it bends by about
# as much as it differs.
_BARE = 0.03
# It can tell if the pair spans this many roundings.
_LEGIBLE = 16


@dataclasses.dataclass(frozen=True)
class Sampling(Solver):
    """A solver whose steps have the rows of a stencil, and then the probes of integers."""

    stencil: Stencil

    def num_rows(self, space: Space) -> int:
        return num_rows(self.stencil, len(space.integers))

    def arranged(self, layout: Layout) -> Layout:
        return layout.grouped(lambda slot: slot.index in layout.apart or self.stencil.factors(slot))

    def at_iterate(self, values: Values) -> Evaluated:
        rows = values.rows[: self.stencil.num_evals]
        return evaluated(rows[-1] if self.stencil.center else jnp.mean(rows, axis=0))

    def info(self, radius: Array, status: Array, values: Values) -> Info:
        """Only mirrored pairs tell a slope from a bowl."""
        can_tell = self.stencil.mirrored and self.stencil.num_evals > 2
        on_slope = _on_slope(values.merits, self.stencil) if can_tell else None
        return Info(radius, status, is_flat=values.summary.flat, at_iterate=self.at_iterate(values), on_slope=on_slope)


def with_merits(values: Values, points: Perturbations, context: Context) -> Values:
    """With a merit function for the constraints, and a summary of the stencil's rows alone."""
    count, dtype = points.stencil.num_evals, context.space.layout.dtype
    merits, summary = values.merits, values.summary
    if values.constrained:
        merits = merit(values.rows, points.stencil)
        summary = summarize(jnp.where(values.solved, context.best.value, merits[:count]), dtype)
    elif count < len(merits):
        summary = summarize(merits[:count], dtype)
    idle = jnp.where(summary.flat, optax.safe_increment(values.idle), 0)
    return values._replace(merits=merits, summary=summary, idle=idle)


def moved(
    points: Perturbations, values: Values, displacement: Blocks, radius: Array, settled: Array
) -> tuple[Blocks, Array]:
    """The iterate's update, and the status.

    Args:
        points: This step's.
        values: Theirs, `with_merits`.
        displacement: The move, in units of `sigma`.
        radius: That of the next step. A search ends when it is below `tol` or the iterate's resolution.
        settled: Whether the solver itself sees nothing more to gain.
    """
    shift = blocks.times(points.context.sigma, displacement)
    is_resolved, is_wide, overflows = _sizes(points, shift, radius)
    any_finite, is_informed = values.summary.any_finite, values.varied
    if values.constrained:
        is_informed |= any_finite & ~values.solved
    status = first_true(
        (overflows, Status.DIVERGED),
        (is_informed & ~is_resolved, Status.RESOLUTION),
        (is_informed & (settled | ~is_wide), Status.CONVERGED),
        (settled & any_finite, Status.FLAT),
        (settled, Status.NOT_FINITE),
        otherwise=Status.RUNNING,
    )
    update = _folded_back(points, jax.tree.map(lambda block: jnp.where(overflows, 0, block), shift))
    if points.context.space.integers:
        update = _with_better_probe(points, values.merits, update)
    return update, status


def _on_slope(merits: Array, stencil: Stencil) -> Array:
    """See `Info`. One pair is enough to tell. Without a center, another pair's middle stands in for it."""
    count = stencil.num_directions
    middle = merits[0] / 2 + merits[count] / 2
    center = merits[2 * count] if stencil.center else merits[1] / 2 + merits[count + 1] / 2
    odd, even = jnp.abs(merits[0] - middle), jnp.abs(middle - center)
    rounding = float(jnp.finfo(merits.dtype).eps) * jnp.abs(middle)
    is_bare = even < _BARE * odd + 2 * rounding
    return jnp.where(odd + even > _LEGIBLE * rounding, jnp.where(is_bare, 1, -1), 0)


def _sizes(points: Perturbations, shift: Blocks, radius: Array) -> tuple[Array, Array, Array]:
    """Whether the dtype resolves the radius, whether that is above the tolerance, and whether the shift overflows."""
    context, info = points.context, jnp.finfo(radius.dtype)
    precision = jnp.asarray(context.precision).astype(radius.dtype)
    unit = context.unit_at(points.position)

    def flags(position: Array, sigma: Array, shift: Array) -> tuple[Array, Array, Array]:
        size, moved = jnp.abs(position), position + shift
        if position.ndim > 1 and sigma.ndim == 0:
            # The least entry decides, and a sum is finite only if every term is. Flags reduce far more slowly.
            size, moved = jnp.min(size), jnp.sum(moved * 2.0**-40)
        is_resolved = sigma * radius > float(info.eps) / 4 * size + float(info.tiny)
        is_wide = sigma * radius > precision * jnp.maximum(size, unit)
        return is_resolved, is_wide, ~jnp.isfinite(moved)

    by_block = map(flags, *map(jax.tree.leaves, (points.position, points.context.sigma, shift)))
    is_resolved, is_wide, overflows = blocks.maxima(*zip(*by_block, strict=True))
    return is_resolved, is_wide | (radius >= jnp.asarray(context.tol).astype(radius.dtype)), overflows


def _folded_back(points: Perturbations, shift: Blocks) -> Blocks:
    """The update of the iterate for a shift of its position."""
    if points.folds is None:
        return shift
    return jax.tree.map(
        lambda x, at, by, fold: fold.update(x, at, by), points.context.x, points.position, shift, points.folds
    )


def _with_better_probe(points: Perturbations, merits: Array, update: Array) -> Array:
    index = jax.lax.argmin(jnp.where(jnp.isnan(merits), jnp.inf, merits), 0, jnp.int32)
    jumps = points.context.space.is_integer & (index >= points.stencil.num_evals)
    return jnp.where(jumps, points.at(index[None])[0] - points.context.x, update)
