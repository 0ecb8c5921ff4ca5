"""Which units the fast path cannot vouch for by itself.

On an ordinary unit, `W · features` equals the plain density by algebra, so only rounding is left to test,
and a few chunks show that. A large data set is therefore audited only where this cheap screen objects.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._arrays.precision import by_precision, impossible
from emjax._density import patterns
from emjax._passes.evaluator import by_statistics
from emjax._passes.parts import Chunk
from emjax._passes.problem import Problem
from emjax._runtime.cache import by_structure
from emjax._symbolic.degree import is_quadratic
from emjax._symbolic.graph import Graph, Node, Step, Values
from emjax._symbolic.indices import has_look_ups, index_matters
from emjax._symbolic.jaxprs import inner_jaxprs
from emjax._symbolic.primitives import UNKNOWN

_SPOT_CHECKS = 4
#: With fewer of the audit's chunks, the spot checks would be over a third of them, and the screen would save little.
_FEWEST_CHUNKS = 3 * _SPOT_CHECKS
_LOOK_UPS = ("gather", "dynamic_slice")


def worth_screening(problem: Problem) -> bool:
    many = problem.units.length > _FEWEST_CHUNKS * problem.generic_chunk(2)
    if not (problem.fast and many) or problem.sequential or problem.model.log_marginal is not None:
        return False
    return problem.model.posterior.enumerated or _is_plainly_normal(problem)


def _is_plainly_normal(problem: Problem) -> bool:
    """Whether the program itself shows that the log-joint is quadratic in the real entries of z, in every unit."""
    (params, z, _, obs), model = problem.shapes, problem.model
    leaves, structure = jax.tree.flatten(z)
    real = {i: leaf for i, leaf in enumerate(leaves) if jnp.issubdtype(leaf.dtype, jnp.floating)}

    def density(held: Any, moving: dict[int, Array]) -> Array:
        z = jax.tree.unflatten(structure, [moving.get(i, leaf) for i, leaf in enumerate(held[1])])
        return model.density(held[0], z, held[2])

    return is_quadratic(density, (params, leaves, obs), real)


def doubtful_parameters(problem: Problem, params: Any, coefficients: Array, finite: Any) -> Array:
    """Whether these parameters could make any unit impossible, or are read out of range."""
    graph = _graph(problem)

    def shared(inputs: Any, _: None) -> list[Any]:
        return _evaluated([node for node in graph.frontier() if node.on_params], graph.params, inputs)

    outside = jax.vmap(lambda z: index_matters(shared, (params, z), None))(by_statistics(problem).support())
    # Any unit's normal posterior may be improper, and only a pass can tell.
    proper = jnp.logical_or(finite, problem.model.posterior.enumerated)
    return outside.any() | ~jnp.all(jnp.abs(coefficients) < -impossible() / 1e3) | ~proper


def _graph(problem: Problem) -> Graph:
    """The log-joint, with z among the parameters."""
    (params, z, _, obs), model = problem.shapes, problem.model
    if model.posterior.enumerated:
        return problem.graph
    return model.posterior.linear_part(model.density, params, z, obs)[0]


def doubtful_chunk(problem: Problem, chunk: Chunk) -> Array:
    """Whether a chunk is due a spot check, or has a unit that is extreme, unsupported or out of range."""
    graph, units, features, scaling = _graph(problem), problem.units, problem.features, problem.scaling
    assert features is not None and scaling is not None
    checks = patterns.support_checks(graph.output)

    def own(_: None, obs: Any) -> list[Any]:
        return _evaluated([node for node in graph.frontier() if node.on_data], graph.data, obs)

    def odd(obs: Any) -> Array:
        tests = zip(
            _evaluated([node.inputs[0] for node in checks], graph.data, obs), checks.values(), strict=True
        )
        return jnp.array(
            [index_matters(own, None, obs), *(jnp.any(test != usual) for test, usual in tests)]
        ).any()

    spots = [(2 * i + 1) * units.length // (2 * _SPOT_CHECKS) for i in range(_SPOT_CHECKS)]
    rows = jnp.array(spots + ([] if units.stand_in is None else [units.stand_in]))
    due = jnp.any((chunk.row[0] <= rows) & (rows <= chunk.row[-1]))
    return due | jax.vmap(odd)(chunk.obs).any() | ~features.ordinary(chunk.obs, scaling)


def _evaluated(nodes: list[Node], inputs: list[Node], values: Any) -> list[Any]:
    return [jnp.asarray(value) for value in map(Values(inputs, jax.tree.leaves(values)), nodes)]


@by_structure
def can_spare_audit(problem: Problem) -> bool:
    """Whether `plainly_sound` can speak for the audit. Then its answer holds at any parameters."""
    model = problem.model
    if problem.fast or problem.small or not model.posterior.enumerated or by_precision(False, True):
        return False
    graph = problem.graph
    varying = set(graph.params[: len(jax.tree.leaves(problem.shapes[0]))])
    for step, nodes in graph.steps():
        if step.name.startswith(UNKNOWN):
            return False
        # A linear solve looks up only its own pivots.
        if step.name != "custom_linear_solve" and any(map(has_look_ups, inner_jaxprs(step.params))):
            return False
        if step.name in _LOOK_UPS and varying.intersection(step.inputs[1:]):
            return False
        varying.update(nodes if varying.intersection(step.inputs) else ())
    return model.log_marginal is None


def plainly_sound(problem: Problem, params: Any) -> Array:
    """Whether every index is in range, whether or not it matters. It takes a small part of an audit's time."""

    def part(chunk: Chunk) -> Array:
        graph = problem.for_chunk(chunk.obs).graph

        def odd(z: Any, obs: Any) -> Array:
            value = Values(graph.params + graph.data, jax.tree.leaves((params, z, obs)))
            return jnp.array([False, *(jnp.any(_suspect(step, value)) for step, _ in graph.steps())]).any()

        return jax.vmap(jax.vmap(odd, (None, 0)), (0, None))(
            problem.model.posterior.stacked(), chunk.obs
        ).any()

    return ~problem.units.stack(part, problem.generic_chunk(), None).any()


def _suspect(step: Step, value: Values) -> Any:
    """Where an index is out of range; or is made from a code that is negative or NaN, and so would be in range."""
    first = step.inputs[0] if step.inputs else None
    if first is None:
        return False
    if step.name in _LOOK_UPS and len(step.inputs) > 1:
        gathers = step.name == "gather"
        axes = step.params["dimension_numbers"].start_index_map if gathers else range(len(first.shape))
        index = value(step.inputs[1]) if gathers else jnp.stack(list(map(value, step.inputs[1:])))
        return (index < 0) | (
            index > np.array([first.shape[a] - step.params["slice_sizes"][a] for a in axes], int)
        )
    if step.name == "lt" and first.on_data and not first.real:
        return value(first) < 0
    if step.name == "convert_element_type" and first.on_data and first.real:
        return jnp.issubdtype(step.params["new_dtype"], jnp.integer) and jnp.isnan(value(first))
    return False
