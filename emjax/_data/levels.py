"""The labels of a grouping factor, as codes that stay known under a transform, since they set the shapes."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from emjax._data.frames import as_whole
from emjax._errors import InputError
from emjax._jax.control import is_traced


@jax.tree_util.register_static
class Levels:
    """Each row's code, and the label that each code stands for, in sorted order."""

    def __init__(self, codes: np.ndarray, labels: tuple[Any, ...]) -> None:
        self.codes, self.labels = codes, labels

    @classmethod
    def of(cls, table: Mapping[Any, Any], name: str) -> "Levels":
        """From the column of that name. `"school:class"` has a level for each pair that occurs."""
        if isinstance(table.get(name), Levels):
            return table[name]
        parts = [name] if name in table else [part.strip(" `") for part in name.split(":")]
        if unknown := [part for part in parts if part not in table]:
            raise InputError(
                f"There is no column {unknown[0]!r} for the factor's labels. The columns are {list(table)}."
            )
        each = [_coded(table[part], part) for part in parts]
        if len(each) == 1:
            return cls(*each[0])
        sizes = [len(labels) for _, labels in each]
        joined, codes = np.unique(
            np.ravel_multi_index([codes for codes, _ in each], sizes), return_inverse=True
        )
        places = zip(*np.unravel_index(joined, sizes), strict=True)
        return cls(
            codes, tuple(":".join(str(own[1][i]) for own, i in zip(each, row, strict=True)) for row in places)
        )

    def __hash__(self) -> int:
        return hash(self.codes.tobytes())

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Levels)
            and self.labels == other.labels
            and np.array_equal(self.codes, other.codes)
        )

    def __repr__(self) -> str:
        return f"Levels({len(self.labels)} in {len(self.codes)} rows)"


def is_missing(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind != "O":
        return values != values
    return np.array([is_gap(item) for item in values], bool)


def is_gap(item: Any) -> bool:
    """None, NaN, or pandas' NA or NaT. A cell that holds a vector is none of them."""
    return (
        item is None or type(item).__name__ == "NAType" or (not getattr(item, "shape", ()) and item != item)
    )


def _coded(column: Any, name: str) -> tuple[np.ndarray, tuple[Any, ...]]:
    if is_traced(column):
        raise InputError(
            f"The labels in {name!r} are traced, but they set the shapes. Close over them, or pass the result of "
            "emjax.design or of model.prepare, and not the labels themselves."
        )
    values = np.asarray(column, object if isinstance(column, list | tuple) else None)
    if values.ndim != 1:
        raise InputError(f"The factor {name!r} needs one label a row; got the shape {values.shape}.")
    if (gaps := is_missing(values)).any():
        raise InputError(f"The label of the factor {name!r} is missing in row {gaps.argmax()}.")
    if values.dtype.kind == "O":
        if len({isinstance(item, str) for item in values}) > 1:
            raise InputError(f"The labels of the factor {name!r} mix text and numbers. Make them all text.")
        values = np.array(values.tolist())
    labels, codes = np.unique(as_whole(values), return_inverse=True)
    if labels.dtype.kind == "U" and not labels[0].strip():
        raise InputError(f"The label of the factor {name!r} is missing in row {codes.argmin()}.")
    if (
        labels.dtype.kind in "Mm" and np.datetime_data(labels.dtype)[0] == "ns"
    ):  # `tolist` would give integers
        coarse = labels.astype(f"{labels.dtype.kind}8[us]")
        labels = coarse if np.array_equal(coarse, labels) else labels
    return codes, tuple(labels.tolist())
