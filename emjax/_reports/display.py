"""A summary's parts, shown as text, as HTML, as a DataFrame and as LaTeX."""

import html
import itertools
import math
import textwrap
from typing import Any, NamedTuple

import numpy as np

from emjax._errors import InputError
from emjax._extras import from_extra
from emjax._inference.names import Axes, is_padding, places
from emjax._reports.latex import tabular

_MOST_ROWS = 400
_WIDTH = 88


class Leaf(NamedTuple):
    shape: tuple[int, ...]
    axes: Axes | None


class Parts(NamedTuple):
    """Arrays are on axes (fits, entries)."""

    facts: list[tuple[str, str]]
    labels: list[str]
    columns: dict[str, np.ndarray]
    marks: np.ndarray  # such as "at boundary"
    notes: list[str]
    leaves: dict[str, Leaf]
    listed: np.ndarray  # by entry: false for one half of a symmetric matrix
    batch: tuple[int, ...]

    def rows(self) -> list[list[str]]:
        """The table's cells, headings first."""
        cells = ((fit, i) for fit in range(len(self.marks)) for i in np.flatnonzero(self.listed))
        body = [
            [
                f"{fit}: " * bool(self.batch) + self.labels[i],
                *(_number(name, values[fit, i]) for name, values in self.columns.items()),
                self.marks[fit, i],
            ]
            for fit, i in itertools.islice(cells, _MOST_ROWS)
        ]
        return [["", *self.columns, ""], *body]

    def remarks(self) -> list[str]:
        hidden = len(self.marks) * self.listed.sum() - _MOST_ROWS
        return [f"... and {hidden} more entries. to_frame() has them all."] * int(hidden > 0) + self.notes

    def span(self, leaf: Any) -> slice:
        """A leaf's entries."""
        if not isinstance(leaf, str) or leaf not in self.leaves:
            raise InputError(f"leaf is {leaf!r}, but the parameters are {list(self.leaves)}.")
        sizes = [math.prod(own.shape) for own in self.leaves.values()]
        start = sum(sizes[: (place := list(self.leaves).index(leaf))])
        return slice(start, start + sizes[place])


class Summary(str):
    """Text that shows itself in a notebook as a table, with no `print`."""

    _parts: Parts

    def __new__(cls, parts: Parts) -> "Summary":
        padding = np.concatenate([is_padding(*leaf) for leaf in parts.leaves.values()])
        parts = parts._replace(listed=parts.listed & ~padding)
        self = super().__new__(cls, _text(parts))
        self._parts = parts
        return self

    def __getnewargs__(self) -> Any:
        return (self._parts,)

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        def row(cells: Any, tag: str = "td") -> str:
            rest = "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells[1:])
            return f'<tr><th style="text-align: left">{html.escape(cells[0])}</th>{rest}</tr>'

        head, *body = self._parts.rows()
        facts = "".join(map(row, self._parts.facts)).replace("<td>", '<td style="text-align: left">')
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self._parts.remarks())
        table = f"<thead>{row(head, 'th')}</thead><tbody>{''.join(map(row, body))}</tbody>"
        return f"<div><table>{facts}</table><table>{table}</table>{notes}</div>"

    def to_frame(self, leaf: str | None = None, *, column: str = "estimate") -> Any:
        """A pandas DataFrame, with one row an entry of the parameters and a last column, `note`.

        Args:
            leaf: Only this leaf, with its axes labelled. A matrix is a wide table. With more axes, the first
                runs across, as in items by classes.
            column: What a wide table holds, such as `"std. error"`.
        """
        parts = self._parts
        if leaf is None:
            kept = np.flatnonzero(parts.listed)
            return _long(parts, kept, [(parts.labels[i],) for i in kept])
        span, (shape, axes) = parts.span(leaf), parts.leaves[leaf]
        if len(shape) < 2:
            return _long(parts, span, places(shape, axes) if shape else [(leaf,)])
        if column not in parts.columns:
            raise InputError(f"column must be one of {list(parts.columns)}; got {column!r}.")
        return _wide(parts, leaf, parts.columns[column])

    def to_latex(self, leaf: str | None = None, *, digits: int = 3) -> str:
        """The same as a `tabular`, for the package booktabs. A wide table has standard errors in brackets."""
        parts = self._parts
        if leaf not in parts.leaves or len(parts.leaves[leaf].shape) < 2:
            table = self.to_frame(leaf)
            return tabular(table.loc[:, (table != "").any()], digits)
        errors = parts.columns.get("std. error")
        return tabular(self.to_frame(leaf), digits, None if errors is None else _wide(parts, leaf, errors))


def pandas() -> Any:
    return from_extra("pandas", "frames", "A table")


def _index(parts: Parts, labels: list[tuple[Any, ...]]) -> Any:
    """The labels, under a level for the fit if there is a batch."""
    rows = [(*fit, *label) for fit in np.ndindex(parts.batch) for label in labels]
    if len(rows[0]) == 1:
        return [row[0] for row in rows]
    fits = ["fit"] if len(parts.batch) == 1 else [f"fit {i}" for i in range(len(parts.batch))]
    return pandas().MultiIndex.from_tuples(rows, names=fits + [None] * len(labels[0]))


def _long(parts: Parts, chosen: Any, labels: list[tuple[Any, ...]]) -> Any:
    columns = {name: values[:, chosen].ravel() for name, values in parts.columns.items()}
    return pandas().DataFrame(
        {**columns, "note": parts.marks[:, chosen].ravel().tolist()}, _index(parts, labels)
    )


def _wide(parts: Parts, leaf: str, values: np.ndarray) -> Any:
    shape, axes = parts.leaves[leaf]
    order = np.arange(math.prod(shape)).reshape(shape)
    across = 1 if len(shape) == 2 else 0
    order, labels = np.moveaxis(order, across, -1).reshape(-1, shape[across]), places(shape, axes)
    columns, order = order[0], order[~is_padding(shape, axes)[order].all(1)]
    rows = [labels[i][:across] + labels[i][across + 1 :] for i in order[:, 0]]
    cells = values[:, parts.span(leaf)][:, order].reshape(-1, shape[across])
    return pandas().DataFrame(cells, _index(parts, rows), [labels[i][across] for i in columns])


def _number(column: str, value: float) -> str:
    if column in ("z", "P>|z|"):
        return "" if np.isnan(value) else f"{value:.3f}" if abs(value) < 1e5 else f"{value:.3g}"
    return f"{value:.6g}"


def _text(parts: Parts) -> str:
    rows = parts.rows()
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    head, *body = (
        "  ".join(
            [label.ljust(widths[0]), *map(str.rjust, cells, (max(w, 9) for w in widths[1:])), mark]
        ).rstrip()
        for label, *cells, mark in rows
    )
    facts = [f"{label:<16}{text}" for label, text in parts.facts]
    width = max(map(len, [head, *facts]))
    table = ["=" * width, *facts, "=" * width, head, "-" * width, *body, "=" * width]
    return "\n\n".join(["\n".join(table), *(textwrap.fill(note, _WIDTH) for note in parts.remarks())])
