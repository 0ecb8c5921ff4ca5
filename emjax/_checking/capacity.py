"""Whether the data fits the types that it is computed in. No fault here shows in any value.

A product of whole numbers wraps round when it overflows, as `income ** 2` does in int32. And float32 rounds a column
with a large origin, such as a time in seconds, to a few distinct values. Long before that, in either precision, such a
covariate cannot be told from the intercept.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._arrays.control import along_rows
from emjax._arrays.precision import FLOAT32_EPSILON, by_precision
from emjax._passes.parts import Chunk
from emjax._passes.problem import Problem
from emjax._runtime.compiled import compiled
from emjax._symbolic.graph import Node, Values

#: A column whose range holds fewer of float32's values is blurred: rounding adds over a part in 1,000 to its variance.
_LEAST_STEPS = 50
#: A smaller column with so narrow a range is a constant with its own rounding, such as a sum of shares.
_LEAST_ORIGIN = 100
#: Fewer values may lie close together by chance.
_LEAST_VALUES = 8
#: In float64 and float32. A column whose origin is this many times its range may be collinear with a constant, to
#: within the rounding of the information. That takes about 5e6 and 300 standard deviations.
_FAR_ORIGIN = (1e5, 30)
#: What each operation would give with no overflow, from its inputs as floats.
_GROWING: dict[str, Callable[..., Array]] = {
    "mul": lambda step, a, b: a * b,
    "square": lambda step, a: a * a,
    "integer_pow": lambda step, a: a ** step.params["y"],
    "dot_general": lambda step, a, b: jax.lax.dot_general(a, b, step.params["dimension_numbers"]),
    "reduce_prod": lambda step, a: a.prod(step.params["axes"]),
    "reduce_sum": lambda step, a: a.sum(step.params["axes"]),
    "add": lambda step, a, b: a + b,
}
#: Only these can pass 2⁶³ with data of any real size.
_POWERS = ("mul", "square", "integer_pow", "dot_general", "reduce_prod")


class Strain(NamedTuple):
    blurred: Any  # for each leaf of the data
    far: Any  # likewise: it has a column that is far from zero, which is harmless in most models
    overflow: Any  # of some arithmetic on whole numbers

    def any(self) -> Any:
        return self.blurred.any() | self.overflow


def strain(problem: Problem) -> Strain:
    """It takes a pass only in float32, or if the model multiplies whole numbers of the data."""
    if by_precision(not _may_overflow(problem), False):
        return Strain(np.zeros(0, bool), np.zeros(0, bool), np.False_)
    return _measured(problem)


def far_from_zero(problem: Problem) -> Array:
    """For each leaf of the data. It always takes a pass."""
    return _measured(problem).far


def _inputs(problem: Problem) -> list[Node]:
    """The graph's nodes for the leaves of a unit; or, of a sequence, those of one step."""
    return problem.graph.data[-len(jax.tree.leaves(problem.units.unit)) :]


def _may_overflow(problem: Problem) -> list[Node]:
    """The whole numbers that grow from the data alone."""
    own, found = set(_inputs(problem)), []
    for step, nodes in problem.graph.steps():
        if all(part in own or not (part.on_data or part.on_params) for part in step.inputs):
            own.update(nodes)
            grows = step.name in by_precision(_POWERS, tuple(_GROWING))
            if grows and nodes[0].on_data and jnp.issubdtype(nodes[0].dtype, jnp.signedinteger):
                found.append(nodes[0])
    return found


@compiled
def _measured(problem: Problem) -> Strain:
    read = {part for step, _ in problem.graph.steps() for part in step.inputs}
    # Whole numbers that the model never reads, such as labels, lose nothing.
    watched = [node.real or (node in read and node.dtype != bool) for node in _inputs(problem)]

    # In buckets, the length of a last axis may differ from chunk to chunk.
    by_length = [problem.units.in_buckets and leaf.ndim == 1 for leaf in jax.tree.leaves(problem.units.unit)]

    def overflows(own: Problem, obs: Any) -> Array:
        value, flags = Values(_inputs(own), jax.tree.leaves(obs)), [jnp.array(False)]
        for node in _may_overflow(own):
            exact = _GROWING[node.name](node.step, *(jnp.asarray(value(part), float) for part in node.inputs))
            flags.append(jnp.any(jnp.abs(exact) > float(jnp.iinfo(node.dtype).max)))
        return jnp.stack(flags).any()

    def part(chunk: Chunk) -> Any:
        test = functools.partial(overflows, problem.for_chunk(chunk.obs))
        each = jax.vmap(jax.vmap(test) if problem.sequential else test)(chunk.obs)
        leaves, used = zip(jax.tree.leaves(chunk.obs), watched, strict=True), chunk.weight != 0
        extents = [
            _extent(leaf, used, whole) if wanted and leaf.size else None
            for (leaf, wanted), whole in zip(leaves, by_length, strict=True)
        ]
        return extents, jnp.any(each & along_rows(used, each))

    extents, overflow = jax.lax.stop_gradient(problem.units.stack(part, problem.generic_chunk(), None))
    blurred, far = (
        jnp.array([own is not None and _narrow(own, share) for own in extents])
        for share in (_LEAST_STEPS * FLOAT32_EPSILON, 1 / by_precision(*_FAR_ORIGIN))
    )
    return Strain(blurred & by_precision(False, True), far, overflow.any())


def _extent(leaf: Array, used: Array, whole: bool) -> tuple[Array, Array, Array]:
    """For each entry of the last axis, or for the `whole` leaf: the least value, the greatest, and how many it has."""
    leaf = leaf[..., None] if whole else leaf
    values = jax.lax.stop_gradient(leaf.astype(float))
    known, axes = jnp.isfinite(values) & along_rows(used, leaf), tuple(range(max(leaf.ndim - 1, 1)))
    low, high = jnp.where(known, values, jnp.inf), jnp.where(known, values, -jnp.inf)
    return low.min(axes), high.max(axes), known.sum(axes)


def _narrow(extents: tuple[Array, Array, Array], share: float) -> Array:
    """Whether some column's range is under this share of its size."""
    low, high, count = extents

    def narrow(axis: int | None) -> Array:
        size, width = jnp.abs(high.max(axis)), high.max(axis) - low.min(axis)
        return jnp.any(
            (width > 0) & (width < share * size) & (size > _LEAST_ORIGIN) & (count.sum(axis) >= _LEAST_VALUES)
        )

    # The extents are those of chunks. The last axis may run over columns or over time, so the whole leaf is tried too.
    return narrow(0) | narrow(None)
