"""An elimination, written out as lists of places in one flat array. It is made once, from the pattern alone.

The array holds one triangle of the matrix and its fill: the *pivots*, which are the diagonal of the variables that go
before the core; their *links*, which are the entries beside that diagonal; the dense core; and a spare place.
Each pair a, b of the links of a pivot p gives one update, `v[target] -= v[a] * v[b] / v[p]`.

The lists are cut into blocks of one length, none of which spans two rounds. So one short loop runs them all. Updates
of the core wait until the end, since nothing reads it before then.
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
_PRODUCTS_AN_UPDATE = 400
#: So few links into the core cost less than a row of that product, however small the core is.
_FEW_LINKS = 4
#: A turn of the loop costs as much as so many updates. A longer block than the longest would leave the cache.
_TURN, _LONGEST_BLOCK = 64, 2**15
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
    late: Any  # (blocks, 3, length): those of the core, as its own place, a and b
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
    links, slots = _in_blocks([owner, other], np.bincount(rounds[owner]), 0)
    place, keys, core_start = (
        (pivots + slots).astype(np.int32),
        owner * count + other,
        pivots + links[:, 0].size,
    )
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
    partners = upper.indptr[1:][owner] - np.arange(len(owner))
    early, late = np.where(other < pivots, partners, 0), np.where((other < pivots) | bordering, 0, partners)
    check_fill(early.sum() + late.sum())
    a, b = _pairs(early)
    lists = [find(other[a], other[b]), place[a], place[b], owner[a]]
    updates = _in_blocks(lists, np.bincount(rounds[owner], early).astype(int), spare)[0]
    (a, b), column = _pairs(late), (other - pivots).astype(np.int32)
    late = _in_blocks([column[b] * side + column[a], place[a], place[b]], np.array([len(a)]), 0)[0]
    schedule = Schedule(order, rank, links, updates, late, border, side)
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
    wide &= into_core > _FEW_LINKS
    check_fill(wide.sum() * side)
    return wide


def _counting(lengths: np.ndarray) -> np.ndarray:
    """0, 1, 2, ... up to each length in turn."""
    starts = (np.cumsum(lengths) - lengths).astype(np.int32)
    return np.arange(lengths.sum(), dtype=np.int32) - np.repeat(starts, lengths)


def _pairs(partners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each index with itself and the next few, so many in all."""
    first = np.repeat(np.arange(len(partners), dtype=np.int32), partners)
    return first, first + _counting(partners)


def _in_blocks(lists: list[np.ndarray], counts: np.ndarray, padding: int) -> tuple[np.ndarray, np.ndarray]:
    """For rounds of so many items: the lists on the axes (blocks, lists, length), and each item's slot.

    The first list is filled up with the `padding`, and the others with zeros. The length balances the turns of the
    loop against that waste, which is half a block a round.
    """
    if not len(counts := counts[counts > 0]):
        return np.zeros((0, len(lists), 0), np.int32), counts
    length = int(min(math.sqrt(2 * _TURN * counts.mean()) + 1, _LONGEST_BLOCK, counts.max()))
    if len(counts) == 1:  # equal blocks waste nothing, and a single one needs no loop
        length = math.ceil(counts[0] / math.ceil(counts[0] / _LONGEST_BLOCK))
    blocks = -(-counts // length)
    slots = np.repeat((np.cumsum(blocks) - blocks) * length, counts) + _counting(counts)
    filled = np.zeros((len(lists), blocks.sum() * length), np.int32)
    filled[0] = padding
    for own, items in zip(filled, lists, strict=True):
        own[slots] = items
    return filled.reshape(len(lists), -1, length).swapaxes(0, 1), slots
