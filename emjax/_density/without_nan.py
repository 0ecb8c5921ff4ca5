"""A graph as it would be if the data held no NaN.

A density that masks missing values may be no polynomial, as when it factors a covariance for each unit, and
yet be one for complete data. Under `jit` nobody knows which data will come, so the fast path assumes the best.
"""

import operator
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp

from emjax._density.rearrange import has_fill, rearranges
from emjax._symbolic.graph import Graph, Node, Step

_LOGIC: dict[str, Callable[..., bool]] = {
    "not": operator.not_,
    "and": operator.and_,
    "or": operator.or_,
    "reduce_or": bool,
    "reduce_and": bool,
}


class Complete(NamedTuple):
    graph: Graph
    tested: list[Node]  # the values of the data that are assumed not to be NaN


def without_nan(graph: Graph) -> Complete:
    new, tested = graph.emptied(), []
    twins: dict[Node, Node] = {}
    truths: dict[Node, bool] = {}  # for masks that are now the same throughout

    def rebuilt(step: Step, nodes: list[Node]) -> list[Node]:
        inputs, shape = [twins.get(node, node) for node in step.inputs], nodes[0].shape
        if step.name == "ne" and inputs[0] is inputs[1] and inputs[0].on_data and not inputs[0].on_params:
            tested.append(inputs[0])
            mask = new.derive(f"false {shape}", lambda: jnp.zeros(shape, bool))
            truths[mask] = False
            return [mask]
        if step.name == "select_n" and inputs[0] in truths:
            return [inputs[1 + truths[inputs[0]]]]
        made = new.repeat(step, inputs, nodes)
        if step.name in _LOGIC and all(node in truths and node.size for node in inputs):
            truths[made[0]] = _LOGIC[step.name](*(truths[node] for node in inputs))
        elif inputs and inputs[0] in truths and rearranges(made[0]) and not has_fill(step):
            truths.update(dict.fromkeys(made, truths[inputs[0]]))
        return made

    for step, nodes in graph.steps():
        twins.update(zip(nodes, rebuilt(step, nodes), strict=True))
    new.output = twins.get(graph.output, graph.output)
    return Complete(new, tested)
