"""A traced function as a graph of values, each marked by which inputs it depends on.

Calls are inlined and repeated equations are merged. Functions with a custom derivative are kept whole,
since their insides may have the wrong one.
"""

import copy
import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax.extend.core import JaxprEqn, Literal

from emjax._settings import Static
from emjax._symbolic.jaxprs import bind, inner_jaxprs, opened, trace
from emjax._symbolic.primitives import CALLS, name_of


@dataclass(eq=False)
class Step:
    """One operation: `apply(*inputs)` returns a list of outputs."""

    name: str
    params: dict[str, Any]
    apply: Callable[..., Sequence[Any]]
    inputs: list["Node"]


@dataclass(eq=False)
class Node:
    """One value: an input, a constant, or output number `position` of a step."""

    shape: tuple[int, ...]
    dtype: Any
    on_data: bool = False
    on_params: bool = False
    step: Step | None = None
    position: int = 0
    constant: Any = None

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def mixed(self) -> bool:
        return self.on_data and self.on_params

    @property
    def real(self) -> bool:
        """Whether it holds floating-point numbers, and so can have a derivative."""
        return bool(jax.dtypes.issubdtype(self.dtype, np.floating))

    @property
    def name(self) -> str:
        return self.step.name if self.step else ""

    @property
    def before_broadcast(self) -> "Node":
        return self.inputs[0].before_broadcast if self.name == "broadcast_in_dim" else self

    @property
    def inputs(self) -> list["Node"]:
        return self.step.inputs if self.step else []


class Graph:
    """The graph of the function `fn(params, data)`. Most return one scalar, which is `output`."""

    def __init__(self, fn: Callable[[Any, Any], Any], params: Any, data: Any) -> None:
        traced = trace(fn, params, data)
        self.params = [Node(x.shape, x.dtype, on_params=True) for x in jax.tree.leaves(params)]
        self.data = [Node(x.shape, x.dtype, on_data=True) for x in jax.tree.leaves(data)]
        self._known: dict[Hashable, list[Node]] = {}
        self.outputs = self._inline(traced.jaxpr, traced.consts, self.params + self.data)
        self.output = self.outputs[0]

    def steps(self) -> list[tuple[Step, list[Node]]]:
        """Each operation with its outputs, in an order in which they can be computed."""
        return [(nodes[0].step, nodes) for nodes in self._known.values() if nodes[0].step is not None]

    def emptied(self) -> "Graph":
        """A graph with the same inputs, to which a rewrite can add its own steps."""
        other = copy.copy(self)
        other._known = {}
        return other

    def repeat(self, step: Step, inputs: Sequence[Node], like: Sequence[Any]) -> list[Node]:
        """The same operation on other inputs. Its outputs have the shapes and types of `like`."""
        return self._add(Step(step.name, step.params, step.apply, list(inputs)), like)

    def width(self) -> int:
        """About how many numbers the function holds for each item of data."""
        made = [node for nodes in self._known.values() for node in nodes if node.on_data]
        return sum(node.size for node in self.data + made) + 1

    def frontier(self) -> list[Node]:
        """The values where the data and the parameters first meet."""
        mixed = [node for nodes in self._known.values() for node in nodes if node.mixed]
        inputs = [self.output, *(part for node in mixed for part in node.inputs)]
        return list(dict.fromkeys(part for part in inputs if not part.mixed))

    def derive(self, name: str, fn: Callable[..., Any], *inputs: Node) -> Node:
        """A new node, `fn` of others. The name must determine the function."""
        result = jax.eval_shape(fn, *(jax.ShapeDtypeStruct(node.shape, node.dtype) for node in inputs))
        return self._add(Step(name, {}, lambda *args: [fn(*args)], list(inputs)), [result])[0]

    def applied(self, fn: Callable[..., Any], *inputs: Node) -> Node:
        """The same, but as the steps that `fn` itself takes, which later rewrites can read."""
        traced = trace(fn, *(jax.ShapeDtypeStruct(node.shape, node.dtype) for node in inputs))
        return self._inline(traced.jaxpr, traced.consts, inputs)[0]

    def outputs_of(self, step: Step) -> list[Node]:
        return self._known[_key(step)]

    def _inline(self, jaxpr: Any, consts: Sequence[Any], inputs: Sequence[Node]) -> list[Node]:
        nodes = dict(zip(jaxpr.invars, inputs, strict=True))
        nodes.update((v, self._constant(c, v.aval)) for v, c in zip(jaxpr.constvars, consts, strict=True))

        def read(v: Any) -> Node:
            return self._constant(v.val, v.aval) if isinstance(v, Literal) else nodes[v]

        for eqn in jaxpr.eqns:
            arguments = [read(v) for v in eqn.invars]
            if name_of(eqn) in CALLS:
                outputs = self._inline(*opened(inner_jaxprs(eqn.params)[0]), arguments)
            else:
                outputs = self._add(_step(eqn, arguments), [v.aval for v in eqn.outvars])
            nodes.update(zip(eqn.outvars, outputs, strict=True))
        return [read(v) for v in jaxpr.outvars]

    def _constant(self, value: Any, aval: Any) -> Node:
        small = aval.shape == () and not isinstance(value, jax.Array)
        key = (str(aval.dtype), repr(np.asarray(value).item())) if small else id(value)
        return self._known.setdefault(key, [Node(aval.shape, aval.dtype, constant=value)])[0]

    def _add(self, step: Step, avals: Sequence[Any]) -> list[Node]:
        on_data, on_params = any(n.on_data for n in step.inputs), any(n.on_params for n in step.inputs)
        nodes = [Node(a.shape, a.dtype, on_data, on_params, step, i) for i, a in enumerate(avals)]
        return self._known.setdefault(_key(step), nodes)


def leaves_read(fn: Callable[[Any], Any], tree: Any) -> Any:
    """Like the tree: whether any result of `fn(tree)` depends on each leaf."""
    graph = Graph(lambda _, tree: sum(leaf.sum() for leaf in jax.tree.leaves(fn(tree))), (), tree)
    needed = {graph.output}
    for step, outputs in reversed(graph.steps()):
        if needed.intersection(outputs):
            needed.update(step.inputs)
    return jax.tree.unflatten(jax.tree.structure(tree), [node in needed for node in graph.data])


def _key(step: Step) -> Hashable:
    return step.name, tuple((k, Static(v)) for k, v in step.params.items()), tuple(step.inputs)


def _step(eqn: JaxprEqn, inputs: list[Node]) -> Step:
    return Step(name_of(eqn), eqn.params, lambda *args: bind(eqn, *args), inputs)


class Values:
    """Evaluates nodes on demand, from the values of some others."""

    def __init__(self, inputs: Sequence[Node] = (), values: Sequence[Any] = ()) -> None:
        self._given = dict(zip(inputs, values, strict=True))
        self._results: dict[Step, Sequence[Any]] = {}

    def __call__(self, node: Node) -> Any:
        pending = [node]  # no recursion: an unrolled loop makes a deep graph
        while pending:
            step = pending[-1].step
            if step is None or self._knows(pending[-1]):
                pending.pop()
            elif unknown := [n for n in step.inputs if not self._knows(n)]:
                pending.extend(unknown)
            else:
                self._results[step] = step.apply(*map(self._read, step.inputs))
        return self._read(node)

    def _knows(self, node: Node) -> bool:
        return node.step is None or node in self._given or node.step in self._results

    def _read(self, node: Node) -> Any:
        if node.constant is not None:
            return node.constant
        return (
            self._given[node]
            if node in self._given or not node.step
            else self._results[node.step][node.position]
        )
