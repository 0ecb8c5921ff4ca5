"""Passes over the units, a chunk at a time, so that working memory does not grow with the data.

The data is a pytree of arrays in memory, or is `Spread` over devices, or is `Stored` on the host, or is
`Ragged`. Each is cut into parts that lie in one device's memory. Nothing above this file needs to know which it is.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from emjax._arrays.control import take
from emjax._arrays.host import xp
from emjax._arrays.platform import for_accelerator
from emjax._arrays.precision import float_type
from emjax._data.ragged import Ragged
from emjax._data.spread import Spread
from emjax._data.stored import Stored
from emjax._passes.parts import Chunk, Part, Sample, series
from emjax._runtime.compiled import compiled
from emjax._symbolic.counter import tick

T = TypeVar("T")

#: Steps of this share of a circle never bunch, however many are taken.
_GOLDEN = 0.618034
#: However short a bucket's units are, a CPU gains nothing from a chunk of more than so many.
_MOST_SHORT = 4096


class Units(NamedTuple):
    """The data and its weights. `stand_in` is the row read in place of those with weight zero."""

    data: Any
    weights: Array | None
    stand_in: Array | None
    filled: Array | None = None  # the rows that are real, if the rest are padding
    share: tuple[Array, int] | None = None  # which of how many parts of the rows `sum` covers
    compact: Part | None = None  # the same units, with repeats merged: see `compact.py`
    features: Any = None  # on the fast path, if they are kept: see `kept_features.py`

    @classmethod
    def of(cls, data: Any, weights: Array | None, filled: Array | None = None) -> "Units":
        if weights is not None and isinstance(data, Spread):
            return cls(data, weights, _spread_rows_at(data, weights, jnp.full(1, 0.5))[0])
        return cls(data, weights, None if weights is None else jnp.argmax(weights), filled)

    @property
    def length(self) -> int:
        return self.data.length if self.elsewhere else len(jax.tree.leaves(self.data)[0])

    @property
    def real(self) -> Any:
        """The number of units, without any padding."""
        return self.length if self.filled is None else self.filled

    @property
    def elsewhere(self) -> bool:
        """Whether the data is anything but arrays on one device."""
        return isinstance(self.data, Spread | Stored | Ragged)

    @property
    def in_buckets(self) -> bool:
        """Whether a pass takes each bucket of ragged data at its own length."""
        return isinstance(self.data, Ragged) and self.data.multiples is not None

    @property
    def in_memory(self) -> bool:
        """Whether a pass reads arrays on one device, just as they lie."""
        return self.in_buckets or not self.elsewhere

    @property
    def unit(self) -> Any:
        """One unit, as shapes alone."""
        if isinstance(self.data, Stored | Ragged):
            return self.data.form.unit()
        arrays = self.data.arrays if isinstance(self.data, Spread) else self.data
        return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), arrays)

    @property
    def size(self) -> int:
        """The numbers that a pass reads."""
        if self.compact is not None:
            return sum(leaf.size for leaf in jax.tree.leaves(self.compact.data))
        return self.data.size if self.in_buckets else self.padded_size

    @property
    def padded_size(self) -> int:
        return self.length * sum(leaf.size for leaf in jax.tree.leaves(self.unit))

    def total(self) -> Array:
        return (
            xp.asarray(self.real, float_type()) if self.weights is None else xp.sum(xp.asarray(self.weights))
        )

    def valid(self) -> Array:
        """Whether the weights can be used. Under a transform, nothing else has checked them."""
        return jnp.array(True) if self.weights is None else jnp.all(self.weights >= 0) & (self.total() > 0)

    def at(self, row: Any) -> Any:
        """One unit."""
        return take(self.data.rows(jnp.asarray(row)[None]), 0) if self.elsewhere else take(self.data, row)

    def on_host(self, row: int) -> Any:
        """One unit, as NumPy arrays."""
        if self.elsewhere:
            return jax.device_get(compiled(Units.at)(self, row))
        return jax.tree.map(lambda leaf: np.asarray(leaf)[row], self.data)

    def resample(self, count: int, offset: Any = 0.5) -> Any:
        """`count` units, evenly spaced by weight and in their own order."""
        position = (jnp.arange(count) + offset) / count
        if self.weights is None:
            rows = jnp.minimum((position * self.real).astype(int), self.real - 1)
        elif isinstance(self.data, Spread):
            rows = _spread_rows_at(self.data, self.weights, position)
        else:
            rows = _rows_at(self.weights, position, self.stand_in)
        return self.data.rows(rows) if self.elsewhere else take(self.data, rows)

    def sum(
        self, fn: Callable[[Chunk], T], limit: int, sample: Sample | None = None, chains: Any = None
    ) -> T:
        """The sum of `fn` over chunks. With a sample, each block of draws has a share of the weight."""
        self.count_pass()
        if parts := self._shorter(limit):
            sums = [part.sum_of_share(fn, own, *self.share or (0, 1)) for part, own in parts]
            return jax.tree.map(lambda *terms: functools.reduce(jnp.add, terms), *sums)
        if isinstance(self.data, Stored | Ragged):
            return series(lambda index: self._window(index, chains).sum(fn, limit, sample), self.data.windows)
        if (share := self.share) is not None:
            return self.over_parts(lambda part: (part.sum_of_share(fn, limit, *share), None))[0]
        return self.over_parts(lambda part: (part.sum(fn, limit, sample), None), chains)[0]

    def map(
        self, fn: Callable[[Chunk], T], limit: int, sample: Sample | None = None, chains: Any = None
    ) -> T:
        """`fn`'s results for every unit, whatever its weight; with a sample, their mean over blocks."""
        unweighted = Units(self.data, None, None)
        if self.in_buckets and (found := unweighted._by_buckets(fn, limit)) is not None:
            return found
        return unweighted.over_parts(lambda part: (None, part.map(fn, limit, sample)), chains)[1]

    def stack(self, fn: Callable[[Chunk], T], limit: int, key: Array | None) -> T:
        """`fn`'s result for each chunk."""
        if parts := self._shorter(limit):
            each = [part.stack(fn, own, key) for part, own in parts]
            return jax.tree.map(lambda *parts: jnp.concatenate(parts), *each)
        return self.over_parts(lambda part: (None, part.stack(fn, limit, key)), by_unit=False)[1]

    def stacks(self, fn: Callable[[Chunk], T], limit: int) -> list[T]:
        """The same for results whose shapes follow the units' lengths: one stack for each length."""
        if parts := self._shorter(limit):
            return [part.stack(fn, own, None) for part, own in parts]
        return [self.stack(fn, limit, None)]

    def over_parts(self, fn: Callable[[Part], Any], chains: Any = None, *, by_unit: bool = True) -> Any:
        """Of `fn`'s two results, the first is summed over the parts, and the second joined on its first axis."""
        data = self.data
        if isinstance(data, Stored | Ragged):
            totals, each = lax.map(lambda index: fn(self._window(index, chains)), jnp.arange(data.windows))
            end = data.length if by_unit else None
            return (
                jax.tree.map(lambda leaf: leaf.sum(0), totals),
                jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2)[:end], each),
            )
        spare = self._spare()
        if isinstance(data, Spread):
            return data.on_each(
                lambda first, arrays, own: fn(Part(arrays, own[0], spare, first, own[1])),
                (self.weights, chains),
            )
        return fn(Part(data, self.weights, spare, None, chains, self.filled))

    def fold(self, fn: Callable[[T, "Units"], T], state: T, limit: int) -> T:
        """`state = fn(state, batch)` for batches in their order. Each device gives a share of every batch."""
        data = self.data

        def through(part: Part, state: T) -> T:
            chunks, size = part.layout(limit)

            def step(index: Array, state: T) -> T:
                chunk = part.chunk(index, size, None)
                return fn(state, _Batch.of(chunk.obs, chunk.weight))

            return lax.fori_loop(0, chunks, step, state)

        self.count_pass()
        if isinstance(data, Stored | Ragged):
            return lax.fori_loop(
                0, data.windows, lambda i, state: through(self._window(i, None), state), state
            )
        if not isinstance(data, Spread):
            return through(Part(data, self.weights, self._spare(), filled=self.filled), state)
        share = jax.ShapeDtypeStruct((data.length // data.devices,), float)
        chunks, size = Part(share).layout(-(-limit // data.devices))

        def step(index: Array, state: T) -> T:
            obs, weight = self.over_parts(lambda part: (None, part.chunk(index, size, None)[:2]))[1]
            return fn(state, _Batch.of(Spread(obs, data.mesh, data.axes), weight))

        return lax.fori_loop(0, chunks, step, state)

    def fold_scattered(self, fn: Callable[[T, "Units"], T], state: T, limit: int, turn: Array) -> T:
        """`fold`; but in memory, each batch is spread evenly over the units, and differs with the `turn`.

        Row i of a pass is unit `stride · i + offset`, modulo their number, which takes no sorting.
        """
        if self.elsewhere:
            return self.fold(fn, state, limit)
        count, (chunks, size) = self.length, Part(self.data).layout(limit)
        stride = next(n for n in itertools.count(round(_GOLDEN * count)) if math.gcd(n, count) == 1)
        within, starts = (
            np.arange(n, dtype=np.int64) * step % count
            for n, step in ((size, stride), (chunks, size * stride))
        )
        offset = jax.random.randint(jax.random.fold_in(jax.random.key(0), turn), (), 0, count)

        def step(state: T, start: Any) -> tuple[T, None]:
            obs, weight = take((self.data, self.weights), (start + within) % count)
            return fn(state, _Batch.of(obs, weight)), None

        self.count_pass()
        return lax.scan(step, state, (starts + offset) % count)[0]

    def count_pass(self) -> None:
        tick()

    def _shorter(self, limit: int) -> list[tuple[Part, int]]:
        """The parts that hold these units in fewer numbers, if there are any; each with the limit on its chunks."""
        if not self.in_buckets:
            return [] if self.compact is None else [(self.compact, limit)]
        data, spare, parts = self.data, self._spare(), []
        for bucket, rows, multiple in zip(data.buckets, data.members, data.multiples, strict=True):
            own = limit * multiple if for_accelerator() else max(limit, min(limit * multiple, _MOST_SHORT))
            # The first rows of a real unit are as sound as the whole of it.
            short = spare if spare is None else jax.tree.map(_cut_to, spare, bucket)
            parts.append((Part(bucket, take(self.weights, rows), short, rows=rows), own))
        return parts

    def _by_buckets(self, fn: Callable[[Chunk], T], limit: int) -> T | None:
        """`map`; or None if a result has an entry for each padded row, or `fn` holds an array that has."""
        try:
            each = [part.map(fn, own, None) for part, own in self._shorter(limit)]
        except (TypeError, ValueError, IndexError):
            return None
        if len({tuple(leaf.shape[1:] for leaf in jax.tree.leaves(own)) for own in each}) > 1:
            return None
        return jax.tree.map(lambda *parts: jnp.concatenate(parts)[self.data.place], *each)

    def _spare(self) -> Any:
        return None if self.weights is None else self.at(self.stand_in)

    def _window(self, index: Array, chains: Any) -> Part:
        """The last window is filled up with the last unit, at weight zero."""
        size = self.data.window_size
        row = index * size + jnp.arange(size)
        inside = jnp.minimum(row, self.length - 1)
        weights = jnp.where(row < self.length, 1.0 if self.weights is None else self.weights[inside], 0.0)
        return Part(self.data.window(index), weights, self._spare(), index * size, take(chains, inside))


class _Batch(Units):
    """Some of the units. A sum over them is no pass over the data."""

    def count_pass(self) -> None:
        pass


def _cut_to(unit: Array, bucket: Array) -> Array:
    return unit[: bucket.shape[1]] if unit.ndim else unit


def _rows_at(weights: Array, position: Array, stand_in: Any) -> Array:
    """The rows that lie these fractions of the way through the total weight."""
    ends = jnp.cumsum(weights)
    rows = jnp.minimum(jnp.searchsorted(ends, position * ends[-1], side="right"), len(weights) - 1)
    return jnp.where(weights[rows] > 0, rows, stand_in)


def _spread_rows_at(data: Spread, weights: Array, position: Array) -> Array:
    def local(first: Array, _: Any, weights: Array) -> tuple[Array, None]:
        mine = jnp.arange(data.devices) == first // len(weights)
        totals = lax.psum(jnp.where(mine, weights.sum(), 0), data.axes)
        owner = _rows_at(totals, position, jnp.argmax(totals))
        within = (position * totals.sum() - (jnp.cumsum(totals) - totals)[owner]) / totals[owner]
        return jnp.where(mine[owner], first + _rows_at(weights, within, jnp.argmax(weights)), 0), None

    return data.on_each(local, lax.stop_gradient(weights))[0]
