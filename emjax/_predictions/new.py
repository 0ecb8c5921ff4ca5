"""New rows, which have no outcome, in the form of the data that was fitted."""

import datetime
import numbers
from collections.abc import Collection, Mapping
from typing import Any

import jax
import numpy as np

from emjax._data.design import Design
from emjax._data.frames import blank_rows, no_column, read_frame
from emjax._data.group import group
from emjax._data.rows import origin_of
from emjax._data.trees import columns, is_frame
from emjax._errors import InputError
from emjax._reports.display import pandas


def columns_of(new: Any) -> list[Any]:
    if isinstance(new, Design) or not (is_frame(new) or isinstance(new, Mapping)):
        raise InputError(f"new must be a DataFrame, or a dict of columns; got a {type(new).__name__}.")
    return list(new if isinstance(new, Mapping) else new.columns)


def like(data: Any, new: Any, *, outcome: Any, reads: Collection[Any], ignores: Collection[Any]) -> Any:
    """The model takes no row without an outcome, so each gets the least that the data has. Nothing reads that.

    A column that the model `ignores` may be absent too, as may one of text that is not among those that it `reads`.
    """
    if isinstance(data, Design):
        return data.for_prediction(new, ignores)
    if not (is_frame(data) or isinstance(data, Mapping)):
        raise InputError("The data has no named columns, so new rows cannot be matched to it. Leave new out.")
    if is_frame(new):
        new = (new := read_frame(new))[~blank_rows(new)]
    old, given = (columns(own) if is_frame(own) else dict(own) for own in (data, new))
    count, grouped = max((len(own) for own in given.values() if np.ndim(own)), default=1), "mask" in old
    given = {name: own if np.ndim(own) else np.full(count, own) for name, own in given.items()}
    table = {name: given[name] for name in given if name in reads and name not in old}  # such as an offset
    for name, column in old.items():
        if name in given and name != outcome:
            table[name] = given[name]
        elif name == outcome:
            least = np.asarray(column)[np.asarray(old["mask"], bool)] if grouped else np.asarray(column)
            table[name] = np.repeat(np.fmin.reduce(least)[None], count, 0)
        elif name in ignores or (name not in reads and np.asarray(column).dtype.kind not in "biuf"):
            table[name] = jax.tree.map(
                lambda leaf: np.repeat(np.asarray(leaf[0] if grouped else leaf)[:1], count, 0), column
            )
        elif name != "mask":
            hint = ' If that is the outcome, name it "y" in the data.' * (outcome is None)
            raise InputError(f"{no_column(name, given)}{hint}")
    if "trials" in table and outcome in table:
        table[outcome] = np.minimum(table[outcome], np.asarray(table["trials"]))
    if not grouped:
        return pandas().DataFrame(table) if is_frame(data) else table
    table.pop("mask", None)
    if (name := group_name(data)) not in given and name not in ignores:
        raise no_column(name, given)
    if name not in old:
        table.pop(name, None)
    return group(table, given.get(name, np.zeros(count, int)))


def group_name(data: Any) -> Any:
    """Of the column that labels the groups."""
    return getattr(origin_of(data), "name", None) or "group"


def places_among(labels: Any, known: Any, name: Any) -> np.ndarray:
    """Where each label stands among those that are `known`, or -1."""
    labels, known = (pandas().Index(list(own), tupleize_cols=False) for own in (labels, known))
    kinds = [_kind(own[0]) for own in (labels, known)]
    if kinds[0] != kinds[1]:
        raise InputError(
            f"The labels in {name!r} are {kinds[0]} in the new rows, but {kinds[1]} in the data."
        )
    if kinds[0] == "dates":  # a day equals its own midnight
        labels, known = pandas().to_datetime(labels), pandas().to_datetime(known)
    return known.get_indexer(labels)


def _kind(label: Any) -> str:
    """Labels of two kinds are never equal, so every one would count as unseen."""
    if isinstance(label, datetime.date):
        return "dates with a time zone" if getattr(label, "tzinfo", None) else "dates"
    return (
        "text"
        if isinstance(label, str)
        else "numbers"
        if isinstance(label, numbers.Number | np.bool_)
        else f"{type(label).__name__}s"
    )
