"""How a log-joint depends on one leaf of the parameters: as a sum of which kinds of term.

`n log p` has the form {LOG}; `y log r - r` has {LOG, 1}; and a normal density has {-LOG, -2} in its standard deviation.
The form says which M-step suits the leaf. It is only a guide: each step leads uphill whatever the true form is.
"""

import enum
import math
from typing import Any, NamedTuple

import numpy as np

from emjax._symbolic.graph import Graph, Node
from emjax._symbolic.primitives import MOVES, plain_name

#: The power of a product of many entries, or of an entry raised to a count.
SOME_POWER = math.inf
#: People add this much at most to keep a logarithm finite. It does not change which step suits.
_GUARD = 1e-6
_SUMS = frozenset({"reduce_sum", "cumsum", "dot_general", "scatter-add"})
#: Each is linear in its last input.
_SOLVES = frozenset({"triangular_solve", "custom_linear_solve"})


class Log(enum.Enum):
    PLUS = "the logarithm of a power"
    MINUS = "the same, subtracted"
    OF_SUM = "the logarithm of a sum, such as 1 - p"
    SCALED = "any of these, times another parameter"


class Form(NamedTuple):
    terms: frozenset[Any]  # powers of the leaf, and `Log`s. Power 0 is a term that is free of the leaf.
    summed: bool = False  # one entry may hold terms of several kinds

    @property
    def powers(self) -> list[float]:
        return [term for term in self.terms if not isinstance(term, Log)]

    def mapped(self, fn: Any) -> "Form":
        return self._replace(terms=frozenset(map(fn, self.terms)))


class LeafForm(NamedTuple):
    terms: frozenset[Any] | None  # as `terms_in` gives them
    location: bool


_FREE = Form(frozenset({0}))


def terms_in(graph: Graph, leaf: Node) -> frozenset[Any] | None:
    """The kinds of term in which the graph's output holds the leaf. None if some have no simple form."""
    forms: dict[Node, Form | None] = {leaf: Form(frozenset({1}))}
    others = {node for node in graph.params if node is not leaf}
    for step, nodes in graph.steps():
        inputs, real = step.inputs, [node for node in nodes if node.real]
        if others.intersection(inputs):
            others.update(real)
        if real and any(node in forms for node in inputs):
            given = [forms.get(node, _FREE) for node in inputs]
            name = plain_name(step.name, step.params)
            scaled = any(node in others and node not in forms for node in inputs)
            form = None if None in given else _applied(name, step.params, inputs, given, scaled)
            forms.update(dict.fromkeys(real, form))
    found = forms.get(graph.output, _FREE)
    return found and found.terms - {0}


def is_location(graph: Graph, leaf: Node) -> bool:
    """Whether the leaf is only ever subtracted from data, or added to it, as a mean is."""
    copies, used = {leaf}, False
    for step, nodes in graph.steps():
        if not copies.intersection(step.inputs) or not any(node.real for node in nodes):
            continue
        if step.name in MOVES:
            copies.update(nodes)
        elif step.name in ("add", "sub") and all(
            node in copies or not node.on_params for node in step.inputs
        ):
            used |= nodes[0].on_data
        elif nodes[0].on_data:  # a prior may do as it likes
            return False
    return used


def _applied(
    name: str, params: dict[str, Any], inputs: list[Node], forms: list[Any], scaled: bool
) -> Form | None:
    """The form of an operation's result. `scaled` says that some input holds other parameters, and not the leaf."""
    first, numbers = forms[0], [_number(node) for node in inputs]
    if name == "add" and any(number is not None and abs(number) <= _GUARD for number in numbers):
        return forms[numbers[0] is not None]
    if name in MOVES or name in ("max", "min", "clamp", "add", "sub"):
        parts = [form for form, node in zip(forms, inputs, strict=True) if node.real]
        terms = frozenset().union(
            *(form.terms for form in ([first, _negated(forms[1])] if name == "sub" else parts))
        )
        return Form(terms, any(form.summed for form in parts) or (name in ("add", "sub") and len(terms) > 1))
    if name == "neg":
        return _negated(first)
    if name in ("mul", "dot_general", "div"):
        product = _product(first, _power(forms[1], -1) if name == "div" else forms[1], scaled)
        if product and any(number is not None and number < 0 for number in numbers):
            product = _negated(product)
        return product and _summed(product) if name in _SUMS else product
    if name in _SOLVES:
        return _summed(forms[-1]) if all(form == _FREE for form in forms[:-1]) else None
    if name in _SUMS:
        return _summed(Form(frozenset().union(*(form.terms for form in forms))))
    if name in ("log", "log1p"):
        return _logarithm(first, name == "log1p")
    if name in ("xlogy", "xlog1py"):
        return _product(first, _logarithm(forms[1], name == "xlog1py"), scaled)
    if name == "pow":
        return _power(first, numbers[1] or SOME_POWER) if forms[1] == _FREE else None
    exponents = {
        "square": 2,
        "sqrt": 0.5,
        "rsqrt": -0.5,
        "reduce_prod": SOME_POWER,
        "integer_pow": params.get("y"),
    }
    return _power(first, exponent) if (exponent := exponents.get(name)) else None


def _summed(form: Form) -> Form:
    return form._replace(summed=len(form.terms) > 1)


def _negated(form: Form) -> Form:
    return form.mapped(lambda term: {Log.PLUS: Log.MINUS, Log.MINUS: Log.PLUS}.get(term, term))


def _product(left: Form, right: Form | None, scaled: bool) -> Form | None:
    if right is None or _FREE in (left, right):
        other = right if left == _FREE else right and left
        return other and other.mapped(lambda term: Log.SCALED if scaled and isinstance(term, Log) else term)
    pairs = [(a, b) for a in left.terms for b in right.terms]
    # A ratio such as p / sum(p) has power zero, and yet is not free of p.
    if any(isinstance(a, Log) or isinstance(b, Log) or (a and a == -b) for a, b in pairs):
        return None
    return Form(frozenset(a + b for a, b in pairs), left.summed or right.summed)


def _power(form: Form, exponent: float) -> Form | None:
    if len(form.powers) < len(form.terms):
        return None
    if exponent == 2 and form.summed:
        return _product(form, form, False)
    if form.summed and exponent != SOME_POWER:
        return None
    return form.mapped(lambda power: power and power * exponent)


def _logarithm(form: Form, plus_one: bool) -> Form | None:
    if form == _FREE:
        return form
    if len(form.powers) < len(form.terms):
        return None
    if form.summed or plus_one:
        return Form(frozenset({Log.OF_SUM})) if form.terms <= {0, 1, SOME_POWER} else None
    return form.mapped(lambda power: power and (Log.PLUS if power > 0 else Log.MINUS))


def _number(node: Node) -> float | None:
    """The value of a node that is one number throughout, where that is known as the function is traced."""
    while node.name in ("broadcast_in_dim", "convert_element_type"):
        node = node.inputs[0]
    known = isinstance(node.constant, int | float | np.number | np.ndarray) or hasattr(node.constant, "val")
    return float(np.asarray(node.constant)) if known and node.shape == () else None
