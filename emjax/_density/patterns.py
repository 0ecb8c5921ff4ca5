"""Recognise the idioms of `jax.scipy.stats` in a graph."""

from collections.abc import Container

import jax
import numpy as np

from emjax._symbolic.graph import Node

_ROOTS = {"square": 2.0, "sqrt": 0.5, "rsqrt": -0.5}
#: The operands of lgamma(n + 1) - (...), and of xlogy(y, p) + xlog1py(n - y, -p).
_BINOMIAL = ["lgamma", "add", "xlogy", "xlog1py"]


def bare(node: Node) -> Node:
    """The node behind broadcasts, and behind conversions that keep its value."""
    while node.name == "broadcast_in_dim" or keeps_value(node):
        node = node.inputs[0]
    return node


def keeps_value(node: Node) -> bool:
    """Whether the node converts to another type of the same kind, which can hold any valid index."""
    if node.name != "convert_element_type" or node.dtype.kind != node.inputs[0].dtype.kind:
        return False
    return node.dtype.itemsize >= min(node.inputs[0].dtype.itemsize, np.dtype(np.int32).itemsize)


def known_value(node: Node) -> float | None:
    """The number that fills the node, if it is written in the program."""
    if node.name in ("broadcast_in_dim", "convert_element_type"):
        value = known_value(node.inputs[0])
        return None if value is None else float(np.asarray(value).astype(node.dtype))
    concrete = node.constant is not None and not isinstance(node.constant, jax.Array)
    return float(np.asarray(node.constant)) if concrete and node.shape == () else None


def exponent(node: Node) -> float | None:
    """The fixed power to which the node raises its first input, if it does."""
    if node.name == "integer_pow" and node.step:
        return float(node.step.params["y"])
    return known_value(node.inputs[1]) if node.name == "pow" else _ROOTS.get(node.name)


def support_checks(output: Node) -> dict[Node, int]:
    """Each `where(test of the data, density, -inf)`, and the case that it takes on data in the support.

    A `where` on the same test is included if only such a density uses it, as one that keeps a logarithm finite.
    """
    selections = [node for node in _mixed(output, {}) if node.name == "select_n" and len(node.inputs) == 3]
    checks = {
        node: case
        for node in selections
        for case in (0, 1)
        if node.inputs[0].on_data and not node.inputs[0].on_params and node.inputs[1 + case].mixed
        if not np.isfinite(known_value(node.inputs[2 - case]) or 0)
    }
    inner: dict[Node, int] = {}
    for test, case in dict.fromkeys((bare(node.inputs[0]), case) for node, case in checks.items()):
        own = {node for node in checks if bare(node.inputs[0]) is test and checks[node] == case}
        exposed = _mixed(output, own)
        inner |= {node: case for node in selections if bare(node.inputs[0]) is test and node not in exposed}
    return checks | inner


def _mixed(output: Node, closed: Container[Node]) -> dict[Node, None]:
    """The nodes that depend on both data and parameters, and reach the output other than through those `closed`."""
    found: dict[Node, None] = {}
    pending = [output]
    while pending:
        node = pending.pop()
        if node.mixed and node not in found:
            found[node] = None
            pending += [] if node in closed else node.inputs
    return found


def without_zero_test(selection: Node) -> Node:
    """The test of a `where`; but just `a` for the binomial's `where(a | (kernel == 0), 0, coefficient + kernel)`.

    Its kernel is zero only for a certain outcome, whose log coefficient is zero too, so that part changes nothing.
    """
    test, density, chosen = selection.inputs[0], bare(selection.inputs[1]), selection.inputs[-1]
    if not (test.mixed and bare(test).name == "or" and known_value(chosen) == 0 and density.name == "add"):
        return test
    (first, second), (coefficient, kernel) = map(bare, bare(test).inputs), map(bare, density.inputs)
    on_kernel = second.name == "eq" and second.inputs[0] is kernel and known_value(second.inputs[1]) == 0
    binomial = [bare(part).name for part in (*coefficient.inputs, *kernel.inputs)] == _BINOMIAL
    return first if on_kernel and binomial and first.shape in ((), test.shape) else test
