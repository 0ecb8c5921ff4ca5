"""The pass of `by_lookups.py` as two sparse products, for a plain call on a CPU.

What a unit looks up, and with what coefficient, is the same in every pass. So it is worked out once, and kept as a
sparse design matrix A with no padding. Then `logits = offset + A · tables`, and `statistics = Aᵀ · responsibilities`.
SciPy takes these products several times sooner than XLA gathers and scatters.
"""

import functools
import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from emjax._arrays.host import on_host
from emjax._arrays.precision import float_type, impossible
from emjax._passes.by_lookups import ByLookups, Terms
from emjax._passes.problem import Problem
from emjax._runtime.compiled import compiled
from emjax._runtime.threads import in_threads, thread_count

#: With fewer numbers in a pass, a compiled one takes less time than the host's own work on an iteration.
_FEWEST_NUMBERS = 2**17
#: The matrix is a copy of the data. With more entries than this, the memory matters more than the time.
_MOST_ENTRIES = 2**25
#: A block of units has about this many logits, which then stay in the cache.
_LOGITS = 2**16
#: In seconds: about what an entry of the matrix takes, for one class.
_AN_ENTRY = 1e-9
#: A unit's mixture of scaled table entries that is smaller than this has lost digits to underflow.
_UNDERFLOW = 1e-290


class _Group(NamedTuple):
    """Tables that are read alike, and so are stacked into one."""

    shared: bool  # by the classes. The design then has a row a unit; else one a class and unit
    columns: int
    members: list[int]
    lengths: list[int]


class _Logits:
    """Some units, with one design for each group of tables."""

    def __init__(
        self, groups: list[_Group], matrices: list[Any], offset: np.ndarray, weight: np.ndarray
    ) -> None:
        self._parts = [(group, matrix, matrix.T) for group, matrix in zip(groups, matrices, strict=True)]
        self._offset, self._weight = offset, weight  # the offset is on axes (classes, units)
        self.seconds = _AN_ENTRY * (sum(g.columns * m.nnz for g, m, _ in self._parts) + 10 * offset.size)

    def sums(self, tables: list[np.ndarray]) -> tuple[np.ndarray, list[np.ndarray]]:
        """The units' terms of the log-likelihood, and the statistics."""
        logits = self._offset.copy()
        for (group, matrix, _), table in zip(self._parts, tables, strict=True):
            logits += (matrix @ table).T if group.shared else (matrix @ table).reshape(logits.shape)
        top = logits.max(0)
        mass = np.exp(np.subtract(logits, top, out=logits), out=logits)
        total = mass.sum(0)
        mass *= self._weight / total

        def shares(group: _Group) -> np.ndarray:
            if not group.shared:
                return mass.reshape(-1, 1)
            return mass.T if group.columns > 1 else self._weight[:, None]

        each = np.where(top < impossible() / 1e3, -np.inf, top + np.log(total))
        return self._weight * each, [back @ shares(group) for group, _, back in self._parts]


class _Mixtures:
    """Some units in which each class reads one entry, once. A unit's likelihood is then linear in the entries'
    exponentials, so no class needs a logit of its own. This is the update of Richardson and Lucy.
    """

    def __init__(self, matrix: Any, offset: np.ndarray, weight: np.ndarray) -> None:
        from scipy.sparse import csr_array  # slow to import

        self._top, self._weight = offset.max(0), weight
        chances, columns = (
            np.exp(offset - self._top).T.ravel(),
            matrix.indices.reshape(offset.shape).T.ravel(),
        )
        starts = np.arange(0, offset.size + 1, len(offset), dtype=columns.dtype)
        self._matrix = csr_array((chances, columns, starts), (len(weight), matrix.shape[1]))
        self._matrix.eliminate_zeros()
        self._back, self.seconds = self._matrix.T, _AN_ENTRY * 2 * self._matrix.nnz

    @staticmethod
    def suits(groups: list[_Group], matrices: list[Any]) -> bool:
        ones = np.all(np.diff(matrices[0].indptr) == 1) and np.all(matrices[0].data == 1)
        return len(groups) == 1 and not groups[0].shared and bool(ones)

    def sums(self, tables: list[np.ndarray]) -> tuple[np.ndarray, list[np.ndarray]]:
        top = tables[0].max()
        entries = np.exp(tables[0][:, 0] - top)
        total = self._matrix @ entries
        each = np.where(total > _UNDERFLOW, np.log(total) + (self._top + top), -np.inf)
        return self._weight * each, [(entries * (self._back @ (self._weight / total)))[:, None]]


class SparseDesign:
    def __init__(self, problem: Problem) -> None:
        evaluator, kinds = ByLookups(problem), dict[tuple[bool, int], _Group]()
        self._shapes = evaluator.shapes
        for i, (shape, shared) in enumerate(zip(self._shapes, evaluator.shared, strict=True)):
            kind = shared, shape[1] if shared else 1
            group = kinds.setdefault(kind, _Group(*kind, [], []))
            group.members.append(i)
            group.lengths.append(math.prod(shape) // group.columns)
        self._groups = list(kinds.values())
        with on_host(False):
            stacks = jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), jax.device_get(_terms(problem)))
        self._blocks = [block for terms, weight in stacks for block in self._blocks_of(terms, weight)]

    @staticmethod
    def suits(problem: Problem) -> bool:
        """Dense products are better left to XLA."""
        if problem.lookups is None or not problem.units.in_memory or problem.chunk_size is not None:
            return False
        reads, shared = problem.lookups.reads, ByLookups(problem).shared
        sparse, dense = (sum(read.entries for read in reads if read.sparse == kind) for kind in (True, False))
        each = sum(
            read.entries * (1 if own else problem.classes) for read, own in zip(reads, shared, strict=True)
        )
        units = problem.units
        entries = units.length * max(each * units.size // units.padded_size, problem.classes)
        return problem.numbers >= _FEWEST_NUMBERS and dense <= sparse and entries <= _MOST_ENTRIES

    def sums(self, tables: list[np.ndarray]) -> tuple[Any, Any, list[np.ndarray]]:
        """The log-likelihood, the size of its terms, and the statistics of each table."""
        stacked = [
            _joined([tables[i].reshape(-1, group.columns) for i in group.members]) for group in self._groups
        ]

        def over(blocks: Sequence[Any]) -> list[Any]:
            with np.errstate(all="ignore"):
                found = (block.sums(stacked) for block in blocks)
                return [
                    _added([terms.sum(dtype=float), np.abs(terms).sum(), *counts] for terms, counts in found)
                ]

        value, size, *counts = _added(in_threads(over, self._blocks, self._blocks[0].seconds))
        statistics = {
            i: part.reshape(self._shapes[i])
            for group, own in zip(self._groups, counts, strict=True)
            for i, part in zip(group.members, np.split(own, np.cumsum(group.lengths)[:-1]), strict=True)
        }
        return float_type().type(value), float_type().type(size), [statistics[i] for i in range(len(tables))]

    def _blocks_of(self, terms: Terms, weight: np.ndarray) -> list[_Logits | _Mixtures]:
        used, threads = np.flatnonzero(weight), thread_count()
        # Each block adds up whole tables, so it should hold more entries than they do.
        lengths = sum(sum(group.lengths) for group in self._groups)
        most = sum(part.size for part in terms.coefficients) // (8 * lengths * threads)
        count = min(threads * max(1, min(most, terms.offset.size // (_LOGITS * threads))), len(used))
        return [self._block(terms, weight, rows) for rows in np.array_split(used, count)] if count else []

    def _block(self, terms: Terms, weight: np.ndarray, rows: np.ndarray) -> _Logits | _Mixtures:
        matrices = [_design(group, terms, rows) for group in self._groups]
        own = np.ascontiguousarray(terms.offset[rows].T), weight[rows]
        if _Mixtures.suits(self._groups, matrices):
            return _Mixtures(matrices[0], *own)
        return _Logits(self._groups, matrices, *own)


def _design(group: _Group, terms: Terms, rows: np.ndarray) -> Any:
    """What these units read from a group of tables, as a sparse matrix."""
    from scipy.sparse import csr_array  # slow to import

    def by_row(parts: list[np.ndarray]) -> np.ndarray:
        joined = _joined(parts, -1)
        return joined if group.shared else joined.swapaxes(0, 1).reshape(-1, joined.shape[-1])

    firsts = np.cumsum([0, *group.lengths]).tolist()
    values = by_row([terms.coefficients[i][rows] for i in group.members])
    # Under a mask a position may be anything, and SciPy does not check.
    columns = by_row(
        [terms.positions[i][rows] + first for i, first in zip(group.members, firsts, strict=False)]
    )
    starts = np.arange(0, values.size + 1, values.shape[1], dtype=np.int32)
    matrix = csr_array(
        (values.ravel(), columns.ravel().clip(0, firsts[-1] - 1), starts), (len(values), firsts[-1])
    )
    matrix.eliminate_zeros()
    return matrix


def _joined(parts: list[np.ndarray], axis: int = 0) -> np.ndarray:
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis)


def _added(rows: Iterable[list[Any]]) -> list[Any]:
    return functools.reduce(lambda total, row: list(map(np.add, total, row)), rows)


@compiled
def _terms(problem: Problem) -> list[tuple[Terms, Any]]:
    """With the units' weights, on axes (chunks, units)."""
    evaluator = ByLookups(problem)
    return problem.units.stacks(
        lambda chunk: (evaluator.terms(chunk.obs), chunk.weight), problem.generic_chunk()
    )
