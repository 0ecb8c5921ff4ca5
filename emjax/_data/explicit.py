"""Meshes with Explicit axes. `shard_map` cannot close over their arrays, so a call runs as if the axes were Auto."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from emjax._data.placing import Place, shardings
from emjax._symbolic.jaxprs import is_plain


@contextlib.contextmanager
def automatic(data: Any, others: Any) -> Iterator[tuple[Any, Any, Callable[[Any], Any]]]:
    """The arguments with no Explicit axis, and what takes a result back to their mesh. No value moves."""
    plain = is_plain()
    current = jax.sharding.get_mesh() if plain else jax.sharding.get_abstract_mesh()
    meshes = [current, *(sharding.mesh for sharding in shardings(data))]
    mesh = next((mesh for mesh in meshes if AxisType.Explicit in mesh.axis_types), None)
    if mesh is None:
        yield data, others, lambda result: result
        return
    place = Place.of(data)
    lengths = {leaf.shape[:1] for leaf in jax.tree.leaves(data) if place and isinstance(leaf, jax.Array)}
    auto = mesh.update(
        axis_types=tuple(AxisType.Auto if t == AxisType.Explicit else t for t in mesh.axis_types)
    )

    def inside(mesh: Any) -> Any:
        return jax.set_mesh(mesh) if plain else jax.sharding.use_abstract_mesh(mesh.abstract_mesh)

    def there(leaf: Any) -> Any:
        if not (found := shardings(leaf)) or AxisType.Explicit not in found[0].mesh.axis_types:
            return leaf
        if plain:
            return jax.device_put(leaf, NamedSharding(auto, found[0].spec))
        return jax.sharding.reshard(leaf, NamedSharding(auto.abstract_mesh, PartitionSpec()))

    def back(leaf: Any) -> Any:
        if not isinstance(leaf, jax.Array):
            return leaf
        spec = PartitionSpec(place.axes) if place and leaf.shape[:1] in lengths else PartitionSpec()
        if plain:
            return jax.device_put(leaf, NamedSharding(mesh, spec))
        with inside(mesh):
            return jax.sharding.reshard(leaf, NamedSharding(mesh.abstract_mesh, spec))

    with inside(auto):
        data, others = jax.tree.map(there, (data, others))
        yield data, others, lambda result: jax.tree.map(back, result)
