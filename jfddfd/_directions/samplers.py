"""The directions z_i of one step. Restarts share nothing that depends on the key, so they are independent."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfddfd._directions import basis, random
from jfddfd._directions.chunks import Chunks
from jfddfd._directions.halton import halton
from jfddfd._directions.low_rank.draws import Factors, all_formed, is_factors, numbers_unpacked, suits
from jfddfd._directions.random import Stream, Use
from jfddfd._space import blocks
from jfddfd._space.blocks import Blocks
from jfddfd._space.layout import MOST_JOINED, Layout, Slot

SAMPLERS = ("mirrored", "gaussian", "halton", "random_halton", "low_rank")
MIRRORED = ("mirrored", "low_rank")

# Random rows that are few for their dimension, or very long, are nearly orthogonal already, and are only
# brought to equal length. They then depend on no other row, so they can be drawn a chunk at a time.
_MOST_DIMS_PER_ROW, _MOST_ORTHOGONAL_DIM = 16, 2048
# From this dimension on an orthogonal basis depends on the step alone, so that all restarts meet it in one matrix
# product. Each flips its columns with its own signs; below, there are too few patterns of signs for that.
_LEAST_COMMON_DIM = 32
# Orthogonal rows have a fixed length, and a mirrored pair ignores signs, so along one coordinate all restarts
# would look alike. Each step's length therefore varies by this share.
_LENGTH_JITTER = 0.1
# More rows than this would begin to repeat each other as windows of one cycle.
_MOST_WINDOWS = 256
# Stored rows are picked by up to this many slices.
_MOST_RUNS = 4

Rows = Callable[[Any], Blocks]


class Stencil(NamedTuple):
    """What a solver samples in one step.

    Attributes:
        sampler: One of `SAMPLERS`.
        num_directions: How many rows z_i there are.
        mirrored: Evaluate at -z_i too.
        center: Evaluate at the iterate too.
        orthogonal: Rows have one length, near sqrt(d), and each run of d rows is orthogonal, or nearly so.
        rank: That of a matrix's part of each row, for the sampler "low_rank".
        visits: Some point of each step must be exactly the iterate. Without a center, one more is.
    """

    sampler: str
    num_directions: int
    mirrored: bool
    center: bool
    orthogonal: bool = False
    rank: int = 1
    visits: bool = False

    def factors(self, slot: Slot) -> bool:
        """Whether this leaf's directions are low-rank, if it is a block of its own."""
        return self.sampler == "low_rank" and suits(slot, self.rank)

    def has_factors(self, layout: Layout) -> bool:
        return any(self.factors(slot) for slot in layout.slots if slot.index in layout.apart)

    @property
    def num_evals(self) -> int:
        """In order: at every +z_i, at every -z_i, and at the center."""
        return self.num_directions * (1 + self.mirrored) + self.center


@dataclasses.dataclass(frozen=True)
class Directions:
    """Directions that need never be in memory all at once: z_i is `factors * plain(i)`.

    Attributes:
        count: How many there are.
        unformed: From indices, blocks with a leading axis for them. The low-rank ones are `Factors`.
        factors: A number or, for a single vector, one for each coordinate. They are kept apart so that they
            can be multiplied into something smaller than the rows.
        chunks: How many rows may be formed at a time.
    """

    count: int
    unformed: Rows
    factors: Any
    chunks: Chunks

    @property
    def every(self) -> Any:
        return np.arange(self.count, dtype=np.int32)

    def plain(self, indices: Any) -> Blocks:
        return all_formed(self.unformed(indices))

    def rows(self, indices: Any) -> Blocks:
        return jax.tree.map(self._scaled, self.plain(indices))

    def combine(self, weights: Array, *, squared: bool = False) -> Blocks:
        """The sum of weight times row, or times the plain row's squared entries."""

        def part(indices: Array, share: Array) -> Blocks:
            rows = jax.tree.map(jnp.square, self.plain(indices)) if squared else self.unformed(indices)
            return jax.tree.map(functools.partial(_weighted_sum, share), rows, is_leaf=is_factors)

        total = self.chunks.weighted_sum(part, weights)
        return total if squared else jax.tree.map(self._scaled, total)

    def through(self, linear: Array, indices: Any) -> Array:
        """`rows(indices) @ linear`, for a single vector."""
        return jnp.matmul(self.plain(indices), self._scaled(linear.T).T, precision="highest")

    def outer(self, others: Array) -> Array:
        """The sum of the outer products of each row with its row of `others`, for a single vector."""
        return self._scaled(jnp.matmul(self.plain(self.every).T, others, precision="highest").T).T

    def _scaled(self, rows: Array) -> Array:
        return rows * jnp.broadcast_to(jnp.asarray(self.factors, rows.dtype), rows.shape)


def _weighted_sum(weights: Array, rows: Any) -> Array:
    return rows.weighted_sum(weights) if is_factors(rows) else jnp.tensordot(weights, rows, 1, precision="highest")


def draw(stencil: Stencil, stream: Stream, layout: Layout, chunks: Chunks) -> Directions:
    dim, count, dtype = layout.size, stencil.num_directions, layout.dtype
    coupled = stencil.orthogonal and not layout.apart and dim <= min(_MOST_DIMS_PER_ROW * count, _MOST_ORTHOGONAL_DIM)
    factors: Any
    seed, factors = stream.seed(Use.ROWS), 1.0
    if stencil.sampler in ("halton", "random_halton"):
        plain = _halton_rows(stencil, stream, layout)
    elif stencil.has_factors(layout):
        plain = _low_rank_rows(stencil, seed, layout)
        chunks = chunks.fitting(count, numbers_unpacked(jax.eval_shape(plain, np.zeros(1, np.int32))))
    elif not coupled and not layout.apart and dim <= MOST_JOINED and count <= _MOST_WINDOWS:
        plain, factors = _window_rows(seed, count, layout)
    else:
        plain = _normal_rows(seed, layout)

    if coupled and stencil.sampler != "halton":
        factors = random.signs(stream.seed(Use.SIGNS), dim, dtype)
    if stencil.orthogonal and stencil.sampler != "halton":
        # A division, which XLA stores. It would hash again for every entry that a product is used for.
        factors /= 1 + _LENGTH_JITTER * (random.uniform(stream.seed(Use.LENGTH)).astype(dtype) - 0.5)
    if coupled and dim >= _LEAST_COMMON_DIM and "halton" not in stencil.sampler:
        return Directions(count, stored(basis.rolled(stream.step, count, dim, dtype)), factors, chunks)
    if coupled:
        return Directions(count, stored(_orthogonal(plain, count, dim)), factors, chunks)
    if stencil.orthogonal and not stencil.has_factors(layout):
        plain = _of_equal_length(plain, dim)
    if chunks.is_whole(stencil.num_evals):
        plain = stored(plain(np.arange(count, dtype=np.int32)))
    return Directions(count, plain, factors, chunks)


def stored(rows: Blocks) -> Rows:
    def pick(matrix: Array, indices: Any) -> Array:
        if isinstance(indices, np.ndarray):
            # Indices known now come in runs, and a few slices are cheaper than a gather.
            runs = np.split(indices, np.flatnonzero(np.diff(indices) != 1) + 1)
            if len(runs) <= _MOST_RUNS:
                return jnp.concatenate([matrix[run[0] : run[-1] + 1] for run in runs])
        return jnp.asarray(matrix).at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)

    return lambda indices: jax.tree.map(lambda matrix: pick(matrix, indices), rows)


def _normal_rows(seed: random.Seed, layout: Layout) -> Rows:
    def rows(indices: Any) -> Blocks:
        number = itertools.count()
        return jax.tree.map(
            lambda like: random.normal(random.fold(seed, next(number), indices), like.shape, like.dtype),
            layout.shapes(),
        )

    return rows


def _window_rows(seed: random.Seed, count: int, layout: Layout) -> tuple[Rows, Array]:
    """The rows, and signs from one more window, without which neighbouring coordinates would be slightly correlated."""
    starts = stored(random.places(random.fold(seed, np.arange(count + 1, dtype=np.uint32))))

    def rows(indices: Any) -> Array:
        return random.windows(starts(indices), layout.size, layout.dtype)

    return rows, jnp.sign(rows(np.array([count], np.int32))[0])


def _low_rank_rows(stencil: Stencil, seed: random.Seed, layout: Layout) -> Rows:
    def block(indices: Any, group: list[Slot]) -> Any:
        own = random.fold(seed, group[0].index, indices)
        if not layout.is_apart(group):
            return random.normal(own, (sum(slot.size for slot in group),), layout.dtype)
        if stencil.factors(group[0]):
            return Factors.drawn(own, group[0].shape, stencil.rank, layout.dtype)
        return random.normal(own, group[0].part_shape, layout.dtype)

    return lambda indices: layout.each(functools.partial(block, indices))


def _halton_rows(stencil: Stencil, stream: Stream, layout: Layout) -> Rows:
    first = stream.step.astype(jnp.uint32) * stencil.num_directions + 1
    edge = float(jnp.finfo(layout.dtype).eps)

    def rows(indices: Any) -> Blocks:
        points = halton(first + indices.astype(jnp.uint32), layout.size, layout.dtype)
        if stencil.sampler == "random_halton":
            # One shift for the whole run keeps the sequence evenly spread and makes each point uniform.
            shift = random.uniform(stream.seed(Use.SHIFT, step=0), layout.size)
            points = (points + shift.astype(layout.dtype)[None]) % 1
        return layout.convert(math.sqrt(2) * jax.lax.erf_inv(2 * jnp.clip(points, edge, 1 - edge) - 1), layout.joined())

    return rows


def _orthogonal(plain: Rows, count: int, dim: int) -> Array:
    num_bases = -(-count // dim)
    sources = plain(np.arange(num_bases * basis.NUM_SOURCES, dtype=np.int32))
    if num_bases == 1:
        return basis.scrambled(sources, count)
    bases = jax.vmap(lambda each: basis.scrambled(each, dim))(sources.reshape(num_bases, -1, dim))
    return bases.reshape(-1, dim)[:count]


def _of_equal_length(plain: Rows, dim: int) -> Rows:
    def normalized(row: Blocks) -> Blocks:
        (square,) = blocks.sums(blocks.times(row, row))
        return blocks.scale(jnp.sqrt(float(dim) / jnp.where(square > 0, square, 1)), row)

    return lambda indices: jax.vmap(normalized)(plain(indices))
