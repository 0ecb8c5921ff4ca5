"""An elimination, written out as lists of places in one flat array. It is made once, from the pattern alone.

The array holds one triangle of the matrix and its fill: the *pivots*, which are the diagonal of the variables that go
before the core; their *links*, which are the entries beside that diagonal; the dense core; and a spare place.
Each pair a, b of the links of a pivot p gives one update, `v[target] -= v[a] * v[b] / v[p]`.

The lists are cut into blocks of one length, none of which spans two rounds. So one short loop runs them all.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np

from emjax._limits import MAX_FILL
from emjax._sparse.ordering import check_fill, ordered

#: A matrix product takes about so many multiplications in the time of one update.
_PRODUCTS_AN_UPDATE = 100
#: A turn of the loop costs as much as so many updates. A longer block than the longest would leave the cache.
_TURN, _LONGEST_BLOCK = 64, 4096
#: The places of the entries (row, column). One above the diagonal, or of the variable -1, gets the spare place.
Locate = Callable[[Any, Any], np.ndarray]


class Border(NamedTuple):
    """The pivots with so many links into the core that one matrix product does those pairs' updates sooner."""

    pivots: Any
    links: Any
    places: Any  # of those links, in a matrix of these pivots by the core


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Schedule:
    """Variables are numbered in the order in which they go."""

    order: Any  # the caller's number of each
    rank: Any  # the inverse of that
    links: Any  # (blocks, 2, length): each link's pivot, and its other variable
    updates: Any  # (blocks, 4, length): the places target, a, b and p
    border: Border
    side: int = field(metadata={"static": True})  # of the core

    @property
    def pivots(self) -> int:
        return self.order.shape[-1] - self.side

    @property
    def core_start(self) -> int:
        return self.pivots + self.links.shape[-3] * self.links.shape[-1]

    @property
    def length(self) -> int:
        """Of the flat array."""
        return self.core_start + self.side**2 + 1


def scheduled(graph: Any, sizes: np.ndarray, first: np.ndarray, small_core: int) -> tuple[Schedule, Locate]:
    """For a matrix with a block for each node and each edge of the graph. The arguments are those of `ordered`."""
    order, rounds, upper = _by_variable(ordered(graph, sizes, first, small_core), sizes)
    (pivots, count), degree = upper.shape, np.diff(upper.indptr)
    side, rank = count - pivots, np.argsort(order)
    owner, other = np.repeat(np.arange(pivots), degree), upper.indices.astype(np.int64)
    slots, shape = _in_blocks(np.bincount(rounds[owner]))
    links = np.zeros((2, math.prod(shape)), np.int32)
    links[:, slots] = owner, other
    place, keys = pivots + slots, owner * count + other
    core_start = pivots + math.prod(shape)
    spare = core_start + side**2

    def find(early: np.ndarray, late: np.ndarray) -> np.ndarray:
        found = np.where(early < pivots, early, core_start + (late - pivots) * side + early - pivots)
        linked = (early < pivots) & (early != late)
        found[linked] = place[np.searchsorted(keys, early[linked] * count + late[linked])]
        return found

    def locate(row: Any, column: Any) -> np.ndarray:
        row, column = np.broadcast_arrays(row, column)
        places, lower = np.full(row.shape, spare, np.int32), (row >= column) & (column >= 0)
        ends = rank[row[lower]], rank[column[lower]]
        places[lower] = find(np.minimum(*ends), np.maximum(*ends))
        return places

    into_core = np.bincount(owner[other >= pivots], minlength=pivots)
    wide = _by_product(into_core, side)
    bordering = wide[owner] & (other >= pivots)
    row = (np.cumsum(wide) - 1)[owner[bordering]]
    border = Border(np.flatnonzero(wide), place[bordering], row * side + other[bordering] - pivots)

    # A link is paired with itself, and with the later links of its pivot.
    partners = np.where(bordering, 0, upper.indptr[1:][owner] - np.arange(len(owner)))
    check_fill(partners.sum())
    a = np.repeat(np.arange(len(owner), dtype=np.int32), partners)
    b = a + _counting(partners)
    slots, blocks = _in_blocks(np.bincount(rounds[owner], partners).astype(int))
    updates = np.zeros((4, math.prod(blocks)), np.int32)
    updates[0] = spare  # for the padding
    for own, places in zip(updates, (find(other[a], other[b]), place[a], place[b], owner[a]), strict=True):
        own[slots] = places
    lists = links.reshape(2, *shape).swapaxes(0, 1), updates.reshape(4, *blocks).swapaxes(0, 1)
    schedule = Schedule(order, rank, *lists, border, side)
    return jax.tree.map(lambda own: np.ascontiguousarray(own, np.int32), schedule), locate


def _by_variable(ordering: Any, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray, Any]:
    """From nodes to their variables, which go one after another: the order, the rounds, and the pivots' links."""
    from scipy import sparse  # slow to import

    nodes, rounds, filled = ordering
    node, within = np.repeat(np.arange(len(nodes)), sizes[nodes]), _counting(sizes[nodes])
    order, early = (np.cumsum(sizes) - sizes)[nodes][node] + within, node < len(rounds)
    rounds = rounds[node[early]] * sizes.max() + within[early]
    by_round = np.argsort(rounds, kind="stable")
    by_round = np.concatenate([by_round, np.flatnonzero(~early)])
    blocks = filled[:, nodes] + sparse.eye_array(*filled.shape, dtype=bool)
    node = node[by_round]
    upper = sparse.triu(blocks.tocsr()[node[early]][:, node], 1, "csr")
    upper.sort_indices()
    return order[by_round], np.sort(rounds), upper


def _by_product(into_core: np.ndarray, side: int) -> np.ndarray:
    """Which pivots make the border. If the updates would be too many, all do that have any to spare."""
    pairs = into_core * (into_core + 1.0) / 2
    wide = pairs * _PRODUCTS_AN_UPDATE > side**2 if pairs.sum() <= MAX_FILL else pairs > side
    wide &= (
        into_core > math.sqrt(_PRODUCTS_AN_UPDATE) / 2
    )  # a few links cost less than a row that is mostly zero
    check_fill(wide.sum() * side)
    return wide


def _counting(lengths: np.ndarray) -> np.ndarray:
    """0, 1, 2, ... up to each length in turn."""
    starts = (np.cumsum(lengths) - lengths).astype(np.int32)
    return np.arange(lengths.sum(), dtype=np.int32) - np.repeat(starts, lengths)


def _in_blocks(counts: np.ndarray) -> tuple[np.ndarray, tuple[int, int]]:
    """For rounds of so many items: each item's slot in the blocks, and their shape.

    The length balances the turns of the loop against the padding, which is half a block a round.
    """
    counts = counts[counts > 0]
    if not len(counts):
        return np.zeros(0, int), (0, 0)
    length = int(min(math.sqrt(2 * _TURN * counts.mean()) + 1, _LONGEST_BLOCK, counts.max()))
    blocks = -(-counts // length)
    return np.repeat((np.cumsum(blocks) - blocks) * length, counts) + _counting(counts), (
        blocks.sum(),
        length,
    )
