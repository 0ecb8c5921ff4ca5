"""Units of very unequal length, in a few buckets that are each padded to their own longest.

It stands for the data with every unit padded to the longest of all. A shorter bucket ends in a column that is all
padding, and a unit of the whole data is that column repeated. So nothing here needs to know what padding looks like.
"""

import dataclasses
import math
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._arrays.control import along_rows
from emjax._data.chunks import Form

#: Each bucket is compiled, so it must shorten a pass to this share at most; and there are only so many.
_SAVING, _MOST_BUCKETS = 0.6, 3
#: Together they must shorten it to this share.
_WORTH_BUCKETS = 0.25
#: A bucket may end at so many of the lengths, which are spread evenly on a logarithmic scale.
_CANDIDATES = 64
#: `shortened` holds about so many times the numbers that the buckets do.
_SHORTENED = 2


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Ragged:
    buckets: tuple[Any, ...]  # from the shortest to the longest
    members: tuple[Any, ...]  # the row of each unit of each bucket
    place: Any  # of each row: its position, counted through all the buckets
    #: For each bucket, how many of its units cost as much as one of the longest. None until the model is seen to give
    #: the same on a bucket as on the whole: until then, units are read at their full length.
    multiples: tuple[int, ...] | None = field(default=None, metadata={"static": True})

    @classmethod
    def of(cls, buckets: list[Any], members: list[np.ndarray]) -> "Ragged | None":
        """None if the buckets differ in anything but their lengths."""
        forms = [Form.of(bucket) for bucket in buckets]
        for form, bucket, rows in zip(forms, buckets, members, strict=True):
            if form.structure != forms[-1].structure or len(jax.tree.leaves(bucket)[0]) != len(rows):
                return None
            for (shape, dtype), (full, wanted) in zip(form.leaves, forms[-1].leaves, strict=True):
                if dtype != wanted or len(shape) != len(full) or shape[1:] != full[1:] or shape > full:
                    return None
        place = np.empty(sum(map(len, members)), int)
        place[np.concatenate(members)] = np.arange(len(place))
        return jax.device_put(cls(tuple(buckets), tuple(members), place))

    @property
    def length(self) -> int:
        return len(self.place)

    @property
    def form(self) -> Form:
        return Form.of(self.buckets[-1])

    @property
    def size(self) -> int:
        return sum(leaf.size for leaf in jax.tree.leaves(self.buckets))

    @property
    def windows(self) -> int:
        return -(-self.length // self.form.window())

    @property
    def window_size(self) -> int:
        return -(-self.length // self.windows)

    def window(self, index: Array) -> Any:
        return self.rows(
            jnp.minimum(index * self.window_size + jnp.arange(self.window_size), self.length - 1)
        )

    def rows(self, index: Array) -> Any:
        """A few units, at their full length."""
        place, firsts = jnp.asarray(self.place)[index], np.cumsum([0, *map(len, self.members)]).tolist()

        def from_bucket(bucket: Any, first: int) -> Any:
            return self.at_full_length(
                jax.tree.map(
                    lambda leaf: jnp.asarray(leaf)[jnp.clip(place - first, 0, len(leaf) - 1)], bucket
                )
            )

        def joined(result: Array, *later: Array) -> Array:
            for own, first in zip(later, firsts[1:], strict=False):
                result = jnp.where(along_rows(place >= first, own), own, result)
            return result

        return jax.tree.map(joined, *map(from_bucket, self.buckets, firsts))

    def at_full_length(self, units: Any) -> Any:
        """Some units of one bucket, as they are in the whole data."""
        return jax.tree.map(lambda leaf, full: _at_length(leaf, full.shape[1:2]), units, self.buckets[-1])

    def shortened(self) -> Any:
        """Every unit, with the longest cut short, as NumPy arrays: a sample from which to find a start."""
        place = np.asarray(self.place)

        def joined(*leaves: np.ndarray) -> np.ndarray:
            mean = sum(math.prod(leaf.shape[:2]) for leaf in leaves) // self.length
            length = tuple(min(full, _SHORTENED * mean) for full in leaves[-1].shape[1:2])
            return np.concatenate([_at_length(leaf, length) for leaf in leaves])[place]

        return jax.tree.map(joined, *jax.device_get(self.buckets))

    def as_rows(self) -> Any:
        """For groups: every row, padding included, as a group of its own."""
        return jax.tree.map(
            lambda *leaves: np.concatenate([leaf.reshape(-1, 1, *leaf.shape[2:]) for leaf in leaves]),
            *jax.device_get(self.buckets),
        )

    def from_rows(self, rows: Any) -> "Ragged":
        """With other values, in the layout of `as_rows`."""
        buckets, first = [], 0
        for bucket in self.buckets:
            own = slice(first, first := first + bucket["mask"].size)
            buckets.append(jax.tree.map(lambda new, old, own=own: new[own].reshape(old.shape), rows, bucket))
        return dataclasses.replace(self, buckets=jax.device_put(tuple(buckets)))


def _at_length(leaf: Any, length: tuple[int, ...]) -> Any:
    """With its second axis, if it has one, cut or filled up to this length."""
    if leaf.shape[1:2] == length:
        return leaf
    return leaf[:, np.minimum(np.arange(length[0]), leaf.shape[1] - 1)]


def bucket_members(lengths: np.ndarray) -> list[np.ndarray] | None:
    """The rows of each bucket, for units of these lengths. None unless buckets save much."""
    found, counts = np.unique(lengths, return_counts=True)
    candidates = found[np.searchsorted(found, np.geomspace(1, found[-1], _CANDIDATES), "right").clip(1) - 1]
    up_to = np.cumsum(counts)

    def cost(ends: list[int]) -> int:
        sizes = np.diff(up_to[np.searchsorted(found, ends)], prepend=0)
        return int(sizes @ np.minimum(np.add(ends, 1), found[-1]))

    ends = [int(found[-1])]
    while len(ends) < _MOST_BUCKETS:
        best = min((sorted({int(end), *ends}) for end in np.unique(candidates)), key=cost)
        if cost(best) >= _SAVING * cost(ends):
            break
        ends = best
    if len(ends) == 1 or cost(ends) > _WORTH_BUCKETS * cost(ends[-1:]):
        return None
    buckets = np.searchsorted(ends, lengths)
    return [np.flatnonzero(buckets == i) for i in range(len(ends))]


def bucket_length(lengths: np.ndarray, members: list[np.ndarray], bucket: int) -> int:
    """With one column of padding; or, for the last, that of the whole data."""
    longest = int(lengths.max(initial=1))
    return longest if bucket == len(members) - 1 else min(int(lengths[members[bucket]].max()) + 1, longest)
