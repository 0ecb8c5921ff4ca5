"""From a DataFrame and formulas to a model's data, with the names that its tables will show."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from emjax._data.formulas import Coding
from emjax._data.frames import as_whole, column_of, read_frame
from emjax._data.group import group
from emjax._data.levels import Levels
from emjax._data.trees import Annotated
from emjax._errors import InputError
from emjax._warnings import warn

#: These are values, like `y`, and so have no intercept. Only one that is written with `0 +` stays a matrix.
_VALUES = ("trials", "offset", "low", "high")
_POLICIES = ("raise", "drop", "keep")
#: A column with a code as large as this is a count or a measurement, and no item.
MOST_LEVELS = 50


class _Recipe(NamedTuple):
    codings: dict[str, Coding]
    effects: dict[str, Coding]
    vectors: frozenset[str]  # the leaves that are vectors if they have one column
    by: str | None
    missing: str
    gaps_in_y: bool  # whether they stay, as NaN


@jax.tree_util.register_pytree_with_keys_class
class Design(Annotated):
    """What `design` returns: a dict of arrays, which remembers where they came from.

    Attributes:
        names: For each leaf, the names of its columns. Those of a factor's effects are under `("effects", factor)`.
        levels: For each column of `y`: the text that its codes stand for, or None if it is numeric.
        ranges: For each column of `y`: its least and its greatest value in the first frame.
        index: The label of each unit: of its row in the frame, or of its group.
        dropped: The number of rows that were left out for a missing value.
        is_drawn: Whether `emjax.simulate` made it. Its items are then coded from 0.
    """

    names: dict[Any, tuple[str, ...]]
    levels: tuple[Any, ...]
    ranges: tuple[tuple[float, float], ...]
    index: Any = None
    dropped: int = 0
    _recipe: _Recipe | None = None
    is_drawn: bool = False

    def like(self, frame: Any) -> "Design":
        """New rows, coded with the same levels, centres and knots. A new level is an error.

        If the frame has none of the columns of `y`, that is NaN.
        """
        if self._recipe is None:
            raise InputError("This design has been through a JAX transform. Call like on the original.")
        frame, response = read_frame(frame), self._recipe.codings.get("y")
        absent = response.reads if response and frame.columns.intersection(response.reads).empty else []
        recipe = self._recipe._replace(gaps_in_y=self._recipe.gaps_in_y or bool(absent))
        result = _coded(frame.assign(**dict.fromkeys(absent, np.nan)), recipe)
        result.ranges = self.ranges
        return result

    def tree_flatten_with_keys(self) -> Any:
        """For JAX: the arrays, and the names. The labels of the units are left behind."""
        ranges = self.ranges if self._has_items() else ()
        about = tuple(sorted(self)), tuple(self.names.items()), self.levels, ranges, self.is_drawn
        return [(jax.tree_util.DictKey(key), self[key]) for key in sorted(self)], about

    @classmethod
    def tree_unflatten(cls, about: Any, leaves: Any) -> "Design":
        """For JAX."""
        keys, names, levels, ranges, is_drawn = about
        self = cls(zip(keys, leaves, strict=True))
        self.names, self.levels, self.ranges, self.is_drawn = dict(names), levels, ranges, is_drawn
        return self

    def _has_items(self) -> bool:
        """Other data would compile anew for each range."""
        whole = all(end % 1 == 0 and 0 <= end < MOST_LEVELS for ends in self.ranges for end in ends)
        return any(self.levels) or (whole and len(self.ranges) > 1)

    def drawn(self, prepared: Any) -> Any:
        """Data that a model has simulated from this, under the same names. Its items are coded from 0."""
        if not isinstance(prepared, Mapping) and len(self) > 1:
            return prepared
        result = Design(prepared if isinstance(prepared, Mapping) else dict.fromkeys(self, prepared))
        vars(result).update(vars(self), is_drawn=True)
        return result


def design(
    frame: Any,
    *,
    by: Any = None,
    missing: str = "raise",
    effects: Mapping[str, Any] | None = None,
    **formulas: Any,
) -> Design:
    """A model's data, with one leaf for each formula. Fits to it name their coefficients.

    Formulas are `formulaic`'s, which runs them as Python: never pass one from a source that you do not trust.

    Args:
        frame: A DataFrame, or a dict of columns. Rows that are blank throughout are no rows.
        by: A column whose labels gather the rows into units, as `emjax.group` does.
        missing: What a missing value does. `"raise"` names its column. `"drop"` leaves its row out, and says how
            many. `"keep"` lets it be NaN in `y`. Among several columns of `y` it is always NaN, as an item that was not
            answered.
        effects: For `LinearMixed` and `GLMM`: each factor's column, or `"school:class"` for two together, and the
            formula of its random effects.
        **formulas: Each a formula, or a list of columns. `y` has no intercept, and a column of text in it becomes
            codes from 0. With one column it is a vector. So are `trials`, `offset`, `low` and `high`. Any other is a
            matrix, with an intercept unless it begins with `0 +`. Arithmetic goes inside `I(...)`.

    Examples:
        >>> import emjax as em
        >>> data = em.design({"score": [3, 5, 4], "arm": ["a", "b", "a"]}, y="score", x="arm")
        >>> data["x"].tolist(), data.names["x"]
        ([[1.0, 0.0], [1.0, 1.0], [1.0, 0.0]], ('Intercept', 'arm[T.b]'))
    """
    if not isinstance(missing, str) or missing not in _POLICIES:
        raise InputError(f"missing must be one of {', '.join(map(repr, _POLICIES))}; got {missing!r}.")
    if not formulas:
        raise InputError('design needs a formula, such as y="score", x="age + arm".')
    if effects is not None and (not isinstance(effects, Mapping) or not effects or by is not None):
        raise InputError(
            f'effects must be a dict such as {{"person": "1 + age"}}, with no by; got {effects!r}.'
        )
    if by is not None and np.ndim(by):
        raise InputError("by must be the name of one column.")
    columns = list((frame := read_frame(frame)).columns)
    vectors = frozenset(
        name
        for name, text in formulas.items()
        if name == "y" or (name in _VALUES and not re.search(r"^\s*0\s*\+", str(text)))
    )
    codings = {name: Coding(name, text, columns, response=name in vectors) for name, text in formulas.items()}
    factors = {
        name: Coding(f"effects[{name!r}]", text, columns, response=False)
        for name, text in (effects or {}).items()
    }
    gaps_in_y = "y" in codings and (missing == "keep" or codings["y"].lists_several)
    return _coded(
        frame, _Recipe(codings, factors, vectors, None if by is None else str(by), missing, gaps_in_y)
    )


def _coded(frame: Any, recipe: _Recipe) -> Design:
    import pandas as pd

    table, dropped = _clean(frame, recipe)
    leaves: dict[str, Any] = {name: coding(table) for name, coding in recipe.codings.items()}
    y, response = leaves.get("y", np.zeros((1, 0))), recipe.codings.get("y")
    for name in recipe.vectors:
        leaves[name] = leaves[name][:, 0] if leaves[name].shape[1] == 1 else leaves[name]
    index = table.index
    if recipe.by is not None:
        codes, labels = pd.factorize(table[recipe.by])
        leaves, index = group(leaves, codes), pd.Index(as_whole(np.asarray(labels)), name=recipe.by)
    if recipe.effects:
        leaves["effects"] = {name: coding(table) for name, coding in recipe.effects.items()}
        leaves["levels"] = {name: Levels.of(dict(table.items()), name) for name in recipe.effects}
    result = Design(leaves)
    result.names = {name: coding.names for name, coding in recipe.codings.items()}
    result.names |= {("effects", name): coding.names for name, coding in recipe.effects.items()}
    result.levels = () if response is None else response.levels
    low, high = np.nan_to_num([np.fmin.reduce(y), np.fmax.reduce(y)]).tolist()
    result.ranges = tuple(zip(low, high, strict=True))
    result.index, result.dropped, result._recipe = index, dropped, recipe
    return result


def _clean(frame: Any, recipe: _Recipe) -> tuple[Any, int]:
    """The columns that are read, in plain types, and the rows that are kept; and the number that are not."""
    import pandas as pd

    codings, response = [*recipe.codings.values(), *recipe.effects.values()], recipe.codings.get("y")
    lenient = response if recipe.gaps_in_y else None
    labels = [recipe.by] if recipe.by is not None else []
    for name in recipe.effects:
        labels += [name] if name in frame.columns else [part.strip(" `") for part in name.split(":")]
    columns = {name: _labels(frame, name) for name in labels}
    columns |= {name: column_of(frame, name) for coding in codings for name in coding.reads}
    table = pd.DataFrame(columns, range(len(frame))).set_axis(frame.index)
    needed = [name for coding in codings if coding is not lenient for name in coding.reads] + labels
    gaps = table[list(dict.fromkeys(needed))].isna()
    incomplete = gaps.any(axis=1).to_numpy()
    if incomplete.any() and recipe.missing != "drop":
        name = gaps.any().idxmax()
        raise InputError(
            f"The column {name!r} has a missing value in {gaps[name].sum()} of {len(gaps)} rows, first in the row "
            f'{table.index.tolist()[gaps[name].argmax()]!r}. Fill them in, or pass missing="drop".'
        )
    if incomplete.all():
        raise InputError(
            f"No row is left to use. The columns with missing values are {list(gaps.columns[gaps.any()])}."
        )
    if incomplete.any():
        warn(
            f"{incomplete.sum()} of {len(gaps)} rows are dropped, missing one of {list(gaps.columns[gaps.any()])}.",
            UserWarning,
        )
    return table[~incomplete], int(incomplete.sum())


def _labels(frame: Any, name: str) -> Any:
    """Labels may be of any type, and whole numbers too long for a float."""
    import pandas as pd

    if name in frame.columns and (
        frame[name].dtype.kind in "iuMm"
        or pd.api.types.infer_dtype(frame[name]) in ("date", "datetime", "time", "period", "interval")
    ):
        return frame[name].array
    return column_of(frame, name)
