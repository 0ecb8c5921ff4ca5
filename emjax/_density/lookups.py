"""A log-joint that looks values up in tables, and is linear in what it finds.

In `log(p[worker, z, label])` the logarithm is taken once for each label in the data. Rewritten as
`log(p[:, z])[worker, label]` it is taken once for each entry of the table, and one look-up serves all classes.
The slope of Q in such a table holds its expected counts, however many there are.
"""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from emjax._density.rearrange import has_fill
from emjax._symbolic.graph import Graph, Node, Step, Values
from emjax._symbolic.logarithm import with_flat_log_of_zero
from emjax._symbolic.primitives import MOVES, is_entrywise

_SUMS = frozenset({"add", "sub", "neg", "reduce_sum"})
_ADDITIONS = frozenset({"add", "sub", "lookup: log of mul", "lookup: log of div"})
#: Functions that may be taken of a whole table. Their slopes are finite at an entry that nothing looks up.
_SAFE = frozenset({"log", "log1p", "neg", "add", "sub", "mul", "max", "min", "logistic", "square", "abs"})
#: The moves that make a result of their first input alone.
_OF_ONE = MOVES - {"select_n", "concatenate", "stack", "pad", "dynamic_update_slice", "convert_element_type"}
#: Positions in a table are found as floating-point numbers, and float32 holds whole numbers up to this.
_MOST_ENTRIES = 2**24


class NotLinear(Exception):
    """The log-joint is not linear in any tables."""


class Read(NamedTuple):
    """One place where the log-joint reads a table."""

    size: int  # of the table
    table_by_class: bool
    sparse: bool  # only some entries are read
    positions_by_class: bool
    entries: int  # that are read


class Lookups:
    """The rewrite of a graph whose parameter inputs are the first `count` leaves, and then those of z."""

    def __init__(self, graph: Graph, count: int) -> None:
        self._graph, self._count = graph.emptied(), count
        self._tests: set[Node] = set()  # flags and indices that follow from the parameters
        self._varying, self._by_class = set(graph.params[:count]), set(graph.params[count:])
        twins: dict[Node, Node] = {}
        for step, nodes in graph.steps():
            made = self._rewritten(step, [twins.get(node, node) for node in step.inputs], nodes)
            twins.update(zip(nodes, made, strict=True))
        self._output = twins.get(graph.output, graph.output)
        self._reads, self.coefficients_shared = self._find_reads()
        self._tables = [read.inputs[0] if read.on_data else read for read in self._reads]
        self.reads = [
            Read(
                table.size,
                table in self._by_class,
                read.on_data,
                any(i in self._by_class for i in read.inputs[1:] if read.on_data),
                read.size,
            )
            for read, table in zip(self._reads, self._tables, strict=True)
        ]

    @classmethod
    def find(cls, graph: Graph, count: int) -> "Lookups | None":
        with contextlib.suppress(NotLinear, RecursionError):
            return cls(graph, count)
        return None

    def tables(self, params: Any, z: Any) -> list[Array]:
        """One class's tables, each flat."""

        def each(leaves: Any) -> list[Array]:
            return list(map(jnp.ravel, map(Values(self._graph.params, leaves), self._tables)))

        return with_flat_log_of_zero(each, jax.tree.leaves((params, z)))

    def terms(self, z: Any, obs: Any) -> tuple[Array, list[Array], list[Array | None]]:
        """The log-joint as `offset + Σ coefficients · table[positions]`. With no positions, the whole table is read."""
        nodes, given = self._graph.params[self._count :] + self._graph.data, jax.tree.leaves((z, obs))

        def joint(found: list[Array]) -> Array:
            return Values(nodes + self._reads, given + found)(self._output)

        def positions(read: Node, table: Node) -> Array:
            numbers = jnp.arange(table.size, dtype=table.dtype).reshape(table.shape)
            return Values([*nodes, table], [*given, numbers])(read).astype(jnp.int32).ravel()

        offset, coefficients = jax.value_and_grad(joint)(
            [jnp.zeros(read.shape, read.dtype) for read in self._reads]
        )
        pairs = zip(self._reads, self._tables, strict=True)
        return (
            offset,
            list(map(jnp.ravel, coefficients)),
            [positions(*pair) if pair[0].on_data else None for pair in pairs],
        )

    def _find_reads(self) -> tuple[list[Node], bool]:
        """Where the tables enter; and whether every class gives them the same coefficients."""
        reads, seen, pending, shared = [], set(), [self._output], True
        while pending:
            if (node := pending.pop()) in seen or node not in self._varying:
                continue
            seen.add(node)
            looked_up = node.name in ("gather", "dynamic_slice") and not node.inputs[0].on_data
            if not node.on_data or looked_up:
                if node.on_data and (has_fill(node.step) or node.inputs[0].size > _MOST_ENTRIES):
                    raise NotLinear
                reads.append(node)
                continue
            others = [part for part in node.inputs if part not in self._varying]
            shared &= node.name in _ADDITIONS or not self._by_class.intersection(others)
            pending += node.inputs
        if not (reads and self._output.on_data) or self._tests.intersection(_ancestors(self._output, reads)):
            raise NotLinear
        return reads, shared

    def _rewritten(self, step: Step, inputs: list[Node], like: list[Node]) -> list[Node]:
        varying = [node in self._varying for node in inputs]
        if not (like[0].on_data and any(varying) and any(node.real for node in like)):
            return self._marked(self._graph.repeat(step, inputs, like))
        if step.name in ("gather", "dynamic_slice") and not inputs[0].on_data:
            inputs = self._class_first(step, inputs)
        scaled = step.name in ("mul", "dot_general") and sum(varying) == 1
        added = step.name == "scatter-add"
        if step.name in MOVES | _SUMS or scaled or added or (step.name == "div" and not varying[1]):
            return self._marked(self._graph.repeat(step, inputs, like))
        if step.name in ("xlogy", "xlog1py") and not varying[0] and _line_up(inputs, like[0]):
            name, log = ("log", lax.log) if step.name == "xlogy" else ("log1p", lax.log1p)
            logs = self._inside(name, log, inputs[1], [])
            return [self._derive("times, unless zero", _times_unless_zero, inputs[0], logs)]
        if step.name in ("log", "log1p"):
            return [self._inside(step.name, lambda x: step.apply(x)[0], inputs[0], [])]
        raise NotLinear

    def _inside(self, name: str, fn: Callable[..., Array], node: Node, numbers: list[Node]) -> Node:
        """`fn(node, *numbers)` entry by entry, taken before the entries are looked up."""
        step = node.step
        if step is None or not node.on_data or node not in self._varying:
            return self._derive(name, fn, node, *numbers)
        if step.name in _OF_ONE and not has_fill(step):
            inputs = [self._inside(name, fn, step.inputs[0], numbers), *step.inputs[1:]]
        elif step.name in ("select_n", "concatenate", "stack"):
            inputs = [self._inside(name, fn, part, numbers) if part.real else part for part in step.inputs]
        elif step.name == "convert_element_type" and step.inputs[0].dtype == node.dtype:
            return self._inside(name, fn, step.inputs[0], numbers)
        elif name == "log" and step.name in ("mul", "div"):
            # If both factors are negative this gives NaN, and the fit goes on with the log-joint as it was written.
            logs = [self._inside(name, fn, part, numbers) for part in step.inputs]
            return self._derive(f"log of {step.name}", lax.add if step.name == "mul" else lax.sub, *logs)
        else:
            return self._through(name, fn, node, numbers)
        outputs = self._graph.outputs_of(step)
        return self._marked(self._graph.repeat(step, inputs, outputs))[node.position]

    def _through(self, name: str, fn: Callable[..., Array], node: Node, numbers: list[Node]) -> Node:
        """The same, where the node is itself a function of entries that were looked up, as `1 - p[y]` is."""
        step, parts = node.step, [part.before_broadcast for part in node.inputs]
        looked_up = [i for i, part in enumerate(parts) if part.on_data or part.shape]
        if step is None or step.name not in _SAFE or len(looked_up) != 1:
            raise NotLinear
        (place,), count = looked_up, len(numbers)

        def both(x: Array, *others: Array) -> Array:
            own = list(others[count:])
            return fn(step.apply(*own[:place], x, *own[place:])[0], *others[:count])

        rest = parts[:place] + parts[place + 1 :]
        return self._inside(f"{name} of {step.name} in {place}", both, node.inputs[place], numbers + rest)

    def _class_first(self, step: Step, inputs: list[Node]) -> list[Node]:
        """The inputs of a look-up, with any index that only the class decides applied to the table beforehand."""
        table, *indices = inputs
        gathers, sizes = step.name == "gather", step.params["slice_sizes"]
        if gathers and (indices[0].name != "concatenate" or has_fill(step)):
            return inputs
        axes = step.params["dimension_numbers"].start_index_map if gathers else range(len(indices))
        parts = list(indices[0].inputs) if gathers else indices
        if len(parts) != len(axes) or (gathers and any(part.shape[-1] != 1 for part in parts)):
            return inputs
        for i, axis in enumerate(axes):
            index = like = parts[i]
            if index in self._by_class and not index.on_data and _is_uniform(index) and sizes[axis] == 1:
                table = self._derive(
                    f"row on axis {axis}",
                    lambda table, i, axis=axis: lax.dynamic_slice_in_dim(
                        table, i.ravel()[0], 1, axis, allow_negative_indices=False
                    ),
                    table,
                    index,
                )
                parts[i] = self._derive(
                    f"zeros {like.shape} {like.dtype}", lambda like=like: jnp.zeros(like.shape, like.dtype)
                )
        if gathers and indices[0].step is not None:
            parts = self._marked(self._graph.repeat(indices[0].step, parts, indices))
        return [table, *parts]

    def _derive(self, name: str, fn: Callable[..., Any], *inputs: Node) -> Node:
        return self._marked([self._graph.derive(f"lookup: {name}", fn, *inputs)])[0]

    def _marked(self, nodes: list[Node]) -> list[Node]:
        inputs = nodes[0].inputs
        if self._varying.intersection(inputs):
            self._varying.update(node for node in nodes if node.real)
            self._tests.update(node for node in nodes if not node.real)
        if self._by_class.intersection(inputs):
            self._by_class.update(nodes)
        return nodes


def _ancestors(output: Node, reads: list[Node]) -> set[Node]:
    """All that the output is computed from, but for the tables."""
    seen, pending = set(), [output]
    while pending:
        if (node := pending.pop()) not in seen:
            seen.add(node)
            pending += node.inputs if node not in reads else node.inputs[1:] if node.on_data else []
    return seen


def _is_uniform(node: Node) -> bool:
    """Whether all its entries are sure to be equal."""
    step = node.step
    spreads = step is not None and (
        step.name in ("broadcast_in_dim", "reshape") or is_entrywise(step.name, step.params)
    )
    return node.size == 1 or (spreads and all(map(_is_uniform, node.inputs)))


def _line_up(inputs: list[Node], output: Node) -> bool:
    """After a `vmap`, a function's arguments may not simply broadcast."""
    return len(inputs) == 2 and all(node.shape in ((), output.shape) for node in inputs)


def _times_unless_zero(count: Array, logs: Array) -> Array:
    return jnp.where(count == 0, 0, count * logs)
