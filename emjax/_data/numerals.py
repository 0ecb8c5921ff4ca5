"""Numbers that a reader has kept as text, because of one cell of "n/a", a currency sign or a decimal comma."""

import re
from typing import Any

import numpy as np

from emjax._errors import InputError

#: Labels such as "1st" or "18-24" may look like numbers. More of them than this are a measurement.
_MOST_LABELS = 12
#: A number with signs around it, such as "$1,250.00", "12%" or "<0.1".
_DECORATED = re.compile(r"[\W_]*\d[\d.,'\s]*[\W_]*")
#: The same with a unit or a currency; or a date or a time.
_WITH_UNIT = re.compile(r"\W*\d[\d.,]*\s*[^\W\d]{1,4}\W*|[^\W\d]{1,4}\W*\d+[.,]\d+|[\W\d]*\d[\W\d]*")


def as_numbers(column: Any) -> np.ndarray | None:
    """A Categorical's values, if each of its levels is a number or spells one."""
    values = _parsed(column.categories)
    return None if np.isnan(values).any() else np.append(values, np.nan)[column.codes]


def check_outcome(name: str, column: Any) -> None:
    """Codes in place of an outcome's numbers would be their ranks in alphabetical order."""
    _refuse_if(_share(_DECORATED, column) >= 0.5 or _is_measurement(column), name, column)


def check_covariate(name: str, column: Any, *, declared: bool) -> None:
    """Whole numbers as text may be doses or the codes of sites. Two levels give the same model either way.

    A column that was `declared` as categorical has levels, unless they are many.
    """
    numeral = ~np.isnan(_parsed(column.categories))
    labels = any(re.search(r"\d", str(level)) for level in column.categories[~numeral])
    doubtful = numeral.sum() > 2 and numeral.mean() > 0.5 and not labels
    _refuse_if((doubtful and not declared) or _is_measurement(column), name, column)


def _is_measurement(column: Any) -> bool:
    share = max(_share(_DECORATED, column), _share(_WITH_UNIT, column))
    return share > 0.5 and share * len(column.categories) > _MOST_LABELS


def _share(pattern: re.Pattern[str], column: Any) -> float:
    found = [isinstance(level, str) and bool(pattern.fullmatch(level)) for level in column.categories]
    return sum(found) / max(len(found), 1)


def _parsed(levels: Any) -> np.ndarray:
    import pandas as pd

    if levels.inferred_type in ("string", "mixed-integer", "decimal"):
        levels = pd.to_numeric(levels.astype(str).str.strip(), errors="coerce")
    return np.asarray(levels, float) if levels.dtype.kind in "biuf" else np.full(len(levels), np.nan)


def _refuse_if(condition: Any, name: str, column: Any) -> None:
    if condition:
        example = column.categories[np.isnan(_parsed(column.categories)).argmax()]
        raise InputError(
            f"The column {name!r} holds numbers as text, with {example!r} among them. Convert it with "
            f"pandas.to_numeric; or, if each is a level, write C({name})."
        )
