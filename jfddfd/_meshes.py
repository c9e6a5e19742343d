"""Working within the user's mesh: with automatic axes, with explicit ones, and inside `jax.shard_map`."""

import contextlib
import operator
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from jfddfd import _checks, _jaxprs
from jfddfd._compile import is_concrete

SAMPLES = "samples"


def read(mesh: Any) -> Mesh | None:
    """A mesh or a sequence of devices, as a mesh with automatic axes."""
    if mesh is None:
        return None
    if isinstance(mesh, Mesh):
        return _automatic(mesh)
    devices = np.ravel(np.array(mesh, dtype=object))
    if not devices.size or not all(isinstance(device, jax.Device) for device in devices):
        raise TypeError(f"`mesh` must be a jax.sharding.Mesh or a list such as jax.devices(), got {mesh!r}.")
    return Mesh(devices, (SAMPLES,), axis_types=(AxisType.Auto,))


def home(data: Any = (), mesh: Mesh | None = None) -> Any:
    """A device that runs a program with this data: one of the mesh, one that the data is bound to, or the default."""
    if mesh is not None:
        return mesh.local_devices[0]
    bound = (leaf for leaf in _arrays(data) if not _checks.is_traced(leaf) and leaf.committed)
    if (leaf := next(bound, None)) is not None:
        return min(leaf.sharding.addressable_devices, key=operator.attrgetter("id"))
    default = jax.config.jax_default_device  # type: ignore[attr-defined]
    return default if isinstance(default, jax.Device) else jax.local_devices(backend=default)[0]


def own_axes(mesh: Mesh) -> tuple[Any, ...]:
    """Those over which we spread: all, unless one is named "samples" and the others are the model's and the batch's."""
    return (SAMPLES,) if SAMPLES in mesh.axis_names else tuple(mesh.axis_names)


def own_size(mesh: Mesh | None) -> int:
    return 1 if mesh is None else int(np.prod([mesh.shape[axis] for axis in own_axes(mesh)]))


def in_context(mesh: Mesh) -> Mesh:
    """Under `jax.set_mesh` JAX allows only that mesh's shape and names, so the same devices take them."""
    context = jax.sharding.get_abstract_mesh()
    if context.size != mesh.size or context.shape == mesh.shape:
        return mesh
    return Mesh(mesh.devices.reshape(context.axis_sizes), context.axis_names, axis_types=context.axis_types)


def _automatic(mesh: Any) -> Any:
    types = tuple(AxisType.Auto if kind == AxisType.Explicit else kind for kind in mesh.axis_types)
    return (
        mesh.update(axis_types=types)
        if not isinstance(mesh, Mesh)
        else Mesh(mesh.devices, mesh.axis_names, axis_types=types)
    )


def _arrays(tree: Any) -> list[jax.Array]:
    return [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)]


def explicit_mesh(tree: Any) -> Any:
    """That of the context or of these arrays, if it has explicit axes."""
    meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(leaf).sharding.mesh for leaf in _arrays(tree))]
    return next((mesh for mesh in meshes if mesh.explicit_axes), None)


@contextlib.contextmanager
def automatic_axes(tree: Any) -> Iterator[Any]:
    """Yields `tree`, with its explicit axes left to the compiler. They would forbid joining or slicing a leaf."""
    mesh = explicit_mesh(tree)
    if mesh is None:
        yield tree
        return

    def released(leaf: Any) -> Any:
        if _checks.is_traced(leaf):
            return jax.sharding.reshard(leaf, PartitionSpec())
        if isinstance(leaf, jax.Array) and isinstance(leaf.sharding, NamedSharding):
            return jax.device_put(leaf, NamedSharding(_automatic(leaf.sharding.mesh), leaf.sharding.spec))
        return leaf

    concrete = [leaf.sharding for leaf in _arrays(tree) if not _checks.is_traced(leaf)]
    devices = next((each.mesh for each in concrete if isinstance(each, NamedSharding)), None)
    outermost = is_concrete(tree)
    if outermost and not jax.sharding.get_abstract_mesh().empty:
        devices = jax.sharding.get_mesh()
    with jax.set_mesh(_automatic(devices)) if outermost else jax.sharding.use_abstract_mesh(_automatic(mesh)):
        yield jax.tree.map(released, tree)


def with_explicit_axes(array: Any, mesh: Any, like: Any = None) -> Any:
    """Back from `automatic_axes`: sharded as `like` was, or else replicated."""
    if mesh is None or not isinstance(array, jax.Array):
        return array
    spec = jax.typeof(like).sharding.spec if isinstance(like, jax.Array) else PartitionSpec()
    if _checks.is_traced(array):
        return jax.sharding.reshard(array, NamedSharding(mesh, spec))
    if not isinstance(array.sharding, NamedSharding) or array.sharding.mesh.axis_names != mesh.axis_names:
        return array
    return jax.device_put(
        array, NamedSharding(Mesh(array.sharding.mesh.devices, mesh.axis_names, axis_types=mesh.axis_types), spec)
    )


def sharded_like(param: Any, array: Any) -> Any:
    """For automatic axes."""
    if not isinstance(param, jax.Array) or (jax.device_count() == 1 and jax.typeof(param).sharding.mesh.empty):
        return array
    if not _checks.is_traced((param, array)):
        return jax.device_put(array, param.sharding) if len(param.devices()) > 1 else array
    # The compiler gives the operands of one operation one sharding; the barrier keeps it from dropping one.
    return jnp.where(jax.lax.optimization_barrier(jnp.array(True)), array, param)


def on_each_device(function: Callable[..., Any], mesh: Mesh, *arguments: Any, join: Any = None) -> Any:
    """`function` on each device's slice of the arguments' first axis. The results are such slices too, unless a
    collective, `join(results, axes)`, makes them one.
    """
    mesh = in_context(mesh)
    axes, size = own_axes(mesh), own_size(mesh)
    slices = jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct((len(leaf) // size, *leaf.shape[1:]), leaf.dtype), arguments
    )
    # Traced first, because `shard_map` takes the arrays of a mesh only as arguments, and not from a closure.
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*slices)
    jaxpr, consts, _ = _jaxprs.hoisted(closed)

    def local(consts: list[Any], arguments: Any) -> Any:
        leaves = _jaxprs.evaluate(jaxpr, [*consts, *jax.tree.leaves(arguments)])
        results = jax.tree.unflatten(jax.tree.structure(shapes), leaves)
        return results if join is None else join(results, axes)

    specs: dict[str, Any] = {
        "in_specs": (PartitionSpec(), PartitionSpec(axes)),
        "out_specs": PartitionSpec(*[] if join else [axes]),
    }
    mapped = jax.shard_map(local, mesh=mesh, axis_names=set(axes), check_vma=False, **specs)
    return jax.jit(mapped)(consts, arguments)


def varying_axes(tree: Any) -> frozenset[Any]:
    """The axes of `jax.shard_map` along which some of these arrays or types differ."""
    types = [jax.typeof(leaf) if _checks.is_traced(leaf) else leaf for leaf in jax.tree.leaves(tree)]
    return frozenset().union(
        *(each.manual_axis_type.varying for each in types if getattr(each, "manual_axis_type", None))
    )


def varying(tree: Any, axes: frozenset[Any]) -> Any:
    """`tree`, typed as differing along these axes. A loop's carry must be from the start what it will become."""

    def cast(leaf: Any) -> Any:
        missing = tuple(axes - varying_axes(leaf))
        return jax.lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(cast, tree) if axes else tree
