"""A chunk's weighted points, arranged so that a point of weight zero reaches no derivative.

`where` would hide such a point's `-inf` but not its NaN gradient, so it is swapped for a harmless point
before `log_joint` runs.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from emjax._evaluators.parts import Chunk
from emjax._evaluators.units import weighted_sum
from emjax._jax.control import along_rows, take, vmap
from emjax._jax.derivatives import change_in
from emjax._model import Model
from emjax.posteriors import Discrete
from emjax.posteriors._base import totals_by_class
from emjax.posteriors._markov import Markov
from emjax.posteriors._sampler import MonteCarlo


class Cloud(NamedTuple):
    """`each(fn, params)` is `fn(params, z, obs)` at every point, on axes (points, units) like `weight`."""

    each: Callable[[Callable[[Any, Any, Any], Any], Any], Any]
    weight: Array
    log_likelihood: Array  # a unit; NaN if unknown


def e_step(model: Model, params: Any, chunk: Chunk, *, through: bool = False) -> Cloud:
    """The posterior of each unit. With `through`, the weights have the right derivatives."""
    if isinstance(model.posterior, MonteCarlo) and chunk.draws is not None:
        points = jax.vmap(model.posterior._equally_weighted)(chunk.draws)
    elif not model.posterior._independent:
        points = vmap(lambda obs: model._points(params, obs, None), chunk.obs)
    else:
        points = jax.vmap(model._points, (None, 0, 0))(params, chunk.obs, chunk.keys)
    weight, log_likelihood = points.weight.T, points.log_likelihood
    if isinstance(model.posterior, Discrete):
        each = _by_class(model.posterior._stacked(), chunk.obs, weight)
    else:
        each = _by_unit(points.z, chunk.obs, points.weight)

    if through and points.log_measure is not None:
        logits = each(model._joint, params) + points.log_measure.T
        change = change_in(logits) + jnp.where(jnp.isfinite(logits), 0, jnp.nan)
        if isinstance(model.posterior, MonteCarlo):
            change *= len(weight) / (len(weight) - 1)  # makes the variance over draws unbiased
        weight = weight * jnp.exp(change)
        total = weight.sum(0)
        weight /= total
        if log_likelihood is not None:
            log_likelihood += jnp.where(jnp.isfinite(log_likelihood), jnp.log(total), 0)

    if model.log_marginal is not None:
        log_likelihood = jax.vmap(model._marginal, (None, 0))(params, chunk.obs)
    return Cloud(
        each, weight, jnp.full(len(chunk.row), jnp.nan) if log_likelihood is None else log_likelihood
    )


def q_value(model: Model, cloud: Cloud, chunk: Chunk, params: Any) -> Array:
    """The chunk's part of Q, without the prior."""
    return weighted_sum(cloud.weight * chunk.weight, cloud.each(model._joint, params))


def user_totals(model: Model, cloud: Cloud | None, weight: Array, chunk: Chunk, params: Any) -> Any:
    """The sums of the model's own `statistics`, with these weights on axes (points, units)."""
    statistics = model.statistics
    assert statistics is not None
    if isinstance(model.posterior, Markov):
        statistics = functools.partial(model.posterior._totals, statistics)
    if not isinstance(model.posterior, Discrete):
        assert cloud is not None
        return jax.tree.map(lambda s: jnp.tensordot(weight, s * 1.0, 2), cloud.each(statistics, params))
    return totals_by_class(statistics, params, model.posterior._stacked(), chunk.obs, weight)


def _by_unit(z: Any, obs: Any, weight: Array) -> Any:
    """Swap each point of weight zero for its unit's heaviest."""
    if weight.shape[1] > 1:
        heaviest = jax.vmap(take)(z, jnp.argmax(weight, axis=1))
        z = jax.tree.map(
            lambda own, top: jnp.where(along_rows(weight == 0, own), top[:, None], own), z, heaviest
        )
    return lambda fn, params: jax.vmap(jax.vmap(lambda z, obs: fn(params, z, obs)), (1, None))(z, obs)


def _by_class(support: Any, obs: Any, weight: Array) -> Any:
    """Swap the unit, not the class, so that work on a class's parameters is done once and not once a unit."""
    classes, weight = jnp.arange(len(weight)), jnp.where(weight > 0, weight, 0)  # NaN at an impossible unit
    classes = jnp.where(jnp.any(weight != 0, axis=1), classes, jnp.argmax(weight.max(axis=1)))
    z, spare = take(support, classes), take(obs, jnp.argmax(weight, axis=1)[classes])
    obs = jax.tree.map(
        lambda own, top: jnp.where(along_rows(weight == 0, own[None]), top[:, None], own), obs, spare
    )
    return lambda fn, params: jax.vmap(jax.vmap(lambda z, obs: fn(params, z, obs), (None, 0)))(z, obs)
