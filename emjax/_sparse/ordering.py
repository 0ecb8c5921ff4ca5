"""The order in which to eliminate the nodes of a graph, and the fill that it causes.

Eliminating a node joins all its neighbours. Nodes that are no neighbours can go at once, in one *round*. Rounds of
nodes with few neighbours come first: on a chain that is cyclic reduction, and on a tree it leaves no fill. What is
left is ordered by minimum degree. The last nodes, which all meet, are the *core*, and are factored densely.
"""

from typing import Any, NamedTuple

import numpy as np

from emjax._errors import InputError
from emjax._limits import MAX_DENSE, MAX_FILL

#: A node with no more neighbours than this takes away as many edges as it can add.
_FEW_NEIGHBOURS = 3
#: A round of those is worth its pass over the graph if it takes this share of the nodes.
_FAIR_SHARE = 0.05
#: With this share of all possible edges, or with so many neighbours a node, a graph soon fills up in any order.
_DENSE_SHARE, _MANY_NEIGHBOURS = 0.25, 32
#: Among n nodes, one with more than this many times √n neighbours is a *hub*. It goes last, and until then is ignored.
_HUB = 10
#: A dense core of side m takes as long as m³ over this many pairs of a node's neighbours, derivatives included.
_CUBE_A_PAIR = 250


class Ordering(NamedTuple):
    """`order` lists every node, with the core last. The others have a round, and a row of `filled`."""

    order: np.ndarray
    rounds: np.ndarray
    filled: Any  # sparse, by all the nodes: a node's neighbours at the time that it goes


def ordered(graph: Any, sizes: np.ndarray, first: np.ndarray, small_core: int) -> Ordering:
    """`graph` is sparse and symmetric, and `sizes` counts each node's variables.

    The nodes that `first` marks, if any, are no neighbours and make the first round. So many variables as
    `small_core` may simply stay in the core.
    """
    from scipy import sparse  # slow to import

    count, graph = len(sizes), _edges(graph)
    left, gone, rounds, rows = np.arange(count), [np.zeros(0, int)], [np.zeros(0, int)], list[Any]()

    def record(nodes: np.ndarray, numbers: np.ndarray, neighbours: Any) -> None:
        own = (neighbours.data, left[neighbours.indices], neighbours.indptr)
        rounds.append(numbers + len(rows))
        rows.append(sparse.csr_array(own, shape=(len(nodes), count)))
        gone.append(left[nodes])

    hubs = np.diff(graph.indptr) > _HUB * np.sqrt(count)
    chosen = first if first.any() else _round(graph, hubs, _FEW_NEIGHBOURS)
    while sizes[left].sum() > small_core:
        if chosen.sum() < _FAIR_SHARE * len(left) and chosen is not first:
            dense = hubs.all() or graph.nnz >= _DENSE_SHARE * len(left) ** 2
            if not dense and not _is_tangled(graph[~hubs][:, ~hubs]):
                nodes, numbers, neighbours = _by_minimum_degree(graph, sizes[left], hubs)
                record(nodes, numbers, neighbours)
                left = np.delete(left, nodes)
            break
        record(np.flatnonzero(chosen), np.zeros(chosen.sum(), int), neighbours := graph[chosen])
        left, hubs, degrees = left[~chosen], hubs[~chosen], np.diff(neighbours.indptr).astype(float)
        if degrees @ degrees > max(len(left) ** 2, _MANY_NEIGHBOURS * degrees.sum()) and chosen is first:
            break
        graph = _without(graph, chosen)
        chosen = _round(graph, hubs, _FEW_NEIGHBOURS)
    _check_core(sizes[left].sum())
    filled = sparse.vstack([sparse.csr_array((0, count), dtype=bool), *rows], "csr")
    return Ordering(np.concatenate([*gone, left]), np.concatenate(rounds), filled)


def check_fill(numbers: float) -> None:
    if numbers > MAX_FILL:
        raise InputError(
            f"The effects meet each other so often that eliminating them takes at least {int(numbers):,} numbers, "
            f"above the limit of {MAX_FILL:,} for the fill. Use fewer rows or levels, or drop a factor."
        )


def _check_core(side: int, how: str = "at least") -> None:
    if side > MAX_DENSE:
        raise InputError(
            f"The effects meet each other so often that {how} {side:,} effects need a dense matrix, above the "
            f"limit of {MAX_DENSE:,} for the fill. Use fewer levels, or drop a factor."
        )


def _edges(graph: Any) -> Any:
    """As true entries, with none on the diagonal."""
    graph = graph.tocsr().astype(bool)
    graph.data &= graph.indices != np.repeat(np.arange(graph.shape[0]), np.diff(graph.indptr))
    graph.eliminate_zeros()
    return graph


def _round(graph: Any, hubs: np.ndarray, most: float) -> np.ndarray:
    """Nodes with at most so many neighbours, no two of them adjacent. Along a chain that is every other one."""
    count = graph.shape[0]
    priority = np.arange(count) % 2 + np.random.default_rng(0).random(count)
    node, neighbour = np.repeat(np.arange(count), np.diff(graph.indptr)), graph.indices
    free = ~hubs & (np.bincount(node[~hubs[neighbour]], minlength=count) <= most)
    chosen = free.copy()
    chosen[node[free[neighbour] & (priority[neighbour] < priority[node])]] = False
    return chosen


def _without(graph: Any, chosen: np.ndarray) -> Any:
    """What a round leaves."""
    neighbours = graph[chosen][:, ~chosen]
    degrees = np.diff(neighbours.indptr).astype(float)
    check_fill(min(degrees @ (degrees - 1), neighbours.shape[1] ** 2) / 2)
    return _edges(graph[~chosen][:, ~chosen] + neighbours.T @ neighbours)


def _is_tangled(graph: Any) -> bool:
    """Whether nearly all of it would fill up, as a random graph does. Minimum degree takes minutes to find that out.

    In such a graph most nodes are a few steps from any other, and after a few rounds all have many neighbours. One that
    is too large for the core is refused.
    """
    from scipy.sparse.csgraph import dijkstra

    if not graph.nnz:
        return False
    steps = dijkstra(graph, unweighted=True, indices=np.diff(graph.indptr).argmax())
    if np.bincount(steps[np.isfinite(steps)].astype(int)).max() < _DENSE_SHARE * graph.shape[0]:
        return False
    if graph.shape[0] <= MAX_DENSE:
        return bool(np.median(np.diff(graph.indptr)) > _MANY_NEIGHBOURS)
    while graph.shape[0] > MAX_DENSE:
        if (few := np.quantile(np.diff(graph.indptr), _DENSE_SHARE)) > _MANY_NEIGHBOURS:
            _check_core(graph.shape[0], "about")
        graph = _without(graph, _round(graph, np.zeros(graph.shape[0], bool), few))
    return False


def _by_minimum_degree(graph: Any, sizes: np.ndarray, hubs: np.ndarray) -> tuple[np.ndarray, np.ndarray, Any]:
    """The nodes that are to go before the core, in order; their rounds; and their neighbours then."""
    from scipy import sparse
    from scipy.sparse.linalg import spilu

    # SciPy offers this order only with a factorisation, so it gets one that drops every entry.
    plain = graph[~hubs][:, ~hubs]
    dominant = sparse.diags_array(2.0 * np.diff(plain.indptr) + 1) - plain.astype(float)
    options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
    order = np.argsort(spilu(sparse.csc_matrix(dominant), drop_tol=1, fill_factor=1, **options).perm_c)
    order = np.append(np.flatnonzero(~hubs)[order], np.flatnonzero(hubs))
    later, rounds, widest = _symbolic(sparse.triu(graph[order][:, order], format="csr"))

    # The core takes the nodes with the most neighbours, and so all that must wait for them.
    by_width, size = np.argsort(widest, kind="stable"), sizes[order].astype(float)
    pairs = size * (np.array([len(own) for own in later]) * size.mean()) ** 2 / 2
    pairs, side = np.cumsum([0, *pairs[by_width]]), size.sum() - np.cumsum([0, *size[by_width]])
    check_fill(pairs[side <= MAX_DENSE][0])
    allowed = (side <= MAX_DENSE) & (pairs <= MAX_FILL)
    kept = by_width[: np.argmin(np.where(allowed, pairs + side**3 / _CUBE_A_PAIR, np.inf))]
    kept = kept[np.argsort(rounds[kept], kind="stable")]
    indices = order[np.concatenate([np.zeros(0, int), *(later[node] for node in kept)])]
    ends = np.cumsum([0, *(len(later[node]) for node in kept)])
    shape = len(kept), len(order)
    return order[kept], rounds[kept], sparse.csr_array((np.ones(len(indices), bool), indices, ends), shape)


def _symbolic(upper: Any) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
    """For each node in turn: its later neighbours; its round; and the most neighbours of any that it waits for.

    A node hands its neighbours on to the first of them, which is its parent in the elimination tree.
    """
    count, total = upper.shape[0], 0
    handed: list[list[np.ndarray]] = [[own] for own in np.split(upper.indices, upper.indptr[1:-1])]
    later, rounds, widest = [], [0] * count, [0] * count
    for node, parts in enumerate(handed):
        whole = next((own for own in parts[1:] if len(own) == count - node - 1), None)
        later.append(own := np.unique(np.concatenate(parts)) if whole is None else whole)
        widest[node], total = max(widest[node], len(own)), total + len(own)
        _check_core(len(own))
        check_fill(total)
        if len(own):
            parent = int(own[0])
            handed[parent].append(own[1:])
            rounds[parent] = max(rounds[parent], rounds[node] + 1)
            widest[parent] = max(widest[parent], widest[node])
    return later, np.array(rounds), np.array(widest)
