"""Which units the fast path cannot vouch for by itself.

On an ordinary unit, `W · features` equals the plain density by algebra, so only rounding is left to test,
and a few chunks show that. A large data set is therefore audited only where this cheap screen objects.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from emjax._evaluators.parts import Chunk
from emjax._evaluators.problem import Problem
from emjax._jax.graph import Node, Values
from emjax._jax.indices import index_matters
from emjax._jax.precision import impossible
from emjax._statistics import patterns
from emjax.posteriors import Discrete

_SPOT_CHECKS = 4


def worth_screening(problem: Problem) -> bool:
    many = problem.units.length > 4 * _SPOT_CHECKS * problem.generic_chunk()
    return problem.fast and not problem.sequential and many and problem.model.log_marginal is None


def doubtful_parameters(problem: Problem, params: Any, coefficients: Array) -> Array:
    """Whether these parameters could make any unit impossible, or are read out of range."""
    posterior, graph = problem.model.posterior, problem.graph
    assert isinstance(posterior, Discrete)

    def shared(inputs: Any, _: None) -> list[Any]:
        return _evaluated([node for node in graph.frontier() if node.on_params], graph.params, inputs)

    outside = jax.vmap(lambda z: index_matters(shared, (params, z), None))(posterior._stacked())
    return outside.any() | ~jnp.all(jnp.abs(coefficients) < -impossible() / 1e3)


def doubtful_chunk(problem: Problem, chunk: Chunk) -> Array:
    """Whether a chunk is due a spot check, or has a unit that is extreme, unsupported or out of range."""
    graph, units, features, scaling = problem.graph, problem.units, problem.features, problem.scaling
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
