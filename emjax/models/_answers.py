"""The answers to ordered items: how they are read, and which codes each item has."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from emjax import InputError
from emjax.models._checks import check_varying, finite, matrix
from emjax.validation import holds_nowhere, require

#: A code as large as this is a count, a measurement or a mark for "missing", and no category.
_MOST_CODES = 50


class Codes(NamedTuple):
    """Which codes the items have. The default is 0 and 1, for any number of items."""

    counts: int | tuple[int, ...] = 2  # of categories: of every item, or of each
    lowest: int | tuple[int, ...] | None = 0  # None if it is traced

    @classmethod
    def of_params(cls, params: Mapping[str, Any]) -> "Codes":
        """Parameters tell the codes, so a few later rows are read as the fitted ones were."""
        cut, lowest = params.get("cut"), params.get("lowest", 0)
        try:
            if cut is None or hasattr(cut, "shape"):
                counts: Any = 2 if cut is None else cut.shape[-1] + 1
            else:
                counts = tuple(np.shape(own)[-1] + 1 for own in cut)
        except (IndexError, TypeError):
            raise InputError(f"params['cut'] must have a vector for each item; got {cut!r}.") from None
        if any(isinstance(own, jax.core.Tracer) for own in jax.tree.leaves(lowest)):
            return cls(counts, None)
        lowest = np.asarray(lowest).astype(int)
        # A mixture's classes stand on a first axis, and all have the same codes.
        return cls(
            counts, tuple(lowest.reshape(-1, lowest.shape[-1])[0].tolist()) if lowest.ndim else int(lowest)
        )

    @classmethod
    def of_data(cls, data: Any) -> "Codes":
        """Each item's codes run from its least answer to its greatest. Data that cannot be seen gets the default."""
        ranges = getattr(data, "ranges", None) or _ranges(data)
        low, high = np.array(ranges or [(0, 1)]).T
        if high.max() <= 1 or any(two_from_one(data)):
            return cls()
        # Any other end is no code, and `read_answers` names the answer.
        low, high = (np.clip(end, 0, _MOST_CODES - 1).astype(int) for end in (low, high))
        return cls(tuple(np.maximum(high - low + 1, 2).tolist()), tuple(low.tolist()))


def two_from_one(data: Any) -> tuple[int, ...]:
    """For a design of binary items, 1 for each that is coded 1 and 2. A design remembers that, so no parameter does."""
    ranges = getattr(data, "ranges", ())
    binary = all(own == (1, 2) or own[1] <= 1 for own in ranges)
    return tuple(int(own == (1, 2)) for own in ranges) if binary else ()


def item_names(data: Any) -> tuple[str, ...]:
    """Those of a design or a DataFrame. Other data has none."""
    if hasattr(data, "ranges"):
        return data.names.get("y", ())
    return tuple(map(str, getattr(data, "columns", ())))


def read_answers(codes: Codes, data: Any) -> Any:
    """An `(n, items)` matrix of the codes, as floats, with NaN where there is no answer."""
    y, names = finite(_as_matrix(data), missing=True), item_names(data)
    for name, own in zip(("cut", "lowest"), codes, strict=True):
        if isinstance(own, tuple) and len(own) != y.shape[1]:
            raise InputError(
                f"params[{name!r}] is for {len(own)} items, but the data has {y.shape[1]} columns."
            )
    first, count = (0, _MOST_CODES) if codes.lowest is None else (codes.lowest, codes.counts)
    low, high = (np.broadcast_to(end, y.shape[1]) for end in (first, np.add(first, count) - 1))
    if codes.lowest is not None and hasattr(data, "iloc"):
        _check_labels_are_enough(data, high)
    bad = (y == y) & ((y != y.round()) | (y < low) | (y > high))
    if isinstance(y, np.ndarray) and not holds_nowhere(bad):
        row, item = np.argwhere(bad)[0]
        reason = f"an unknown answer. The item's codes are whole numbers from {low[item]} to {high[item]}"
        if y[row, item] == high[item] + 1 and not low[item]:
            reason += '. For codes from 1, the parameters need "lowest": 1'
        if len(names) == y.shape[1]:
            require(y[:, item], ~bad[:, item], f"data[{names[item]!r}]", reason)
        return require(y, ~bad, "data", reason)
    return require(y, ~bad, "data", "an unknown answer")


def check_answers(codes: Codes, names: tuple[str, ...], y: np.ndarray) -> None:
    """For `check_data`: someone has given every answer. A category that nobody chose has no finite cuts."""
    check_varying(y, "its intercept would be infinite. Drop it, or add a prior")
    if codes.lowest is None or np.max(codes.counts) == 2:
        return
    lowest, counts = np.broadcast_to(codes.lowest, y.shape[1]), np.broadcast_to(codes.counts, y.shape[1])
    for item, (low, count) in enumerate(zip(lowest, counts, strict=True)):
        if (unseen := np.setdiff1d(low + np.arange(count), y[:, item])).size:
            raise InputError(
                f"The item {names[item] if names else item!r} has codes from {low} to {low + count - 1}, but nobody "
                f"answered {unseen[0]}. Make a code for no answer NaN; or number the categories that occur without a "
                "gap, as by .cat.remove_unused_categories(), or by C(item) in emjax.design."
            )


def check_order_is_declared(design: Any) -> None:
    """A design numbers plain text alphabetically. That serves for two answers, whose order only sets a sign."""
    for name, levels in zip(item_names(design), design.levels, strict=True):
        if levels and len(levels) > 2 and name in design.unordered:
            raise _no_order(name)


def _check_labels_are_enough(frame: Any, highest: np.ndarray) -> None:
    """A later Categorical that lists only its own answers would number them otherwise."""
    for (name, column), top in zip(frame.items(), highest, strict=True):
        if _is_ordered_text(column) and len(labels := list(column.cat.categories)) <= top:
            raise InputError(
                f"The item {name!r} lists only the categories {labels}, but needs {top + 1}. List all that the "
                "fitted data had, in the same order."
            )


def _is_ordered_text(column: Any) -> bool:
    return (
        str(column.dtype) == "category"
        and column.cat.ordered
        and column.cat.categories.dtype.kind not in "iuf"
    )


def _no_order(name: Any) -> InputError:
    return InputError(
        f"The item {name!r} holds text with no declared order. List its answers from the lowest up, as in "
        'pd.Categorical(column, ["never", "sometimes", "often"], ordered=True).'
    )


def _as_matrix(data: Any) -> Any:
    if hasattr(data, "columns") and hasattr(data, "to_numpy") and len(set(data.columns)) == data.shape[1] > 0:
        return np.hstack([_as_codes(name, data[name]) for name in data.columns])
    return matrix(data)


def _as_codes(name: Any, column: Any) -> np.ndarray:
    """A column of a pandas or Polars frame. Text in a declared order is numbered from 0, and numbers are themselves."""
    if str(column.dtype).startswith("Enum"):
        column = column.to_physical()
    elif _is_ordered_text(column):
        column = column.cat.codes.where(column.notna())
    elif (cells := np.asarray(column)).dtype.kind in "OU" and any(isinstance(cell, str) for cell in cells):
        raise _no_order(name)
    return matrix(column, f"data[{name!r}]")


def _ranges(data: Any) -> list[tuple[float, float]]:
    """Each column's least and greatest code. None can be seen in a trace, in chunks or in other processes."""
    try:
        y = np.asarray(data if getattr(data, "ndim", 0) == 2 and hasattr(data, "dtype") else _as_matrix(data))
        y = y if y.dtype.kind in "biuf" and y.size else matrix(y)
    except (InputError, jax.errors.TracerArrayConversionError, RuntimeError):
        return []  # `read_answers` says what is wrong, if anything is
    low, high = np.fmin.reduce(y), np.fmax.reduce(y)
    if np.any(low < 0) or np.any(high >= _MOST_CODES):  # which may be in a row of weight zero
        y = np.where((y >= 0) & (y < _MOST_CODES), y, np.nan)
        low, high = np.fmin.reduce(y), np.fmax.reduce(y)
    return np.nan_to_num(np.c_[low, high].astype(float)).tolist()
