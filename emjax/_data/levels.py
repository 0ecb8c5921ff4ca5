"""The labels of a grouping factor, as codes that stay known under a transform, since they set the shapes."""

import numbers
from collections.abc import Container, Mapping
from typing import Any

import jax
import numpy as np

from emjax._arrays.control import is_traced
from emjax._errors import InputError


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
        parts = label_columns(name, table)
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


def label_columns(factor: str, columns: Container[Any]) -> list[str]:
    """Those that hold a factor's labels: the one of its name, or else each part of `"school:class"`."""
    return [factor] if factor in columns else [part.strip(" `") for part in factor.split(":")]


def is_missing(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind != "O":
        return values != values
    return np.array([is_gap(item) for item in values], bool)


def is_gap(item: Any) -> bool:
    """None, NaN, or pandas' NA or NaT. A cell that holds a vector is none of them."""
    return (
        item is None or type(item).__name__ == "NAType" or (not getattr(item, "shape", ()) and item != item)
    )


def as_whole(values: Any) -> Any:
    """As integers if they all are, so that a label or a level reads 2 and not 2.0."""
    whole = isinstance(values, np.ndarray) and values.dtype.kind == "f" and np.all(np.abs(values) < 2**53)
    return values.astype(np.int64) if whole and np.all(values == values.round()) else values


def exact_integers(items: list[Any]) -> np.ndarray | None:
    """In a type that holds every digit, if they are all whole and none is a float. NumPy alone may choose floats."""
    exact = (isinstance(item, numbers.Number) and not isinstance(item, float | np.floating) for item in items)
    if not (items and all(exact) and all(item == int(item) for item in items)):
        return None
    whole = list(map(int, items))
    fitting = (
        own
        for own in (np.int64, np.uint64)
        if np.iinfo(own).min <= min(whole) <= max(whole) <= np.iinfo(own).max
    )
    return np.array(whole, next(fitting, object))


def with_every_digit(column: Any) -> np.ndarray:
    """A frame's column as an array. Left to themselves, pandas and Polars make floats of whole numbers with a gap."""
    values = np.asarray(column)
    if values.dtype.kind == "f" and "int" in str(column.dtype).lower():
        return np.array(column.to_list(), object)
    return values


def check_not_rounded(labels: np.ndarray, name: Any) -> None:
    """Long labels that a reader has made floats, as pandas does for a gap, may have merged already."""
    if labels.dtype.kind == "f" and (np.abs(labels) >= 2.0 ** (np.finfo(labels.dtype).nmant + 1)).any():
        raise InputError(
            f"The labels in {name!r} are floats that are too long to hold every digit, so different ones may have "
            'become the same. Read the column as text, or with dtype="Int64".'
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
        items = values.tolist()
        if len({isinstance(item, str) for item in values}) > 1:
            raise InputError(f"The labels of the factor {name!r} mix text and numbers. Make them all text.")
        whole = None if isinstance(items[0], bool) else exact_integers(items)
        values = np.array(items) if whole is None else whole
    check_not_rounded(values, name)
    labels, codes = np.unique(as_whole(values), return_inverse=True)
    if labels.dtype.kind == "U" and not labels[0].strip():
        raise InputError(f"The label of the factor {name!r} is missing in row {codes.argmin()}.")
    # Of nanoseconds, `tolist` would give integers.
    if labels.dtype.kind in "Mm" and np.datetime_data(labels.dtype)[0] == "ns":
        coarse = labels.astype(f"{labels.dtype.kind}8[us]")
        labels = coarse if np.array_equal(coarse, labels) else labels
    return codes, tuple(labels.tolist())
