"""Checks on data that many models share. Their operators work on NumPy's arrays and on traced ones."""

import functools
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from emjax import InputError, validation
from emjax.validation import require

# The ready-made models can read data where it lies.
as_array = functools.partial(validation.as_array, on_device=True)
as_columns = functools.partial(validation.as_columns, on_device=True)

#: Leaves that say how `y` is to be read.
_ABOUT_Y = ("mask", "offset", "trials", "weights")
#: What surveys and instruments write for a missing value.
_MISSING_CODES = [sign * (10**digits - 1) for digits in range(2, 8) for sign in (-1, 1)]
#: Such a number is suspect if its distance from all other values is this many times their range.
_FAR = 3


def matrix(data: Any, name: str = "data") -> Any:
    """An `(n, d)` array. A vector is one column."""
    array = _one_array(data, name)
    if array.ndim > 2 or not array.size:
        raise InputError(f"{name} must have the shape (rows, columns) or (rows,); got {array.shape}.")
    return array.reshape(len(array), -1)


def vector(data: Any, name: str = "data") -> Any:
    """An `(n,)` array, from a vector or from one column."""
    array = _one_array(data, name)
    if array.shape[1:] not in ((), (1,)):
        raise InputError(f"{name} must have one number a row; got the shape {array.shape}.")
    return array.reshape(-1)


def _one_array(data: Any, name: str) -> Any:
    """The leaves of a dict are read side by side, which would turn a mask or an offset into one more outcome."""
    if isinstance(data, Mapping) and "y" in data and (unread := [key for key in _ABOUT_Y if key in data]):
        raise InputError(
            f"The model does not read {unread} in {name}; it takes one array. Write a missing value as NaN, and pass "
            "weights as weights=."
        )
    return as_array(data, name)


def finite(values: Any, name: str = "data", *, missing: bool = False) -> Any:
    """Real numbers. With `missing`, NaN too."""
    if isinstance(values, np.ndarray) and values.size:
        _warn_if_coded(values, name)
    if not missing:
        values = require(values, values == values, name, "this model cannot take a missing value there")
    return require(values, abs(values) != np.inf, name, "values must be finite")


def read_rows(data: Any, required: tuple[str, ...], optional: tuple[str, ...]) -> dict[str, Any]:
    """A regression's leaves, all finite. The covariates `x`, `w` and `zero` are matrices, and the rest vectors."""
    return {
        name: finite(
            (matrix if name in ("x", "w", "zero") else vector)(leaf, f"data[{name!r}]"), f"data[{name!r}]"
        )
        for name, leaf in as_columns(data, required, optional).items()
    }


def counts(values: Any, name: str = "data", *, missing: bool = False) -> Any:
    """Whole numbers from zero up."""
    values = finite(values, name, missing=missing)
    values = require(values, ~(values < 0), name, "a count cannot be negative")
    return require(values, _whole(values), name, "a count must be a whole number")


def codes(
    values: Any, size: Any, name: str = "data", *, kind: str = "category", missing: bool = False
) -> Any:
    """Whole numbers below `size`, which may be a list with one for each column. They stay floats."""
    values = finite(values, name, missing=missing)
    known = _whole(values) & ~(values < 0) & ~(values >= np.asarray(size))
    return require(values, known, name, f"an unknown {kind}. Codes are whole numbers from 0, below {size}")


def check_shapes(params: Any, **shapes: tuple[int, ...]) -> None:
    """For a log density, where a start of the wrong shape might otherwise broadcast."""
    for name, shape in shapes.items():
        if name not in params or np.shape(params[name]) != shape:
            found = f"the shape {np.shape(params[name])}" if name in params else "no such key"
            raise InputError(
                f"For this model and data, params[{name!r}] must have the shape {shape}; got {found}."
            )


def check_observed(cells: np.ndarray) -> None:
    """For `check_data`: every column of a matrix has a value."""
    if (empty := np.flatnonzero(np.isnan(cells).all(0))).size:
        raise InputError(f"In the data, column {empty[0]} is missing in every row: it is all NaN. Drop it.")


def check_varying(cells: np.ndarray, reason: str = "its variance would be zero. Drop it") -> None:
    """For `check_data`: every column of a matrix has two different values."""
    check_observed(cells)
    if (constant := np.flatnonzero(np.nanmin(cells, 0) == np.nanmax(cells, 0))).size:
        raise InputError(f"In the data, column {constant[0]} is constant, so {reason}.")


def warn_if_unseen(values: np.ndarray, size: int, name: str, remedy: str) -> bool:
    """For `check_data`: whether some code below `size` never occurs. Its probability would still be counted."""
    seen = np.unique(values[values == values])
    if len(seen) < size:
        first = np.setdiff1d(np.arange(len(seen) + 1), seen)[0]
        warnings.warn(
            f"{name} shows only {len(seen)} of its {size} levels: the code {first} never occurs. Levels that cannot "
            f"occur still count as parameters in n_free, AIC and BIC. {remedy}",
            stacklevel=2,
        )
    return len(seen) < size


def _warn_if_coded(values: np.ndarray, name: str) -> None:
    """Name a usual code for "missing" that stands alone, far outside the other values of its column."""
    table = values.reshape(-1, values.shape[-1]) if values.ndim > 1 else values[:, None]
    by_column = np.ascontiguousarray(table.T)  # NumPy is slow to reduce a long first axis
    for code in np.intersect1d(_MISSING_CODES, [np.fmin.reduce(by_column, 1), np.fmax.reduce(by_column, 1)]):
        for column in by_column[(by_column == code).any(1)]:
            rest = column[(column != code) & (column == column)]
            if len(rest) > 1 and np.abs(rest - code).min() > _FAR * np.ptp(rest) > 0:
                warnings.warn(
                    f"{name} holds {code:g}, far from its other values, and it is taken as a real value. If it stands "
                    "for a missing one, make it NaN or leave the row out.",
                    stacklevel=2,
                )
                return


def _whole(values: Any) -> Any:
    return (values == values.round()) | (values != values)
