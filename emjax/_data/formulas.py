"""One formula's leaf, by `formulaic`: which columns it reads, and how it codes them, then and later.

`formulaic` sees each column under an alias, so that no name can be taken for a number, an operator or a function.
"""

import re
import warnings
from typing import Any

import numpy as np

from emjax._data.frames import as_whole, no_column
from emjax._errors import InputError

#: A column that its predecessors explain to within this share of its length is taken to repeat them.
_COLLINEAR = 1e-9
#: A scale or a factor may be written as text, "1" to "12". More such levels are a measurement that was read as text.
_MOST_NUMERALS = 12
_ALIAS = re.compile(r"_column\d+_")
_STRING = r""""[^"]*"|'[^']*'"""
_INNERMOST_CALL = re.compile(r"[\w.]+\([^()]*\)|{[^{}]*}")


class Coding:
    """It learns levels, centres and knots from the first rows that it codes, and keeps them.

    A `response` has no intercept, and one column a term: text becomes codes from 0.
    """

    def __init__(self, argument: str, formula: Any, columns: list[str], *, response: bool) -> None:
        self._argument, self._response, self._all = argument, response, columns
        self._text, self._aliases = _aliased(argument, formula, columns)
        #: The frame's columns that it reads.
        self.reads = list(self._aliases.values())
        self.names: tuple[str, ...] = ()
        self.levels: tuple[Any, ...] = ()  # of a response: for each column, what its codes stand for, or None
        self._spec: Any = None
        self._first: Any = None  # the last rows of the first table, and their coding
        outline = _outline(self._text)
        if re.search("[~|]", outline):
            raise InputError(
                f"{argument}={formula!r} has ~ or |. Give each side its own argument, and random effects as "
                'effects={"group": "1"}; or as by="group", z="1".'
            )
        if response and re.search(r"[-*/:^%]|\b\d", re.sub(r"^\s*0\s*\+", "", outline)):
            raise InputError(
                f"{argument}={formula!r} is a formula, which does no arithmetic: + lists columns. For arithmetic, "
                f"write {argument}={f'I({formula})'!r}."
            )
        #: Whether it is a sum of several terms, as a list of items is.
        self.lists_several = len(self.reads) > 1 and "+" in outline

    def __call__(self, table: Any) -> np.ndarray:
        """The rows of a clean table, as a matrix."""
        first, rows = self._spec is None, self._rows(table)
        if not first:
            self._check_levels(rows)
            self._check_row_by_row()
        matrix = self._evaluated(rows)
        if first:
            self._first = rows[-2:].reset_index(drop=True), matrix[-2:].copy()
            if "levels" in self._text:
                self._check_levels(rows)
        if self._response:
            matrix, unseen = self._by_term(matrix, rows)
            matrix[unseen], odd = np.nan, np.isnan(matrix) & ~unseen
        else:
            self.names, odd = tuple(map(self._shown, self._spec.column_names)), ~np.isfinite(matrix)
        if odd.any():
            row, column = np.argwhere(odd)[0]
            raise InputError(
                f"In {self._argument}, {self.names[column]!r} is {matrix[row, column]} in the row "
                f"{table.index.tolist()[row]!r}."
            )
        if first and not self._response:
            self._check_rank(matrix)
        return matrix

    def _shown(self, text: Any) -> str:
        """With the user's names for the aliases."""
        return _ALIAS.sub(lambda match: self._aliases.get(match[0], match[0]), str(text))

    def _rows(self, table: Any) -> Any:
        """The columns that it reads, by alias. Each is numbers or levels, whichever it was at first."""
        import pandas as pd

        rows = {}
        for alias, name in self._aliases.items():
            values: Any = table[name].array
            counted = re.search(rf"\bC\(\s*{alias}", self._text)
            coded = isinstance(values, pd.Categorical)
            values = values.remove_unused_categories() if coded else np.asarray(values)
            if self._first is None:
                if coded and not counted:
                    _check_not_numerals(name, values.categories)
            elif isinstance(self._first[0][alias].array, pd.Categorical):
                values = pd.Categorical(values)
            elif coded:
                if text := [level for level in values.categories if isinstance(level, str)]:
                    raise InputError(f"The column {name!r} held numbers, but now has the text {text[0]!r}.")
                values = np.asarray(values, float)
            rows[alias] = as_whole(values) if counted else values
        return pd.DataFrame(rows, range(len(table)))

    def _evaluated(self, rows: Any) -> np.ndarray:
        try:
            import formulaic
        except ImportError:
            raise ImportError(
                "design needs formulaic. It is in the extra `frames`; or: pip install formulaic"
            ) from None
        options = {"context": {}, "na_action": "ignore", "output": "numpy"}
        text = f"{self._text} - 1" if self._response else self._text
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
                if self._spec is not None:
                    return np.asarray(self._spec.get_model_matrix(rows, context={}), float)
                formula = formulaic.Formula(text, _ordering="none" if self._response else "degree")
                made = formulaic.model_matrix(formula, rows, ensure_full_rank=not self._response, **options)
                matrix = np.asarray(made, float)
        except (formulaic.errors.FormulaicError, SyntaxError, ValueError, TypeError) as error:
            cause = self._shown(error).partition("\n")[0]
            raise InputError(
                f"{self._argument}={self._shown(self._text)!r} could not be evaluated: {cause} The frame's "
                f"columns are {self._all}."
            ) from None
        self._spec = made.model_spec
        if not matrix.shape[1] and not self._spec.factor_contrasts:
            raise InputError(f"{self._argument}={self._shown(self._text)!r} has no terms.")
        return matrix

    def _by_term(self, matrix: np.ndarray, rows: Any) -> tuple[np.ndarray, np.ndarray]:
        """A response's columns, and where a column that each is made from is missing."""
        parts: list[np.ndarray] = []
        unseen: list[Any] = []
        names: list[str] = []
        levels: list[Any] = []
        for term, places in self._spec.term_indices.items():
            own, state = matrix[:, places], self._spec.factor_contrasts.get(term.factors[0])
            if state is None:
                parts += list(own.T)
                names += [self._spec.column_names[i] for i in places]
                levels += [None] * len(places)
            else:
                parts.append(own @ np.arange(len(places)))
                names.append(re.sub(rf"^C\(({_ALIAS.pattern})(,.*)?\)$", r"\1", str(term.factors[0])))
                levels.append(tuple(f"{v:.15g}" if isinstance(v, float) else str(v) for v in state.levels))
            unseen += [rows[_aliases_in(term)].isna().any(axis=1)] * (len(parts) - len(unseen))
        self.names, self.levels = tuple(map(self._shown, names)), tuple(levels)
        return np.column_stack(parts), np.column_stack(unseen)

    def _check_levels(self, rows: Any) -> None:
        """`formulaic` would code a new level, or one outside a formula's own `levels`, as the reference level."""
        import formulaic

        mismatch = formulaic.errors.DataMismatchWarning
        for factor, state in self._spec.factor_contrasts.items():
            known = rows[_aliases_in(factor)].dropna().reset_index(drop=True)
            if known.empty:
                continue
            name, term = self._aliases[known.columns[0]], formulaic.parser.types.Term([factor])
            with warnings.catch_warnings(record=True, action="always") as caught:
                made = formulaic.model_matrix(formulaic.Formula([term]), known, context={}, output="sparse")
            if any(warning.category is mismatch for warning in caught or ()):
                raise InputError(f"The column {name!r} has a value outside the levels {list(state.levels)}.")
            if new := [
                own for own in made.model_spec.factor_contrasts[factor].levels if own not in state.levels
            ]:
                raise InputError(
                    f"The column {name!r} has the new level {new[0]!r}. Its levels were {list(state.levels)}."
                )

    def _check_row_by_row(self) -> None:
        """A term such as `I(x - x.mean())` remembers nothing, which shows when old rows are coded alone."""
        rows, coded = self._first
        if (changed := ~np.isclose(self._evaluated(rows), coded, equal_nan=True).all(0)).any():
            raise InputError(
                f"In {self._argument}, {self._shown(self._spec.column_names[changed.argmax()])!r} depends on the "
                "other rows, so new rows would be coded differently. Use center or scale, which remember."
            )

    def _check_rank(self, matrix: np.ndarray) -> None:
        for factor, state in self._spec.factor_contrasts.items():
            if len(state.levels) < 2:
                raise InputError(
                    f"In {self._argument}, {self._shown(factor)!r} has only the level {state.levels[0]!r}. Drop it."
                )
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


def _aliased(argument: str, formula: Any, columns: list[str]) -> tuple[str, dict[str, str]]:
    """The formula with an alias for each column that it names, and the column of each alias."""
    aliases: dict[str, str] = {}
    known = set(columns)

    def alias(name: str) -> str:
        if name not in known:
            raise no_column(name, columns)
        return aliases.setdefault(name, f"_column{len(aliases)}_")

    def replaced(match: re.Match[str]) -> str:
        quoted, bare = match["ticked"] or match["called"], match["bare"]
        return alias(quoted or bare) if quoted or bare in known else match[0]

    if not isinstance(formula, str):
        names = list(formula) if np.iterable(formula) else [formula]
        if not names or not all(isinstance(name, str | int | np.integer) for name in names):
            raise InputError(
                f"{argument} must be a formula, such as 'age + arm', or a list of columns; got {formula!r}."
            )
        text = " + ".join(alias(str(name)) for name in names)
    elif formula in known and formula not in ("0", "1"):
        text = alias(formula)
    else:
        # A name with spaces or signs needs no backticks if it begins as a word does. The longest is tried first.
        odd = [name for name in columns if re.fullmatch(r"[^\W\d].*\S", name) and not name.isidentifier()]
        spelt = "".join(rf"{re.escape(name)}(?!\w)|" for name in sorted(odd, key=len, reverse=True))
        quoted = r"""`(?P<ticked>[^`]*)`|\bQ\((?P<mark>["'])(?P<called>.*?)(?P=mark)\)"""
        word = r"[^\W\d]\w*+(?!\s*(?:\(|=[^=]))"  # but no function or keyword argument
        text = re.sub(
            rf"{quoted}|{_STRING}|(?<![\w.])(?:np\.|contr\.|(?P<bare>{spelt}{word}))", replaced, formula
        )
    return text, {own: name for name, own in aliases.items()}


def _aliases_in(part: Any) -> list[str]:
    return list(dict.fromkeys(_ALIAS.findall(str(part))))


def _outline(text: str) -> str:
    """The formula's own operators: each call, in which the operators are Python's, becomes a word."""
    text, before = re.sub(_STRING, "", text), None
    while text != before:
        before, text = text, _INNERMOST_CALL.sub("call", text)
        if text == before:  # a group in brackets hides the call around it
            text = re.sub(r"\(([^()]*)\)", r" \1 ", text, count=1)
    return text


def _check_not_numerals(name: str, levels: Any) -> None:
    """One cell of "n/a" makes a reader keep a whole column as text, in which each number would be a level."""
    import pandas as pd

    text = pd.Series([level for level in levels if isinstance(level, str)], dtype=object)
    numeral = pd.to_numeric(text.str.replace(",", ""), errors="coerce").notna()
    if numeral.sum() > _MOST_NUMERALS and numeral.mean() > 0.5:
        example = text[numeral.idxmin()]
        raise InputError(
            f"The column {name!r} holds numbers as text, with {example!r} among them. Convert it with "
            f"pandas.to_numeric; or, if each is a level, write C({name})."
        )
