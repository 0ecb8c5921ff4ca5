"""What a fit says of the outcomes."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from emjax._analysis import predictions as after_a_fit
from emjax._data.frames import blank_rows, no_column, read_frame
from emjax._data.levels import label_columns
from emjax._errors import InputError
from emjax._model import Model
from emjax._predictions.new import group_name
from emjax.plot._canvas import AS_TEXT, GREY, axes, legend_above, legend_label

#: Points along a curve, and curves in a plot, which has so many colours.
_MOST_POINTS, _MOST_CURVES = 200, 10
#: More residuals than this are drawn as an image, which keeps a file small.
_MOST_MARKERS = 5_000


def predictions(
    model: Model,
    data: Any,
    fit: Any,
    frame: Any,
    along: str,
    *,
    by: str | None = None,
    at: Mapping[str, Any] | None = None,
    effects: str | None = None,
    ax: Any = None,
    **options: Any,
) -> Any:
    """Predictions along one covariate, with their band. Other columns stand at their median, or their commonest level.

    Args:
        frame: The frame that the data was made from.
        along: The column to vary, over the values that it has.
        by: A column that gives a curve for each of its values.
        at: Values for other columns, by name; and for `by`, a list of the values to draw.
        effects: As for `emjax.predict`. By default `"own"` if a column that is named labels levels; else `"average"`.
        **options: Others of `emjax.predict`, such as `kind="outcome"` or `level`.
    """
    frame = (frame := read_frame(frame))[~blank_rows(frame)]
    for name in (along, *([] if by is None else [by]), *(at or ())):
        if name not in frame.columns:
            raise no_column(name, frame.columns)
    at, grid = dict(at or {}), _values(frame[along])
    curves = [None] if by is None else list(np.ravel(np.array(at.pop(by, _values(frame[by])), object)))
    effects = effects or ("own" if _labels(data) & {along, by, *at} else "average")
    if len(curves) > _MOST_CURVES:
        raise InputError(
            f"{by!r} has over {_MOST_CURVES} values, which is too many curves. Choose some, as in at={{{by!r}: [...]}}."
        )
    typical = {name: _typical(column) for name, column in frame.items()} | at
    new = frame.iloc[np.zeros(len(grid) * len(curves), int)].reset_index(drop=True).assign(**typical)
    new[along] = grid.iloc[np.tile(np.arange(len(grid)), len(curves))].array
    if by is not None:
        new[by] = np.repeat(np.array(curves, object), len(grid))
    table = after_a_fit.predict(model, data, fit, new, effects=effects, **options)
    if len(table) != len(new):
        raise InputError("This plot needs one prediction a row. Choose one of the outcomes, by fn.")

    ax, ordered = axes(ax), grid.dtype.kind in "iufM"
    for i, curve in enumerate(curves):
        own, style = table[i * len(grid) : (i + 1) * len(grid)], {"color": f"C{i}"}
        x = (
            grid.to_numpy()
            if ordered
            else np.arange(len(grid)) + 0.5 * (i - (len(curves) - 1) / 2) / len(curves)
        )
        ax.plot(x, own["estimate"], "-" if ordered else "o", label=legend_label(f"{by} = {curve}"), **style)
        if ordered:
            ax.fill_between(x, own["low"], own["high"], alpha=0.2, lw=0, **style)
        else:
            ax.vlines(x, own["low"], own["high"], **style)
    if not ordered:
        ax.set_xticks(range(len(grid)), list(map(str, grid)), **AS_TEXT)
    name = ", ".join(getattr(data, "names", {}).get("y", ())) if options.get("fn") is None else ""
    what = ("link of " if options.get("kind") == "link" else "") + (name or "prediction")
    ax.set_xlabel(along, **AS_TEXT)
    ax.set_ylabel(f"{what}, with {100 * options.get('level', 0.95):g}% interval", **AS_TEXT)
    if by is not None:
        legend_above(ax, len(curves))
    return ax


def residuals(model: Model, data: Any, fit: Any, *, key: Any = None, ax: Any = None) -> Any:
    """Quantile residuals against a normal's quantiles. Under the true model, each lies in the band 95 times in 100."""
    from scipy import stats  # slow to import

    found = np.sort(after_a_fit.residuals(model, data, fit, key=key).dropna().to_numpy())
    rank = np.arange(1, len(found) + 1)
    expected, ax = stats.norm.ppf((rank - 0.5) / len(found)), axes(ax)
    # The k-th least of n uniform numbers has a beta distribution.
    some = rank[np.unique(np.searchsorted(expected, np.linspace(expected[0], expected[-1], _MOST_POINTS)))]
    low, high = stats.norm.ppf(stats.beta.ppf([[0.025], [0.975]], some, len(found) + 1 - some))
    ax.fill_between(expected[some - 1], low, high, color=GREY, alpha=0.25, lw=0)
    ax.axline((0, 0), slope=1, color=GREY, linewidth=0.8)
    ax.plot(expected, found, ".", color="C0", markersize=4, rasterized=len(found) > _MOST_MARKERS)
    ax.set(xlabel="quantile of a standard normal", ylabel="quantile residual")
    return ax


def _labels(data: Any) -> set[Any]:
    """The columns that name a design's groups or levels."""
    factors = data.get("levels", ()) if isinstance(data, Mapping) else ()
    return {part for name in factors for part in label_columns(name, ())} | {group_name(data)}


def _values(column: Any) -> Any:
    """Those that it has, in order; or of many numbers, some that are spread over their range."""
    values = column.dropna().drop_duplicates().sort_values()
    if len(values) <= _MOST_POINTS or values.dtype.kind not in "iufM":
        return values
    numbers = values.astype("int64" if values.dtype.kind == "M" else float).to_numpy()
    return values.iloc[
        np.unique(
            np.searchsorted(numbers, np.linspace(numbers[0], numbers[-1], _MOST_POINTS)).clip(
                0, len(values) - 1
            )
        )
    ]


def _typical(column: Any) -> Any:
    """A value that it has, so that a numbered level stays one."""
    if (values := column.dropna()).empty:
        return np.nan
    return (
        values.sort_values().iloc[len(values) // 2]
        if values.dtype.kind in "iufMm"
        else values.value_counts().index[0]
    )
