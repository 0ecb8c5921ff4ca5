"""A DataFrame as users have it, reduced to plain columns that a formula can be trusted with. It needs pandas."""

import numbers
import unicodedata
from collections.abc import Mapping
from typing import Any

import numpy as np

from emjax._data.levels import exact_integers
from emjax._data.rows import aligned
from emjax._data.trees import columns, is_frame
from emjax._errors import InputError
from emjax._extras import from_extra

#: From here on, a float cannot hold every whole number.
_EXACT = 2**53


def read_frame(frame: Any) -> Any:
    """As pandas's own, with text for the names of its columns."""
    pd = from_extra("pandas", "frames", "Reading a frame")
    if not (is_frame(frame) or isinstance(frame, Mapping)):
        raise InputError(f"Expected a DataFrame, or a dict of columns; got a {type(frame).__name__}.")
    table = columns(frame) if is_frame(frame) else aligned(dict(frame), None, "")[0]
    if not isinstance(frame, pd.DataFrame):
        index = next((own.index for own in table.values() if isinstance(own, pd.Series)), None)
        try:
            frame = pd.DataFrame({name: _for_pandas(column) for name, column in table.items()}, index)
        except ValueError as error:
            raise InputError(f"The columns do not make a table: {error}") from None
    return frame.rename(columns=str)


def _for_pandas(column: Any) -> Any:
    """Left to itself, pandas would make floats of whole numbers with a gap, and forget the order of a Polars Enum."""
    import pandas as pd

    if isinstance(column, pd.Series):
        return column.array
    if hasattr(column, "null_count") and hasattr(column, "to_list"):
        if (levels := getattr(column.dtype, "categories", None)) is not None and hasattr(levels, "to_list"):
            return pd.Categorical(column.to_list(), levels.to_list(), ordered=True)
        column = column.to_numpy() if column.dtype.is_float() else column.to_list()
    return np.fromiter(column, object, len(column)) if isinstance(column, list | tuple) else column


def blank_rows(frame: Any) -> np.ndarray:
    """Whether each row is blank throughout."""
    blank = np.arange(len(frame))
    for _, column in frame.items():
        cells = column.iloc[blank]
        spaces = (
            [isinstance(cell, str) and not cell.strip() for cell in cells]
            if cells.dtype.kind == "O"
            else False
        )
        blank = blank[cells.isna().to_numpy() | np.array(spaces, bool)]
    if len(blank) == len(frame):
        raise InputError("The frame has no rows.")
    return np.isin(np.arange(len(frame)), blank)


def no_column(name: Any, known: Any) -> InputError:
    return InputError(f"There is no column {name!r}. The columns are {list(known)}.")


def column_of(frame: Any, name: Any) -> Any:
    """As floats with NaN, as a Categorical, or as dates or durations. Text that is only spaces is missing.

    Whole numbers that are too long for a float are Python's own, with None for a gap.
    """
    import pandas as pd

    if name not in frame.columns:
        raise no_column(name, frame.columns)
    column = frame[name]
    if isinstance(column.dtype, pd.CategoricalDtype):
        spaces = [level for level in column.cat.categories if isinstance(level, str) and not level.strip()]
        return column.array.remove_categories(spaces) if spaces else column.array
    if column.dtype.kind in "bf":
        return column.to_numpy(float, na_value=np.nan)
    if column.dtype.kind in "iu":
        return _numbers(column)
    kind = pd.api.types.infer_dtype(column.dropna())
    if (
        kind in ("date", "datetime", "datetime64", "timedelta", "timedelta64", "period")
        and column.notna().any()
    ):
        convert = pd.to_timedelta if "delta" in kind else pd.array if kind == "period" else pd.to_datetime
        return pd.Series(convert(column)).array
    kinds = column.dropna().unique()
    if all(isinstance(item, numbers.Number | np.bool_) for item in kinds):
        return _numbers(column)
    if odd := [item for item in kinds if not isinstance(item, str)]:
        raise InputError(
            f"The column {name!r} holds {odd[0]!r}. A column must be all numbers, all text, or all dates."
        )
    levels = sorted(item for item in kinds if item.strip())
    _check_spelling(levels, name)
    return pd.Categorical.from_codes(pd.Index(levels).get_indexer(column), levels)


def _check_spelling(levels: list[str], name: Any) -> None:
    """Levels that look alike are usually one, typed twice. Case may matter, as in the genotypes Aa and aa."""
    seen: dict[str, str] = {}
    for level in levels:
        look = " ".join(unicodedata.normalize("NFC", level).replace("\0", "").split())
        if seen.setdefault(look, level) != level and not _is_numeral(look):
            raise InputError(
                f"The column {name!r} has both {seen[look]!a} and {level!a}, which differ only in spaces or in how "
                'an accent is stored. Clean it, as with .str.strip(); or, to keep both, use .astype("category").'
            )


def _is_numeral(text: str) -> bool:
    return text.lstrip("+-").replace(".", "", 1).isdigit()


def _numbers(column: Any) -> np.ndarray:
    seen = column.notna().to_numpy()
    values = np.full(len(column), np.nan)
    values[seen] = column[seen].to_numpy(float)
    if (np.abs(values) >= _EXACT).any() and (whole := exact_integers(column[seen].tolist())) is not None:
        values = np.full(len(column), None)
        values[seen] = whole.tolist()
    return values
