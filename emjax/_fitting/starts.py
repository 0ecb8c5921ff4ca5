"""Where restarts begin."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from emjax._data.read import read_params
from emjax._evaluators.parts import Chunk
from emjax._evaluators.points import e_step
from emjax._evaluators.problem import Problem, chunk_numbers
from emjax._evaluators.units import Units
from emjax._jax.compiled import compiled
from emjax._jax.control import map_in_batches, take
from emjax._limits import NUMBERS_AN_ENTRY, check_numbers, check_restarts
from emjax._settings import Settings
from emjax.posteriors import Discrete
from emjax.posteriors._sequential import Sequential

_TYPICAL_UNITS = 256
_MOST_COORDINATES = 5000  # up to which each one's curvature is measured


@dataclass(frozen=True, eq=False)
class Initialiser(Settings):
    """A user's `init(key, data)`."""

    fn: Callable[[Array, Any], Any]


@compiled
def drawn_by(initialiser: Initialiser, data: Any, weights: Array | None, key: Array, *, count: int) -> Any:
    """`count` sets of parameters from the user's function, stacked."""
    units = Units.of(data, weights)

    def draw(index: Array) -> Any:
        own, other = jax.random.split(jax.random.fold_in(key, index))
        seen = data if weights is None else units.resample(units.length, jax.random.uniform(other))
        params = jax.tree.map(jnp.asarray, read_params(initialiser.fn(own, seen), "init's result"))
        # This runs while it is traced, so the shapes are known and nothing has been drawn.
        entries = sum(leaf.size for leaf in jax.tree.leaves(params))
        check_numbers(NUMBERS_AN_ENTRY * entries, "A fit of so many parameters", "Use a smaller model.")
        check_restarts(count, NUMBERS_AN_ENTRY * max(entries, 1))
        return params

    numbers = sum(leaf.size for leaf in jax.tree.leaves(data))
    return map_in_batches(draw, jnp.arange(count), max(1, chunk_numbers() // (16 * max(numbers, 1))))


@compiled
def drawn_around(problem: Problem, x: Array, key: Array, *, count: int) -> Array:
    """`count` points scattered about x, on the model's own scale."""
    scale = _scale(problem, x, key)
    logs = problem.coordinates._logarithmic()
    scale = jnp.where(
        jnp.isfinite(scale) & (scale > 0), jnp.where(logs, jnp.minimum(scale, 1), scale), logs / 2
    )
    noise = jax.vmap(lambda index: jax.random.normal(jax.random.fold_in(key, index), x.shape))(
        jnp.arange(count)
    )
    return x + scale * noise


def _scale(problem: Problem, x: Array, key: Array) -> Array:
    """How far one unit would pull each coordinate: its score over its curvature.

    For a mean, that is the spread of the data, whatever variance the start has. Classes are weighted
    equally, so that one that starts far from the data is measured too.
    """
    model, count = (
        problem.model,
        min(_TYPICAL_UNITS, problem.units.length * (1 if problem.units.weights is None else 8)),
    )
    keys = jax.random.split(key, count) if problem.sampled else None
    chunk = Chunk(problem.units.resample(count), jnp.ones(count), jnp.arange(count), keys)
    params = problem.coordinates.from_free
    if isinstance(model.posterior, Discrete):
        weight, support = jnp.ones(()), model.posterior._stacked()

        def joint(x: Array) -> Array:
            return jax.vmap(lambda z: jax.vmap(lambda obs: model._joint(params(x), z, obs))(chunk.obs))(
                support
            )
    elif isinstance(posterior := model.posterior, Sequential):
        weight, some = jnp.ones(()), take(chunk.obs, slice(None, None, -(-count // 4)))

        def joint(x: Array) -> Array:
            return jax.vmap(posterior._terms, (None, 0))(params(x), some)
    else:
        cloud = e_step(model, params(x), chunk)
        weight = cloud.weight

        def joint(x: Array) -> Array:
            return cloud.each(model._joint, params(x))

    def pull(index: Array) -> Array:
        axis = (jnp.arange(len(x)) == index).astype(x.dtype)
        score, curvature = jax.jvp(lambda x: jax.jvp(joint, (x,), (axis,))[1], (x,), (axis,))
        share = jnp.where(
            jnp.isfinite(score + curvature) & ((score != 0) | (curvature != 0)), jnp.abs(weight), 0
        )
        square, size = (
            jnp.sum(jnp.where(share > 0, share * term, 0)) for term in (score**2, jnp.abs(curvature))
        )
        return jnp.sqrt(square * share.sum()) / size

    if len(x) <= _MOST_COORDINATES:
        return map_in_batches(pull, jnp.arange(len(x)), 16)
    # Too many to take one by one. Scores summed with random signs give their spread, and stand in for curvature.
    values, back = jax.vjp(joint, x)
    signs = jax.random.rademacher(key, (8, *values.shape), x.dtype) * jnp.sqrt(jnp.abs(weight))
    return jax.lax.rsqrt(jnp.mean(jax.lax.map(back, signs)[0] ** 2, axis=0) / count)
