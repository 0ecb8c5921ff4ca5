"""A DataFrame as users have it, reduced to plain columns that a formula can be trusted with. It needs pandas."""

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from emjax._data.trees import columns, is_frame
from emjax._errors import InputError


def read_frame(frame: Any) -> Any:
    """As pandas's own, without the rows that are blank throughout."""
    import pandas as pd

    if not (is_frame(frame) or isinstance(frame, Mapping)):
        raise InputError(f"Expected a DataFrame, or a dict of columns; got a {type(frame).__name__}.")
    if is_frame(frame):
        columns(frame)  # refuses repeated names
    if not isinstance(frame, pd.DataFrame):
        try:
            frame = pd.DataFrame(frame.to_dict(as_series=False) if is_frame(frame) else dict(frame))
        except ValueError as error:
            raise InputError(f"The columns do not make a table: {error}") from None
    frame, blank = frame.rename(columns=str), np.arange(len(frame))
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
    return frame.iloc[np.delete(np.arange(len(frame)), blank)]


def no_column(name: Any, known: Any) -> InputError:
    return InputError(f"There is no column {name!r}. The columns are {list(known)}.")


def column_of(frame: Any, name: Any) -> Any:
    """As floats with NaN, or as a Categorical. Text that is only spaces is missing."""
    import pandas as pd

    if name not in frame.columns:
        raise no_column(name, frame.columns)
    column = frame[name]
    if isinstance(column.dtype, pd.CategoricalDtype):
        spaces = [level for level in column.cat.categories if isinstance(level, str) and not level.strip()]
        return column.array.remove_categories(spaces) if spaces else column.array
    if column.dtype.kind in "biuf":
        return column.to_numpy(float, na_value=np.nan)
    kinds = column.dropna().unique()
    if all(isinstance(item, numbers.Number | np.bool_) for item in kinds):
        return column.astype(object).where(column.notna(), np.nan).to_numpy(float)
    if odd := [item for item in kinds if not isinstance(item, str)]:
        raise InputError(
            f"The column {name!r} holds {odd[0]!r}. A column must be all numbers or all text; give a date as a number "
            "of days from some origin."
        )
    levels = sorted(item for item in kinds if item.strip())
    return pd.Categorical(column.astype(object).where(column.isin(levels), None), levels)


def as_whole(values: Any) -> Any:
    """As integers if they all are, so that a label or a level reads 2 and not 2.0."""
    whole = isinstance(values, np.ndarray) and values.dtype.kind == "f" and np.all(np.abs(values) < 2**53)
    return values.astype(np.int64) if whole and np.all(values == values.round()) else values
