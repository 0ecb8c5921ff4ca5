"""Gather the terms of a log density that depend on the data alone.

A row of Poisson counts with a size has, for each cell, `y log(size) + y log(rate) - size rate - log(y!)`. The first and
the last term are the same in every class and every pass. Summed over the row they are one feature, not two a cell.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from emjax._density import patterns
from emjax._density.rearrange import rearranges
from emjax._symbolic.graph import Graph, Node
from emjax._symbolic.primitives import is_entrywise

#: The terms must hold this many times as many numbers as the density does. Fewer are left to be features.
_WORTHWHILE = 8


class _Parts(NamedTuple):
    """Two nodes whose sum, or product, is a third. None stands for a part that is absent."""

    own: Node | None  # of the data alone
    rest: Node | None


def with_data_terms_apart(graph: Graph, density: Node) -> Node:
    """An equal node of the graph, as the sum of a term of the data alone and of the rest."""
    split = _Split(graph)
    own, rest = split.terms(density)
    if own is None or rest is None or split.taken < _WORTHWHILE * density.size:
        return density
    return graph.applied(jnp.add, own, rest)


class _Split:
    """Each part is computed by the same steps as the whole, with zeros in place of the other part's terms."""

    def __init__(self, graph: Graph) -> None:
        self._graph, self.taken = graph, 0
        self.terms = functools.cache(self._terms)

    def _terms(self, node: Node) -> _Parts:
        if not node.mixed:
            self.taken += node.before_broadcast.size * node.on_data
            return _Parts(node, None) if node.on_data else _Parts(None, node)
        inputs, name = node.inputs, node.name
        if name in ("add", "sub", "neg", "reduce_sum") or rearranges(node) or patterns.keeps_value(node):
            return self._linear(node, inputs, range(2 if name in ("add", "sub") else 1))
        if name == "select_n" and not (test := patterns.without_zero_test(node)).on_params:
            return self._linear(node, [test, *inputs[1:]], range(1, len(inputs)))
        if name == "mul" and not all(part.on_params for part in inputs):
            return self._linear(node, inputs, [int(inputs[1].on_params)])
        if name == "div" and not inputs[1].on_params:
            return self._linear(node, inputs, [0])
        counted = name == "xlogy" and node.step and is_entrywise(name, node.step.params)
        if name == "log" or (counted and not inputs[0].on_params):
            return self._logarithm(node)
        return _Parts(None, node)

    def _linear(self, node: Node, inputs: list[Node], places: range | list[int]) -> _Parts:
        """For a step that is linear in the inputs at these places, taken together."""
        parts = {place: self.terms(inputs[place]) for place in places}
        if all(own is None for own, _ in parts.values()):
            return _Parts(None, node)

        def of(side: int) -> Node:
            own = [
                parts[i][side] or self._filled(part, 0) if i in parts else part
                for i, part in enumerate(inputs)
            ]
            return self._again(node, own)

        return _Parts(of(0), of(1))

    def _logarithm(self, node: Node) -> _Parts:
        """If both factors are negative, the parts are NaN, and the fit goes on with the density as it was written."""
        *count, argument = node.inputs
        own, rest = self._factors(argument)
        if own is None or rest is None:
            return _Parts(None, node)
        self.taken += node.size
        return _Parts(self._again(node, [*count, own]), self._again(node, [*count, rest]))

    def _factors(self, node: Node) -> _Parts:
        if not node.mixed:
            return _Parts(node, None) if node.on_data else _Parts(None, node)
        if node.name == "exp":
            parts = self.terms(node.inputs[0])
            return _Parts(*(part and self._again(node, [part]) for part in parts))
        if node.name not in ("mul", "div", "broadcast_in_dim"):
            return _Parts(None, node)
        found = list(map(self._factors, node.inputs))
        if all(own is None for own, _ in found):
            return _Parts(None, node)
        sides = (
            [part or self._filled(like, 1) for part, like in zip(side, node.inputs, strict=True)]
            for side in zip(*found, strict=True)
        )
        return _Parts(*(self._again(node, side) for side in sides))

    def _again(self, node: Node, inputs: list[Node]) -> Node:
        assert node.step is not None
        return self._graph.repeat(node.step, inputs, self._graph.outputs_of(node.step))[node.position]

    def _filled(self, like: Node, value: int) -> Node:
        return self._graph.applied(lambda: jnp.full(like.shape, np.asarray(value, like.dtype)))
