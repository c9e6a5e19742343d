"""What all methods that sample a cloud do alike: read its values, move within the bounds, and know when to stop."""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jfddfd._methods.cloud import Cloud
from jfddfd._methods.merit import merit
from jfddfd._methods.method import Move, Observation
from jfddfd._methods.status import Status, first_true
from jfddfd._methods.values import Sighting, Values, sighted, summarize
from jfddfd._space import blocks
from jfddfd._space.blocks import Blocks


def observe(
    cloud: Cloud, rows: Array, idle: Array, varied: Array, best: Sighting | None, values: Values | None = None
) -> Observation:
    """`idle` and `varied` are those of the last observation. `best` is needed only if there are constraints.

    `values` is the summary of all rows, if the caller has it.
    """
    count, dtype = cloud.stencil.num_evals, cloud.view.space.layout.dtype
    samples = sighted(rows)
    merits = rows[:, 0]
    if values is None or count < len(rows):
        values = summarize(merits[:count], dtype)
    varied |= ~values.flat
    solved: Any = False
    if samples.violation is not None:
        assert best is not None
        solved = ~varied & (best.violation <= 0) & (best.value < jnp.inf)
        merits = merit(rows, cloud.stencil)
        values = summarize(jnp.where(solved, best.value, merits[:count]), dtype)
    return Observation(
        directions=cloud.directions,
        samples=samples,
        merits=merits,
        values=values,
        idle=jnp.where(values.flat, optax.safe_increment(idle), 0),
        varied=varied,
        solved=solved,
    )


def apply(cloud: Cloud, seen: Observation, move: Move, radius: Array) -> tuple[Blocks, Array]:
    """The iterate's update for a move, and the search's status. `radius` is that of the next step."""
    shift = blocks.times(cloud.view.sigma, move.displacement)
    is_resolved, is_wide, overflows = _sizes(cloud, shift, radius)
    is_informed = seen.varied
    if seen.samples.violation is not None:
        is_informed |= seen.values.any_finite & ~seen.solved
    status = first_true(
        (overflows, Status.DIVERGED),
        (is_informed & ~is_resolved, Status.RESOLUTION),
        (is_informed & (move.settled | ~is_wide), Status.CONVERGED),
        (move.settled & seen.values.any_finite, Status.FLAT),
        (move.settled, Status.NOT_FINITE),
        otherwise=Status.RUNNING,
    )
    update = _folded_back(cloud, jax.tree.map(lambda block: jnp.where(overflows, 0, block), shift))
    if cloud.view.space.integers:
        update = _with_better_probe(cloud, seen.merits, update)
    return update, status


def _sizes(cloud: Cloud, shift: Blocks, radius: Array) -> tuple[Array, Array, Array]:
    """Whether the dtype resolves the radius, whether that is above the tolerance, and whether the shift overflows."""
    goal, info = cloud.view.goal, jnp.finfo(radius.dtype)
    precision = jnp.asarray(goal.precision).astype(radius.dtype)
    unit = goal.unit_at(cloud.position)

    def flags(position: Array, sigma: Array, shift: Array) -> tuple[Array, Array, Array]:
        size, moved = jnp.abs(position), position + shift
        if position.ndim > 1 and sigma.ndim == 0:
            # The least entry decides, and a sum is finite only if every term is. Flags reduce far more slowly.
            size, moved = jnp.min(size), jnp.sum(moved * 2.0**-40)
        is_resolved = sigma * radius > float(info.eps) / 4 * size + float(info.tiny)
        is_wide = sigma * radius > precision * jnp.maximum(size, unit)
        return is_resolved, is_wide, ~jnp.isfinite(moved)

    by_block = map(flags, *map(jax.tree.leaves, (cloud.position, cloud.view.sigma, shift)))
    is_resolved, is_wide, overflows = blocks.maxima(*zip(*by_block, strict=True))
    return is_resolved, is_wide | (radius >= jnp.asarray(goal.tol).astype(radius.dtype)), overflows


def _folded_back(cloud: Cloud, shift: Blocks) -> Blocks:
    """The update of the iterate for a shift of its position."""
    if cloud.folds is None:
        return shift
    return jax.tree.map(
        lambda x, at, by, fold: fold.update(x, at, by), cloud.view.x, cloud.position, shift, cloud.folds
    )


def _with_better_probe(cloud: Cloud, merits: Array, update: Array) -> Array:
    index = jax.lax.argmin(jnp.where(jnp.isnan(merits), jnp.inf, merits), 0, jnp.int32)
    jumps = cloud.view.space.is_whole & (index >= cloud.stencil.num_evals)
    return jnp.where(jumps, cloud.points(index[None])[0] - cloud.view.x, update)
