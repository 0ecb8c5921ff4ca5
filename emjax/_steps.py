"""The step of time that each row of a series stands at, read from a pandas index.

A sequence model advances once a row. Where the dates in the index skip some steps, it must advance over those too.
"""

import datetime
from collections.abc import Sequence
from typing import Any

import numpy as np

from emjax._errors import InputError

#: If the steps outnumber the rows by more than this, the dates are those of events, and not of a regular record.
_SPARSEST = 100
#: Weekends that a daily record must span, with no row on any, to be taken for one of working days.
_WEEKENDS = 3
_BY_ROW = "or, to take each row as one step, drop the index: .reset_index(drop=True)."


def steps_of(indexes: Sequence[Any], name: str) -> list[np.ndarray | None]:
    """For the index of each series, or None: its rows' steps from 0; or None, if they follow one another.

    All the series share one length of step, which is the least distance between two rows.
    """
    times = {i: own for i, index in enumerate(indexes) if (own := _times(index)) is not None}
    for index in (index for i, index in enumerate(indexes) if i not in times):
        _check_numbers(index, name, alone=len(indexes) == 1)
    for own in times.values():
        if own.hasnans or not (own.is_monotonic_increasing and own.is_unique):
            raise InputError(
                f"The dates in the index of {name} do not increase from row to row. Sort them with .sort_index(), "
                f"and give several series as a list; {_BY_ROW}"
            )
    ticks = dict(zip(times, _ticks(list(times.values()))[0], strict=True))
    gaps = np.concatenate([np.zeros(0, int), *map(np.diff, ticks.values())])
    if len(sizes := np.unique(gaps)) < 2:
        return [None] * len(indexes)
    if not _are_even(gaps):
        raise InputError(
            f"The dates in the index of {name} are not evenly spaced, and this model advances once a row. Write out "
            f"the missing steps, as with .asfreq() or .resample(); {_BY_ROW}"
        )
    return [(ticks[i] - ticks[i][0]) // sizes[0] if i in ticks else None for i in range(len(indexes))]


def _are_even(gaps: np.ndarray) -> bool:
    """Whether the least gap is the usual one, and the others only skip some steps of that length."""
    sizes, counts = np.unique(gaps, return_counts=True)
    return not ((sizes % sizes[0]).any() or counts[0] < counts.max() or gaps.mean() > _SPARSEST * sizes[0])


def calendar_of(labels: tuple[Any, ...], what: str) -> tuple[np.ndarray, tuple[Any, ...]] | None:
    """For sorted dates: the step of each from 0, and a label for every step. None if they are no dates."""
    import pandas as pd

    if (times := _times(pd.Index(list(labels), tupleize_cols=False))) is None:
        return None
    (ticks,), unit = _ticks([times])
    if len(gaps := np.diff(ticks)) == 0:
        return np.zeros(1, int), labels
    if gaps.min() <= 0 or not _are_even(gaps):
        sizes, counts = np.unique(gaps, return_counts=True)
        usual = max(sizes[counts.argmax()], 1)
        odd = np.argmax(np.where((gaps % usual != 0) | (gaps <= 0), np.inf, gaps))
        raise InputError(
            f"{what} are dates that are not evenly spaced, as from {labels[odd]} to {labels[odd + 1]}. Number the "
            "steps, as by the days since the first; or round the dates to a period."
        )
    steps, first = (ticks - ticks[0]) // gaps.min(), times[0]
    every = dict(zip(steps.tolist(), labels, strict=True))
    for step in np.setdiff1d(np.arange(steps[-1]), steps).tolist():
        ahead = step * int(gaps.min())
        if unit == "months" and times.is_month_end.all():
            date = first + pd.offsets.MonthEnd(ahead)
        elif unit == "working days":
            date = first + pd.offsets.BDay(ahead)
        elif unit == "clock":
            date = first + (ahead if isinstance(first, pd.Period) else pd.Timedelta(ahead, "ns"))
        else:
            date = first + pd.DateOffset(**{unit: ahead})
        every[step] = _like(labels[0], date)
    return steps, tuple(every[step] for step in range(len(every)))


def _like(label: Any, date: Any) -> Any:
    """A pandas date in the type of the user's own labels."""
    if isinstance(label, str):
        return date.isoformat(label[10:11] or "T")[: len(label)]
    return date.date() if type(label) is datetime.date else date


def skips_steps(series: Sequence[tuple[Any, np.ndarray]]) -> bool:
    """Whether some row is not one step after the row before. A series is an index, and the rows that it keeps."""
    indexes, kept = zip(*series, strict=True)
    if any(not own[: own.sum()].all() for own in kept):
        return True
    try:
        return any(steps is not None for steps in steps_of(indexes, ""))
    except InputError:
        return True


def may_set_steps(index: Any) -> bool:
    """Whether `steps_of` could find anything to act on in several series that are cut from this index."""
    return index is not None and (index.name is not None or _times(index) is not None)


def _times(index: Any) -> Any:
    """The index as dates, periods or durations, if it or one of its levels holds them."""
    if not hasattr(index, "nlevels") or not len(index):
        return None
    import pandas as pd

    for level in map(index.get_level_values, reversed(range(index.nlevels))):
        if isinstance(level, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex):
            return level
        if level.inferred_type in ("date", "datetime") or (
            level.inferred_type == "string" and level.str.match(r"\d{4}-\d\d(-\d\d|$)").all()
        ):
            dates = pd.to_datetime(level, errors="coerce", format="ISO8601", utc=True)
            return None if dates.hasnans else dates
    return None


def _ticks(times: list[Any]) -> tuple[list[np.ndarray], str]:
    """Whole numbers of the unit that suits them all, and its name: months, working days, days, or the clock's own."""
    if not all(hasattr(own, "tz") for own in times):
        return [(own.as_unit("ns") if hasattr(own, "as_unit") else own).asi8 for own in times], "clock"
    local = [own.tz_localize(None).to_numpy() for own in times]  # a day may have 23 or 25 hours
    days = [own.astype("M8[D]") for own in local]
    if any(np.ptp(clock - day) for clock, day in zip(local, days, strict=True)):
        return [own.as_unit("ns").asi8 for own in times], "clock"
    months = [own.astype("M8[M]").astype(np.int64) for own in days]
    if all(np.diff(own).all() for own in months) and all(map(_is_monthly, times)):
        return months, "months"
    numbers = [own.astype(np.int64) for own in days]
    weekends = sum(np.busday_count(own[0], own[-1], weekmask="Sun") for own in days)
    daily = any((np.diff(own) == 1).any() for own in numbers)
    if daily and weekends >= _WEEKENDS and all(np.is_busday(own).all() for own in days):
        return [np.busday_count(own[0], own) for own in days], "working days"
    return numbers, "days"


def _is_monthly(dates: Any) -> bool:
    """On about one day of the month, from its start or from its end. A weekend may move it by up to three days."""
    return min(np.ptp(dates.day), np.ptp(dates.days_in_month - dates.day)) <= 3


def _check_numbers(index: Any, name: str, *, alone: bool) -> None:
    """Numbers that skip may be years, or what `dropna` left; but also just the rows of a larger frame.

    Those of several series are taken for the latter, unless the index has a name.
    """
    if getattr(index, "nlevels", 0) != 1 or index.dtype.kind not in "iuf" or not (alone or index.name):
        return
    gaps = np.diff(np.asarray(index, float))
    if len(gaps) and gaps.min() > 0 and not np.allclose(gaps, gaps.min(), rtol=1e-3, atol=0):
        row = np.argmax(gaps)
        raise InputError(
            f"The index of {name} skips from {index[row]} to {index[row + 1]}, but this model advances once a row. "
            f"Write out the missing steps, with .reindex(); {_BY_ROW}"
        )
