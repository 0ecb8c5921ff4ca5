"""Whether a log-joint is a sum over columns, as it is for items, genes or pixels that are independent given z.

An entry of a parameter then meets only the entries for its own column, and -d20Q falls into as many small blocks.
"""

from collections.abc import Sequence

from emjax._symbolic.graph import Graph, Node, Step
from emjax._symbolic.primitives import is_entrywise

#: These pick a class's row, and keep the last axis if their result has its length.
_PICKS = frozenset({"gather", "dynamic_slice", "squeeze", "reshape"})
_LINEAR = frozenset({"add", "sub", "neg", "select_n", "convert_element_type", "reduce_sum"})


def is_sum_over_columns(graph: Graph, leaves: Sequence[Node]) -> bool:
    """For leaves with the columns on their last axis: whether no operation but a sum joins two of those."""
    columns, aligned, summed = leaves[0].shape[-1:], set(leaves), set[Node]()
    for step, nodes in graph.steps():
        varying = [node for node in step.inputs if node in aligned or node in summed]
        if not varying or not nodes[0].real:
            continue
        apart = step.name in _PICKS or is_entrywise(step.name, step.params)
        if apart and nodes[0].shape[-1:] == columns and summed.isdisjoint(varying):
            aligned.update(nodes)
        elif _is_linear(step, varying):
            summed.update(nodes)
        else:
            return False
    return True


def _is_linear(step: Step, varying: list[Node]) -> bool:
    scales = step.name in ("mul", "dot_general") or (step.name == "div" and varying[0] is step.inputs[0])
    return step.name in _LINEAR or (scales and len(varying) == 1)
