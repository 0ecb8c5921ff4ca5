"""Find out which devices hold the units, or put them there. Sharded data is never gathered."""

import math
import zlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from emjax._arrays.control import is_traced
from emjax._data.chunks import Form, Prepare, by_row, counting_from, prepared
from emjax._data.padded import Padded
from emjax._data.read import Table, count_units, read_data, read_weights
from emjax._data.spread import Spread
from emjax._data.trees import as_arrays
from emjax._errors import InputError
from emjax._symbolic.jaxprs import is_plain

_MESSAGE_BYTES = 1024


class Place(NamedTuple):
    """Some axes of a mesh."""

    mesh: Any
    axes: tuple[str, ...]

    @classmethod
    def everywhere(cls, arrays: Any) -> "Place":
        """All of the mesh that these arrays are on; or of the one that is set; or of a new one."""
        meshes = [sharding.mesh for sharding in shardings(arrays)]
        meshes.append(jax.sharding.get_mesh() if is_plain() else jax.sharding.get_abstract_mesh())
        mesh = next((mesh for mesh in meshes if not mesh.empty), None)
        mesh = Mesh(np.array(jax.devices()), ("emjax",)) if mesh is None else mesh
        return cls(mesh, tuple(axis for axis in mesh.axis_names if axis not in mesh.manual_axes))

    @classmethod
    def of(cls, data: Any) -> "Place | None":
        """Where the first axis is split, if it is."""
        for sharding in shardings(data):
            axes = sharding.spec[0] if len(sharding.spec) else None
            if axes and (place := cls(sharding.mesh, (axes,) if isinstance(axes, str) else axes)).devices > 1:
                return place
        # Under `jit`, an Auto mesh does not say which axis is split. Unless it could be `vmap`'s, it is the units'.
        for leaf in _arrays(data):
            if is_traced(leaf) and leaf.ndim and not hasattr(leaf, "batch_dim"):
                mesh = jax.typeof(leaf).sharding.mesh
                if (place := cls(mesh, tuple(mesh.auto_axes))).devices > 1 and len(leaf) % place.devices == 0:
                    return place
        return None

    @property
    def devices(self) -> int:
        return math.prod(self.mesh.shape[axis] for axis in self.axes)

    def put(self, tree: Any) -> Any:
        """Split on the first axis. An array that already is, stays."""
        sharding = NamedSharding(self.mesh, PartitionSpec(self.axes))

        def one(leaf: Any) -> Any:
            if not is_plain():
                return leaf  # `shard_map` splits it
            if isinstance(leaf, jax.Array):
                return jax.device_put(leaf, sharding)
            return jax.make_array_from_callback(leaf.shape, sharding, leaf.__getitem__)

        return jax.tree.map(one, tree)


def spread_out(table: Table, place: Place) -> Table:
    """The table over the devices, evened out with units of weight zero."""
    count, weights = count_units(table.data), table.weights
    data, padding = table.data, -count % place.devices
    if padding:
        xp = np if is_plain() else jnp
        data = jax.tree.map(lambda leaf: xp.concatenate([leaf, xp.repeat(leaf[-1:], padding, 0)]), data)
        weights = xp.pad(as_arrays(np.ones(count), "weights") if weights is None else weights, (0, padding))
    return Table(
        Spread(place.put(data), *place, padding, table.weights is None), place.put(weights), table.replaced
    )


def read_in_place(data: Any, weights: Any, prepare: Prepare, place: Place) -> Table | None:
    """Sharded data, checked and prepared where it lies. None, if its rows are not its units."""
    if not is_plain():
        table = read_data(data, weights, prepare and (lambda data: jax.jit(prepare)(as_arrays(data, "data"))))
        return spread_out(table, place) if count_units(table.data) % place.devices == 0 else None
    data = as_arrays(data, "data")
    count, data = count_units(data), place.put(data)
    if weights is not None:
        weights = _checked_weights(weights, count, place)
    if prepare is None:
        return Table(Spread(data, *place), weights, None)
    data = _prepared(data, weights, prepare, place)
    return (
        None
        if data is None
        else Table(Spread(data, *place), weights, None if weights is None else weights == 0)
    )


def _checked_weights(weights: Any, count: int, place: Place) -> Any:
    if not isinstance(weights, jax.Array) or weights.shape != (count,):
        return place.put(read_data(np.broadcast_to(False, count), weights, None).weights)
    weights = place.put(as_arrays(weights, "weights", floats=True))

    def check() -> None:
        for first, values in _shards(weights):
            with counting_from(first):
                read_weights(np.append(values, 1))  # a shard's own may all be zero

    _in_agreement(weights, check)
    if not weights.sum() > 0:
        raise InputError("The weights are all zero, which leaves no units.")
    return weights


def _prepared(data: Any, weights: Any, prepare: Callable[[Any], Any], place: Place) -> Any:
    """Each process checks and prepares its own shards on the host, one at a time."""
    shards: dict[int, Any] = {}
    unchanged: list[bool] = []

    def each() -> Any:
        own = {} if weights is None else dict(_shards(weights))
        for first, chunk in _shards(data):
            if not shards and (alone := by_row(chunk, prepare)) is not True:
                return alone
            with counting_from(first):
                found = prepared(chunk, own.get(first), prepare, 0)[0]
            unchanged.append(found is None or _same(found, chunk))
            shards[first] = chunk if unchanged[-1] and found is not None else found
        forms = {Form.of(found) for found in shards.values() if found is not None}
        return len(forms) == 1 and (str(forms.pop()), all(unchanged))

    verdict = _in_agreement(data, each)
    if verdict is None:
        return None
    if not verdict:  # the shards cannot be prepared apart, or they came out in different forms
        return place.put(as_arrays(jax.jit(prepare)(data), "data"))
    if verdict[1]:
        return data
    form, count = Form.of(next(found for found in shards.values() if found is not None)), count_units(data)
    blank, sharding = form.zeros(count // place.devices), jax.tree.leaves(data)[0].sharding
    runs = {first: blank if found is None else jax.tree.leaves(found) for first, found in shards.items()}

    def joined(i: int) -> Any:
        shape = (count, *blank[i].shape[1:])
        return jax.make_array_from_callback(shape, sharding, lambda index: runs[_first_row(index)][i])

    return jax.tree.unflatten(form.structure, map(joined, range(len(blank))))


def _same(one: Any, other: Any) -> bool:
    pairs = zip(jax.tree.leaves(one), jax.tree.leaves(other), strict=False)
    return Form.of(one) == Form.of(other) and all(np.array_equal(a, b, equal_nan=True) for a, b in pairs)


def _shards(tree: Any) -> Any:
    """Each run of rows that this process holds, on the host, with the number of its first row."""
    leaves, structure = jax.tree.flatten(tree)
    runs = [{_first_row(shard.index): shard.data for shard in leaf.addressable_shards} for leaf in leaves]
    for first in sorted(runs[0]):
        yield first, jax.tree.unflatten(structure, [np.asarray(run[first]) for run in runs])


def _first_row(index: Any) -> int:
    return index[0].start or 0


def _in_agreement(arrays: Any, fn: Callable[[], Any]) -> Any:
    """`fn()`, or False if processes differ in it. An error in one is raised in all, or the rest would wait for ever."""
    if all(leaf.is_fully_addressable for leaf in jax.tree.leaves(arrays)):
        return fn()
    from jax.experimental.multihost_utils import process_allgather

    result, error = None, None
    try:
        result = fn()
    except Exception as raised:
        error = raised
    text = b"" if error is None else (str(error) or repr(error)).encode()[:_MESSAGE_BYTES]
    own = zlib.crc32(repr(result).encode()).to_bytes(4) + text.ljust(_MESSAGE_BYTES)
    reports = [row.tobytes() for row in np.asarray(process_allgather(np.frombuffer(own, np.uint8)))]
    if error is not None:
        raise error
    for report in reports:
        if report[4:].strip():
            raise InputError(report[4:].strip().decode(errors="replace"))
    return result if len(set(reports)) == 1 else False


def shardings(tree: Any) -> list[NamedSharding]:
    """Those of the leaves that are on a mesh."""
    found = [jax.typeof(leaf).sharding if is_traced(leaf) else leaf.sharding for leaf in _arrays(tree)]
    return [sharding for sharding in found if isinstance(sharding, NamedSharding)]


def _arrays(tree: Any) -> list[jax.Array]:
    if isinstance(tree, Iterator):
        return []
    leaves = jax.tree.leaves(
        tree, is_leaf=lambda leaf: isinstance(leaf, Padded) or (isinstance(leaf, list) and len(leaf) > 64)
    )
    return [leaf for leaf in leaves if isinstance(leaf, jax.Array)]
