"""Sums over the data that only some methods and diagnostics ask for: expected information, and units' scores."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from emjax._arrays.derivatives import TANGENTS, derivatives
from emjax._data.lengths import usual_length
from emjax._errors import ModelError
from emjax._objective.objective import LogPosterior
from emjax._passes.chains import map_over_draws
from emjax._passes.parts import Chunk

#: The fewest units simulated for an information matrix. Its error changes a method's speed, not its answer.
_SIMULATED = 512


def given_information(objective: LogPosterior, information: Callable[[Any, Any], Any], x: Array) -> Array:
    """The sum of a user's `information(params, obs)`, with the prior's, in free coordinates."""
    coordinates, problem = objective.coordinates, objective.problem
    params = coordinates.from_free(x)
    entries = ravel_pytree(params)[0]

    def part(chunk: Chunk) -> Array:
        matrices = jax.vmap(lambda obs: _as_matrix(information(params, obs), params))(chunk.obs)
        return jnp.tensordot(chunk.weight, matrices, 1)

    total = problem.units.sum(part, problem.chunk(4 * len(entries) ** 2))
    if problem.model.log_prior is not None:
        total -= jax.hessian(lambda entries: problem.model.prior(coordinates.unravel(entries)))(entries)
    rows = derivatives(lambda x: ravel_pytree(coordinates.from_free(x))[0], x)[1]
    moving = jnp.any(rows != 0, axis=0)  # a probability fixed at zero has infinite information
    return rows @ jnp.where(moving & moving[:, None], (total + total.T) / 2, 0) @ rows.T


def simulated_information(
    objective: LogPosterior, simulate: Callable[[Array, Any, Any], Any], x: Array
) -> Array:
    """The complete data's Fisher information: -d20Q, averaged over units drawn with the same keys at every x."""
    path, params = objective.pointwise, objective.coordinates.from_free(x)
    copies = math.ceil(_SIMULATED / usual_length(objective.problem.units.length))

    def part(chunk: Chunk) -> Array:
        def hessian(key: Array) -> Array:
            keys = jax.vmap(jax.random.fold_in, (None, 0))(key, chunk.row)
            drawn = jax.vmap(simulate, (0, None, 0))(keys, lax.stop_gradient(params), chunk.obs)
            other = chunk._replace(obs=drawn)
            return derivatives(jax.grad(path.q(path.cloud(x, other), other)), x)[1]

        return jax.vmap(hessian)(jax.random.split(jax.random.key(0), copies)).mean(0)

    return -path.sweep(part, copies * len(x)) - objective.prior_hessian(x)


def unit_scores(objective: LogPosterior, x: Array) -> Array:
    """Each unit's score, by Fisher's identity, on axes (units, free). Without the prior, and unweighted."""
    path, problem = objective.pointwise, objective.problem
    problem.model.posterior.need_units("scores")

    def part(chunk: Chunk) -> Array:
        cloud, ones = path.cloud(x, chunk), jnp.ones_like(chunk.weight)

        def each(x: Array) -> Array:
            return jax.grad(lambda weight: path.q(cloud, chunk._replace(weight=weight))(x))(ones)

        return derivatives(each, x)[1].T

    limit = problem.generic_chunk(min(len(x), TANGENTS))
    if path.sample is None:
        return problem.units.map(part, limit)
    return map_over_draws(problem, path.sample, objective.coordinates.from_free(x), part, limit)


def _as_matrix(value: Any, params: Any) -> Array:
    sizes = [leaf.size for leaf in jax.tree.leaves(params)]
    size = sum(sizes)
    nested: Any = jax.tree.structure(jax.tree.map(lambda _: params, params))
    if nested == jax.tree.structure(value) and not isinstance(params, Array):
        blocks = [jnp.asarray(leaf, float) for leaf in jax.tree.leaves(value)]
        if [block.size for block in blocks] == [a * b for a in sizes for b in sizes]:
            parts = iter(blocks)
            return jnp.block([[next(parts).reshape(a, b) for b in sizes] for a in sizes])
    elif not isinstance(value, dict | type(None)):
        matrix = jnp.asarray(value, float)
        if matrix.size == size**2:
            return matrix.reshape(size, size)
    raise ModelError(
        f"information(params, obs) must return a ({size}, {size}) matrix over the parameters in ravel_pytree "
        f"order, or a tree of trees as jax.hessian does; got shapes {jax.tree.map(jnp.shape, value)}."
    )
