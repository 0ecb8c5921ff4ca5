"""Cut the computation of one row out of the graph of a computation on all the rows.

This undoes `vmap`. The graph was traced with the data as constants, so the program could do anything with them: count
the groups with NumPy, standardise a column, or close over a frame. Walking back from a result, each operation's rule
says which entries of its inputs one row needs. The walk ends at the parameters, at the latents, and at arrays of the
data, whose entries become the row's *columns*.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from emjax._errors import ModelError
from emjax._numpyro.lookups import by_row, look_up
from emjax._numpyro.rules import Place, Rule, operation, rule_for, shape_at
from emjax._symbolic.graph import Graph, Node, Values
from emjax._symbolic.jaxprs import Traced, inner_jaxprs, opened
from emjax._symbolic.primitives import CUSTOM_DERIVATIVE


class Part(NamedTuple):
    """A node at a place. The positions are held as bytes, so that equal parts are one key of a dict."""

    node: Node
    positions: tuple[tuple[int, bytes], ...]

    @classmethod
    def of(cls, node: Node, place: Place) -> "Part":
        axes = sorted(axis for axis in place if node.shape[axis] > 1)
        return cls(node, tuple((axis, _as_bytes(place[axis])) for axis in axes))

    @property
    def place(self) -> Place:
        return {axis: np.frombuffer(raw, np.int64) for axis, raw in self.positions}

    @property
    def shape(self) -> tuple[int, ...]:
        return shape_at(self.node.shape, self.place)


def _as_bytes(positions: np.ndarray) -> bytes:
    """Most rules pass their positions on unchanged, and those are not copied."""
    return positions.base if type(positions.base) is bytes else positions.astype(np.int64).tobytes()


class Mixes(Exception):
    """An operation on a latent mixes the rows, or has no rule."""

    def __init__(self, node: Node) -> None:
        self.node = node


class Cut(NamedTuple):
    """The steps that give one row's part of a node, in order, and the parts of the inputs from which they begin."""

    result: Part
    steps: list[tuple[Part, Callable[..., Any], list[Part]]]
    inputs: list[Part]

    def __call__(self, read: Callable[[Part], Any]) -> Any:
        """`read` gives the value of each of the `inputs`."""
        values = {part: read(part) for part in self.inputs}
        for part, apply, needs in self.steps:
            values[part] = apply(*(values[need] for need in needs))
        return values[self.result]


class Cutter:
    """For a graph whose `data` are the latents. Its inputs are parts of those, of the parameters, and *columns*.

    A column is a part of a node that depends on neither; or, with no node behind it, the positions themselves.
    """

    def __init__(self, graph: Graph) -> None:
        self._values = Values()
        self._on_arrays = on_arrays(graph)
        self._positions: dict[int, Node] = {}

    def value_of(self, node: Node) -> np.ndarray:
        """For a node that depends on neither the parameters nor the latents."""
        with jax.core.eval_context():
            return np.asarray(self._values(node))

    def column(self, part: Part) -> np.ndarray:
        """Its entries for every row, without the axes of length one."""
        found = by_row(self.value_of(part.node), part.place)
        return found.reshape(len(found), *(size for size in found.shape[1:] if size != 1))

    def positions(self, at: np.ndarray, size: int) -> Part:
        """The column that holds these positions, on an axis of this size."""
        if size not in self._positions:
            self._positions[size] = Node(
                (size,), jax.dtypes.canonicalize_dtype(int), constant=np.arange(size)
            )
        return Part.of(self._positions[size], {0: at})

    def cut(self, node: Node, place: Place, own_axes: Mapping[Node, Sequence[int]]) -> Cut:
        """`own_axes` are the axes along which the caller reads each input. On any other, a row indexes it."""
        result = Part.of(node, place)
        cut, plans, done, pending = Cut(result, [], []), dict[Part, Any](), set[Part](), [result]
        while pending:  # no recursion: an unrolled loop makes a deep graph
            if (part := pending[-1]) not in plans:
                plans[part] = self._plan(part, own_axes)
                pending.extend(plans[part][1] if plans[part] else ())
            elif pending.pop() not in done:
                done.add(part)
                if plans[part]:
                    cut.steps.append((part, *plans[part]))
                else:
                    cut.inputs.append(part)
        return cut

    def _plan(self, part: Part, own_axes: Mapping[Node, Sequence[int]]) -> tuple[Any, list[Part]] | None:
        """The function that gives the part, and its arguments; or None for an input."""
        node, place = part.node, part.place
        fixed = not (node.on_params or node.on_data)
        if fixed and not place and (node.step is None or node in self._on_arrays):
            value = node.constant if node.step is None else self.value_of(node)
            return lambda: value, []
        if node.step is None:
            own = {axis: at for axis, at in place.items() if fixed or axis in own_axes.get(node, ())}
            return None if len(own) == len(place) else self._indexed(part, own)
        if (rule := self._rule(node, place)) is not None:
            places = zip(node.inputs, rule.places, strict=True)
            return rule.apply, [Part.of(source, at) for source, at in places if at is not None]
        if node.on_data:
            raise Mixes(node)
        return None if fixed else self._indexed(part, {})

    def _rule(self, node: Node, place: Place) -> Rule | None:
        if place and operation(node) == "gather":
            table = node.inputs[0]
            return look_up(node, place, self.value_of, follow=table.on_data or table in self._on_arrays)
        rule = rule_for(node, place)
        return _with_own_derivative(node, place) if rule is None and operation(node) in _CALLS else rule

    def _indexed(self, part: Part, own: Place) -> tuple[Any, list[Part]]:
        """The part, taken by the row's own indices from the larger part at `own`."""
        rest = {axis: at for axis, at in part.place.items() if axis not in own}
        axes = tuple(rest)

        def apply(value: Any, *indices: Any) -> Any:
            for axis, index in zip(axes, indices, strict=True):
                value = jnp.take(value, index, axis, mode="clip")
            return value

        columns = [self.positions(at, part.node.shape[axis]) for axis, at in rest.items()]
        return apply, [Part.of(part.node, own), *columns]


_CALLS = (CUSTOM_DERIVATIVE, "xlogy", "xlog1py")


def on_arrays(graph: Graph) -> set[Node]:
    """The nodes that depend on a constant array, such as the data."""
    found: set[Node] = set()
    for step, outputs in graph.steps():
        found.update(node for node in step.inputs if node.constant is not None and node.shape)
        if not found.isdisjoint(step.inputs):
            found.update(outputs)
    return found


def _with_own_derivative(node: Node, place: Place) -> Rule | None:
    """A function such as `softplus`, whose body has the wrong slope at some points. Its own derivative is cut too."""
    step = node.step
    assert step is not None
    jaxpr, consts = opened(inner_jaxprs(step.params)[0])
    body = Traced(jaxpr, consts, jax.tree.structure([0] * len(jaxpr.outvars)))
    value = _cut_function(lambda *args: body.run(consts, *args)[node.position], node.inputs, place)
    if value is None:
        return None
    places, primal = value
    moving = [i for i, part in enumerate(node.inputs) if part.real and (part.on_params or part.on_data)]

    def tangent(*args: Any) -> Any:
        def of_moving(*moved: Any) -> Any:
            given = dict(zip(moving, moved, strict=True))
            return step.apply(*(given.get(i, args[i]) for i in range(len(places))))[node.position]

        return jax.jvp(of_moving, tuple(args[i] for i in moving), args[len(places) :])[1]

    @functools.cache
    def slope() -> Callable[..., Any]:
        """It is cut only when it is needed, since it may call the function again."""
        inputs = [*node.inputs, *(node.inputs[i] for i in moving)]
        if (found := _cut_function(tangent, inputs, place)) is None:
            raise ModelError(
                f"emjax cannot follow the derivative of {jaxpr.debug_info.func_src_info} for one row."
            )
        return found[1]

    fn = jax.custom_jvp(primal)
    fn.defjvp(lambda args, dots: (fn(*args), slope()(*args, *(dots[i] for i in moving))))
    return Rule(places, fn if moving and node.real else primal)


def _cut_function(
    fn: Callable[..., Any], like: Sequence[Node], place: Place
) -> tuple[list[Place], Callable[..., Any]] | None:
    """Where a row reads each argument, and the function of those parts. None unless each is read at one place."""
    graph = Graph(lambda _, args: fn(*args), (), [jax.ShapeDtypeStruct(n.shape, n.dtype) for n in like])
    try:
        cut = Cutter(graph).cut(graph.output, place, {node: range(len(node.shape)) for node in graph.data})
    except Mixes:
        return None
    places = {part.node: part.place for part in cut.inputs}
    if len(places) < len(cut.inputs) or not set(places) <= set(graph.data):
        return None
    # An argument that the body does not read may still be read by the derivative.
    usual = {node: place if node.shape == graph.output.shape else {} for node in graph.data}
    return (
        list((usual | places).values()),
        lambda *args: cut(lambda part: args[graph.data.index(part.node)]),
    )
