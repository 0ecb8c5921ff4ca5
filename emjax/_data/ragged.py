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
from emjax._data.chunks import Form, Windowed

#: Each bucket is compiled, so it must shorten a pass to this share at most. There are only so many; or more, if each
#: of those saves so many rows, which repays its compilation within some ten passes.
_SAVING, _FEW_BUCKETS, _MOST_BUCKETS, _MANY_ROWS = 0.75, 3, 6, 2**19
#: Together they must shorten it to this share.
_WORTH_BUCKETS = 0.25
#: A bucket may end at so many of the lengths, which are spread evenly on a logarithmic scale.
_CANDIDATES = 64


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Ragged(Windowed):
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
        """Every unit, cut to about their mean length, as NumPy arrays: a sample from which to find a start."""
        place = np.asarray(self.place)

        def joined(*leaves: np.ndarray) -> np.ndarray:
            mean = sum(math.prod(leaf.shape[:2]) for leaf in leaves) // self.length
            length = tuple(min(full, mean + 1) for full in leaves[-1].shape[1:2])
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
    places = np.unique(np.searchsorted(found, np.geomspace(1, found[-1], _CANDIDATES), "right").clip(1) - 1)
    places = np.union1d(places, len(found) - 1)
    candidates, up_to = found[places].tolist(), np.cumsum(counts)[places].tolist()

    def with_one_more(best: list[tuple[int, list[int]]], last: int) -> tuple[int, list[int]]:
        rows = min(candidates[last] + 1, candidates[-1])
        return min(
            [best[last]]
            + [
                (best[i][0] + (up_to[last] - up_to[i]) * rows, [*best[i][1], candidates[last]])
                for i in range(last)
            ]
        )

    # For the units up to each candidate: the fewest padded rows, and the ends of the buckets that give them.
    best = [
        (count * min(end + 1, candidates[-1]), [end]) for count, end in zip(up_to, candidates, strict=True)
    ]
    for count in range(2, _MOST_BUCKETS + 1):
        better = [with_one_more(best, last) for last in range(len(best))]
        before, after = best[-1][0], better[-1][0]
        if after > _SAVING * before or (count > _FEW_BUCKETS and before - after < _MANY_ROWS):
            break
        best = better
    cost, ends = best[-1]
    if len(ends) == 1 or cost > _WORTH_BUCKETS * len(lengths) * ends[-1]:
        return None
    buckets = np.searchsorted(ends, lengths)
    return [np.flatnonzero(buckets == i) for i in range(len(ends))]


def bucket_length(lengths: np.ndarray, members: list[np.ndarray], bucket: int) -> int:
    """With one column of padding; or, for the last, that of the whole data."""
    longest = int(lengths.max(initial=1))
    return longest if bucket == len(members) - 1 else min(int(lengths[members[bucket]].max()) + 1, longest)
