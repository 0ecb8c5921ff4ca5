"""Passes over the units, a chunk at a time, so that working memory does not grow with the data."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from emjax._tracing.control import along_rows, by_precision, take
from emjax._tracing.counter import tick

T = TypeVar("T")


class Sample(NamedTuple):
    """The draws of a Monte Carlo E-step: the same key and number of blocks give the same draws."""

    key: Array
    blocks: Any
    chains: Any = None  # where Markov chains go on from; new ones, if None


class Chunk(NamedTuple):
    obs: Any
    weight: Array
    row: Array
    keys: Array | None
    draws: Any = None  # one block of each unit's Markov chains, which then need no keys


class Units(NamedTuple):
    """The data and its weights. `stand_in` is the row read in place of those with weight zero."""

    data: Any
    weights: Array | None
    stand_in: Array | None

    @classmethod
    def of(cls, data: Any, weights: Array | None) -> "Units":
        return cls(data, weights, None if weights is None else jnp.argmax(weights))

    @property
    def length(self) -> int:
        return len(jax.tree.leaves(self.data)[0])

    def total(self) -> Array:
        return jnp.asarray(self.length, float) if self.weights is None else jnp.sum(self.weights)

    def valid(self) -> Array:
        """Whether the weights can be used. Under a transform, nothing else has checked them."""
        return jnp.array(True) if self.weights is None else jnp.all(self.weights >= 0) & (self.total() > 0)

    def resample(self, count: int, offset: Any = 0.5) -> Any:
        """`count` units, evenly spaced by weight and in their own order."""
        position = (jnp.arange(count) + offset) / count
        if self.weights is None:
            return take(self.data, jnp.minimum((position * self.length).astype(int), self.length - 1))
        assert self.stand_in is not None
        ends = jnp.cumsum(self.weights)
        rows = jnp.minimum(jnp.searchsorted(ends, position * ends[-1], side="right"), self.length - 1)
        return take(self.data, jnp.where(self.weights[rows] > 0, rows, self.stand_in))

    def sum(self, fn: Callable[[Chunk], T], limit: int, sample: Sample | None = None) -> T:
        """The sum of `fn` over chunks. With a sample, each block of draws has a share of the weight."""
        chunks, size = self._layout(limit)
        blocks = 1 if sample is None else sample.blocks

        def term(index: Array) -> T:
            if sample is None:
                return fn(self._chunk(index, size, None))
            chunk = self._chunk(index // blocks, size, jax.random.fold_in(sample.key, index % blocks))
            return fn(chunk._replace(weight=chunk.weight / blocks))

        tick()
        return series(term, chunks * blocks)

    def map(self, fn: Callable[[Chunk], T], limit: int, sample: Sample | None = None) -> T:
        """`fn`'s results for every unit, whatever its weight; with a sample, their mean over blocks."""
        chunks, size = self._layout(limit)
        unweighted = Units(self.data, None, None)

        def part(index: Array) -> T:
            if sample is None:
                return fn(unweighted._chunk(index, size, None))
            total = series(
                lambda block: fn(unweighted._chunk(index, size, jax.random.fold_in(sample.key, block))),
                sample.blocks,
            )
            return jax.tree.map(lambda leaf: leaf / sample.blocks, total)

        def join(parts: Array) -> Array:
            first = parts[:-1].reshape((chunks - 1) * size, *parts.shape[2:])
            return jnp.concatenate([first, parts[-1, chunks * size - self.length :]])

        return jax.tree.map(join, lax.map(part, jnp.arange(chunks)))

    def stack(self, fn: Callable[[Chunk], T], limit: int, key: Array | None) -> T:
        """`fn`'s result for each chunk."""
        chunks, size = self._layout(limit)
        return lax.map(lambda index: fn(self._chunk(index, size, key)), jnp.arange(chunks))

    def _layout(self, limit: int) -> tuple[int, int]:
        chunks = -(-self.length // limit)
        return chunks, -(-self.length // chunks)

    def _chunk(self, index: Array, size: int, key: Array | None) -> Chunk:
        # The last chunk overlaps the one before it, with weight zero there, so the data is never copied.
        start = jnp.minimum(index * size, self.length - size)
        row = start + jnp.arange(size)

        def cut(leaf: Array) -> Array:
            return leaf if size == self.length else lax.dynamic_slice_in_dim(leaf, start, size)

        obs, weight = jax.tree.map(cut, self.data), jnp.where(row >= index * size, 1.0, 0.0)
        if self.weights is not None:
            used = cut(self.weights) != 0
            weight = jnp.where(used, weight * cut(self.weights), 0)
            spare = take(self.data, self.stand_in)
            obs = jax.tree.map(lambda own, other: jnp.where(along_rows(used, own), own, other), obs, spare)
        keys = None if key is None else jax.vmap(jax.random.fold_in, (None, 0))(key, row)
        return Chunk(obs, weight, row, keys)


def weighted_sum(weight: Array, values: Array) -> Array:
    """Σ weight · value, where a weight of zero cancels an infinite value."""
    return jnp.sum(weight * jnp.where(weight == 0, 0, values))


def series(term: Callable[[Array], T], count: Any) -> T:
    """Σ term(i). In single precision, a long sum is compensated."""
    first = jnp.zeros((), int)
    if isinstance(count, int) and count == 1:
        return term(first)
    term = jax.jit(term)
    zero = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(term, first))
    term = jax.checkpoint(term, prevent_cse=False)
    if by_precision(True, isinstance(count, int) and count <= 8):
        return lax.fori_loop(0, count, lambda i, total: jax.tree.map(jnp.add, total, term(first + i)), zero)

    def add(index: Array, carry: Any) -> Any:
        total, lost = carry
        part = jax.tree.map(jnp.add, term(first + index), lost)
        new = jax.tree.map(jnp.add, total, part)
        return new, jax.tree.map(lambda p, n, t: jnp.where(jnp.isfinite(n), p - (n - t), 0), part, new, total)

    return lax.fori_loop(0, count, add, (zero, zero))[0]
