"""The final check of one restart, as a state machine that is asked for points and told their values.

A pass has three stages. It steps either way along each direction, then along each pair of them, and then along two
lines: the Newton step that those give, and the way that the run came. The first pass takes the axes for its
directions. If it finds a valley, the next takes ones that are conjugate under the measured Hessian.
"""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfddfd._run.check import frame as frames
from jfddfd._run.check import model as models
from jfddfd._run.check import sides as stepping
from jfddfd._run.check.frame import Frame
from jfddfd._run.check.sides import Rises, Sides
from jfddfd._solvers import branch
from jfddfd._solvers.quadratic import dot
from jfddfd._solvers.values import Evaluated, better, index_of_best, tolerance
from jfddfd._space import blocks
from jfddfd._space.blocks import Blocks
from jfddfd._space.space import Space

# Each resolves curvatures that are smaller by the square root of the dtype's epsilon.
_PASSES = 3
# The points on the two lines: multiples of the Newton step, and shares of the way. The last is the answer itself.
_NEWTON = (1.0, 4.0, 0.25, 1 / 32)
_WAY = (10.0, 1.0, 0.1, 1e-3, -0.03, 0.0)
_NUM_LINES = len(_NEWTON) + len(_WAY)
# A side seldom takes more steps than this.
_USUAL_TRIES = 3
# The points of one step, which all restarts of a tile hold at once.
_MOST_ROWS = 20


class Stage(enum.IntEnum):
    SIDES = 0
    PAIRS = 1
    LINES = 2
    DONE = 3


class Probing(NamedTuple):
    """The state. Its entries are the sides, then the pairs, and then the points on the lines.

    Attributes:
        frame: See `Frame`.
        value: That at the answer.
        scale: The size of the start's value in the first pass, and later 0.
        lowest: The best point that it has seen, the answer included.
        stage: A `Stage`.
        passes: The number of those that have ended.
        is_pending: Which entries the stage still needs.
        rises: Each entry's latest value, less the answer's.
        basis: The directions as rows of lengths along the axes, or None if they are always the axes.
        sides: See `Sides`.
        model: That of the latest pass.
        axes: The sides of the first pass, once they are measured.
    """

    frame: Frame
    value: Array
    scale: Array
    lowest: Evaluated
    stage: Array
    passes: Array
    is_pending: Array
    rises: Array
    basis: Any
    sides: Sides
    model: models.Model
    axes: Sides

    @property
    def rise_at_answer(self) -> Array:
        return self.rises[-1]


class Probes(NamedTuple):
    """The points of a step, their entries, how many count, and whether a bound has bent each or even undone it."""

    x: Blocks
    entries: Array
    count: Array  # type: ignore[assignment]
    is_bent: Array
    has_moved: Array


def num_rows(dim: int) -> int:
    return int(np.clip(frames.num_axes(dim), _NUM_LINES, _MOST_ROWS))


def usual_evals(dim: int) -> int:
    """A check seldom takes more. Each stage may leave the rows of its last step unused."""
    one_pass = 2 * _USUAL_TRIES * frames.num_axes(dim) + frames.num_pairs(dim) + 3 * num_rows(dim)
    return one_pass * (2 if frames.num_pairs(dim) else 1)


def begin(frame: Frame, answer: Evaluated, scale: Array, is_due: Array, space: Space) -> Probing:
    dim, dtype = space.layout.size, space.layout.dtype
    count, has_pairs = frames.num_axes(dim), frames.num_pairs(dim) > 0
    ones, basis = jnp.ones(count, dtype), jnp.eye(count, dtype=dtype) if has_pairs else None
    sides = Sides.begin(ones, frame.shortest, frame.travel)
    is_pending = _entries(dim, sides=is_due & (sides.shortest > 0))
    return Probing(
        frame=frame,
        value=answer.value,
        scale=scale.astype(dtype),
        lowest=answer,
        stage=jnp.where(jnp.any(is_pending), jnp.int32(Stage.SIDES), jnp.int32(Stage.DONE)),
        passes=jnp.int32(0),
        is_pending=is_pending,
        rises=jnp.zeros(is_pending.shape, dtype),
        basis=basis,
        sides=sides,
        model=models.Model(0 * ones, basis, ones, is_trusted=jnp.asarray(True)),
        axes=sides,
    )


def ask(state: Probing, space: Space, most: Array) -> Probes:
    """The first of the pending entries, but at `most` so many. The other rows hold the answer."""
    rows = num_rows(space.layout.size)
    _, entries = jax.lax.top_k(state.is_pending.astype(jnp.float32), rows)
    count = jnp.minimum(jnp.sum(state.is_pending, dtype=jnp.int32), jnp.minimum(most, rows))
    chosen = jnp.where(np.arange(rows, dtype=np.int32) < count, entries, len(state.is_pending) - 1)

    def one(entry: Array) -> tuple[Blocks, Array, Array]:
        wanted = _point(state, entry, space)
        x = frames.allowed(wanted, space)
        is_bent, has_moved = blocks.maxima(*(jax.tree.map(jnp.not_equal, x, each) for each in (wanted, state.frame.x)))
        return space.layout.rounded(space.snap(x)), is_bent, has_moved

    x, is_bent, has_moved = jax.vmap(one)(chosen)
    return Probes(x, entries, count, is_bent, has_moved)


def tell(state: Probing, probes: Probes, seen: Evaluated, space: Space) -> Probing:
    """`seen` has the probes' values and violations."""
    is_used = np.arange(len(probes.entries), dtype=np.int32) < probes.count
    seen = jax.tree.map(lambda each: jnp.where(is_used, each, jnp.inf), seen)
    best = index_of_best(seen)
    lowest = better(jax.tree.map(lambda each: each[best], seen._replace(x=probes.x)), state.lowest)

    is_told = (np.arange(len(state.rises), dtype=np.int32)[:, None] == probes.entries[None]) & is_used[None]

    def by_entry(each: Array) -> Array:
        return jnp.any(is_told & each[None], axis=1)

    new_rises = jnp.sum(jnp.where(is_told, (seen.value - state.value).astype(state.rises.dtype)[None], 0), axis=1)
    is_new = jnp.any(is_told, axis=1)
    rises = jnp.where(is_new, new_rises, state.rises)
    is_blocked = by_entry(probes.is_bent if seen.violation is None else probes.is_bent | (seen.violation > 0))

    count = len(state.sides.lengths)
    stepped, needs_more = stepping.stepped(
        state.sides, rises[:count], is_blocked[:count], by_entry(probes.has_moved)[:count], _wanted(state), _eps(state)
    )
    state = state._replace(
        lowest=lowest,
        rises=rises,
        sides=jax.tree.map(lambda new, old: jnp.where(is_new[:count], new, old), stepped, state.sides),
        is_pending=jnp.where(is_new, jnp.pad(needs_more, (0, len(rises) - count)), state.is_pending),
    )
    has_ended = ~jnp.any(state.is_pending) & (state.stage != int(Stage.DONE))
    return branch.either(has_ended, lambda: _next_stage(state, space), state)


def _point(state: Probing, entry: Array, space: Space) -> Blocks:
    count = frames.num_axes(space.layout.size)
    first, second, multiple, share = (jnp.asarray(column)[entry] for column in _table(space))
    sides = np.arange(2 * count, dtype=np.int32)
    steps = jnp.where((sides == first) | (sides == second), state.sides.signed, 0)
    lengths = steps[:count] + steps[count:] + jnp.where(multiple == 0, 0, multiple * state.model.newton)
    return state.frame.shifted(lengths if state.basis is None else dot(lengths, state.basis), share, space)


def _table(space: Space) -> list[np.ndarray]:
    """For each entry: its two sides or -1, its multiple of the Newton step, and its share of the way."""
    dim, dtype = space.layout.size, space.layout.dtype
    count = frames.num_axes(dim)
    sides = [(side, -1, 0, 0) for side in range(2 * count)]
    pairs = [(first, second, 0, 0) for first, second in zip(*_pairs(dim), strict=True)]
    lines = [(-1, -1, multiple, 0) for multiple in _NEWTON] + [(-1, -1, 0, share) for share in _WAY]
    first, second, multiple, share = np.transpose([*sides, *pairs, *lines])
    return [first.astype(np.int32), second.astype(np.int32), multiple.astype(dtype), share.astype(dtype)]


def _pairs(dim: int) -> tuple[np.ndarray, ...]:
    return np.triu_indices(dim if frames.num_pairs(dim) else 0, 1)


def _entries(dim: int, sides: Any = False, pairs: Any = False, lines: Any = False) -> Array:
    sizes = 2 * frames.num_axes(dim), frames.num_pairs(dim), _NUM_LINES
    return jnp.concatenate(list(map(jnp.broadcast_to, (sides, pairs, lines), sizes)))


def _eps(state: Probing) -> float:
    return max(float(jnp.finfo(each.dtype).eps) for each in (state.value, state.rises))


def _wanted(state: Probing) -> Rises:
    dtype = state.rises.dtype
    return Rises.at(state.value.astype(dtype), state.scale, tolerance(state.value, dtype).astype(dtype), _eps(state))


def _next_stage(state: Probing, space: Space) -> Probing:
    dim = space.layout.size
    is_smooth: Any = ~space.is_integer if space.integers and frames.num_axes(dim) == dim else np.True_
    is_smooth = is_smooth | (state.passes > 0)
    *_, is_known = models.parabolas(state.sides, is_smooth)
    first, second = _pairs(dim)
    pairs = is_known[first] & is_known[second]
    to_pairs = state._replace(stage=jnp.int32(Stage.PAIRS), is_pending=_entries(dim, pairs=pairs))

    pair_rises = state.rises[len(state.sides.lengths) : -_NUM_LINES]
    model = models.fitted(state.sides, pair_rises, is_smooth, _eps(state))
    is_first = state.passes == 0
    to_lines = state._replace(
        stage=jnp.int32(Stage.LINES),
        is_pending=_entries(dim, lines=(np.arange(_NUM_LINES) < len(_NEWTON)) | is_first),
        model=model._replace(newton=jnp.where(jnp.isfinite(model.newton), model.newton, 0)),
        axes=blocks.where(is_first, state.sides, state.axes),
    )
    needs_pairs = (state.stage == int(Stage.SIDES)) & jnp.any(pairs)
    within_pass = blocks.where(needs_pairs, to_pairs, to_lines)
    return blocks.where(state.stage == int(Stage.LINES), _next_pass(state, dim), within_pass)


def _next_pass(state: Probing, dim: int) -> Probing:
    done = state._replace(stage=jnp.int32(Stage.DONE), passes=state.passes + 1)
    if state.basis is None:
        return done
    state = done._replace(scale=jnp.zeros_like(state.scale))
    basis = dot(state.model.directions, state.basis)
    # A step is resolved if it is so along any one axis.
    is_axis = state.frame.shortest > 0
    reach = jnp.max(jnp.abs(basis) / jnp.where(is_axis, state.frame.shortest, jnp.inf)[None], axis=1)
    is_direction = (reach > 0) & jnp.isfinite(reach)
    shortest = jnp.where(is_direction, 1 / jnp.where(is_direction, reach, 1), 0)
    lengths = jnp.where(is_direction, jnp.sqrt(2 * _wanted(state).aim / state.model.curvatures), 0)
    again = state._replace(
        stage=jnp.int32(Stage.SIDES),
        is_pending=_entries(dim, sides=jnp.tile(is_direction, 2)),
        basis=jnp.where(is_direction[:, None], basis, 0),
        sides=Sides.begin(lengths, shortest, travel=jnp.zeros_like(lengths)),
    )
    is_over = state.model.is_trusted | (state.passes >= _PASSES) | ~jnp.any(is_direction)
    return blocks.where(is_over, done, again)
