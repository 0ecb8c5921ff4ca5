"""Rows that lie together in one device's memory, taken a chunk at a time."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from emjax._arrays.control import along_rows, zeros_for
from emjax._arrays.keys import GENERATOR, is_key
from emjax._arrays.platform import for_accelerator
from emjax._arrays.precision import by_precision

T = TypeVar("T")
#: A GPU multiplies matrices in tiles of up to so many rows. XLA would copy a chunk to fill up the last.
_TILE = 128


class Sample(NamedTuple):
    """The draws of a Monte Carlo E-step: the same key and number of blocks give the same draws."""

    key: Array
    blocks: Any
    chains: Any = None  # where Markov chains go on from; new ones, if None

    @property
    def ensembles(self) -> Any:
        return self.chains and self.chains.ensembles

    def typed(self) -> "Sample":
        """The loop keeps its keys as raw numbers, which NumPy can hold."""
        return (
            self
            if is_key(self.key)
            else self._replace(key=jax.random.wrap_key_data(self.key, impl=GENERATOR))
        )


class Chunk(NamedTuple):
    obs: Any
    weight: Array
    row: Array
    keys: Array | None
    draws: Any = None  # one block of each unit's Markov chains, which then need no keys
    chains: Any = None  # where each unit's Markov chains go on from


class Part(NamedTuple):
    """All the data, one device's share of it, or a window onto data that is not in memory."""

    data: Any
    weights: Array | None = None
    spare: Any = None  # the unit read in place of those with weight zero
    first: Array | None = None  # the row at which it begins, unless it is all the data
    chains: Any = None
    filled: Array | None = None  # the rows that are real, if the rest are padding
    rows: Array | None = None  # each unit's row in the data, if these are a selection

    @property
    def length(self) -> int:
        return len(jax.tree.leaves(self.data)[0])

    def sum(self, fn: Callable[[Chunk], T], limit: int, sample: Sample | None) -> T:
        chunks, size = self.layout(limit)
        blocks = 1 if sample is None else sample.blocks

        def term(index: Array) -> T:
            if sample is None:
                return fn(self.chunk(index, size, None))
            chunk = self.chunk(index // blocks, size, jax.random.fold_in(sample.key, index % blocks))
            return fn(chunk._replace(weight=chunk.weight / blocks))

        return series(term, chunks * blocks)

    def sum_of_share(self, fn: Callable[[Chunk], T], limit: int, index: Any, shares: int) -> T:
        """The sum over every `shares`-th chunk, from number `index`. Chunks that hold only padding are skipped."""
        chunks, size = self.layout(-(-self.length // (shares * -(-self.length // (shares * limit)))))
        if chunks == shares == 1:
            return fn(self.chunk(jnp.zeros((), int), size, None))
        term, end = (
            jax.jit(lambda i: fn(self.chunk(i, size, None))),
            self.length if self.filled is None else self.filled,
        )
        zero = zeros_for(jax.eval_shape(term, index + jnp.zeros((), int)))

        def unless_empty(i: Array) -> T:
            return lax.cond((i * shares + index) * size < end, term, lambda _: zero, i * shares + index)

        return series(unless_empty, -(-chunks // shares))

    def map(self, fn: Callable[[Chunk], T], limit: int, sample: Sample | None) -> T:
        chunks, size = self.layout(limit)

        def part(index: Array) -> T:
            if sample is None:
                return fn(self.chunk(index, size, None))
            total = series(
                lambda block: fn(self.chunk(index, size, jax.random.fold_in(sample.key, block))),
                sample.blocks,
            )
            return jax.tree.map(lambda leaf: leaf / sample.blocks, total)

        def join(parts: Array) -> Array:
            first = parts[:-1].reshape((chunks - 1) * size, *parts.shape[2:])
            return jnp.concatenate([first, parts[-1, chunks * size - self.length :]])

        return jax.tree.map(join, lax.map(part, jnp.arange(chunks)))

    def stack(self, fn: Callable[[Chunk], T], limit: int, key: Array | None) -> T:
        chunks, size = self.layout(limit)
        return lax.map(lambda index: fn(self.chunk(index, size, key)), jnp.arange(chunks))

    def layout(self, limit: int) -> tuple[int, int]:
        """The number of chunks, and their size."""
        chunks = -(-self.length // limit)
        size = -(-self.length // chunks)
        if chunks > 1 and size > 8 * _TILE and for_accelerator():
            size = min(size + -size % _TILE, limit - limit % _TILE)
        return -(-self.length // size), size

    def start(self, index: Array, size: int) -> Array:
        # The last chunk overlaps the one before it, with weight zero there, so the data is never copied.
        return jnp.minimum(index * size, self.length - size)

    def chunk(self, index: Array, size: int, key: Array | None) -> Chunk:
        start = self.start(index, size)
        row = start + jnp.arange(size)

        def cut(leaf: Array) -> Array:
            return leaf if size == self.length else lax.dynamic_slice_in_dim(leaf, start, size)

        counts = row >= index * size if self.filled is None else (row >= index * size) & (row < self.filled)
        obs, weight = jax.tree.map(cut, self.data), jnp.where(counts, 1.0, 0.0)
        if self.weights is not None:
            used = cut(self.weights) != 0
            weight = jnp.where(used, weight * cut(self.weights), 0)
        if self.spare is not None:
            obs = jax.tree.map(
                lambda own, other: jnp.where(along_rows(used, own), own, other), obs, self.spare
            )
        row = row if self.first is None else row + self.first
        row = row if self.rows is None else cut(self.rows)
        keys = None if key is None else jax.vmap(jax.random.fold_in, (None, 0))(key, row)
        return Chunk(obs, weight, row, keys, None, jax.tree.map(cut, self.chains))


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
