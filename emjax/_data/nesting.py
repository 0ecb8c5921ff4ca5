"""Which effects meet, worked out once from the labels, so that no sparsity need be found later.

Two levels meet if they share a row, or if their factor's structure couples them. That graph is the pattern of the
effects' precision, and its elimination is planned here. Whether factors nest or cross needs no test: nested ones simply
leave no fill.
"""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from emjax._data.levels import Levels
from emjax._data.trees import Indices
from emjax._errors import InputError
from emjax._sparse.elimination import Pattern
from emjax._sparse.schedule import scheduled

#: A dense matrix of this side is factored in about the time that a loop takes to begin, and is sooner compiled.
_SMALL_CORE = 64


class Factor(NamedTuple):
    name: str
    size: int  # the entries of one level's effect
    labels: tuple[Any, ...]

    @property
    def entries(self) -> int:
        return self.size * len(self.labels)


class Coupling(NamedTuple):
    """Some symmetric matrices over a factor's levels, as the entries of their common lower triangle.

    The whole diagonal comes first.
    """

    row: Any
    column: Any
    values: Any  # (matrices, entries)

    @classmethod
    def of(cls, matrices: Sequence[Any]) -> "Coupling":
        """From `scipy.sparse` matrices."""
        from scipy import sparse  # slow to import

        below, diagonal = sparse.tril(sum(map(abs, matrices)), -1), np.arange(matrices[0].shape[0])
        row, column = (np.append(diagonal, own).astype(np.int32) for own in below.nonzero())
        return cls(
            row, column, np.stack([sparse.csr_array(own, dtype=float)[row, column] for own in matrices])
        )


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Nesting(Indices):
    """The effects make one vector, factor after factor and level after level.

    The pattern's entries are a pair: a matrix for each row, over that row's own effects; and by factor, a matrix for
    each level, or else the entries of its coupling.
    """

    codes: dict[str, Any]  # each row's level of each factor
    couplings: dict[str, Coupling]  # of the factors whose levels are correlated
    pattern: Pattern
    factors: tuple[Factor, ...] = field(metadata={"static": True})

    @classmethod
    def of(
        cls, levels: Mapping[str, Levels], sizes: Mapping[str, int], couplings: dict[str, Coupling]
    ) -> "Nesting":
        factors = tuple(Factor(name, sizes[name], own.labels) for name, own in sorted(levels.items()))
        for factor in factors:
            if len(factor.labels) < 2:
                raise InputError(
                    f"The factor {factor.name!r} has only one level, so its spread cannot be estimated. Drop it."
                )
        codes = {factor.name: levels[factor.name].codes.astype(np.int32) for factor in factors}
        return cls(codes, couplings, _pattern(factors, codes, couplings), factors)

    @property
    def rows(self) -> int:
        return self.codes[self.factors[0].name].shape[-1]

    @property
    def entries(self) -> int:
        return sum(factor.entries for factor in self.factors)

    def split(self, vector: Array) -> dict[str, Any]:
        """By factor, with a row a level."""
        parts = jax.lax.split(vector, [factor.entries for factor in self.factors])
        return {own.name: part.reshape(-1, own.size) for own, part in zip(self.factors, parts, strict=True)}

    def joined(self, by_factor: Mapping[str, Any]) -> Array:
        return jax.numpy.concatenate([by_factor[factor.name].ravel() for factor in self.factors])


def _pattern(factors: tuple[Factor, ...], codes: dict[str, Any], couplings: dict[str, Coupling]) -> Pattern:
    from scipy import sparse  # slow to import

    counts = [len(factor.labels) for factor in factors]
    first_level = dict(zip(codes, np.cumsum([0, *counts]), strict=False))
    pairs = [
        *itertools.combinations((first_level[name] + own for name, own in codes.items()), 2),
        *((first_level[name] + own.row, first_level[name] + own.column) for name, own in couplings.items()),
    ]
    ends = tuple(np.hstack([np.zeros((2, 0), int), *pairs]))
    graph = sparse.csr_array((np.ones(len(ends[0]), bool), ends), shape=(sum(counts),) * 2)
    # A factor's independent levels never meet. If it is the largest, they have the fewest rows, and so go first.
    largest = max(factors, key=lambda factor: (factor.entries, factor.name not in couplings))
    first = np.repeat([own is largest and own.name not in couplings for own in factors], counts)
    sizes = np.repeat([factor.size for factor in factors], counts)
    schedule, locate = scheduled(graph + graph.T, sizes, first, _SMALL_CORE)

    starts = np.cumsum([0, *(factor.entries for factor in factors)])
    variables = {
        factor.name: start + np.arange(factor.entries).reshape(-1, factor.size)
        for factor, start in zip(factors, starts, strict=False)
    }

    def blocks(own: np.ndarray) -> np.ndarray:
        return locate(own[:, :, None], own[:, None])

    of_levels = {
        name: locate(own[couplings[name].row, 0], own[couplings[name].column, 0])
        if name in couplings
        else blocks(own)
        for name, own in variables.items()
    }
    return Pattern(
        schedule, (blocks(np.hstack([variables[name][own] for name, own in codes.items()])), of_levels)
    )
