"""One formula's leaf, by `formulaic`: which columns it reads, and how it codes them, then and later."""

import re
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np

from emjax._errors import InputError

#: A column that its predecessors explain to within this share of its length is taken to repeat them.
_COLLINEAR = 1e-9
#: A quoted column; then text, to be skipped; then a name that is no function, attribute or keyword.
_NAME = re.compile(
    r"""`([^`]*)`|Q\(["']([^"']*)["']\)|"[^"]*"|'[^']*'|(?<![\w.])([^\W\d][\w.]*+)(?!\s*(?:\(|=[^=]))"""
)


class Coding:
    """It learns levels, centres and knots from the first rows that it codes, and keeps them.

    A `response` has no intercept, and one column a term: text becomes codes from 0.
    """

    def __init__(self, argument: str, formula: Any, columns: Iterable[str], *, response: bool) -> None:
        self._argument, self._response, self._spec = argument, response, None
        self._text = _quoted(argument, formula, list(columns))
        found = (name for match in _NAME.findall(self._text) for name in match if name)
        #: The frame's columns that it reads.
        self.reads = [name for name in dict.fromkeys(found) if name in columns]
        self.names: tuple[str, ...] = ()
        self.levels: tuple[Any, ...] = ()  # of a response: for each column, what its codes stand for, or None

    def __call__(self, table: Any) -> np.ndarray:
        """The rows of a clean table, as a matrix."""
        first = self._spec is None
        if not first:
            self._check_levels(table)
        matrix = self._evaluated(table)
        if self._response:
            return self._by_term(matrix)
        self.names = tuple(name.replace("`", "") for name in self._spec.column_names)  # type: ignore[attr-defined]
        if (odd := np.argwhere(~np.isfinite(matrix))).size:
            row, column = odd[0]
            raise InputError(
                f"In {self._argument}, {self.names[column]!r} is {matrix[row, column]} in the row {table.index[row]!r}."
            )
        if first:
            self._check_rank(matrix)
        return matrix

    def lists_several(self) -> bool:
        """Whether it is a sum of several terms, as a list of items is."""
        return len(self.reads) > 1 and "+" in re.sub(
            r"`[^`]*`|\([^()]*(\([^()]*\)[^()]*)*\)|{.*}", "", self._text
        )

    def takes_as_levels(self, column: str) -> bool:
        return bool(re.search(rf"C\(\s*`?{re.escape(column)}(?!\w)", self._text))

    def _evaluated(self, table: Any) -> np.ndarray:
        try:
            import formulaic
        except ImportError:
            raise ImportError("design needs formulaic. Install it with: pip install formulaic") from None
        options = {"context": {}, "na_action": "ignore", "output": "numpy"}
        text = f"{self._text} - 1" if self._response else self._text
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
                rows = table[self.reads].reset_index(drop=True)
                if self._spec is not None:
                    return np.asarray(self._spec.get_model_matrix(rows, context={}), float)
                formula = formulaic.Formula(text, _ordering="none" if self._response else "degree")
                matrix = formulaic.model_matrix(formula, rows, ensure_full_rank=not self._response, **options)
        except (formulaic.errors.FormulaicError, SyntaxError, ValueError, TypeError) as error:
            cause = str(error).splitlines()[0]
            raise InputError(
                f"{self._argument}={self._text!r} could not be evaluated: {cause} The frame's columns are "
                f"{table.attrs['columns']}."
            ) from None
        self._spec = matrix.model_spec
        if not matrix.shape[1]:
            raise InputError(f"{self._argument}={self._text!r} has no terms.")
        return np.asarray(matrix, float)

    def _by_term(self, matrix: np.ndarray) -> np.ndarray:
        spec: Any = self._spec
        parts, names, levels = [], [], []
        for term, places in spec.term_indices.items():
            states = [
                spec.factor_contrasts[factor] for factor in term.factors if factor in spec.factor_contrasts
            ]
            if states and len(term.factors) > 1:
                raise InputError(
                    f"In {self._argument}, the term {term} crosses a column of text. List the columns."
                )
            own = matrix[:, places]
            if states:
                parts.append(np.where(own.any(1), own.argmax(1), np.nan))
                names.append(re.sub(r"^C\((.*)\)$", r"\1", str(term.factors[0])))
                levels.append(
                    tuple(f"{v:.15g}" if isinstance(v, float) else str(v) for v in states[0].levels)
                )
            else:
                parts += list(own.T)
                names += [spec.column_names[i] for i in places]
                levels += [None] * len(places)
        self.names, self.levels = tuple(name.replace("`", "") for name in names), tuple(levels)
        return np.column_stack(parts)

    def _check_levels(self, table: Any) -> None:
        """`formulaic` would code a new level as the reference level."""
        import formulaic

        spec: Any = self._spec
        for factor, state in spec.factor_contrasts.items():
            read = [name for name in self.reads if name in spec.factor_variables[factor]]
            term = formulaic.Formula([formulaic.parser.types.Term([factor])])
            rows = table[self.reads].reset_index(drop=True)
            seen = formulaic.model_matrix(
                term, rows, context={}, na_action="ignore", output="sparse"
            ).model_spec
            levels = seen.factor_contrasts[factor].levels if factor in seen.factor_contrasts else ["a number"]
            if new := [level for level in levels if level not in state.levels]:
                raise InputError(
                    f"The column {(read or [str(factor)])[0]!r} has the new level {new[0]!r}. Its levels were "
                    f"{list(state.levels)}."
                )

    def _check_rank(self, matrix: np.ndarray) -> None:
        spec: Any = self._spec
        for factor, state in spec.factor_contrasts.items():
            if len(state.levels) < 2:
                raise InputError(
                    f"In {self._argument}, {str(factor)!r} has only the level {state.levels[0]!r}. Drop it."
                )
        if len(matrix) < matrix.shape[1]:
            raise InputError(
                f"{self._argument} has {matrix.shape[1]} columns, but there are only {len(matrix)} rows."
            )
        lengths = np.linalg.norm(matrix, axis=0)
        triangle = np.linalg.qr(matrix / np.where(lengths > 0, lengths, 1), mode="r")
        if (repeated := np.flatnonzero(np.abs(np.diagonal(triangle)) < _COLLINEAR)).size:
            last = repeated[0]
            shares = np.linalg.solve(triangle[:last, :last], triangle[:last, last])
            others = [repr(self.names[i]) for i in np.flatnonzero(np.abs(shares) > _COLLINEAR**0.5)]
            cause = f"is collinear with {', '.join(others)}" if others else "is zero in every row"
            raise InputError(
                f"In {self._argument}, {self.names[last]!r} {cause}, so its coefficient has no meaning."
            )


def _quoted(argument: str, formula: Any, columns: list[str]) -> str:
    """The formula, with backticks round each column whose name could not stand in one without them."""
    if not isinstance(formula, str):
        if not np.iterable(formula) or not all(isinstance(name, str | int) for name in formula):
            raise InputError(
                f"{argument} must be a formula, such as 'age + arm', or a list of columns; got {formula!r}."
            )
        if unknown := [name for name in formula if str(name) not in columns]:
            raise InputError(f"There is no column {unknown[0]!r}. The columns are {columns}.")
        return " + ".join(f"`{name}`" for name in formula)
    if formula in columns and formula not in ("0", "1"):
        return f"`{formula}`"
    spaced = sorted(
        (re.escape(name) for name in columns if re.search(r"\w\s+[\w(]", name)), key=len, reverse=True
    )
    pattern = "`[^`]*`|'[^']*'|\"[^\"]*\"" + "".join(rf"|(?<!\w){name}(?!\w)" for name in spaced)
    text = re.sub(pattern, lambda match: match[0] if match[0][0] in "`'\"" else f"`{match[0]}`", formula)
    if re.search("[~|]", _NAME.sub("", re.sub(r"I\(.*\)|{.*}", "", text))):
        raise InputError(
            f"{argument}={formula!r} has ~ or |. Give each side its own argument, and random effects as "
            'effects={"group": "1"}; or as by="group", z="1".'
        )
    return text
