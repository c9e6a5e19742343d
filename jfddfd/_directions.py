"""The directions z_i of one step."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfddfd import _random
from jfddfd._halton import halton
from jfddfd._random import Seed
from jfddfd._split import Split

SAMPLERS = ("mirrored", "gaussian", "halton", "random_halton")

# From this dimension on, restarts share one Gaussian block a step and each flips the signs of its
# columns, which removes nearly all the cost of drawing. Below it there are too few sign patterns
# to keep restarts independent, and drawing is cheap anyway.
_LEAST_SHARED_DIM = 32
# Random rows that are few for their dimension, or very long, are nearly orthogonal already, and are only
# brought to equal length. They then depend on no other row, so they can be drawn a chunk at a time.
_MOST_DIMS_PER_ROW, _MOST_ORTHOGONAL_DIM = 16, 2048

# Labels that keep the uses of one key apart.
_BLOCK, _SIGNS, _SHIFT, _OBJECTIVE, _METHOD = range(5)

Rows = Callable[[Any], Array]


class Plan(NamedTuple):
    """What a method samples in one step.

    Attributes:
        sampler: One of `SAMPLERS`.
        num_directions: How many rows z_i there are.
        mirrored: Evaluate at -z_i too.
        center: Evaluate at the iterate too.
        orthogonal: Rows have length sqrt(d), and each run of d rows is orthogonal, or nearly so.
    """

    sampler: str
    num_directions: int
    mirrored: bool
    center: bool
    orthogonal: bool = False

    @property
    def num_evals(self) -> int:
        """In order: at every +z_i, at every -z_i, and at the center."""
        return self.num_directions * (1 + self.mirrored) + self.center


class Randomness(NamedTuple):
    """Where a step is in its random stream. Restarts differ in `stream` alone."""

    key: Array
    stream: Array
    step: Array

    def seed(self, *words: Any) -> Seed:
        return _random.fold(Seed(self.key[0], self.key[1]), *words)

    def objective_key(self) -> Array:
        return _random.to_key(self.seed(_OBJECTIVE, self.step, self.stream))

    def method_seed(self) -> Seed:
        return self.seed(_METHOD, self.step, self.stream)


@dataclasses.dataclass(frozen=True)
class Directions:
    """A matrix of directions that need never be in memory whole: row i is `signs * block(i)`."""

    count: int
    block: Rows
    signs: Array | None
    split: Split

    def rows(self, indices: Any) -> Array:
        return self._flip(self.block(indices))

    def through(self, linear: Array, indices: Any) -> Array:
        """`rows(indices) @ linear`. The signs go to `linear`, so restarts share one product with the block."""
        return jnp.matmul(self.block(indices), self._flip(linear.T).T, precision="highest")

    def outer(self, others: Array) -> Array:
        """The sum of the outer products of each row with its row of `others`; for small dimensions only."""
        return self._flip(jnp.matmul(self.block(self.every).T, others, precision="highest").T).T

    @property
    def every(self) -> Any:
        return np.arange(self.count, dtype=np.int32)

    def combine(self, weights: Array, *, squared: bool = False) -> Array:
        """`weights @ rows`, or with every entry of the rows squared; `weights` is (..., count)."""

        def part(indices: Array, share: Array) -> Array:
            rows = self.block(indices)
            return jnp.matmul(share, rows**2 if squared else rows, precision="highest")

        total = self.split.weighted_sum(part, weights)
        return total if squared else self._flip(total)

    def _flip(self, rows: Array) -> Array:
        return rows if self.signs is None else rows * jnp.broadcast_to(self.signs, rows.shape)


def draw(plan: Plan, randomness: Randomness, dim: int, dtype: Any, split: Split) -> Directions:
    signs = None
    if plan.sampler in ("halton", "random_halton"):
        block = _halton_rows(plan, randomness, dim, dtype)
    elif dim < _LEAST_SHARED_DIM:
        block = _gaussian_rows(randomness.seed(_BLOCK, randomness.step, randomness.stream), dim, dtype)
    else:
        shared = randomness.seed(_BLOCK, randomness.step)
        block = _gaussian_rows(shared, dim, dtype)
        signs = _random.signs(randomness.seed(_SIGNS, randomness.step, randomness.stream), dim, dtype)
        if plan.orthogonal and plan.num_directions == dim:
            return Directions(dim, stored(_scrambled_basis(_random.signs(shared, dim, dtype))), signs, split)

    coupled = plan.orthogonal and dim <= min(_MOST_DIMS_PER_ROW * plan.num_directions, _MOST_ORTHOGONAL_DIM)
    if plan.orthogonal and not coupled:
        block = _of_equal_length(block)
    if coupled or split.is_whole(plan.num_evals):
        matrix = block(jnp.arange(plan.num_directions, dtype=jnp.int32))
        block = stored(_orthogonalize(matrix) if coupled else matrix)
    return Directions(plan.num_directions, block, signs, split)


def stored(matrix: Array) -> Rows:
    def rows(indices: Any) -> Array:
        if isinstance(indices, np.ndarray):
            # Indices known now come in runs, and slices are cheaper than a gather.
            runs = np.split(indices, np.flatnonzero(np.diff(indices) != 1) + 1)
            return jnp.concatenate([matrix[run[0] : run[-1] + 1] for run in runs])
        return matrix.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)

    return rows


def _gaussian_rows(seed: Seed, dim: int, dtype: Any) -> Rows:
    return lambda indices: _random.normal(_random.fold(seed, indices), dim, dtype)


def _halton_rows(plan: Plan, randomness: Randomness, dim: int, dtype: Any) -> Rows:
    first = randomness.step.astype(jnp.uint32) * plan.num_directions + 1
    edge = float(jnp.finfo(dtype).eps)

    def rows(indices: Array) -> Array:
        points = halton(first + indices.astype(jnp.uint32), dim, dtype)
        if plan.sampler == "random_halton":
            # One shift for the whole run keeps the sequence evenly spread and makes each point uniform.
            shift = _random.uniform(randomness.seed(_SHIFT, randomness.stream), dim)
            points = (points + shift.astype(dtype)[None]) % 1
        return math.sqrt(2) * jax.lax.erf_inv(2 * jnp.clip(points, edge, 1 - edge) - 1)

    return rows


def _unit(vectors: Array) -> Array:
    length = jnp.sqrt(jnp.sum(vectors**2, axis=-1, keepdims=True))
    return vectors / jnp.where(length > 0, length, 1)


def _of_equal_length(block: Rows) -> Rows:
    def rows(indices: Array) -> Array:
        unit = _unit(block(indices))
        return unit * math.sqrt(unit.shape[1])

    return rows


def _scrambled_basis(signs: Array) -> Array:
    """d orthogonal rows: two cosine transforms with d signs between them. QR takes several times as long.

    They are of types II and IV. Two of one type would make each row favour its own coordinate.
    """
    dim = len(signs)
    middles = np.arange(dim) + 0.5

    def cosines(frequencies: np.ndarray) -> np.ndarray:
        waves = np.cos(np.pi / dim * np.outer(frequencies, middles))
        return (waves / np.linalg.norm(waves, axis=1, keepdims=True)).astype(signs.dtype)

    return jnp.matmul(math.sqrt(dim) * cosines(np.arange(dim)) * signs[None], cosines(middles), precision="highest")


def _gram_schmidt(matrix: Array) -> Array:
    """Plain array operations, which `vmap` vectorizes; a batch of QR factorizations runs one at a time."""

    def remove(rest: Array, index: Array) -> tuple[Array, Array]:
        unit = _unit(jax.lax.dynamic_index_in_dim(rest, index, allow_negative_indices=False))
        return rest - jnp.sum(rest * unit, axis=1, keepdims=True) * unit, unit[0]

    return jax.lax.scan(remove, matrix, jnp.arange(len(matrix), dtype=jnp.int32))[1]


@jax.jit
def _orthogonalize(matrix: Array) -> Array:
    count, dim = matrix.shape
    orthonormal = _gram_schmidt if dim < _LEAST_SHARED_DIM else lambda rows: jnp.linalg.qr(rows.T)[0].T
    if count <= dim:
        return orthonormal(matrix) * math.sqrt(dim)
    blocks = jnp.pad(matrix, ((0, -count % dim), (0, 0))).reshape(-1, dim, dim)
    return jax.vmap(orthonormal)(blocks).reshape(-1, dim)[:count] * math.sqrt(dim)
