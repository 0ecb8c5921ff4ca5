"""New rows, which have no outcome, in the form of the data that was fitted."""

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
    count, grouped, table = len(next(iter(given.values()), ())), "mask" in old, {}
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
            raise no_column(name, given)
    if "trials" in table and outcome in table:
        table[outcome] = np.minimum(table[outcome], np.asarray(table["trials"]))
    if not grouped:
        return pandas().DataFrame(table) if is_frame(data) else table
    table.pop("mask", None)
    if (name := group_name(data)) not in given and name not in ignores:
        raise no_column(name, given)
    return group(table, given.get(name, np.zeros(count, int)))


def group_name(data: Any) -> Any:
    """Of the column that labels the groups."""
    return getattr(origin_of(data), "name", None) or "group"


def places_among(labels: Any, known: Any, name: Any) -> np.ndarray:
    """Where each label stands among those that are `known`, or -1."""
    labels, known = (pandas().Index(list(own), tupleize_cols=False) for own in (labels, known))
    kinds = ["text" if isinstance(own[0], str) else "numbers or dates" for own in (labels, known)]
    if kinds[0] != kinds[1]:
        raise InputError(
            f"The labels in {name!r} are {kinds[0]} in the new rows, but {kinds[1]} in the data."
        )
    return known.get_indexer(labels)
