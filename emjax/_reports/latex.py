"""A DataFrame as a LaTeX table in which every label is plain text.

pandas's own needs Jinja, and leaves `<`, `|` and `[` bare.
"""

import math
from typing import Any

_ESCAPES = str.maketrans(
    {
        **{sign: f"\\{sign}" for sign in "&%$#_{}"},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "\n": " ",
    }
)


def tabular(frame: Any, digits: int, errors: Any = None) -> str:
    """With `errors`, a frame of the same shape, each number has its own after it."""
    labels = [label if frame.index.nlevels > 1 else (label,) for label in frame.index]
    lines = [_line([""] * frame.index.nlevels + [_text(name) for name in frame.columns]), r"\midrule"]
    for i, (label, row) in enumerate(zip(labels, frame.itertuples(index=False), strict=True)):
        cells = [_cell(value, digits) for value in row]
        if errors is not None:
            own = (_cell(value, digits) for value in errors.iloc[i])
            cells = [f"{cell} ({error})" if error else cell for cell, error in zip(cells, own, strict=True)]
        repeats = [
            i > 0 and label[: n + 1] == labels[i - 1][: n + 1] and n + 1 < len(label)
            for n in range(len(label))
        ]
        lines.append(
            _line(["" if same else _text(part) for part, same in zip(label, repeats, strict=True)] + cells)
        )
    layout = "l" * frame.index.nlevels + "r" * len(frame.columns)
    return "\n".join(
        [rf"\begin{{tabular}}{{{layout}}}", r"\toprule", *lines, r"\bottomrule", r"\end{tabular}", ""]
    )


def _line(cells: list[str]) -> str:
    return " & ".join(cells) + r" \\"


def _text(value: Any) -> str:
    text = str(value).translate(_ESCAPES)
    return "{}" * text.startswith(("[", "*")) + text  # after the end of a row, these would be its options


def _cell(value: Any, digits: int) -> str:
    """To so many decimals; but a number that would then show no digit keeps two."""
    if not isinstance(value, float):
        return (
            _text(value)
            if isinstance(value, str)
            else _cell(float(value), digits * (not isinstance(value, int)))
        )
    if not math.isfinite(value):
        return "" if math.isnan(value) else rf"${'-' * (value < 0)}\infty$"
    if value == 0 or abs(value) >= 0.5 * 10**-digits:
        return f"{value:.{digits}f}".replace("-", "$-$")
    mantissa, power = f"{value:.1e}".split("e")
    return rf"${mantissa} \times 10^{{{int(power)}}}$"
