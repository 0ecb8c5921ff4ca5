"""How much of a log-joint cancels, and so is lost in float32.

A Poisson count of 10,000 has a log density near -6, as the sum of three terms near 100,000. Each of those is
rounded, so the sum keeps only two or three digits, and nothing in its value shows that.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from emjax._passes.problem import Problem
from emjax._symbolic.graph import Graph, Node, Values
from emjax.posteriors._points import Points
from emjax.posteriors._sequences.sequential import Steps, by_step

#: Terms up to this many times their sum, plus this much, are those of any ordinary density.
_USUAL_RATIO, _USUAL_SIZE = 20, 100
_SIGNED = frozenset({"add", "add_any", "sub"})
_PRODUCTS = frozenset({"mul", "div", "dot_general"})
#: These only move or add the entries of their floating inputs, so they do the same to the sizes of terms.
_LINEAR = frozenset(
    {"reduce_sum", "select_n", "broadcast_in_dim", "reshape", "squeeze", "transpose", "concatenate", "stack"}
    | {"convert_element_type", "copy"}
)


def cancelled(problem: Problem, params: Any, obs: Any, points: Points | None) -> Array:
    """For one unit: the size of the terms that cancel in its log-likelihood. Its error is about epsilon times that."""
    graph, posterior = problem.graph, problem.model.posterior
    if posterior.sequential and problem.classes:
        steps = Steps.of(obs)
        each = by_step(lambda row: _excess(graph, (params, row)).mean(), steps.emitting)
        return jnp.where(steps.seen, each, 0).sum()
    if points is None:
        return jnp.zeros(())
    return jnp.abs(points.weight) @ jax.vmap(lambda z: _excess(graph, (params, z, obs)))(points.z)


def _excess(graph: Graph, inputs: Any) -> Array:
    value = Values(graph.params + graph.data, jax.tree.leaves(inputs))
    sizes: dict[Node, Array] = {}

    def summed(node: Node) -> list[Node]:
        """The inputs whose terms are this node's terms."""
        if node.name in _PRODUCTS:  # by a mask, a weight or a constant, which scales the terms
            varying = [part for part in node.inputs if part.on_params]
            divides = node.name == "div" and node.inputs[1].on_params
            return varying if len(varying) == 1 and not divides else []
        linear = node.name in _SIGNED or node.name in _LINEAR or node.name == "neg"
        return [part for part in node.inputs if linear and jnp.issubdtype(part.dtype, jnp.floating)]

    pending = [graph.output]  # no recursion: an unrolled loop makes a deep graph
    while pending:
        node = pending[-1]
        if unknown := [part for part in summed(node) if part not in sizes]:
            pending += unknown
            continue
        pending.pop()
        if not summed(node):
            sizes[node] = jnp.abs(value(node))
        elif node.name in _PRODUCTS:
            assert node.step is not None
            factors = (sizes[part] if part in summed(node) else jnp.abs(value(part)) for part in node.inputs)
            sizes[node] = node.step.apply(*factors)[0]
        elif node.name in _LINEAR:
            assert node.step is not None
            sizes[node] = node.step.apply(
                *(sizes[part] if part in sizes else value(part) for part in node.inputs)
            )[0]
        else:
            sizes[node] = sum((sizes[part] for part in node.inputs), jnp.zeros(node.shape, node.dtype))
    excess = sizes[graph.output] - _USUAL_RATIO * jnp.abs(value(graph.output)) - _USUAL_SIZE
    return jnp.where(jnp.isfinite(excess) & (excess > 0), excess, 0)
