"""How the samples of one step are divided into chunks and over devices."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jfddfd import _meshes
from jfddfd._space import blocks

# The numbers in the largest array of all that is evaluated at once: 256 MB in float32 where the device does not
# tell its memory, or else this share of its bytes.
_USUAL_NUMBERS, _NUMBERS_PER_BYTE = 2**26, 1 / 64


def most_numbers(device: Any) -> int:
    limit = (device.memory_stats() or {}).get("bytes_limit")
    return _USUAL_NUMBERS if limit is None else int(limit * _NUMBERS_PER_BYTE)


@dataclasses.dataclass(frozen=True)
class Chunks:
    """At most `batch_size` rows at a time on each device of `mesh`. The memory of `device` sets any other limit."""

    batch_size: int | None = None
    mesh: Mesh | None = None
    device: Any = None

    def fitting(self, count: int, numbers_each: int) -> "Chunks":
        """With a batch size that the memory allows, unless the user has set one."""
        affordable = max(1, most_numbers(self.device or _meshes.home(mesh=self.mesh)) // numbers_each)
        return self if self.batch_size or count <= affordable else dataclasses.replace(self, batch_size=affordable)

    def is_whole(self, count: int) -> bool:
        return self.mesh is None and (self.batch_size is None or self.batch_size >= count)

    def padded(self, count: int) -> int:
        """The rows that are really computed: every device takes an equal number."""
        return count + -count % _meshes.own_size(self.mesh)

    def map(self, function: Callable[[Array], Array], count: int) -> Array:
        """Concatenate `function(indices)` over chunks of range(count)."""
        here = functools.partial(self._map_here, function)
        if self.mesh is None:
            return here(self._indices(count))
        gather = functools.partial(jax.lax.all_gather, tiled=True)
        return _meshes.on_each_device(here, self.mesh, self._indices(count), join=gather)[:count]

    def weighted_sum(self, function: Callable[[Array, Array], Any], weights: Array) -> Any:
        """Sum `function(indices, weights[indices])` over chunks; it is linear in the weights."""
        count = len(weights)
        if self.mesh is None:
            return self._sum_here(function, self._indices(count), weights)

        def here(places: Array) -> Any:
            # Each device picks its own weights. Passed in sharded, all that leads to them would be sharded too.
            indices = jnp.minimum(places, count - 1)
            return self._sum_here(function, indices, jnp.where(places < count, weights[indices], 0))

        return _meshes.on_each_device(here, self.mesh, np.arange(self.padded(count), dtype=np.int32), join=jax.lax.psum)

    def _indices(self, count: int) -> Any:
        return np.minimum(np.arange(self.padded(count), dtype=np.int32), count - 1)

    def _chunks(self, rows: Array) -> tuple[Array, Array]:
        """Whole chunks, and the remainder. Padding instead would evaluate points that nobody counts."""
        size = self.batch_size or len(rows)
        whole = len(rows) - len(rows) % size
        return rows[:whole].reshape(-1, size, *rows.shape[1:]), rows[whole:]

    def _fits(self, rows: Array) -> bool:
        return self.batch_size is None or len(rows) <= self.batch_size

    def _map_here(self, function: Callable[[Array], Array], indices: Array) -> Array:
        if self._fits(indices):
            return function(indices)
        chunks, rest = self._chunks(indices)
        results = jax.lax.collapse(jax.lax.map(function, chunks), 0, 2)
        return jnp.concatenate([results, function(rest)]) if len(rest) else results

    def _sum_here(self, part: Callable[[Array, Array], Any], indices: Array, weights: Array) -> Any:
        if self._fits(indices):
            return part(indices, weights)
        (chunks, rest), (shares, rest_share) = self._chunks(indices), self._chunks(weights)
        if len(rest):
            start = part(rest, rest_share)
        else:
            shapes = jax.eval_shape(part, chunks[0], shares[0])
            start = jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), shapes)
            start = _meshes.varying(start, _meshes.varying_axes((shapes, weights)))
        return jax.lax.scan(lambda total, chunk: (blocks.add(total, part(*chunk)), None), start, (chunks, shares))[0]
