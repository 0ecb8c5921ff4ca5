"""From a DataFrame and formulas to a model's data, with the names that its tables will show."""

import copy
import re
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from emjax._data.formulas import Coding, Predictors, Response
from emjax._data.frames import blank_rows, column_of, read_frame
from emjax._data.group import group
from emjax._data.levels import Levels, as_whole, check_not_rounded, exact_integers, label_columns
from emjax._data.rows import Origin
from emjax._data.trees import Annotated
from emjax._errors import InputError
from emjax._steps import skips_steps
from emjax._warnings import warn

#: These are values, like `y`, and so have no intercept. Only one that is written with `0 +` stays a matrix.
VALUES = ("trials", "offset", "low", "high")
#: What each bound is where it is open.
_OPEN = {"low": "-inf (or 0, for a time)", "high": "inf"}
_POLICIES = ("raise", "drop", "keep")
#: A column with a code as large as this is a count or a measurement, and no item.
MOST_LEVELS = 50


class _Recipe(NamedTuple):
    codings: dict[str, Any]
    effects: dict[str, Coding]
    by: str | None
    missing: str
    gaps_in_y: bool  # whether they stay, as NaN
    filler: tuple[float, ...] = ()  # for each column of y, if it is not read: what stands in its place


@jax.tree_util.register_pytree_with_keys_class
class Design(Annotated):
    """What `design` returns: a dict of arrays, which remembers where they came from.

    Attributes:
        names: For each leaf, the names of its columns. Those of a factor's effects are under `("effects", factor)`.
        levels: For each column of `y`: the text that its codes stand for, or None if it is numeric.
        unordered: The columns of `y` that are text, and whose order was not declared.
        ranges: For each column of `y`: its least and its greatest value in the first frame.
        coding: For each leaf, the levels, centres and knots that its terms learnt, as JSON.
        source: Which rows of the frame it holds.
        index: The label of each unit: of its row in the frame, or of its group.
        dropped: The number of rows that were left out for a missing value.
        skips_steps: Whether `y` is all that it holds, and as a series would lack the rows of some steps.
        is_drawn: Whether `emjax.simulate` made it. Its items are then coded from 0.
    """

    names: dict[Any, tuple[str, ...]]
    levels: tuple[Any, ...]
    ranges: tuple[tuple[float, float], ...]
    coding: dict[Any, tuple[str, ...]]
    unordered: tuple[str, ...] = ()
    source: Origin | None = None
    index: Any = None
    dropped: int = 0
    _recipe: _Recipe | None = None
    skips_steps: bool = False
    is_drawn: bool = False

    def like(self, frame: Any) -> "Design":
        """New rows, coded with the same levels, centres and knots. A new level is an error.

        If the frame has none of the columns of `y`, that is NaN.
        """
        frame, recipe = read_frame(frame), self._original()
        response = recipe.codings.get("y")
        absent = response.reads if response and frame.columns.intersection(response.reads).empty else []
        recipe = recipe._replace(gaps_in_y=recipe.gaps_in_y or bool(absent))
        result = _coded(frame.assign(**dict.fromkeys(absent, np.nan)), recipe)
        result.ranges = self.ranges
        return result

    def for_prediction(self, frame: Any, ignored: Collection[Any]) -> "Design":
        """The same, with the first frame's least outcome in every row. Labels that are `ignored` may be absent."""
        frame, recipe = read_frame(frame), self._original()
        codings = {name: own for name, own in recipe.codings.items() if name != "y"}
        read = {name for own in (*codings.values(), *recipe.effects.values()) for name in own.reads}
        absent = [name for name in ignored if name not in frame.columns and name not in read]
        frame = frame.assign(**dict.fromkeys(absent, np.where(blank_rows(frame), np.nan, 0)))
        filler = tuple(low for low, _ in self.ranges)
        result = _coded(frame, recipe._replace(codings=codings, gaps_in_y=False, filler=filler))
        if filler:
            result.names["y"], result.levels, result.ranges = self.names["y"], self.levels, self.ranges
        return result

    def _original(self) -> _Recipe:
        if self._recipe is None:
            raise InputError("This design has been through a JAX transform. Code new rows with the original.")
        return self._recipe

    def copy(self) -> "Design":
        """With its names, which a dict's own copy would leave behind."""
        return copy.copy(self)

    def tree_flatten_with_keys(self) -> Any:
        """For JAX: the arrays, and the names. The labels of the units are left behind."""
        ranges = self.ranges if self.has_items() else ()
        names, coding = tuple(self.names.items()), tuple(self.coding.items())
        about = tuple(sorted(self)), names, coding, self.levels, ranges, self.is_drawn, self.skips_steps
        return [(jax.tree_util.DictKey(key), self[key]) for key in sorted(self)], (*about, self.unordered)

    @classmethod
    def tree_unflatten(cls, about: Any, leaves: Any) -> "Design":
        """For JAX."""
        keys, names, coding, levels, ranges, is_drawn, skips_steps, unordered = about
        self = cls(zip(keys, leaves, strict=True))
        self.names, self.levels, self.ranges, self.is_drawn = dict(names), levels, ranges, is_drawn
        self.coding, self.skips_steps, self.unordered = dict(coding), skips_steps, unordered
        return self

    def has_items(self) -> bool:
        """Whether `y` may hold items, whose ranges matter. Other data would compile anew for each range."""
        whole = all(end % 1 == 0 and 0 <= end < MOST_LEVELS for ends in self.ranges for end in ends)
        return any(self.levels) or (whole and len(self.ranges) > 1)

    def drawn(self, prepared: Any) -> Any:
        """Data that a model has simulated from this, under the same names. Its items are coded from 0."""
        if not isinstance(prepared, Mapping) and len(self) > 1:
            return prepared
        result = Design(prepared if isinstance(prepared, Mapping) else dict.fromkeys(self, prepared))
        vars(result).update(vars(self), is_drawn=True, skips_steps=False)
        if self.source is not None and "mask" in result:  # a series has had its missing steps written out
            result.source = self.source.without_rows() if "mask" in self else None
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
        frame: A DataFrame, or a dict of columns. Rows that are blank throughout are no units.
        by: A column whose labels gather the rows into units, as `emjax.group` does.
        missing: What a missing value does. `"raise"` names its column. `"drop"` leaves its row out, and says how
            many. `"keep"` lets it be NaN in `y`. Among several columns of `y` it is always NaN, as an item that was not
            answered.
        effects: For `LinearMixed` and `GLMM`: each factor's column, or `"school:class"` for two together, and the
            formula of its random effects.
        **formulas: Each a formula, or a list of columns. `y` has no intercept, and a column of text in it becomes
            codes from 0, unless it spells numbers. With one column it is a vector. So are `trials`, `offset`, `low`
            and `high`. Any other is a matrix, with an intercept unless it begins with `0 +`. Arithmetic
            goes inside `I(...)`.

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
        if name == "y" or (name in VALUES and not re.search(r"^\s*0\s*\+", str(text)))
    )
    codings: dict[str, Any] = {
        name: (Response if name in vectors else Predictors)(name, text, columns)
        for name, text in formulas.items()
    }
    factors: dict[str, Coding] = {
        name: Predictors(f"effects[{name!r}]", text, columns) for name, text in (effects or {}).items()
    }
    gaps_in_y = "y" in codings and (missing == "keep" or codings["y"].lists_several)
    return _coded(frame, _Recipe(codings, factors, None if by is None else str(by), missing, gaps_in_y))


def _coded(frame: Any, recipe: _Recipe) -> Design:
    table, labels = _read(frame, recipe)
    # Where y is all that there is, a blank row is a gap in it.
    only_y = recipe.missing == "keep" and list(recipe.codings) == ["y"] and labels.columns.empty
    filled = ~blank_rows(frame) | only_y
    kept = _complete(table, labels, filled, recipe)
    table = table[kept]
    leaves: dict[str, Any] = {name: coding(table) for name, coding in recipe.codings.items()}
    y, response = leaves.get("y", np.zeros((1, 0))), recipe.codings.get("y")
    for name, coding in recipe.codings.items():
        if isinstance(coding, Response) and leaves[name].shape[1] == 1:
            leaves[name] = leaves[name][:, 0]
    if recipe.filler:
        least = np.tile(recipe.filler, (len(table), 1))
        leaves["y"] = np.minimum(
            least[:, 0] if len(recipe.filler) == 1 else least, leaves.get("trials", np.inf)
        )
    origin = Origin(frame.index, kept)
    if recipe.by is not None:
        origin = _grouped(labels[recipe.by], kept)
        leaves = group(leaves, np.asarray(origin.groups)[kept])
        leaves["mask"].source = origin
    if recipe.effects:
        leaves["effects"] = {name: coding(table) for name, coding in recipe.effects.items()}
        leaves["levels"] = {name: Levels.of(dict(labels[kept].items()), name) for name in recipe.effects}
    result = Design(leaves)
    codings = recipe.codings | {("effects", name): coding for name, coding in recipe.effects.items()}
    result.names = {leaf: coding.names for leaf, coding in codings.items()}
    result.coding = {leaf: coding.learnt for leaf, coding in codings.items()}
    result.levels = () if response is None else response.levels
    result.unordered = () if response is None else response.unordered
    low, high = np.nan_to_num([np.fmin.reduce(y), np.fmax.reduce(y)]).tolist()
    result.ranges = tuple(zip(low, high, strict=True))
    result.source, result.index = origin, origin.index
    result.skips_steps = list(codings) == ["y"] and skips_steps(origin.series())
    result.dropped, result._recipe = int((filled & ~kept).sum()), recipe
    return result


def _read(frame: Any, recipe: _Recipe) -> tuple[Any, Any]:
    """The columns that the formulas read, in plain types; and those that label groups and levels."""
    import pandas as pd

    codings = [*recipe.codings.values(), *recipe.effects.values()]
    factors = [recipe.by] if recipe.by is not None else []
    for name in recipe.effects:
        factors += label_columns(name, frame.columns)
    labels = {name: _labels(frame, name) for name in factors}
    values = {name: column_of(frame, name) for coding in codings for name in coding.reads}
    tables = [pd.DataFrame(own, range(len(frame))).set_axis(frame.index) for own in (values, labels)]
    tables[0].attrs["categorical"] = [name for name in values if frame[name].dtype.name == "category"]
    return tables[0], tables[1]


def _complete(table: Any, labels: Any, filled: np.ndarray, recipe: _Recipe) -> np.ndarray:
    """Which rows are kept, of those that are not blank."""
    lenient = recipe.codings.get("y") if recipe.gaps_in_y else None
    codings = [own for own in (*recipe.codings.values(), *recipe.effects.values()) if own is not lenient]
    needed = list(dict.fromkeys(name for coding in codings for name in coding.reads))
    gaps = (
        table[needed].isna().assign(**{name: own.isna().to_numpy() for name, own in labels.items()})[filled]
    )
    _check_bounds(gaps, recipe)
    incomplete = gaps.any(axis=1).to_numpy()
    if incomplete.any() and recipe.missing != "drop":
        name = gaps.any().idxmax()
        raise InputError(
            f"The column {name!r} has a missing value in {gaps[name].sum()} of {len(gaps)} rows, first in the row "
            f'{gaps.index.tolist()[gaps[name].argmax()]!r}. Fill them in, or pass missing="drop".'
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
    kept = filled.copy()
    kept[filled] = ~incomplete
    return kept


def _check_bounds(gaps: Any, recipe: _Recipe) -> None:
    """One blank bound usually means an open interval. To drop such rows would be to select on the outcome."""
    blank = {
        name: gaps[own.reads].any(axis=1).to_numpy() for name, own in recipe.codings.items() if name in _OPEN
    }
    unknown = blank.get("low", np.False_) & blank.get("high", np.False_)
    for name, own in blank.items():
        if (alone := own & ~unknown).any():
            column = gaps[recipe.codings[name].reads][alone].any().idxmax()
            raise InputError(
                f"The column {column!r} leaves {name} blank in {alone.sum()} of {len(gaps)} rows, first in the row "
                f"{gaps.index.tolist()[alone.argmax()]!r}. Write {_OPEN[name]} where the interval is open, and the "
                "other bound where the value is exact."
            )


def _grouped(column: Any, kept: np.ndarray) -> Origin:
    """Groups in order of first appearance among the rows that are kept."""
    import pandas as pd

    labels = np.asarray(column[kept].unique())
    groups = pd.Index(labels, labels.dtype).get_indexer(
        pd.Index(np.asarray(column), np.asarray(column).dtype)
    )
    whole = exact_integers(labels.tolist()) if labels.dtype.kind == "O" else None
    return Origin(column.index, kept, groups, as_whole(labels) if whole is None else whole, column.name)


def _labels(frame: Any, name: str) -> Any:
    """Labels may be of any type, and whole numbers too long for a float."""
    import pandas as pd

    column = frame.get(name, pd.Series(dtype=object))
    if column.dtype.kind in "Mm" or (column.dtype.kind in "iu" and not column.hasnans):
        return column.array
    if pd.api.types.infer_dtype(column) in ("date", "datetime", "time", "period", "interval"):
        return column.array
    if column.dtype.kind == "f":
        check_not_rounded(column.dropna().to_numpy(), name)
    return column_of(frame, name)
