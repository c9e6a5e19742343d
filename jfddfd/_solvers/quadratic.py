"""The small quadratic programs that linearized constraints define, solved through their multipliers."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

# Only the constraints nearest to being violated enter a program: this many, or two for each direction.
_MOST_CONSTRAINTS = 64


class Planes(NamedTuple):
    """Constraints as planes, the most violated first.

    Attributes:
        indices: Which constraints they are.
        steepness: The length of each one's gradient.
        normals: That gradient's direction, as a column.
        gaps: How far the iterate lies beyond each plane. One that has no slope is infinitely far away.
    """

    indices: Array
    steepness: Array
    normals: Array
    gaps: Array


def nearest(levels: Array, slopes: Array) -> Planes:
    """From the constraints' values, and a column of slopes for each."""
    largest = jnp.max(jnp.abs(slopes), axis=0)
    steepness = largest * jnp.linalg.norm(slopes / or_one(largest)[None], axis=0)
    unit = or_one(steepness)
    distance = jnp.where(steepness > 0, levels / unit, -jnp.inf)
    gaps, near = jax.lax.top_k(distance, min(len(distance), max(_MOST_CONSTRAINTS, 2 * len(slopes))))
    return Planes(near, unit[near], (slopes / unit[None])[:, near], gaps)


def dot(matrix: Array, other: Array) -> Array:
    return jnp.matmul(matrix, other, precision="highest")


def or_one(scale: Array) -> Array:
    return jnp.where(scale > 0, scale, 1)


def solve_on(chosen: Array, gram: Array, target: Array) -> Array:
    """`gram @ x = target` in the chosen rows, with x = 0 elsewhere. A little damping serves parallel constraints."""
    damping = jnp.where(chosen, 16 * len(target) * float(jnp.finfo(gram.dtype).eps), 1).astype(gram.dtype)
    matrix = jnp.where(chosen[:, None] & chosen[None], gram, 0) + jnp.diag(damping)
    return jnp.linalg.solve(matrix, jnp.where(chosen, target, 0))


def nonnegative(gram: Array, target: Array) -> Array:
    """The x >= 0 that minimizes x @ gram @ x / 2 - target @ x, by Lawson and Hanson's active sets."""

    def improve(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, free, left = carry
        goal = solve_on(free, gram, target)
        shares = jnp.where(free & (goal <= 0), x / or_one(x - goal), jnp.inf)
        blocked, share = jnp.any(free & (goal <= 0)), jnp.minimum(jnp.min(shares), 1)
        x = jnp.where(shares == share, 0, x + share * (goal - x))
        wish = jnp.where(free, 0, target - dot(gram, x))
        freed = (wish > 0) & (jnp.arange(len(x), dtype=jnp.int32) == jax.lax.argmax(wish, 0, jnp.int32))
        return x, jnp.where(blocked, free & (x > 0), free | freed), jnp.where(blocked | jnp.any(freed), left - 1, 0)

    start = jnp.zeros_like(target), jnp.zeros_like(target, bool), jnp.int32(3 * len(target) + 1)
    return jax.lax.while_loop(lambda carry: carry[2] > 0, improve, start)[0]
