"""Either way along each direction, the search for a step that makes the value rise by a clear, small amount.

A step that is too short shows only rounding, and one that is too long no longer shows the slope. Only the values can
tell which is which, so the search depends on no unit.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

# A step is accepted if its rise lies between the least that is clear and this many times as much.
_WINDOW = 100.0
# A side that stays level is given up after this many steps, the first `_CAUTIOUS_TRIES` of which cannot overshoot.
_TRIES, _CAUTIOUS_TRIES = 12, 3
# A step that fails, or that leaves the allowed region, is shortened at most this many times.
_RETREATS = 2
# A plateau stays level for this many times as far as the run has come.
_BEYOND = 10.0


class Rises(NamedTuple):
    """What counts as a change of the value, the least rise that is clear, and the most that is still local."""

    noticeable: Array
    least: Array
    most: Array

    @classmethod
    def at(cls, value: Array, scale: Array, noticeable: Array, eps: float) -> "Rises":
        """Near a value of 0, another `scale` of the values keeps the steps from shrinking into rounding."""
        return cls(noticeable, eps**0.5 * jnp.abs(value), _WINDOW * eps**0.5 * jnp.maximum(jnp.abs(value), scale))

    @property
    def aim(self) -> Array:
        return _WINDOW**0.5 * self.least


class Sides(NamedTuple):
    """Each field has the forward sides of all directions, and then the backward ones.

    Attributes:
        lengths: Those of the latest steps, or of the next.
        shortest: The least that they may be.
        landmarks: A length that a growing step does not pass over: back to the start, and well beyond the answer.
        rises: The value's at the latest steps. It is the largest number where the objective has failed.
        tries: The number of steps so far.
        has_grown: Whether any was too short.
        is_blocked: Whether the latest left the allowed region, or failed.
        hurts: Whether any up to the landmark was worse than the answer.
    """

    lengths: Array
    shortest: Array
    landmarks: Array
    rises: Array
    tries: Array
    has_grown: Array
    is_blocked: Array
    hurts: Array

    @classmethod
    def begin(cls, lengths: Array, shortest: Array, travel: Array) -> "Sides":
        """From one of each for each direction."""
        lengths, shortest = jnp.tile(jnp.maximum(lengths, shortest), 2), jnp.tile(shortest, 2)
        onward = jnp.concatenate([travel, -travel])
        landmarks = jnp.where(onward > 0, _BEYOND * onward, -onward)
        zeros, none = jnp.zeros_like(lengths), jnp.zeros(lengths.shape, bool)
        return cls(lengths, shortest, landmarks, zeros, tries=zeros, has_grown=none, is_blocked=none, hurts=none)

    @property
    def signed(self) -> Array:
        forward, backward = jnp.split(self.lengths, 2)
        return jnp.concatenate([forward, -backward])

    @property
    def steepest_wall(self) -> Array:
        """The most by which the value rises both ways along one direction."""
        return jnp.max(jnp.minimum(*jnp.split(self.rises, 2)))

    @property
    def has_failed(self) -> Array:
        return jnp.max(self.rises) == jnp.finfo(self.rises.dtype).max

    @property
    def shows_plateau(self) -> Array:
        """Whether along some direction going back hurts, and going on does not."""
        opposite_hurts = jnp.roll(self.hurts, len(self.hurts) // 2)
        is_onward = self.landmarks > jnp.roll(self.landmarks, len(self.hurts) // 2)
        return jnp.any(is_onward & ~self.hurts & opposite_hurts)


def stepped(
    old: Sides, rises: Array, is_blocked: Array, has_moved: Array, wanted: Rises, eps: float
) -> tuple[Sides, Array]:
    """After a step on every side. Also returns which sides need another."""
    is_blocked |= ~jnp.isfinite(rises)
    tries = old.tries + 1
    is_falling = rises < jnp.minimum(old.rises, 0) - wanted.noticeable
    is_short = ~is_blocked & (rises <= wanted.least) & (is_falling | (tries < _TRIES))
    is_long = jnp.where(is_blocked, has_moved & (tries <= _RETREATS), rises > wanted.most)
    is_long &= ~old.has_grown & (old.lengths > old.shortest) & (tries < _TRIES)

    # On a parabola, this factor takes a rise from the rounding to the least that is clear.
    cautious = eps ** (-1 / 4)
    most = jnp.where(tries <= _CAUTIOUS_TRIES, cautious, cautious**2).astype(rises.dtype)
    positive = jnp.where((rises > 0) & ~is_blocked, rises, 1)
    growth = jnp.where(rises > 0, jnp.clip(jnp.sqrt(wanted.aim / positive), 2, most), most)
    longer = jnp.minimum(growth * old.lengths, float(jnp.finfo(rises.dtype).max))
    longer = jnp.where(old.lengths < old.landmarks, jnp.minimum(longer, old.landmarks), longer)
    shrinkage = jnp.where(is_blocked, 1 / cautious, jnp.sqrt(wanted.most / _WINDOW**0.5 / positive))
    shorter = jnp.maximum(jnp.maximum(shrinkage, eps**0.5) * old.lengths, old.shortest)

    new = old._replace(
        lengths=jnp.where(is_short, longer, jnp.where(is_long, shorter, old.lengths)),
        rises=jnp.nan_to_num(rises),
        tries=tries,
        has_grown=old.has_grown | is_short,
        is_blocked=is_blocked,
        hurts=old.hurts | ((is_blocked | (rises > wanted.noticeable)) & (old.lengths <= old.landmarks)),
    )
    return new, (is_short & (longer > old.lengths)) | is_long
