"""A model's own `statistics`, read off the fast path's sums.

Where they are polynomials in the same features as the log-joint, their totals are linear in those features'
totals. A closed-form M-step then adds nothing to a pass, even if each class has its own centre.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._arrays.precision import float_type
from emjax._density.data_terms import with_data_terms_apart
from emjax._density.expansion import Expansion
from emjax._density.polynomial import ZERO, NotPolynomial, Polynomial
from emjax._density.without_nan import without_nan
from emjax._passes.problem import Problem
from emjax._symbolic.graph import Graph


def totals_from_features(problem: Problem, params: Any, sums: Array) -> Any:
    """The totals by class, from `sums` on axes (classes, features); or None if they need more than that."""
    model, features, scaling = problem.model, problem.features, problem.scaling
    statistics, (shapes, z, _, obs) = model.statistics, problem.shapes
    assert statistics is not None and features is not None and scaling is not None
    posterior: Any = model.posterior
    joint: Any = model.joint
    if posterior.sequential:  # a state's statistics see one step
        support, obs = jnp.arange(problem.classes), problem.row
        z, joint = jax.eval_shape(lambda: support[0]), lambda params, z, row: posterior.emission(params, row)
    else:
        support = posterior.stacked()
    layout = jax.eval_shape(statistics, shapes, z, obs)

    def both(shared: Any, obs: Any) -> Array:
        leaves = [
            joint(shared[0], shared[1], obs),
            *jax.tree.leaves(statistics(shared[0], shared[1], obs)),
        ]
        return jax.lax.concatenate([jnp.asarray(leaf, float).ravel() for leaf in leaves], 0)

    graph = Graph(both, (shapes, z), obs)
    graph = without_nan(graph).graph if features.tested else graph
    density, *others = graph.output.inputs
    parts = [with_data_terms_apart(graph, density), *others]
    output = graph.applied(lambda *parts: jax.lax.concatenate(parts, 0), *parts)
    column = {factors: position for position, factors in enumerate(features.factors)}

    def standardise(source: int) -> tuple[Array, Array]:
        if source >= len(scaling):
            raise NotPolynomial
        return scaling[source]

    def one_class(z: Any, sums: Array) -> list[Array]:
        expansion = Expansion(graph, output, (params, z), standardise)
        # The log-joint comes first, so that the atoms are numbered as they are in the features.
        _, *polynomials = map(expansion, parts)
        columns = np.array([column.get(factors, -1) for factors in expansion.monomials.factors])
        return [_evaluated(part, columns, sums) for part in polynomials]

    leaves, structure = jax.tree.flatten(layout)
    try:
        totals = jax.vmap(one_class)(support, sums) if leaves else []
    except (NotPolynomial, RecursionError):
        return None
    return jax.tree.unflatten(
        structure, [t.reshape(len(sums), *leaf.shape) for t, leaf in zip(totals, leaves, strict=True)]
    )


def _evaluated(polynomial: Polynomial, columns: np.ndarray, sums: Array) -> Array:
    total = jnp.zeros(polynomial.shape)
    for ids, coefficient in polynomial.terms:
        if np.any(columns[ids[ids != ZERO]] < 0):
            raise NotPolynomial
        values = jnp.where(ids == ZERO, 0, sums[columns[ids]])
        total += jnp.where(values == 0, 0, coefficient * values).sum(0)
    return total


def totals_shapes(problem: Problem) -> Any:
    """Those of what `m_step` is given."""
    (params, z, _, obs), posterior = problem.shapes, problem.model.posterior
    statistics = posterior.statistics_of_point(problem.model.statistics)
    by_class = (problem.classes,) if posterior.enumerated else ()
    one = jax.eval_shape(lambda *args: statistics(*args), params, z, obs)
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(by_class + leaf.shape, float_type()), one)
