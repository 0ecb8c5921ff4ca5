"""Whether a traced function is sure to be quadratic in one argument, from its operations alone."""

import math
from collections.abc import Callable
from typing import Any

from emjax._symbolic.graph import Graph, Node
from emjax._symbolic.primitives import MOVES

_SUMS = MOVES | {"add", "add_any", "sub", "neg", "reduce_sum", "cumsum"}


def is_quadratic(fn: Callable[[Any, Any], Any], held: Any, argument: Any) -> bool:
    """Of the scalar `fn(held, argument)`. An operation that is not known counts against it."""
    graph = Graph(fn, held, argument)
    degrees: dict[Node, float] = dict.fromkeys(graph.data, 1)
    for step, outputs in graph.steps():
        own = [degrees.get(node, 0) for node in step.inputs]
        if not any(own):
            continue
        degree = math.inf
        if step.name in _SUMS:
            degree = max(own)
        elif step.name in ("mul", "dot_general"):
            degree = sum(own)
        elif step.name == "square" or (step.name == "integer_pow" and step.params["y"] > 0):
            degree = own[0] * step.params.get("y", 2)
        elif (
            step.name == "pow" and (power := step.inputs[1].constant) is not None and not step.inputs[1].shape
        ):
            degree = own[0] * 2 if power == 2 else math.inf
        elif step.name == "div" and not own[1]:
            degree = own[0]
        elif step.name in ("triangular_solve", "custom_linear_solve") and not any(own[:-1]):
            degree = own[-1]
        degrees.update((node, degree if node.real else math.inf) for node in outputs)
    return degrees.get(graph.output, 0) <= 2
