"""One formula's leaf, by `formulaic`: which columns it reads, and how it codes them, then and later."""

import abc
import contextlib
import json
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from emjax._data import numerals
from emjax._data.factors import Labels, depends_on_other_rows, evaluated, functions, is_date, numbers_in
from emjax._data.levels import as_whole, check_not_rounded, exact_integers
from emjax._data.syntax import ALIAS, aliased, aliases_in, idle_operators, outline
from emjax._errors import InputError
from emjax._extras import from_extra

#: A column that its predecessors explain to within this share of its length is taken to repeat them.
_COLLINEAR = 1e-9
#: A factor in which a column is a label: it is marked, compared, or treated as text.
_READS_LABELS = re.compile(r"""\bC\(|[=!]=|\.isin\(|\.(str|cat)\b|["']""")


class Coding(abc.ABC):
    """It learns levels, centres and knots from the first rows that it codes, and keeps them."""

    def __init__(self, argument: str, formula: Any, columns: list[str]) -> None:
        self._argument, self._all = argument, columns
        self._text, self._aliases = aliased(argument, formula, columns)
        #: The frame's columns that it reads.
        self.reads = list(self._aliases.values())
        self.names: tuple[str, ...] = ()
        self._types: dict[str, Any] = {}  # of each column, as it was first read
        self._states: dict[str, dict[str, Any]] = {}  # of each factor's transforms
        self._levels: dict[str, list[Any]] = {}  # of each categorical factor
        # A checksum of the rows, for each factor that depends on them all.
        self._statistics: dict[str, str] = {}
        self._learnt: dict[str, tuple[Any, list[float], float]] = {}
        if re.search("[~|]", outline(self._text)):
            raise InputError(
                f"{argument}={formula!r} has ~ or |. Give each side its own argument, and random effects as "
                'effects={"group": "1"}; or as by="group", z="1".'
            )

    def __call__(self, table: Any) -> np.ndarray:
        """The rows of a clean table, as a matrix."""
        if self._statistics:
            raise InputError(
                f"In {self._argument}, {self._shown(next(iter(self._statistics)))!r} depends on the other rows, so "
                "new rows would be coded differently. Use center or scale, which remember."
            )
        with self._evaluating():
            return self._coded(table)

    @property
    def learnt(self) -> tuple[str, ...]:
        """As JSON, for each factor that learnt something: its name, levels and numbers, and its columns' size."""
        return tuple(json.dumps([self._shown(factor), *own]) for factor, own in self._learnt.items())

    @abc.abstractmethod
    def _coded(self, table: Any) -> np.ndarray: ...

    @abc.abstractmethod
    def _from_levels(self, name: str, column: Any, uses: list[str], declared: bool) -> Any:
        """A Categorical that is first read, as numbers if it stands for them. `uses` has the factors that read it."""

    @contextlib.contextmanager
    def _evaluating(self) -> Iterator[None]:
        formulaic = from_extra("formulaic", "frames", "design")
        failures = SyntaxError, ValueError, TypeError, NameError, AttributeError, LookupError
        try:
            with np.errstate(all="ignore"):
                yield
        except InputError:
            raise
        except (formulaic.errors.FormulaicError, *failures) as error:
            cause = self._shown(error).partition("\n")[0]
            raise InputError(
                f"{self._argument}={self._shown(self._text)!r} could not be evaluated: {cause.rstrip('.')}. The "
                f"frame's columns are {self._all}."
            ) from None

    def _shown(self, text: Any) -> str:
        """With the user's names for the aliases."""
        return ALIAS.sub(lambda match: self._aliases.get(match[0], match[0]), str(text))

    def _rows(self, table: Any, factors: list[Any]) -> Any:
        """The columns that these factors read, by alias. Each is numbers or levels, whichever it was at first."""
        import pandas as pd

        rows = {}
        for alias in aliases_in(factors):
            name, uses = self._aliases[alias], [own.expr for own in factors if alias in own.expr]
            values: Any = table[name].array
            if isinstance(values, pd.Categorical):
                values = values.remove_unused_categories()
                if alias not in self._types:
                    values = self._from_levels(name, values, uses, name in table.attrs["categorical"])
            elif not is_date(values):
                values = np.asarray(values)
            values = _like(values, self._types.setdefault(alias, values.dtype), name)
            if isinstance(values, np.ndarray):
                values = _numbers(values, name, uses)
            rows[alias] = values
        return pd.DataFrame(rows, range(len(table)))

    def _value(self, factor: Any, rows: Any) -> Any:
        """Of one factor, checked; and the first time, noted."""
        import pandas as pd

        first, rows = factor.expr not in self._states, rows[aliases_in(factor)]
        state = self._states.setdefault(factor.expr, {})
        value = evaluated(factor, rows, state)
        if isinstance(value, Labels):
            self._check_levels(factor, value)
        elif any(map(is_date, value.values())):
            raise InputError(
                f"In {self._argument}, {self._shown(factor)!r} holds dates or durations. Give them as a number of "
                f"days, as in I(elapsed.dt.days); or, if each is a level, write C({self._shown(factor)})."
            )
        if first and not ALIAS.fullmatch(factor.expr) and depends_on_other_rows(factor, rows, value, state):
            checksum = pd.util.hash_pandas_object(rows, index=False).to_numpy().sum()
            self._statistics[factor.expr] = f"a statistic of the rows {checksum:x}"
            self._learnt[factor.expr] = self._statistics[factor.expr], [], 0.0
        elif first and (numbers := numbers_in(state)):
            size = np.abs(rows.select_dtypes("number").to_numpy(float)).max(initial=0)
            self._learnt[factor.expr] = None, numbers, float(size)
        return value

    def _check_levels(self, factor: Any, labels: Labels) -> None:
        """`formulaic` would code a new level, or one outside a formula's own `levels`, as the reference level."""
        import pandas as pd

        values, name = pd.Categorical(labels.values), self._aliases.get(next(iter(aliases_in(factor)), ""))
        if values.isna().any():
            raise InputError(f"In {self._argument}, {self._shown(factor)!r} has no value in some rows.")
        found = values.remove_unused_categories().categories.tolist()
        levels = self._levels.setdefault(factor.expr, found if labels.levels is None else list(labels.levels))
        if not (new := set(found) - set(levels)):
            return
        if labels.levels is not None:
            raise InputError(f"The column {name!r} has a value outside the levels {levels}.")
        raise InputError(
            f"The column {name!r} has the new level {min(new, key=found.index)!r}. Its levels were {levels}."
        )

    def _check_values(self, matrix: np.ndarray, odd: np.ndarray, table: Any) -> None:
        if odd.any():
            row, column = np.argwhere(odd)[0]
            raise InputError(
                f"In {self._argument}, {self.names[column]!r} is {matrix[row, column]} in the row "
                f"{table.index.tolist()[row]!r}."
            )


class Response(Coding):
    """It has no intercept, and one column a term: text becomes codes from 0. A gap stays NaN."""

    def __init__(self, argument: str, formula: Any, columns: list[str]) -> None:
        super().__init__(argument, formula, columns)
        if re.search(r"[-*/:^%]|\b\d", re.sub(r"^\s*0\s*\+", "", outline(self._text))):
            raise InputError(
                f"{argument}={formula!r} is a formula, which does no arithmetic: + lists columns. For arithmetic, "
                f"write {argument}={f'I({formula})'!r}."
            )
        #: Whether it is a sum of several terms, as a list of items is.
        self.lists_several = len(self.reads) > 1 and "+" in outline(self._text)
        #: For each column, what its codes stand for, or None.
        self.levels: tuple[Any, ...] = ()
        #: The columns of text that came with no order, so that their codes follow the alphabet.
        self.unordered: tuple[str, ...] = ()
        self._suffixes: dict[str, list[str]] = {}  # of each factor's columns

    def _coded(self, table: Any) -> np.ndarray:
        import formulaic

        factors = [term.factors[0] for term in formulaic.Formula(f"{self._text} - 1", _ordering="none")]
        if not factors:
            raise InputError(f"{self._argument}={self._shown(self._text)!r} has no terms.")
        parts, seen = zip(*(self._term(factor, table) for factor in factors), strict=True)
        places = [(own.expr, suffix) for own in factors for suffix in self._suffixes[own.expr]]
        self.names = tuple(
            self._shown(re.sub(rf"^C\(({ALIAS.pattern})(,.*)?\)$", r"\1", expr) + suffix)
            for expr, suffix in places
        )
        self.levels = tuple(
            _as_text(self._levels[expr]) if expr in self._levels else None for expr, _ in places
        )
        if self._argument != "y" and any(self.levels):
            raise InputError(f"{self._argument} must be numbers, but {self._shown(self._text)!r} holds text.")
        odd = [np.isnan(part) & own[:, None] for part, own in zip(parts, seen, strict=True)]
        self._check_values(matrix := np.hstack(parts), np.hstack(odd), table)
        return matrix

    def _term(self, factor: Any, table: Any) -> tuple[np.ndarray, np.ndarray]:
        """Its columns, computed from the rows that have all that it reads; and which rows those are."""
        import pandas as pd

        table = table[[self._aliases[alias] for alias in aliases_in(factor)]]
        seen = table.notna().all(axis=1).to_numpy()
        if not seen.any():
            return np.full((len(seen), len(self._suffixes.setdefault(factor.expr, [""]))), np.nan), seen
        value = self._value(factor, self._rows(table[seen], [factor]))
        if isinstance(value, Labels):
            labels, name = pd.Categorical(value.values), self._aliases[next(iter(aliases_in(factor)))]
            ranked = labels.ordered or value.levels is not None or labels.categories.dtype.kind in "biuf"
            if not ranked and factor.expr not in self._suffixes:
                self.unordered += (name,)
            value = {"": pd.Index(self._levels[factor.expr]).get_indexer(labels.categories)[labels.codes]}
        self._suffixes[factor.expr] = list(value)
        matrix = np.full((len(seen), len(value)), np.nan)
        matrix[seen] = np.column_stack([np.asarray(own, float) for own in value.values()])
        return matrix, seen

    def _from_levels(self, name: str, column: Any, uses: list[str], declared: bool) -> Any:
        if any(map(_READS_LABELS.search, uses)):
            return column
        if (values := numerals.as_numbers(column)) is not None:
            return values
        numerals.check_outcome(name, column)
        return column


class Predictors(Coding):
    """A model matrix of full rank, in which text becomes contrasts."""

    _spec: Any = None

    def _coded(self, table: Any) -> np.ndarray:
        import formulaic

        formula, first = formulaic.Formula(self._text), self._spec is None
        factors = list(dict.fromkeys(own for term in formula for own in term.factors if aliases_in(own)))
        rows = self._rows(table, factors)
        numeric = set(rows.select_dtypes("number"))
        if first and (symbol := next(idle_operators(self._text, numeric), None)):
            raise InputError(
                f"In {self._argument}={self._shown(self._text)!r}, {symbol} is an operator on terms, and does no "
                "arithmetic. Put arithmetic inside I(...), as in I(age**2)."
            )
        for factor in factors:
            self._value(factor, rows)
        if first:
            made = formulaic.model_matrix(
                formula, rows, context=functions(), na_action="ignore", output="numpy"
            )
            self._spec, self.names = made.model_spec, tuple(map(self._shown, made.model_spec.column_names))
        else:
            made = self._spec.get_model_matrix(rows, context=functions())
        matrix = np.asarray(made, float)
        self._check_values(matrix, ~np.isfinite(matrix), table)
        if first:
            self._note_contrasts()
            self._check_rank(matrix)
        return matrix

    def _from_levels(self, name: str, column: Any, uses: list[str], declared: bool) -> Any:
        if all(map(_READS_LABELS.search, uses)):
            return column
        values = numerals.as_numbers(column)
        # Levels are not fractions, and take part in no arithmetic.
        arithmetic = not any(ALIAS.fullmatch(own) or _READS_LABELS.search(own) for own in uses)
        if values is not None and (arithmetic or (not declared and (values % 1).any())):
            return values
        numerals.check_covariate(name, column, declared=declared)
        return column

    def _note_contrasts(self) -> None:
        """The names of the columns do not show the reference level, nor the order that polynomials follow."""
        from formulaic.transforms.contrasts import TreatmentContrasts

        for factor, state in self._spec.factor_contrasts.items():
            if len(state.levels) < 2:
                raise InputError(
                    f"In {self._argument}, {self._shown(factor)!r} has only the level {state.levels[0]!r}. Drop it."
                )
            levels = _as_text(state.levels)
            text = (
                f"the levels {(sorted if isinstance(state.contrasts, TreatmentContrasts) else list)(levels)}"
            )
            statistic, numbers, size = self._learnt.get(factor.expr, (None, [], 0.0))
            self._learnt[factor.expr] = statistic or text, numbers, size

    def _check_rank(self, matrix: np.ndarray) -> None:
        if not matrix.shape[1]:
            raise InputError(f"{self._argument}={self._shown(self._text)!r} has no terms.")
        if len(matrix) < matrix.shape[1]:
            raise InputError(
                f"{self._argument} has {matrix.shape[1]} columns, but there are only {len(matrix)} rows."
            )
        lengths = np.linalg.norm(matrix, axis=0)
        triangle: Any = np.linalg.qr(matrix / np.where(lengths > 0, lengths, 1), mode="r")
        if (repeated := np.flatnonzero(np.abs(np.diagonal(triangle)) < _COLLINEAR)).size:
            last = repeated[0]
            shares = np.linalg.solve(triangle[:last, :last], triangle[:last, last])
            others = [repr(self.names[i]) for i in np.flatnonzero(np.abs(shares) > _COLLINEAR**0.5)]
            cause = f"is collinear with {', '.join(others)}" if others else "is zero in every row"
            raise InputError(
                f"In {self._argument}, {self.names[last]!r} {cause}, so its coefficient has no meaning."
            )


def _like(values: Any, first: Any, name: str) -> Any:
    """A later column in the type of the first. New levels come after the old."""
    import pandas as pd

    if isinstance(first, pd.CategoricalDtype):
        values = pd.Categorical(as_whole(values))
        new = values.categories[~values.categories.isin(first.categories)]
        return values.set_categories(
            first.categories.append(new) if len(new) else first.categories, first.ordered
        )
    if not isinstance(values, pd.Categorical):
        return values
    if (numbers := numerals.as_numbers(values)) is not None:
        return numbers
    if is_date(values.categories):
        return pd.Series(np.asarray(values)).array
    kind = "numbers" if first.kind in "fO" else "dates"
    raise InputError(f"The column {name!r} held {kind}, but now has the text {values.categories[-1]!r}.")


def _numbers(values: np.ndarray, name: str, uses: list[str]) -> np.ndarray:
    """Floats for arithmetic, in which integers would overflow; and integers for labels, which floats would merge."""
    counted = any(own.startswith("C(") for own in uses)
    if values.dtype.kind == "O":
        whole = exact_integers(values.tolist()) if any(map(_READS_LABELS.search, uses)) else None
        return values.astype(float) if whole is None else whole
    if counted:
        check_not_rounded(values, name)
    return as_whole(values) if counted else values


def _as_text(levels: Any) -> tuple[str, ...]:
    return tuple(f"{own:.15g}" if isinstance(own, float) else str(own) for own in levels)
