"""The text of a formula: the columns that it names, and the operators that do not mean what they seem to.

`formulaic` sees each column under an alias, so that no name can be taken for a number, an operator or a function.
"""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from emjax._data.frames import no_column
from emjax._errors import InputError

ALIAS = re.compile(r"_column\d+_")
_STRING = r""""[^"]*"|'[^']*'"""
_INNERMOST_CALL = re.compile(r"[\w.]+\([^()]*\)|{[^{}]*}")


def aliased(argument: str, formula: Any, columns: list[str]) -> tuple[str, dict[str, str]]:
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


def aliases_in(part: Any) -> list[str]:
    return list(dict.fromkeys(ALIAS.findall(str(part))))


def outline(text: str) -> str:
    """The formula's own operators: each call, in which the operators are Python's, becomes a word."""
    text, before = re.sub(_STRING, "", text), None
    while text != before:
        before, text = text, _INNERMOST_CALL.sub("call", text)
        if text == before:  # a group in brackets hides the call around it
            text = re.sub(r"\(([^()]*)\)", r" \1 ", text, count=1)
    return text


def idle_operators(text: str, numeric: set[str]) -> Iterator[str]:
    """The operators that can only have been meant as arithmetic, as in `age**2`, which to a formula is `age`.

    `numeric` has the aliases of the columns of numbers.
    """
    from formulaic.parser import DefaultFormulaParser

    pending = [DefaultFormulaParser(include_intercept=False).get_ast(text)]
    while pending:
        node = pending.pop()
        pending += getattr(node, "args", ())
        if len(getattr(node, "args", ())) != 2 or (symbol := node.operator.symbol) == "+":
            continue
        left, right = ([set(map(str, term.factors)) for term in side.to_terms()] for side in node.args)
        variables = [term for term in left if aliases_in(term)]
        constant = not any(map(aliases_in, right))
        if symbol in ("**", "^"):
            idle = len(variables) < 2
        elif symbol == "-":
            idle = (
                bool(variables) and right not in ([{"0"}], [{"1"}]) and not any(own in left for own in right)
            )
        else:
            repeated = any(
                len(a) == 1 and any(a[0] <= term for term in b) for a, b in ((left, right), (right, left))
            )
            ratio = symbol == "/" and bool(variables) and set().union(*variables) <= numeric
            idle = repeated or ratio or (symbol != ":" and (constant or not variables))
        if idle:
            yield symbol
