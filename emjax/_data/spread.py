"""Data whose units lie on several devices, an equal run of rows on each."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import PartitionSpec

from emjax._arrays.control import along_rows

_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Spread:
    """The first axis of every array is split over these `axes` of the mesh."""

    arrays: Any
    mesh: Any = field(metadata=_STATIC)
    axes: tuple[str, ...] = field(metadata=_STATIC)
    padding: int = field(default=0, metadata=_STATIC)  # last rows, of weight zero, that evened the runs
    only_padded: bool = field(default=False, metadata=_STATIC)  # the weights are there for that alone

    @property
    def length(self) -> int:
        return len(jax.tree.leaves(self.arrays)[0])

    @property
    def devices(self) -> int:
        return math.prod(self.mesh.shape[axis] for axis in self.axes)

    def on_each(self, fn: Callable[[Array, Any, Any], tuple[Any, Any]], aligned: Any = None) -> Any:
        """`fn(first row, arrays, aligned)` on each device's own rows.

        Of its two results, the first is summed over the devices. The second stays, joined on its first axis.
        """
        size, split = self.length // self.devices, PartitionSpec(self.axes)

        def local(arrays: Any, aligned: Any) -> Any:
            total, own = fn(lax.axis_index(self.axes).astype(int) * size, arrays, aligned)
            return jax.tree.map(lambda leaf: lax.psum(leaf, self.axes).astype(leaf.dtype), total), own

        mapped = jax.shard_map(
            local, mesh=self.mesh, in_specs=split, out_specs=(PartitionSpec(), split), check_vma=False
        )
        return mapped(self.arrays, aligned)

    def rows(self, index: Array) -> Any:
        """A few units, on every device."""

        def local(first: Array, arrays: Any, _: None) -> Any:
            def own(leaf: Array) -> Array:
                found, mine = leaf[index - first], (first <= index) & (index < first + len(leaf))
                return jnp.where(along_rows(mine, found), found, jnp.zeros((), leaf.dtype))

            return jax.tree.map(own, arrays), None

        return self.on_each(local)[0]
