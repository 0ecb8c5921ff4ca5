"""Rows are matched by label: between the parts of the data, and with the weights and the labels of groups."""

import copy
import dataclasses
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import jax
import numpy as np

from emjax._data.padded import Padded
from emjax._data.sources import Sourced, sourced
from emjax._data.sparse import is_sparse
from emjax._data.trees import path_name
from emjax._errors import InputError


@dataclasses.dataclass(frozen=True, eq=False)
class Origin:
    """How the rows of a frame became the units of a design, or groups.

    Attributes:
        rows: The index of the whole frame, if it has one.
        kept: For each of its rows, whether it is in the data.
        groups: Each row's group, or -1 if it is in none. None if each row is a unit.
        labels: Each group's label.
        name: What the groups' labels are called.
        order: The group that each unit holds, if they have been rearranged.
    """

    rows: Any
    kept: np.ndarray
    groups: np.ndarray | None = None
    labels: Any = None
    name: Any = None
    order: np.ndarray | None = None

    @property
    def index(self) -> Any:
        """The label of each unit."""
        import pandas as pd

        if self.groups is None:
            return self.rows[self.kept]
        index = pd.Index(self.labels, name=self.name, tupleize_cols=False)
        return index if self.order is None else index[self.order]

    def without_rows(self) -> "Origin":
        """For new groups under the same labels."""
        assert self.groups is not None
        return dataclasses.replace(self, rows=None, kept=self.kept[self.kept], groups=self.groups[self.kept])

    def rows_by_unit(self, sizes: np.ndarray) -> tuple[np.ndarray, Any] | None:
        """Where each kept row stands once the groups' rows are laid end to end, and the labels of the kept rows.

        None unless the units are still these groups, with so many rows each.
        """
        import pandas as pd

        if self.groups is None or self.order is not None:
            return None
        if not np.array_equal(np.bincount(groups := self.groups[self.kept], minlength=len(sizes)), sizes):
            return None
        index = pd.Index(np.flatnonzero(self.kept)) if self.rows is None else self.rows[self.kept]
        return np.argsort(np.argsort(groups, kind="stable")), index

    def series(self) -> list[tuple[Any, np.ndarray]]:
        """For each group, or for the whole frame: the index of its rows, and which of them are kept."""
        if self.groups is None:
            return [(self.rows, self.kept)]
        ends = np.cumsum(np.bincount(self.groups + 1))
        members = np.split(np.argsort(self.groups, kind="stable"), ends[:-1])[1:]
        members = members if self.order is None else [members[i] for i in self.order]
        return [(None if self.rows is None else self.rows[own], self.kept[own]) for own in members]


def origin_of(data: Any) -> Origin | None:
    """Groups keep theirs on their mask, so that they are a plain dict."""
    carriers = (data.get("mask"), data) if isinstance(data, Mapping) and not is_sparse(data) else (data,)
    found = (getattr(own, "source", None) for own in carriers if isinstance(own, Mapping | Sourced | Padded))
    return next((own for own in found if isinstance(own, Origin)), None)


def row_labels(data: Any) -> Any:
    """The pandas index that labels the rows of the data as it is read, or None."""
    if (origin := origin_of(data)) is not None:
        return origin.index
    return next((leaf.index for _, leaf in leaves_of(data) if _is_indexed(leaf)), None)


def aligned(data: Any, other: Any, name: str) -> tuple[Any, Any]:
    """The data, and `other`, with the rows of each part in the order of the first that has labels.

    `other` is the argument called `name`, with one entry a row. It may hold rows that the data lacks.
    """
    leaves, origin = list(leaves_of(data)), origin_of(data)
    indexed = [(path_name("data", path), leaf.index) for path, leaf in leaves if _is_indexed(leaf)]
    if len(indexed) + (origin is not None) + _is_indexed(other) < 2:
        return data, other
    first, index = ("the data", origin.index) if origin is not None else indexed[0]
    unlabelled = len(indexed) < len(leaves) or not (other is None or _is_indexed(other))

    def in_order(path: Any, leaf: Any) -> Any:
        if not _is_indexed(leaf) or len(leaf) != len(index):
            return leaf
        if isinstance(data, tuple) and index.intersection(leaf.index).empty:
            return leaf  # a tuple may hold several series, each with its own dates
        found = _by_label(leaf, path_name("data", path), index, first)
        if found is not leaf and unlabelled and origin is None:
            raise InputError(
                f"The index of {path_name('data', path)} is in another order than that of {first}, so the parts "
                "that have no index could follow either. Put them in one order, with .loc."
            )
        return found

    if len(indexed) + (origin is not None) > 1:
        data = mapped(in_order, data)
    if not _is_indexed(other):
        return data, other
    if origin is not None and origin.groups is None and len(other) == len(origin.kept):
        return data, _by_label(other, name, origin.rows, first).iloc[origin.kept]
    # Numbers from 0 may be all that is left of labels, after `reset_index`; so they pick no rows out of more.
    picks = len(other) > len(index) and other.index.names == index.names and not _is_default(index)
    if len(other) == len(index) or (picks and index.isin(other.index).all()):
        other = _by_label(other, name, index, first)
    return data, other


def in_step(chunks: Iterable[Any], weights: Any) -> Iterator[Any]:
    """The chunks, once each is seen to have the labels of its own weights. Chunks cannot be put in another order."""
    first, numbered = 0, _is_indexed(weights) and _is_default(weights.index)
    for chunk in chunks:
        if _is_indexed(weights) and (index := row_labels(chunk)) is not None:
            own, first = weights.index[first : first + len(index)], first + len(index)
            unnamed = numbered and (_is_default(index) or not index.isin(weights.index).any())
            if len(own) == len(index) and not (unnamed or own.equals(index)):
                raise InputError(
                    f"The index of weights differs from that of the chunk that begins at row {first - len(index)}. "
                    "Put the weights in the order of the chunks, with .loc; or, if they are, pass .to_numpy()."
                )
        yield chunk


def groups_in_order(groups: Any, like: Any, name: str) -> Any:
    """Groups, in the order in which `like` has the same labels."""
    given, wanted = origin_of(groups), origin_of(like)
    if given is None or wanted is None or given.groups is None or wanted.groups is None:
        return groups
    places = {label: i for i, label in enumerate(given.labels)}
    if absent := [label for label in wanted.labels if label not in places]:
        raise InputError(f"{name} lacks the group {absent[0]}, which the data has.")
    return rows_of(groups, np.array([places[label] for label in wanted.labels]))


def rows_of(data: Any, rows: np.ndarray) -> Any:
    """These rows of every part, by position."""

    def pick(_: Any, leaf: Any) -> Any:
        if isinstance(leaf, list):
            return [leaf[row] for row in rows]
        if (origin := origin_of(leaf)) is not None:
            return sourced(leaf[rows], dataclasses.replace(origin, order=rows))
        return getattr(leaf, "iloc", leaf)[rows]

    return mapped(pick, data)


def mapped(fn: Callable[[Any, Any], Any], data: Any, path: Any = ()) -> Any:
    """`fn(path, leaf)` of each leaf, with a list as one. Unlike in JAX, a dict keeps its order and its attributes."""

    def is_table(node: Any) -> bool:
        return isinstance(node, dict) or (isinstance(node, Mapping) and jax.tree_util.all_leaves([node]))

    def visit(inner: Any, node: Any) -> Any:
        if not is_table(node):
            return fn(path + inner, node)
        result = copy.copy(node) if isinstance(node, dict) else {}
        for key, part in node.items():
            result[key] = mapped(fn, part, (*path, *inner, jax.tree_util.DictKey(key)))
        return result

    return jax.tree.map_with_path(
        visit, data, is_leaf=lambda node: isinstance(node, list | Padded) or is_table(node)
    )


def leaves_of(data: Any) -> list[tuple[Any, Any]]:
    """With their paths, as `mapped` visits them."""
    found: list[tuple[Any, Any]] = []

    def note(path: Any, leaf: Any) -> Any:
        found.append((path, leaf))
        return leaf

    mapped(note, data)
    return found


def _by_label(table: Any, name: str, index: Any, other_name: str) -> Any:
    own = table.index
    if own.equals(index):
        return table
    shared = index.isin(own) if index.nlevels == own.nlevels else np.zeros(1, bool)
    if not shared.any() and (_is_default(own) or _is_default(index)):
        return table  # one of them has no labels, as an array has none
    if shared.all() and own.is_unique and index.is_unique:
        return table.iloc[own.get_indexer(index)]
    cause = (
        "some labels are repeated"
        if shared.all()
        else f"it lacks the label {index.tolist()[shared.argmin()]!r}"
    )
    raise InputError(
        f"The index of {name} differs from that of {other_name}, and their rows cannot be matched: {cause}. Give "
        "them the same index; or, to match them by position, pass .to_numpy()."
    )


def _is_indexed(leaf: Any) -> bool:
    """A pandas Series or DataFrame."""
    return hasattr(leaf, "iloc")


def _is_default(index: Any) -> bool:
    """Whether it is only the numbers of the rows."""
    numbered = index.names == [None] and index.dtype.kind == "i"
    return numbered and np.array_equal(index, np.arange(len(index)))
