"""A DataFrame's columns are matched by name: from chunk to chunk, from series to series, and from a fit to later calls.

A model with a `prepare` may read a DataFrame as a matrix, whose columns then have only their positions. So every
later frame is put in the order of the first.
"""

import weakref
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import jax
import numpy as np

from emjax._data.design import Design
from emjax._data.read import HoldsParams
from emjax._data.trees import Columns, is_frame
from emjax._warnings import warn

#: The names of each frame's columns, by the frame's place in the data, such as `data['x']`.
Names = dict[str, tuple[str, ...]]

#: By the `id` of a fit's arrays of estimates, for as long as they live. So `fit.params` serves as well as `fit`.
_FITTED: dict[int, Names] = {}


class ColumnOrder:
    """Learns the order of each frame when it first sees it, unless it was given."""

    def __init__(self, names: Names | None = None) -> None:
        self.names = dict(names or {})

    @classmethod
    def of(cls, params: Any) -> "ColumnOrder":
        """The order in which a fit saw its data, from the fit or from its `params`."""
        if isinstance(params, HoldsParams):
            return cls(vars(params).get("_columns") or cls.of(params.params).names)
        leaves = jax.tree.leaves(params)
        return cls(next((_FITTED[id(leaf)] for leaf in leaves if id(leaf) in _FITTED), None))

    def applied(self, data: Any, prepare: Any, place: str = "data") -> Any:
        """The data with its frames in order. Without a `prepare`, only those from `group` can be read as matrices."""
        if isinstance(data, Design):
            return self._compared(data, place)
        if isinstance(data, Columns) or (prepare is not None and is_frame(data)):
            return self._ordered(data, place)
        if prepare is not None and _may_be_matrix(data):
            columns = Columns(data)
            ordered = self._ordered(columns, place, loud=False)  # a dict is more often read by key
            return data if ordered is columns else ordered
        if isinstance(data, Mapping):
            new = {key: self.applied(part, prepare, f"{place}[{key!r}]") for key, part in data.items()}
            return data if all(new[key] is data[key] for key in new) else new
        if type(data) in (list, tuple) and prepare is not None and data and hasattr(data[0], "shape"):
            return type(data)(self._ordered(part, place) if is_frame(part) else part for part in data)
        return data

    def each(self, chunks: Iterable[Any], prepare: Any) -> Iterator[Any]:
        return (self.applied(chunk, prepare) for chunk in chunks)

    def warn_if_unlike(self, start: "ColumnOrder", prepared: Any) -> None:
        """For a fit that starts from another's estimate, and whose own estimate follows the new data's order."""
        for place, names in self.names.items():
            if isinstance(prepared, Mapping) and set(names) <= set(prepared):
                continue  # the model reads these columns by name
            if (before := start.names.get(place, names)) != names and set(before) == set(names):
                warn(
                    f"The start was fitted to the columns {list(before)}, but {place} has them as {list(names)}. "
                    "The start is used as it is, and the estimates follow the new order.",
                    UserWarning,
                )

    def _compared(self, design: Design, place: str) -> Design:
        """Its columns cannot be put in order, since a formula made them."""
        for leaf, names in design.names.items():
            if (wanted := self.names.setdefault(f"{place}[{leaf!r}]", names)) != names:
                warn(
                    f"The columns of {place}[{leaf!r}] are {list(names)}, where they were {list(wanted)} before, and "
                    "are taken by position. Code new rows with the first design's like(frame).",
                    UserWarning,
                )
        return design

    def _ordered(self, frame: Any, place: str, loud: bool = True) -> Any:
        labels = list(frame if isinstance(frame, Columns) else frame.columns)
        names = tuple(map(str, labels))
        wanted = self.names.setdefault(place, names)
        if names == wanted:
            return frame
        if not set(wanted) <= set(names) or len(set(names)) < len(names) or len(set(wanted)) < len(wanted):
            if loud and len(names) == len(wanted):  # with another number of columns, the model decides
                warn(
                    f"The columns of {place} are {list(names)}, where they were {list(wanted)} before. They cannot "
                    "be matched by name, so a matrix takes them by position. Rename them, or pass .to_numpy().",
                    UserWarning,
                )
            return frame
        if len(names) > len(wanted):
            return frame  # another column may be one that the model reads, such as an offset
        order = [labels[names.index(name)] for name in wanted]
        return (
            Columns((label, frame[label]) for label in order) if isinstance(frame, Columns) else frame[order]
        )


def _may_be_matrix(data: Any) -> bool:
    """A dict of columns is read as one if its keys are in sorted order."""
    if not (isinstance(data, Mapping) and data and all(isinstance(key, str) for key in data)):
        return False
    flat = all(isinstance(part, list) or getattr(part, "ndim", None) == 1 for part in data.values())
    return flat and list(data) == sorted(data) and not any(map(_holds_frames, data.values()))


def _holds_frames(part: Any) -> bool:
    return isinstance(part, list) and bool(part) and is_frame(part[0])


def remember(fit: HoldsParams, names: Names) -> None:
    """Note the columns that a fit saw. They are no part of its pytree, so fits to any data can still be stacked."""
    vars(fit)["_columns"] = names
    for leaf in jax.tree.leaves(fit.params) if names else ():
        if isinstance(leaf, jax.Array | np.ndarray) and not isinstance(leaf, jax.core.Tracer):
            _FITTED[id(leaf)] = names
            weakref.finalize(leaf, _FITTED.pop, id(leaf), None)
