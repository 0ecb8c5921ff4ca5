"""Additive genetic effects. An animal's is the mean of its parents', plus a part of its own:

u = P u + e, where P has a half for each known parent, and e has the variance sd² (1 − Σ (1 + F) / 4) over those
parents. F is a parent's inbreeding. So the precision is (I − P)ᵀ diag(1 / var e) (I − P), which is sparse.
"""

import re
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._data.nesting import Coupling
from emjax._errors import InputError
from emjax.constraints import Positive
from emjax.effects._base import Listed, coded_together, read_columns
from emjax.posteriors._normal.effects import Correlated

_WHAT = "Pedigree's table"
#: The usual names of the columns.
_PARENTS = re.compile(r"(id.?)?(sire|dam|father|mother)(.?id)?", re.IGNORECASE)
_ANIMAL = re.compile(r"(animal|individual)(.?id)?|id|label", re.IGNORECASE)
#: Files often write an unknown parent so. Taken for a label, it would make all the founders relatives.
_UNKNOWN = re.compile(r"0+|-1|-9+|\W+|<?n/?a>?|nan|none|null|unk(nown)?|missing", re.IGNORECASE)
#: The numbers in the columns of the relationship matrix that are held at once.
_NUMBERS = 2**22


class Pedigree(Listed):
    """Effects of related animals, whose covariance is `sd`² times the relationship matrix, inbreeding included.

    Args:
        table: A row an animal, in any order. The first three columns are its label and its two parents', with a blank
            for one that is unknown. Columns named `animal` or `id`, and `sire` and `dam` or `father` and `mother`, may
            stand anywhere. A parent with no row of its own is a founder.

    Attributes:
        labels: Of all the animals, sorted.
        inbreeding: Each one's coefficient.

    Examples:
        >>> import emjax as em
        >>> family = em.effects.Pedigree([("c", "a", "b"), ("d", "a", "b"), ("e", "c", "d")])
        >>> print(family.labels, family.inbreeding)
        ('a', 'b', 'c', 'd', 'e') [0.   0.   0.   0.   0.25]
    """

    remedy = "If its parents are unknown, give it a row with blanks for them."

    def __init__(self, table: Any) -> None:
        from scipy import sparse  # slow to import

        parents, self.labels = _read(table)
        side, animal = np.nonzero(parents >= 0)
        halves = sparse.csr_array(
            (np.full(len(side), 0.5), (animal, parents[side, animal])), (len(self.labels),) * 2
        )
        own = sparse.eye_array(len(self.labels), format="csr") - halves
        self.inbreeding, variance = _inbreeding(parents, own, _generations(parents, self.labels))
        self.coupling = Coupling.of([own.T @ sparse.diags_array(1 / variance) @ own])
        self._log_determinant = -float(np.log(variance).sum())

    def effects(self, name: str, shape: tuple[int, ...]) -> Correlated:
        return Additive(name, shape, self._log_determinant)

    def constraints(self, name: str) -> dict[str, Any]:
        return {name: {"sd": Positive()}}


@dataclass(frozen=True, eq=False)
class Additive(Correlated):
    at_one: float  # the precision's log determinant at an sd of one
    keys = ("sd",)

    def weights(self, params: Any) -> Array:
        return self.own(params)[0][None] ** -2

    def log_determinant(self, params: Any, count: int) -> Array:
        return self.at_one - 2 * count * jnp.log(self.own(params)[0])

    def start(self, sd: Any, scores: Any) -> dict[str, Any]:
        return {self.name: {"sd": sd}}


def _read(table: Any) -> tuple[np.ndarray, tuple[Any, ...]]:
    """The codes of every animal's parents, as two rows with -1 for unknown; and the labels."""
    index = getattr(getattr(table, "index", None), "name", None)
    if index is not None and index not in table.columns:  # pandas may hold the labels in a named index
        table = table.reset_index()
    names = _three_of(columns := read_columns(table, _WHAT))
    codes, labels = coded_together([columns[name] for name in names], _WHAT)
    if (nameless := (codes[0] < 0) & (codes >= 0).any(0)).any():
        raise InputError(
            f"Row {nameless.argmax()} of {_WHAT} has parents, but no label in the column {names[0]!r}. The columns "
            "must be the animal and then its parents."
        )
    animal, *both = codes[:, codes[0] >= 0]
    parents, given = np.full((2, len(labels)), -1), np.stack(both)
    parents[:, animal] = given
    if (differs := (np.sort(parents[:, animal], 0) != np.sort(given, 0)).any(0)).any():
        raise InputError(
            f"The animal {labels[animal[differs][0]]!r} has two rows in {_WHAT}, with different parents."
        )
    for label in (labels[code] for code in np.setdiff1d(given[given >= 0], animal)):
        if _UNKNOWN.fullmatch(str(label).strip()):
            raise InputError(
                f"In {_WHAT}, the parent {label!r} has no row of its own. If it stands for an unknown parent, replace "
                "it with a blank; if it is an animal, give it a row."
            )
    return parents, labels


def _three_of(columns: dict[Any, np.ndarray]) -> list[Any]:
    """The names of the animals' column and of their parents'."""
    if len(columns) < 3:
        raise InputError(
            f"{_WHAT} needs three columns: a label, and its two parents'. It has {len(columns)}."
        )
    if len(parents := [name for name in columns if _PARENTS.fullmatch(str(name))]) != 2:
        return list(columns)[:3]
    others = [name for name in columns if name not in parents]
    if len(found := [name for name in others if _ANIMAL.fullmatch(str(name))] or others) > 1:
        raise InputError(
            f"In {_WHAT}, any of the columns {found} could hold the animals. Pass only three columns."
        )
    return [*found, *parents]


def _generations(parents: np.ndarray, labels: tuple[Any, ...]) -> list[np.ndarray]:
    """The animals of each, from the founders on. An animal comes once both its parents have."""
    placed, waiting, found = np.append(np.zeros(len(labels), bool), True), np.arange(len(labels)), []
    while len(waiting) and (ready := placed[parents[:, waiting]].all(0)).any():
        found.append(waiting[ready])
        placed[found[-1]], waiting = True, waiting[~ready]
    if not len(waiting):
        return found
    # Each of these waits for another, so a walk up from any of them comes round.
    animal, passed = waiting[0], set()
    while animal not in passed:
        passed.add(animal)
        animal = next(parent for parent in parents[:, animal] if not placed[parent])
    raise InputError(f"In {_WHAT}, the animal {labels[animal]!r} is its own ancestor.")


def _inbreeding(
    parents: np.ndarray, own: Any, generations: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Each animal's F, which is half of its parents' relationship; and the variance of its own part.

    `own` is I − P. A sire's column of the relationship matrix takes two solves with it, among earlier parents alone.
    """
    from scipy.sparse.linalg import splu

    inbreeding, variance, place = np.zeros(own.shape[0]), np.ones(own.shape[0]), np.zeros(own.shape[0], int)
    is_parent, earlier = np.isin(np.arange(own.shape[0]), parents), np.zeros(0, int)
    for animals in generations:
        if len(both := animals[(parents[:, animals] >= 0).all(0)]):
            sire, dam = sorted(place[parents[:, both]], key=lambda side: len(np.unique(side)))
            factors = splu(own[earlier][:, earlier].tocsc(), permc_spec="NATURAL", diag_pivot_thresh=0)
            sires, column = np.unique(sire, return_inverse=True)
            for first in range(0, len(sires), width := max(1, _NUMBERS // len(earlier))):
                marks = np.equal.outer(sires[first : first + width], np.arange(len(earlier))).T * 1.0
                related = factors.solve(variance[earlier, None] * factors.solve(marks, "T"))
                theirs = (first <= column) & (column < first + width)
                inbreeding[both[theirs]] = related[dam[theirs], column[theirs] - first] / 2
        known = parents[:, animals]
        variance[animals] = 1 - np.where(known >= 0, 1 + inbreeding[known], 0).sum(0) / 4
        earlier = np.append(earlier, animals[is_parent[animals]])
        place[earlier] = np.arange(len(earlier))
    return inbreeding, variance
