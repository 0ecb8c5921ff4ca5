"""The pass of `by_lookups.py` as two sparse products, for a plain call on a CPU.

What a unit looks up, and with what coefficient, is the same in every pass. So it is worked out once, and kept as a
sparse design matrix A with no padding. Then `logits = offset + A · tables`, and `statistics = Aᵀ · responsibilities`.
SciPy takes these products several times sooner than XLA gathers and scatters.
"""

import math
from collections.abc import Sequence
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


class _Block(NamedTuple):
    """Some units. If the classes share what they read, the matrix has a row a unit; else one a class and unit."""

    matrix: Any
    offset: np.ndarray  # (classes, units)
    weight: np.ndarray


class SparseDesign:
    def __init__(self, problem: Problem) -> None:
        evaluator = ByLookups(problem)
        self._shapes, self._shared = evaluator.shapes, evaluator.shared
        self._columns = problem.classes if self._shared else 1
        self._lengths = [shape[0] if self._shared else math.prod(shape) for shape in self._shapes]
        with on_host(False):
            terms, weight = jax.tree.map(
                lambda a: a.reshape(-1, *a.shape[2:]), jax.device_get(_terms(problem))
            )
        used, threads = np.flatnonzero(weight), thread_count()
        # Each block adds up whole tables, so it should hold more entries than they do.
        most = sum(part.size for part in terms.coefficients) // (8 * sum(self._lengths) * threads)
        count = threads * max(1, min(most, terms.offset.size // (_LOGITS * threads)))
        self._blocks = [
            self._block(terms, weight, rows) for rows in np.array_split(used, min(count, len(used)))
        ]

    @staticmethod
    def suits(problem: Problem) -> bool:
        """Dense products are better left to XLA."""
        if problem.lookups is None or problem.units.elsewhere or problem.chunk_size is not None:
            return False
        reads, each = problem.lookups.reads, 1 if ByLookups(problem).shared else problem.classes
        sparse, dense = (sum(read.entries for read in reads if read.sparse == kind) for kind in (True, False))
        entries = problem.units.length * max(each * (sparse + dense), problem.classes)
        return problem.numbers >= _FEWEST_NUMBERS and dense <= sparse and entries <= _MOST_ENTRIES

    def sums(self, tables: list[np.ndarray]) -> tuple[Any, Any, list[np.ndarray]]:
        """The log-likelihood, the size of its terms, and the statistics of each table."""
        stacked = np.concatenate(
            [
                np.broadcast_to(t, (len(t), self._columns)) if self._shared else t.reshape(-1, 1)
                for t in tables
            ]
        )

        def over(blocks: Sequence[_Block]) -> list[Any]:
            with np.errstate(all="ignore"):
                return [self._of_block(block, stacked) for block in blocks]

        seconds = _AN_ENTRY * (self._columns * self._blocks[0].matrix.nnz + 10 * self._blocks[0].offset.size)
        value, size, counts = map(sum, zip(*in_threads(over, self._blocks, seconds), strict=True))
        parts = np.split(counts, np.cumsum(self._lengths[:-1], dtype=int))
        statistics = [
            part.reshape(shape[0], -1).sum(1, keepdims=True) if shape[1] == 1 else part.reshape(shape)
            for part, shape in zip(parts, self._shapes, strict=True)
        ]
        return float_type().type(value), float_type().type(size), statistics

    def _of_block(self, block: _Block, tables: np.ndarray) -> tuple[Any, Any, np.ndarray]:
        found = block.matrix @ tables
        logits = np.add(
            block.offset, found.T if self._shared else found.reshape(block.offset.shape), order="C"
        )
        top = logits.max(0)
        mass = np.exp(np.subtract(logits, top, out=logits), out=logits)
        total = mass.sum(0)
        each = np.where(top < impossible() / 1e3, -np.inf, top + np.log(total))
        mass *= block.weight / total
        terms = block.weight * each
        return (
            terms.sum(dtype=float),
            np.abs(terms).sum(),
            block.matrix.T @ (mass.T if self._shared else mass.reshape(-1, 1)),
        )

    def _block(self, terms: Terms, weight: np.ndarray, rows: np.ndarray) -> _Block:
        from scipy.sparse import csr_array  # slow to import

        def by_row(parts: list[np.ndarray]) -> np.ndarray:
            joined = np.concatenate([part[rows] for part in parts], -1)
            return joined if self._shared else joined.swapaxes(0, 1).reshape(-1, joined.shape[-1])

        values, columns = by_row(terms.coefficients), by_row(terms.positions)
        columns += np.repeat(
            np.cumsum([0, *self._lengths[:-1]], dtype=np.int32), [part.shape[-1] for part in terms.positions]
        )
        columns = columns.clip(
            0, sum(self._lengths) - 1
        )  # under a mask it may be anything, and SciPy does not check
        starts = np.arange(0, values.size + 1, values.shape[1], dtype=np.int32)
        matrix = csr_array((values.ravel(), columns.ravel(), starts), (len(values), sum(self._lengths)))
        matrix.eliminate_zeros()
        return _Block(matrix, np.ascontiguousarray(terms.offset[rows].T), weight[rows])


@compiled
def _terms(problem: Problem) -> tuple[Terms, Any]:
    """With the units' weights, on axes (chunks, units)."""
    evaluator = ByLookups(problem)
    return problem.units.stack(
        lambda chunk: (evaluator.terms(chunk.obs), chunk.weight), problem.generic_chunk(), None
    )
