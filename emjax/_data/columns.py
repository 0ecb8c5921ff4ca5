"""Columns are matched by name: from chunk to chunk, from series to series, and from a fit to later calls.

A model with a `prepare` may read a DataFrame as a matrix, whose columns then have only their positions. So every
later frame is put in the order of the first, or refused.
"""

import functools
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import jax
import numpy as np

from emjax._arrays.control import is_traced
from emjax._data.design import Design
from emjax._data.read import HoldsParams, source_in
from emjax._data.recode import is_columns, names_in, recoded
from emjax._data.rows import groups_in_order, in_step
from emjax._data.sources import Names, source_of
from emjax._data.trees import Columns, is_frame
from emjax._errors import InputError

Prepare = Callable[[Any], Any] | None


class ColumnOrder:
    """Learns the order of each frame when it first sees it, unless it came with some parameters."""

    def __init__(self) -> None:
        self.names: Names = {}
        self._fitted = False  # whether the names are those of a fit
        # Whether they are known to belong to the parameters.
        self._confirmed: Callable[[], bool] = lambda: True
        self._labels: list[tuple[str, ...]] = []  # of those parameters that are pandas Series
        # Whether `prepare` ignores the order of the first frame.
        self._reads_by_name: Callable[[], bool] = lambda: False

    @classmethod
    def of(cls, params: Any) -> "ColumnOrder":
        """The order in which a fit saw its data, from the fit or from its `params`."""
        self = cls()
        source, params = (
            (source_in(params), params.params)
            if isinstance(params, HoldsParams)
            else (source_of(params), params)
        )
        self.names, self._fitted = dict(source.names), bool(source.names)
        if self._fitted:
            self._confirmed = functools.cache(lambda: source.describes(params))
        series = (leaf for leaf in jax.tree.leaves(params) if hasattr(leaf, "iloc"))
        self._labels = [tuple(map(str, leaf.index)) for leaf in series]
        return self

    def applied(self, data: Any, prepare: Prepare, place: str = "data") -> Any:
        """The data with its frames in order. Without a `prepare`, only those from `group` can be read as matrices."""
        if isinstance(data, Design):
            return self._recoded(data, place)
        if isinstance(data, Columns) or (prepare is not None and (is_frame(data) or _may_be_matrix(data))):
            return self._ordered(data, place, prepare if place == "data" else None)
        if isinstance(data, Mapping):
            new = {key: self.applied(part, prepare, f"{place}[{key!r}]") for key, part in data.items()}
            return data if all(new[key] is data[key] for key in new) else new
        if type(data) in (list, tuple) and prepare is not None and data and any(map(is_frame, data[:2])):
            # A tuple's frames are series if they share a name, and otherwise parts such as x and y.
            frames = [set(part.columns) for part in data if is_frame(part)]
            alike = type(data) is list or bool(set.intersection(*frames))
            return type(data)(
                self._ordered(part, place if alike else f"{place}[{i}]", None) if is_frame(part) else part
                for i, part in enumerate(data)
            )
        return data

    def each(self, chunks: Iterable[Any], prepare: Prepare, weights: Any) -> Iterator[Any]:
        """The chunks, each with its columns in order, and with the labels of its own weights."""
        return (self.applied(chunk, prepare) for chunk in in_step(chunks, weights))

    def check_start(self, start: "ColumnOrder") -> None:
        """For a new fit, whose estimate follows the order of its own data. A start cannot be rearranged to suit.

        Nor can the point at which an E-step is taken.
        """
        places = [place for place in self.names if is_columns(place)]
        pairs = [(place, self.names[place], start.names[place]) for place in places if place in start.names]
        pairs = pairs or [("data", _side_by_side(self.names), _side_by_side(start.names))]
        pairs += [
            (place, self.names[place], labels)
            for place in places
            for labels in start._labels
            if set(labels) == set(self.names[place])
        ]
        for place, names, before in pairs:
            moved = len(names) == len(before) and any(a != b and a in before for a, b in zip(names, before))  # noqa: B905
            if moved and not (place == "data" and self._reads_by_name()):
                raise InputError(
                    f"The start is for the columns {list(before)}, but {place} has them as {list(names)}. Put the "
                    "columns in the start's order."
                )

    def _recoded(self, design: Design, place: str) -> Design:
        own = names_in(design, place)
        leaves = [key for key in own if is_columns(key)]
        if (frame := self.names.get(place)) and set(design) - {"mask"} == {"y"}:
            # Unless the frame's columns were the model's own keys, they are the design's outcomes.
            if set(frame) == set(design.names["y"]) or not set(design) <= set(frame):
                self.names.setdefault(leaves[0], frame)
        elif frame and not set(design) & set(frame) and _side_by_side(own) != frame:
            raise InputError(
                f"The columns of {place} are {list(_side_by_side(own))}, where they were {list(frame)}."
            )
        self.names = own | self.names
        for key in leaves:
            self._check_labels(self.names[key], key)
        found = recoded(design, self.names, place)
        if found is not design:
            self._check_confirmed(place)
        return found

    def _ordered(self, frame: Any, place: str, prepare: Prepare) -> Any:
        """`prepare` is given if it takes this very frame, so that it can be asked how it reads it."""
        labels = _labels(frame)
        names = tuple(map(str, labels))
        by_name = functools.cache(lambda: prepare is not None and _ignores_order(prepare, frame))
        if prepare is not None and place not in self.names:
            self._reads_by_name = by_name
        wanted = self.names.setdefault(place, self._elsewhere(place) or names)
        self._check_labels(wanted, place, by_name)
        if names == wanted:
            return frame
        if not set(wanted) <= set(names) or len(set(names)) < len(names) or len(set(wanted)) < len(wanted):
            if by_name():
                return frame
            raise InputError(
                f"The columns of {place} are {list(names)}, where they were {list(wanted)} before, so they cannot be "
                "matched by name. Rename them; or, to match them by position, pass .to_numpy()."
            )
        if not self._confirmed() and by_name():
            return frame
        self._check_confirmed(place)
        order = [labels[names.index(name)] for name in wanted]
        others = [label for label in labels if label not in order]
        # A model that reads by name may want another column, such as an offset. A fit's matrix has no room for one.
        if (
            others
            and self._fitted
            and (prepare is None or _takes_any_names(prepare, _selected(frame, order)))
        ):
            others = []
        return _selected(frame, order + others)

    def _elsewhere(self, place: str) -> tuple[str, ...]:
        """The fit's columns, if it had them in another form: a model may take a matrix by itself, or as `y`."""
        whole = self.names.get("data", ())
        if not self._fitted or place not in ("data", "data['y']") or "y" in whole:
            return ()
        return _side_by_side(self.names) if place == "data" else whole

    def _check_confirmed(self, place: str) -> None:
        if not self._confirmed():
            fitted = list(self.names.get(place) or _side_by_side(self.names))
            raise InputError(
                f"The parameters derive from a fit to the columns {fitted}, and {place} is ordered or coded otherwise. "
                "They have since been changed or been through a transform, so the data cannot safely be rearranged. "
                "Give the columns in that order, or use the first design's like(frame); or, if the data does suit "
                "the parameters, pass plain arrays."
            )

    def _check_labels(self, names: tuple[str, ...], place: str, by_name: Callable[[], bool] = bool) -> None:
        for labels in self._labels:
            if labels != names and set(labels) == set(names) and not by_name():
                raise InputError(
                    f"The parameters hold a Series labelled {list(labels)}, but {place} has the columns {list(names)}. "
                    "Put them in one order."
                )


def continuing(future: Any, data: Any, name: str) -> Any:
    """Later rows of the same groups, with the groups and the columns in the order that the data has."""
    order = ColumnOrder()
    order.applied(data, None)
    return groups_in_order(order.applied(future, None), data, name)


def _side_by_side(names: Names) -> tuple[str, ...]:
    """The columns of the matrix that a model makes of the whole data."""
    return names.get("data") or sum((names[place] for place in sorted(names) if is_columns(place)), ())


def _labels(frame: Any) -> list[Any]:
    return list(frame if isinstance(frame, Mapping) else frame.columns)


def _selected(frame: Any, labels: list[Any]) -> Any:
    return Columns((label, frame[label]) for label in labels) if isinstance(frame, Mapping) else frame[labels]


def _takes_any_names(prepare: Callable[[Any], Any], frame: Any) -> bool:
    """Whether `prepare` accepts the frame under other names, and so reads it by position."""
    names = {label: f"column {i}" for i, label in enumerate(_labels(frame))}
    if isinstance(frame, Mapping):
        renamed = Columns((names[label], column) for label, column in frame.items())
    else:
        renamed = frame.rename(columns=names) if hasattr(frame, "iloc") else frame.rename(names)
    try:
        prepare(renamed)
    except Exception:  # each library has its own error for a column that is not there
        return False
    return True


def _ignores_order(prepare: Callable[[Any], Any], frame: Any) -> bool:
    """Whether `prepare` gives the same for the columns in another order, and so reads them by name."""
    labels = _labels(frame)
    if len(labels) == 1 or is_traced(frame):
        return not _takes_any_names(prepare, frame)
    try:
        results = [prepare(_selected(frame, own)) for own in (labels, labels[1:] + labels[:1])]
        results = [{key: own[key] for key in own} if isinstance(own, Columns) else own for own in results]
        same = jax.tree.map(functools.partial(np.array_equal, equal_nan=True), *results)
    except Exception:
        return False
    return jax.tree.all(same)


def _may_be_matrix(data: Any) -> bool:
    """A dict of columns is read as one if its keys are in sorted order."""
    if not (isinstance(data, Mapping) and data and all(isinstance(key, str) for key in data)):
        return False
    flat = all(_is_column(part) for part in data.values())
    return flat and list(data) == sorted(data)


def _is_column(part: Any) -> bool:
    if isinstance(part, list):
        return not (part and is_frame(part[0]))
    return len(getattr(part, "shape", ())) == 1
