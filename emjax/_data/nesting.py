"""Which effects meet in which rows, worked out once from the labels, so that no sparsity need be found later.

The factor with the most effects, and those that it is nested in, form a *chain*. The precision of their effects is
block diagonal, and stays so as they are eliminated in turn. The effects of the other factors, which cross them, are the
columns of one dense matrix. A *link* is a level of a chain factor with a dense column that shares a row with it.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np

from emjax._data.levels import Levels
from emjax._data.trees import Indices
from emjax._errors import InputError
from emjax._limits import MAX_DENSE

#: A matrix product takes about so many multiplications in the time that one pair of links is looked up and added.
_PRODUCTS_A_PAIR = 100
#: The most pairs, or entries in the matrix that stands for them. Derivatives hold several copies.
_MOST_NUMBERS = 2**27


class Factor(NamedTuple):
    name: str
    size: int  # the entries of one level's effect
    labels: tuple[Any, ...]

    @property
    def entries(self) -> int:
        return self.size * len(self.labels)


class Stage(NamedTuple):
    """The elimination of one chain factor. What is below it is the rows, or the factor before it."""

    level: Any  # of each row or level below
    link: Any  # of each link below
    owner: Any  # each link's level
    column: Any  # and its dense column
    # Of links with one owner: the first, the second, and their place in the dense matrix. None if a product is sooner.
    pairs: Any


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Nesting(Indices):
    codes: dict[str, Any]  # each row's level of each factor
    columns: Any  # each row's dense columns
    stages: list[Stage]
    chain: tuple[Factor, ...] = field(metadata={"static": True})
    crossed: tuple[Factor, ...] = field(metadata={"static": True})

    @property
    def factors(self) -> tuple[Factor, ...]:
        """In the order in which a row's effects are laid out."""
        return self.chain + self.crossed

    @property
    def side(self) -> int:
        """Of the dense matrix."""
        return sum(factor.entries for factor in self.crossed)

    @classmethod
    def of(cls, levels: dict[str, Levels], sizes: dict[str, int]) -> "Nesting":
        codes = {name: own.codes for name, own in levels.items()}
        factors = sorted(
            (Factor(name, sizes[name], own.labels) for name, own in levels.items()), key=lambda f: -f.entries
        )
        for factor in factors:
            if len(factor.labels) < 2:
                raise InputError(
                    f"The factor {factor.name!r} has only one level, so its spread cannot be estimated. Drop it."
                )
        chain, above = factors[:1], [codes[factors[0].name]]
        while found := next(
            (
                (f, up)
                for f in factors
                if f not in chain and (up := _parents(chain[-1], f, codes)) is not None
            ),
            None,
        ):
            chain, above = [*chain, found[0]], [*above, found[1]]
        crossed = [factor for factor in factors if factor not in chain]
        if (side := sum(factor.entries for factor in crossed)) > MAX_DENSE:
            raise InputError(
                f"The factors {[f.name for f in crossed]} cross {chain[0].name!r}, so their {side:,} effects need "
                f"a dense matrix, above the limit of {MAX_DENSE:,}. Use fewer levels, or drop one of them."
            )
        starts = np.cumsum([0, *(factor.entries for factor in crossed)])
        own = [
            start + codes[f.name][:, None] * f.size + np.arange(f.size)
            for f, start in zip(crossed, starts, strict=False)
        ]
        columns = np.hstack([np.zeros((len(above[0]), 0), int), *own])
        stages, owner, column = [], np.repeat(np.arange(len(columns)), columns.shape[1]), columns.ravel()
        for factor, level in zip(chain, above, strict=True):
            keys, link = np.unique(level[owner] * side + column, return_inverse=True)
            owner, column = np.divmod(keys, max(side, 1))
            stages.append(Stage(level, link, owner, column, _pairs(factor, owner, column, side)))
        return jax.tree.map(
            lambda own: own.astype(np.int32), cls(codes, columns, stages, tuple(chain), tuple(crossed))
        )


def _parents(inner: Factor, outer: Factor, codes: dict[str, Any]) -> np.ndarray | None:
    """The level of `outer` that each level of `inner` lies in, if each lies in one."""
    parents = np.zeros(len(inner.labels), int)
    parents[codes[inner.name]] = codes[outer.name]
    return parents if np.array_equal(parents[codes[inner.name]], codes[outer.name]) else None


def _pairs(factor: Factor, owner: np.ndarray, column: np.ndarray, side: int) -> Any:
    later = np.cumsum(np.bincount(owner))[owner] - np.arange(len(owner)) - 1
    count, product = int(later.sum()), factor.entries * side
    if product <= _MOST_NUMBERS and (
        product * side <= _PRODUCTS_A_PAIR * count * factor.size or count > _MOST_NUMBERS
    ):
        return None
    if count > _MOST_NUMBERS:
        raise InputError(
            f"The levels of {factor.name!r} each meet so many of the {side:,} crossed effects that joining them takes "
            f"{min(count, product):,} numbers, above the limit of {_MOST_NUMBERS:,}. Use fewer rows or levels."
        )
    first = np.repeat(np.arange(len(owner)), later)
    second = np.arange(count) - np.repeat(np.cumsum(later) - later - np.arange(len(owner)) - 1, later)
    return first, second, np.repeat(column * side, later) + column[second]
