"""Cut the computation of one row out of the graph of a computation on all the rows.

This undoes `vmap`. The graph was traced with the data as constants, so the program could do anything with them: count
the groups with NumPy, standardise a column, or close over a frame. Walking back from a result, each operation's rule
says which entries of its inputs one row needs. The walk ends at the parameters, at the latents, and at arrays of the
data, whose entries become the row's *columns*.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from emjax._density.patterns import known_value
from emjax._numpyro.bodies import Function, rule_for_body
from emjax._numpyro.lookups import by_row, look_up
from emjax._numpyro.rules import Place, Rule, operation, rule_for, shape_at
from emjax._symbolic.graph import Graph, Node, Values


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
    steps: list[tuple[Part, "_Plan"]]
    inputs: list[Part]

    def __call__(self, read: Callable[[Part], Any]) -> Any:
        """`read` gives the entries of each of the `inputs`."""
        return _shaped(self.squeezed(read), self.result.shape)

    def squeezed(self, read: Callable[[Part], Any]) -> Any:
        """Values are held without their axes of length one. Under `vmap`, those make XLA's loops four times slower."""
        values = {part: _squeezed(read(part)) for part in self.inputs}
        for part, (apply, needs, entrywise) in self.steps:
            shapes = (_lined_up(need.shape, part.shape) if entrywise else need.shape for need in needs)
            values[part] = _squeezed(apply(*map(_shaped, (values[need] for need in needs), shapes)))
        return values[self.result]


class _Plan(NamedTuple):
    """How a part follows from others."""

    apply: Callable[..., Any]
    needs: list[Part]
    entrywise: bool = False


def _shaped(value: Any, shape: tuple[int, ...]) -> Any:
    return value if np.shape(value) == shape else value.reshape(shape)


def _squeezed(value: Any) -> Any:
    return _shaped(value, tuple(size for size in np.shape(value) if size != 1))


def _lined_up(shape: tuple[int, ...], result: tuple[int, ...]) -> tuple[int, ...]:
    """For an input of an entrywise operation: its sizes on the axes that the result keeps."""
    sizes = (1,) * (len(result) - len(shape)) + shape
    return (
        tuple(own for own, size in zip(sizes, result, strict=True) if size != 1) if set(sizes) != {1} else ()
    )


class Cutter:
    """For a graph whose `data` are the latents. Its inputs are parts of those, of the parameters, and *columns*.

    A column is a part of a node that depends on neither; or, with no node behind it, the positions themselves.
    """

    def __init__(self, graph: Graph) -> None:
        self._values = Values()
        self._on_arrays = on_arrays(graph)
        self._positions: dict[int, Node] = {}
        self._discrete = bool(graph.data) and not any(node.real for node in graph.data)
        self._under_abs = {step.inputs[0] for step, _ in graph.steps() if step.name == "abs"}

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
        cut, plans, done, pending = Cut(result, [], []), dict[Part, _Plan | None](), set[Part](), [result]
        while pending:  # no recursion: an unrolled loop makes a deep graph
            if (part := pending[-1]) not in plans:
                plan = plans[part] = self._plan(part, own_axes)
                pending.extend(plan.needs if plan else ())
            elif pending.pop() not in done:
                done.add(part)
                if plan := plans[part]:
                    cut.steps.append((part, plan))
                else:
                    cut.inputs.append(part)
        return cut

    def _plan(self, part: Part, own_axes: Mapping[Node, Sequence[int]]) -> _Plan | None:
        """None for an input."""
        node, place = part.node, part.place
        fixed = not (node.on_params or node.on_data)
        if fixed and not place and (node.step is None or node in self._on_arrays):
            value = node.constant if node.step is None else self.value_of(node)
            return _Plan(lambda: value, [])
        if (flag := _same_everywhere(node)) is not None:
            return _Plan(lambda: np.full(part.shape, flag), [])
        if node.step is None:
            own = {axis: at for axis, at in place.items() if fixed or axis in own_axes.get(node, ())}
            return None if len(own) == len(place) else self._indexed(part, own)
        if (rule := self._rule(node, place)) is not None:
            places = zip(node.inputs, rule.places, strict=True)
            needs = [Part.of(source, at) for source, at in places if at is not None]
            return _Plan(rule.apply, needs, rule.entrywise)
        if node.on_data:
            raise Mixes(node)
        return None if fixed else self._indexed(part, {})

    def _rule(self, node: Node, place: Place) -> Rule | None:
        if operation(node) == "select_n" and (flag := _same_everywhere(node.inputs[0])) is not None:
            return Rule([None, None, place] if flag else [None, place, None], lambda case: case, True)
        if operation(node) == "max" and (rule := self._maximum(node, place)) is not None:
            return rule
        if place and operation(node) == "gather":
            table = node.inputs[0]
            return look_up(node, place, self.value_of, follow=table.on_data or table in self._on_arrays)
        if operation(node) == "scan" and (place or node.on_data):  # one result may read few of its inputs
            return rule_for_body(node, place, _cut_function)
        return rule_for(node, place) or rule_for_body(node, place, _cut_function)

    def _maximum(self, node: Node, place: Place) -> Rule | None:
        """For two ways in which NumPyro writes a density, whose derivatives are wrong where a fit needs them."""
        for i, (x, other) in enumerate((node.inputs, node.inputs[::-1])):
            bound, places = known_value(other), [None, place] if i else [place, None]
            if bound is None or x.shape != node.shape or not node.real:
                continue
            # A logit's density has `max(x, 0)` beside `abs(x)`, and their sum is smooth. But at zero, where fits start,
            # JAX gives `abs` its slope from the right, and `max` the mean of both sides.
            if bound == 0 and x in self._under_abs:
                return Rule(places, lambda x: jnp.where(x < 0, 0, x), True)
            # A chance is kept above the least float, where the curvature of its logarithm overflows. Without that,
            # a class that the data rules out has weight zero, and is never differentiated.
            if self._discrete and x.on_data and 0 < bound <= jnp.finfo(node.dtype).tiny:
                return Rule(places, lambda x: x, True)
        return None

    def _indexed(self, part: Part, own: Place) -> _Plan:
        """The part, taken by the row's own indices from the larger part at `own`."""
        rest = {axis: at for axis, at in part.place.items() if axis not in own}
        axes = tuple(rest)

        def apply(value: Any, *indices: Any) -> Any:
            for axis, index in zip(axes, indices, strict=True):
                value = jnp.take(value, index, axis, mode="clip")
            return value

        columns = [self.positions(at, part.node.shape[axis]) for axis, at in rest.items()]
        return _Plan(apply, [Part.of(part.node, own), *columns])


def _same_everywhere(node: Node) -> bool | None:
    """The one value of a constant array of flags, as when all the data passes NumPyro's test of its support."""
    flags = node.before_broadcast.constant
    if flags is None or node.dtype != bool or np.any(flags) != np.all(flags):
        return None
    return bool(np.all(flags))


def on_arrays(graph: Graph) -> set[Node]:
    """The nodes that depend on a constant array, such as the data."""
    found: set[Node] = set()
    for step, outputs in graph.steps():
        found.update(node for node in step.inputs if node.constant is not None and node.shape)
        if not found.isdisjoint(step.inputs):
            found.update(outputs)
    return found


def _cut_function(fn: Callable[..., Any], like: Sequence[Any], place: Place) -> Function | None:
    """For a function of arrays like these. None unless it reads each at one place, and holds no array of its own."""
    graph = Graph(lambda _, args: fn(*args), (), [jax.ShapeDtypeStruct(n.shape, n.dtype) for n in like])
    try:
        cut = Cutter(graph).cut(graph.output, place, {node: range(len(node.shape)) for node in graph.data})
    except Mixes:
        return None
    numbers = {node: i for i, node in enumerate(graph.data)}
    places = {numbers[part.node]: part.place for part in cut.inputs if part.node in numbers}
    if len(places) < len(cut.inputs):
        return None
    return Function(places, lambda parts: cut(lambda part: parts[numbers[part.node]]))
