"""One factor of a formula, such as `scale(age)` or `C(site)`, evaluated by itself."""

from typing import Any, NamedTuple

import numpy as np


class Labels(NamedTuple):
    """What `C` marks as categorical, with the levels that it lists."""

    values: Any
    levels: Any = None


def functions() -> dict[str, Any]:
    """Those of `formulaic` to replace. Its `exp10` raises to the power of ten."""
    return {"exp10": lambda x: 10.0**x}


def evaluated(factor: Any, rows: Any, state: dict[str, Any]) -> Any:
    """`Labels`, or a dict of columns by their suffix. Centres and knots are taken from `state`, or left there."""
    from formulaic.transforms import TRANSFORMS
    from formulaic.utils.stateful_transforms import stateful_eval

    def marked(data: Any, contrasts: Any = None, *, levels: Any = None, **_: Any) -> Labels:
        return Labels(data, levels)

    names = {**TRANSFORMS, **functions(), "C": marked, **dict(rows.items())}
    value = stateful_eval(factor.expr, names, None, state, None)
    if isinstance(value, Labels):
        return value
    suffixes = getattr(getattr(value, "__formulaic_metadata__", None), "column_names", None)
    value = getattr(value, "__wrapped__", value)
    if isinstance(value, dict):
        return {f"[{key}]": np.asarray(own) for key, own in value.items() if not str(key).startswith("__")}
    if np.shape(value)[:1] != (len(rows),):
        raise ValueError(f"`{factor.expr}` does not give a value for each row.")
    if np.ndim(value) == 2:
        parts = np.asarray(value).T
        return {f"[{key}]": own for key, own in zip(suffixes or range(len(parts)), parts, strict=True)}
    return Labels(value) if _is_text(value) else {"": value}


def is_date(values: Any) -> bool:
    """Or a duration, or a period."""
    return values.dtype.kind in "Mm" or values.dtype.name.startswith("period")


def depends_on_other_rows(factor: Any, rows: Any, whole: Any, state: dict[str, Any]) -> bool:
    """Whether some row is coded differently alone, as by `I(age > age.median())`. `whole` is the value for all.

    A statistic of a column differs most from a row's own value at that column's extremes, so those rows are tried.
    """
    import pandas as pd

    tried = {0, len(rows) // 2, len(rows) - 1}
    for _, column in rows.items():
        ranks = column.cat.codes if isinstance(column.dtype, pd.CategoricalDtype) else column
        tried |= {ranks.argmin(), ranks.argmax()}
    expected = _columns(whole)
    for row in tried:
        try:
            alone = _columns(evaluated(factor, rows.iloc[[row]].reset_index(drop=True), state))
        except (ArithmeticError, LookupError, TypeError, ValueError):
            return True
        if len(alone) != len(expected) or not all(map(_same, alone, (own[[row]] for own in expected))):
            return True
    return False


def numbers_in(state: Any) -> list[float]:
    """The centres, scales and knots that a transform has learnt."""
    if isinstance(state, dict):
        return [number for key in sorted(state, key=str) for number in numbers_in(state[key])]
    values = np.asarray(state)
    return values.astype(float).ravel().tolist() if values.dtype.kind in "biuf" else []


def _is_text(values: Any) -> bool:
    import pandas as pd

    return values.dtype.name == "category" or pd.api.types.infer_dtype(values) == "string"


def _columns(value: Any) -> list[np.ndarray]:
    return [np.asarray(own) for own in ([value.values] if isinstance(value, Labels) else value.values())]


def _same(one: np.ndarray, other: np.ndarray) -> bool:
    if one.dtype.kind == other.dtype.kind == "f":
        return np.allclose(one, other, rtol=1e-9, atol=0, equal_nan=True)
    return np.array_equal(one, other)
