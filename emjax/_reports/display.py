"""A summary's parts, shown as text, as HTML and as a DataFrame."""

import html
import textwrap
from typing import Any, NamedTuple

import numpy as np

_MOST_ROWS = 400
_WIDTH = 88


class Parts(NamedTuple):
    facts: list[tuple[str, str]]
    labels: list[str]
    columns: dict[str, np.ndarray]
    marks: list[str]  # such as "at boundary", one a row
    notes: list[str]

    def rows(self) -> list[list[str]]:
        """The table's cells, headings first."""
        shown = range(min(len(self.labels), _MOST_ROWS))
        numbers = ([_number(name, values[i]) for name, values in self.columns.items()] for i in shown)
        body = [[self.labels[i], *cells, self.marks[i]] for i, cells in enumerate(numbers)]
        return [["", *self.columns, ""], *body]

    def remarks(self) -> list[str]:
        hidden = len(self.labels) - _MOST_ROWS
        return [f"... and {hidden} more entries. to_frame() has them all."] * (hidden > 0) + self.notes


class Summary(str):
    """Text that shows itself in a notebook as a table, with no `print`."""

    _parts: Parts

    def __new__(cls, parts: Parts) -> "Summary":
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

    def to_frame(self) -> Any:
        """The table as a pandas DataFrame, with one row an entry of the parameters and a last column, `note`."""
        try:
            import pandas as pd
        except ImportError:
            raise ImportError("to_frame needs pandas. Install it with: pip install pandas") from None
        return pd.DataFrame({**self._parts.columns, "note": self._parts.marks}, index=self._parts.labels)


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
