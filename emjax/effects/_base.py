"""What a structure gives a multilevel model, and how it reads labels.

A structure has two halves. Its labels and sparse matrices become a part of the prepared data. How the parameters weigh
those matrices is a `Correlated`, which is a part of the posterior.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from emjax._data.levels import Levels, is_missing, with_every_digit
from emjax._data.nesting import Coupling
from emjax._data.trees import columns, is_frame
from emjax._errors import InputError
from emjax.posteriors._normal.effects import Correlated


class Structure:
    """`name` is that of the factor which has it."""

    def effects(self, name: str, shape: tuple[int, ...]) -> Correlated:
        raise NotImplementedError

    def constraints(self, name: str) -> dict[str, Any]:
        raise NotImplementedError

    def laid_out(self, name: str, seen: Levels) -> tuple[Levels, Coupling]:
        """From the levels that have rows: all its levels, and its matrices over them."""
        raise NotImplementedError


class Listed(Structure):
    """One that knows all its levels beforehand."""

    labels: tuple[Any, ...]
    coupling: Coupling
    #: For a message: what to do about a label that it does not know.
    remedy = ""

    def laid_out(self, name: str, seen: Levels) -> tuple[Levels, Coupling]:
        place = {label: i for i, label in enumerate(self.labels)}
        if unknown := [label for label in seen.labels if label not in place]:
            unlike = isinstance(unknown[0], str) != isinstance(self.labels[0], str)
            advice = (
                f"Its own are like {self.labels[0]!r}: make both text, or both numbers."
                if unlike
                else self.remedy
            )
            raise InputError(
                f"The factor {name!r} has the label {unknown[0]!r}, which its {type(self).__name__} does not know"
                f"{f', and {len(unknown) - 1:,} more such' * (len(unknown) > 1)}. {advice}".strip()
            )
        return Levels(
            np.array([place[label] for label in seen.labels])[seen.codes], self.labels
        ), self.coupling

    def __repr__(self) -> str:
        return f"{type(self).__name__}({len(self.labels):,} levels)"


def read_columns(table: Any, what: str) -> dict[Any, np.ndarray]:
    """A DataFrame, a dict of columns, or rows, as columns of objects. Without a name, a column has its number."""
    if is_frame(table):
        return {name: with_every_digit(own).astype(object) for name, own in columns(table).items()}
    given = list(table.values()) if isinstance(table, Mapping) else table
    cells = np.array(list(given) if isinstance(given, set | zip) else given, object)
    if cells.ndim != 2:
        raise InputError(
            f"{what} must be a DataFrame, a dict of columns of one length, or rows of one length."
        )
    return dict(zip(table, cells, strict=True)) if isinstance(table, Mapping) else dict(enumerate(cells.T))


def coded_together(each: Sequence[np.ndarray], what: str) -> tuple[np.ndarray, tuple[Any, ...]]:
    """Columns of labels as rows of codes, with -1 for a blank; and the labels in sorted order."""
    cells = np.concatenate(each)
    blank = is_missing(cells) | np.array([isinstance(item, str) and not item.strip() for item in cells], bool)
    if blank.all():
        raise InputError(f"{what} holds no labels.")
    levels, codes = Levels.of({what: cells[~blank]}, what), np.full(len(cells), -1)
    codes[~blank] = levels.codes
    return codes.reshape(len(each), -1), levels.labels
