"""Expand a log density as a polynomial in atoms: the values that depend on the data alone.

One interpreter gives the proof that the density is `W(params, z) · features(obs)`, the features, and W.
A primitive with no rule raises `NotPolynomial`.

Each rule is an identity wherever its own result is finite, with one exception: data is assumed to pass a
density's support check. The audit compares every row that could fail either way with the plain density.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._density import patterns
from emjax._density import polynomial as poly
from emjax._density.polynomial import Monomials, NotPolynomial, Polynomial, Terms
from emjax._density.rearrange import rearranged, rearranges
from emjax._symbolic.graph import Graph, Node, Values
from emjax._symbolic.primitives import beyond_range, is_entrywise

_FUNCTIONS: dict[str, Callable[[Array], Array]] = {
    "log": jnp.log,
    "log_abs": lambda x: jnp.log(jnp.abs(x)),
    "log1p": jnp.log1p,
    "exp": jnp.exp,
}


class Source(NamedTuple):
    """A node whose entries are atoms: real ones, or indicators of each of `levels` values."""

    node: Node
    levels: int | None

    @property
    def size(self) -> int:
        """The number of its atoms."""
        return self.node.size * (self.levels or 1)


class Expansion:
    """Call it on `output` or its parts. `standardise(i)` gives the centres and scales of source number i."""

    def __init__(
        self, graph: Graph, output: Node, params: Any, standardise: Callable[[int], tuple[Any, Any]]
    ) -> None:
        self.monomials = Monomials()
        self.sources: dict[Source, np.ndarray] = {}
        self._graph, self._standardise = graph, standardise
        self._value = Values(graph.params, jax.tree.leaves(params))
        self._assumed = patterns.support_checks(output)
        self._done: dict[Node, Polynomial] = {}

    def __call__(self, node: Node) -> Polynomial:
        if node not in self._done:
            self._done[node] = self._expand(self._unwrapped(node)).broadcast(node.shape)
        return self._done[node]

    def _unwrapped(self, node: Node) -> Node:
        """The node behind conversions to float, and behind support checks."""
        while True:
            if node.name == "copy" or (
                node.name == "convert_element_type" and node.dtype == jnp.result_type(float)
            ):
                node = node.inputs[0]
            elif node in self._assumed:
                node = node.inputs[1 + self._assumed[node]]
            else:
                return node

    def _expand(self, node: Node) -> Polynomial:
        if not node.on_data:
            zero = patterns.known_value(node) == 0
            return Polynomial(node.shape, []) if zero else poly.constant(self._value(node))
        if rearranges(node):
            return self._moved(node, self(node.inputs[0]))
        if not node.on_params:
            return self._atoms(node)
        if not jnp.issubdtype(node.dtype, jnp.floating):
            raise NotPolynomial
        return self._on_tables(node) or self._by_rule(node, *node.inputs)

    def _by_rule(self, node: Node, first: Node, *others: Node) -> Polynomial:
        params = node.step.params if node.step else {}
        match node.name:
            case "add" | "add_any":
                return poly.add(self(first), self(others[0]))
            case "sub":
                return poly.add(self(first), self(others[0]).map(jnp.negative))
            case "neg":
                return self(first).map(jnp.negative)
            case "mul":
                return self._times(self(first), self(others[0]))
            case "div":
                return self._times(self(first), self._function(-1.0, others[0]))
            case "log" | "exp":
                return self._function(node.name, first)
            case "xlogy" | "xlog1py" if is_entrywise(node.name, params):
                return self._times(self(first), self._function(node.name[1:-1], others[0]))
            case "reduce_sum":
                return poly.total(self(first), params["axes"])
            case "dot_general":
                return self._dot(node, first, others[0], *params["dimension_numbers"])
            case "select_n":
                return self._choose(node, [self(case) for case in others])
            case "triangular_solve":
                return self._linear(node, [1])
            case "custom_linear_solve" if len(others) == sum(params["const_lengths"]) and not node.position:
                # There is one right side, and this is its solution and no auxiliary result.
                return self._linear(node, [len(others)])
            case "concatenate" | "stack" | "pad" | "cumsum":
                return self._linear(node, range(len(node.inputs)))
            case "dynamic_slice":
                return self._look_up(node, others, range(len(others)), lambda indices: indices)
            case "gather":
                return self._gather(node, others[0], params)
        if (exponent := patterns.exponent(node)) is None:
            raise NotPolynomial
        return self._function(exponent, first)

    def _times(self, left: Polynomial, right: Polynomial) -> Polynomial:
        return poly.multiply(self.monomials, left, right)

    def _moved(self, node: Node, operand: Polynomial) -> Polynomial:
        indices = [self._value(index) for index in node.inputs[1:]]
        return operand.move(functools.partial(rearranged, node), lambda x: _apply(node, x, *indices))

    def _ids(self, node: Node, levels: int | None) -> np.ndarray:
        source = Source(node, levels)
        if source not in self.sources:
            self.sources[source] = self.monomials.new_atoms(node.size, levels)
        return self.sources[source].reshape(levels or 1, *node.shape)

    def _atoms(self, node: Node) -> Polynomial:
        if node.dtype == bool:
            return _gate(self._indicators(node, 2), 1)
        ids = self._ids(node, None)
        centre, scale = self._standardise(list(self.sources).index(Source(node, None)))
        deviation = Polynomial(node.shape, [Terms(ids, jnp.broadcast_to(scale, ids.shape))])
        return poly.add(poly.constant(jnp.broadcast_to(centre, node.shape)), deviation)

    def _indicators(self, node: Node, levels: int) -> np.ndarray:
        """The monomials that mark each value of a boolean or an index, on axes (levels, *shape)."""
        if rearranges(node):
            inner = self._indicators(node.inputs[0], levels)
            return inner.reshape(levels, -1)[
                :, rearranged(node, np.arange(inner[0].size).reshape(inner.shape[1:]))
            ]
        if patterns.keeps_value(node):
            return self._indicators(node.inputs[0], levels)
        return self._ids(node, levels)

    def _on_tables(self, node: Node) -> Polynomial | None:
        """A function of tables over the same index is a table of that function's values."""
        varying = [part for part in node.inputs if part.on_data]
        if not all(part.mixed and part.dtype == node.dtype and self(part).table for part in varying):
            return None
        all_ids = [self(part).terms[0].ids for part in varying]
        entrywise = node.step is not None and is_entrywise(node.name, node.step.params)
        levels = all_ids[0].reshape(len(all_ids[0]), -1)[:, :1]
        if all(len(ids) == len(levels) and np.all(ids.reshape(len(ids), -1) == levels) for ids in all_ids):
            ids = levels.reshape((-1,) + (1,) * len(node.shape))
        elif entrywise and all(np.array_equal(ids, all_ids[0]) for ids in all_ids):
            ids = all_ids[0].reshape(
                len(levels), *[1] * (len(node.shape) - len(varying[0].shape)), *varying[0].shape
            )
        else:
            return None
        values = [self(n).terms[0].coefficient if n.on_data else self._value(n) for n in node.inputs]
        axes = [0 if part.on_data else None for part in node.inputs]
        return poly.table(ids, jax.vmap(functools.partial(_apply, node), axes)(*values))

    def _function(self, kind: str | float, node: Node) -> Polynomial:
        """A power, log or exponential of a node, where a rule of algebra makes it a polynomial."""
        if isinstance(kind, str):
            fn = _FUNCTIONS[kind]
        elif kind >= 1 and kind.is_integer():
            return functools.reduce(self._times, [self(node)] * int(kind))
        else:
            fn = lambda x: x ** (int(kind) if kind.is_integer() else kind)  # noqa: E731
        shape, node = node.shape, self._unwrapped(node)
        if not node.on_data:
            result = poly.constant(fn(jnp.asarray(self._value(node), float)))
        elif rearranges(node):
            result = self._moved(node, self._function(kind, node.inputs[0]))
        elif not node.on_params:
            result = self._atoms(self._graph.derive(f"function {kind}", lambda x: fn(x * 1.0), node))
        elif self(node).table:
            result = self(node).map(fn)._replace(table=True)
        elif node.name == "select_n":
            result = self._choose(node, [self._function(kind, case) for case in node.inputs[1:]])
        else:
            result = self._factored(kind, node)
        return result.broadcast(shape)

    def _factored(self, kind: str | float, node: Node) -> Polynomial:
        if kind == "exp" and node.name == "add":
            return self._times(*(self._function(kind, part) for part in node.inputs))
        if kind in ("log", "log_abs") and node.name == "exp":
            return self(node.inputs[0])
        by_name: dict[str, list[Any]] = {"mul": [1.0, 1.0], "div": [1.0, -1.0]}
        powers = by_name.get(node.name) or [patterns.exponent(node)]
        factors = [
            (part, power) for part, power in zip(node.inputs, powers, strict=False) if power is not None
        ]
        if factors and kind in ("log", "log_abs"):
            kind = "log_abs" if factors[0][1] % 2 == 0 else kind  # an even power has forgotten the sign
            return poly.add(
                *(self._function(kind, part).map(functools.partial(jnp.multiply, p)) for part, p in factors)
            )
        if factors and isinstance(kind, float):
            if not kind.is_integer() and factors[0][1] % 2 == 0:
                raise NotPolynomial  # the root of a square is an absolute value
            return functools.reduce(
                self._times, [self._function(kind * power, part) for part, power in factors]
            )
        raise NotPolynomial

    def _dot(self, node: Node, left: Node, right: Node, summed: Any, batched: Any) -> Polynomial:
        def arranged(part: Node, side: int) -> Polynomial:
            rest = [axis for axis in range(len(part.shape)) if axis not in (*summed[side], *batched[side])]
            groups = (batched[side], rest, summed[side])
            shape = [math.prod(part.shape[axis] for axis in group) for group in groups]
            return self(part).reshape(shape, [axis for group in groups for axis in group])

        return poly.contract(self.monomials, arranged(left, 0), arranged(right, 1)).reshape(node.shape)

    def _linear(self, node: Node, positions: Sequence[int]) -> Polynomial:
        """A function that is linear in the inputs at these positions, taken together."""
        if any(part.on_data for i, part in enumerate(node.inputs) if i not in positions):
            raise NotPolynomial
        zeros = [
            jnp.zeros(n.shape, n.dtype) if i in positions else self._value(n)
            for i, n in enumerate(node.inputs)
        ]

        def alone(i: int, x: Array) -> Array:
            return _apply(node, *zeros[:i], x, *zeros[i + 1 :])

        return poly.add(
            *(poly.mix(self(node.inputs[i]), functools.partial(alone, i), node.shape) for i in positions)
        )

    def _choose(self, node: Node, cases: Sequence[Polynomial]) -> Polynomial:
        test, cases = patterns.without_zero_test(node), [c.broadcast(node.shape) for c in cases]
        if test.mixed:
            raise NotPolynomial
        if test.dtype != bool:
            raise NotPolynomial  # a number that is out of range picks a case too
        if not test.on_data:
            keep = [functools.partial(_only_where, self._value(test) == i) for i in range(len(cases))]
            return poly.add(*map(Polynomial.map, cases, keep))
        ids = self._indicators(test, len(cases))
        if all(case.is_constant() for case in cases):
            ids = ids.reshape(ids.shape + (1,) * (len(node.shape) - len(test.shape)))
            return poly.table(ids, jnp.concatenate([case.terms[0].coefficient for case in cases]))
        return poly.add(*(self._times(_gate(ids, i), case) for i, case in enumerate(cases)))

    def _gather(self, node: Node, indices: Node, params: dict[str, Any]) -> Polynomial:
        numbers = params["dimension_numbers"]
        joined = indices.name == "concatenate" and all(part.shape[-1] == 1 for part in indices.inputs)
        joined = joined and len(indices.inputs) == indices.shape[-1] > 1  # along the last axis
        parts = indices.inputs if joined else [indices]
        if len(parts) != len(numbers.start_index_map):
            raise NotPolynomial
        join = lambda columns: [jnp.concatenate(columns, -1)]  # noqa: E731
        return self._look_up(
            node, parts, numbers.start_index_map, join, numbers.offset_dims, beyond_range(params)
        )

    def _look_up(
        self,
        node: Node,
        parts: Sequence[Node],
        axes: Any,
        join: Any,
        spread: Any = None,
        beyond: str | None = None,
    ) -> Polynomial:
        """Parameters read at indices, one part an axis, some of which come from the data.

        `beyond` is what an index that is out of range means. If it means nothing, the audit refuses one.
        """
        table = node.inputs[0]
        if table.on_data or any(part.mixed for part in parts):
            raise NotPolynomial
        varying = [part for part in parts if part.on_data]
        sizes = tuple(table.shape[axis] for part, axis in zip(parts, axes, strict=True) if part.on_data)
        poly.check_size((*sizes, *node.shape))
        index, cells = varying[0], np.indices(sizes).reshape(len(sizes), -1)
        if len(varying) > 1 or beyond is not None:
            code = functools.partial(_flat_index, sizes, beyond)
            index = self._graph.derive(f"index {sizes} {beyond}", code, *varying)
        if beyond == "fill":
            cells = np.column_stack([cells, sizes])  # one more level, which reads the fill
        ids = self._indicators(index, cells.shape[1])
        new_axes = range(len(node.shape)) if spread is None else spread
        ids = np.expand_dims(ids if spread is None else ids[..., 0], [1 + axis for axis in new_axes])
        fixed = [self._value(part) for part in (table, *parts) if not part.on_data]

        def entry(*levels: Array) -> Array:
            level, known = iter(levels), iter(fixed[1:])
            at = [jnp.full(p.shape, next(level), p.dtype) if p.on_data else next(known) for p in parts]
            return _apply(node, fixed[0], *join(at))

        return poly.table(ids, jax.vmap(entry)(*cells))


def _apply(node: Node, *inputs: Any) -> Array:
    assert node.step is not None
    return node.step.apply(*inputs)[node.position]


def _flat_index(sizes: tuple[int, ...], beyond: str | None, *indices: Array) -> Array:
    """One code for several. Unless they are clipped, it is one past the last cell if any is out of range."""
    inside = functools.reduce(
        jnp.logical_and, [(i >= 0) & (i < n) for i, n in zip(indices, sizes, strict=True)]
    )
    return jnp.where(
        inside | (beyond == "clip"), jnp.ravel_multi_index(indices, sizes, "clip"), math.prod(sizes)
    )


def _gate(indicators: np.ndarray, level: int) -> Polynomial:
    ids = indicators[level : level + 1]
    return Polynomial(ids.shape[1:], [Terms(ids, jnp.ones(ids.shape))])


def _only_where(condition: Array, x: Array) -> Array:
    return jnp.where(condition, x, 0)
