"""Recognise the idioms of `jax.scipy.stats` in a graph."""

import jax
import numpy as np

from emjax._tracing.graph import Node

_ROOTS = {"square": 2.0, "sqrt": 0.5, "rsqrt": -0.5}


def bare(node: Node) -> Node:
    """The node behind broadcasts, and behind conversions that keep its kind."""
    while node.name == "broadcast_in_dim" or _keeps_kind(node):
        node = node.inputs[0]
    return node


def _keeps_kind(node: Node) -> bool:
    return node.name == "convert_element_type" and node.dtype.kind == node.inputs[0].dtype.kind


def known_value(node: Node) -> float | None:
    """The number that fills the node, if it is written in the program."""
    while node.name in ("broadcast_in_dim", "convert_element_type"):
        node = node.inputs[0]
    concrete = node.constant is not None and not isinstance(node.constant, jax.Array)
    return float(np.asarray(node.constant)) if concrete and node.shape == () else None


def exponent(node: Node) -> float | None:
    """The fixed power to which the node raises its first input, if it does."""
    if node.name == "integer_pow" and node.step:
        return float(node.step.params["y"])
    return known_value(node.inputs[1]) if node.name == "pow" else _ROOTS.get(node.name)


def support_checks(output: Node) -> dict[Node, int]:
    """For each `where(test of the data, density, -inf)`, the test's value on data in the support."""
    checks, seen, pending = {}, set(), [output]
    while pending:
        node = pending.pop()
        if node in seen or not node.mixed:
            continue
        seen.add(node)
        pending += node.inputs
        if node.name == "select_n" and node.inputs[0].on_data and not node.inputs[0].on_params:
            test, *cases = node.inputs
            for value in (0, 1) if len(cases) == 2 else ():
                if cases[value].mixed and not np.isfinite(known_value(cases[1 - value]) or 0):
                    checks[bare(test)] = value
    return checks


def without_zero_test(test: Node) -> Node:
    """`a | (density == 0)` as `a`. The binomial uses it only to turn -0.0 into 0.0."""
    if test.mixed and bare(test).name == "or":
        first, second = map(bare, bare(test).inputs)
        if second.name == "eq" and known_value(second.inputs[1]) == 0 and first.shape in ((), test.shape):
            return first
    return test
