"""How the samples of one step are divided into chunks and over devices."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, PartitionSpec

from jfddfd._space import blocks

AXIS = "jfddfd"
# The numbers in the largest array of all that is evaluated at once: 256 MB in float32 where the device does not
# tell its memory, or else this share of its bytes.
_USUAL_NUMBERS, _NUMBERS_PER_BYTE = 2**26, 1 / 64


def most_numbers() -> int:
    limit = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")
    return _USUAL_NUMBERS if limit is None else int(limit * _NUMBERS_PER_BYTE)


def line_of(mesh: Any) -> Mesh | None:
    """The devices of a mesh or a sequence, as a mesh with one axis."""
    if mesh is None:
        return None
    devices = np.ravel(mesh.devices if isinstance(mesh, Mesh) else np.array(mesh, dtype=object))
    if not devices.size or not all(isinstance(device, jax.Device) for device in devices):
        raise TypeError(f"`mesh` must be a jax.sharding.Mesh or a list such as jax.devices(), got {mesh!r}.")
    return Mesh(devices, (AXIS,), axis_types=(jax.sharding.AxisType.Auto,))


def on_each_device(function: Callable[..., Any], mesh: Mesh, gather: PartitionSpec) -> Callable[..., Any]:
    """Run `function` on each device's slice of its arguments' first axis."""
    # Jitted, so that arrays which the function closes over are replicated in eager code too.
    return jax.jit(jax.shard_map(function, mesh=mesh, in_specs=PartitionSpec(AXIS), out_specs=gather, check_vma=False))


@dataclasses.dataclass(frozen=True)
class Chunks:
    """At most `batch_size` rows at a time on each device of `mesh`."""

    batch_size: int | None = None
    mesh: Mesh | None = None

    def fitting(self, count: int, numbers_each: int) -> "Chunks":
        """With a batch size that the memory allows, unless the user has set one."""
        affordable = max(1, most_numbers() // numbers_each)
        return self if self.batch_size or count <= affordable else Chunks(affordable, self.mesh)

    def is_whole(self, count: int) -> bool:
        return self.mesh is None and (self.batch_size is None or self.batch_size >= count)

    def padded(self, count: int) -> int:
        """The rows that are really computed: every device takes an equal number."""
        return count if self.mesh is None else count + -count % self.mesh.size

    def map(self, function: Callable[[Array], Array], count: int) -> Array:
        """Concatenate `function(indices)` over chunks of range(count)."""
        if self.mesh is None:
            return self._map_here(function, self._indices(count))

        def gathered(indices: Array) -> Array:
            return jax.lax.all_gather(self._map_here(function, indices), AXIS, tiled=True)

        return on_each_device(gathered, self.mesh, PartitionSpec())(self._indices(count))[:count]

    def weighted_sum(self, function: Callable[[Array, Array], Any], weights: Array) -> Any:
        """Sum `function(indices, weights[indices])` over chunks; it is linear in the weights."""
        count = len(weights)
        if self.mesh is None:
            return self._sum_here(function, self._indices(count), weights)

        def reduced(indices: Array) -> Any:
            # Each device slices its own weights. Passed in sharded, all that leads to them would be sharded too.
            share = jax.lax.dynamic_slice_in_dim(weights, jax.lax.axis_index(AXIS) * len(indices), len(indices))
            return jax.lax.psum(self._sum_here(function, indices, share), AXIS)

        weights = jnp.pad(weights, (0, self.padded(count) - count))
        return on_each_device(reduced, self.mesh, PartitionSpec())(self._indices(count))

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
            start = jax.tree.map(jnp.zeros_like, jax.eval_shape(part, chunks[0], shares[0]))
        return jax.lax.scan(lambda total, chunk: (blocks.add(total, part(*chunk)), None), start, (chunks, shares))[0]
