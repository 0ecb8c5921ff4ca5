"""Quantile residuals: each outcome's place in its own distribution, as a standard normal (Dunn and Smyth, 1996).

They take one draw of z from its posterior. Under the true model, that draw and the data have the same distribution as
the true z and the data. So the residuals are independent and normal, where a posterior mean would have shrunk them.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._arrays.control import along_rows, take
from emjax._arrays.precision import epsilon
from emjax._predictions.outcome import Asked, chance_up_to
from emjax._predictions.part import Part
from emjax._predictions.rows import Rows
from emjax._predictions.setting import Setting
from emjax._runtime.compiled import compiled


def quantile_residuals(setting: Setting, rows: Rows, key: Array, draw: Callable[[Array], Any]) -> np.ndarray:
    """`draw(key)` is one z for the data, on axes (1, units, ...). A unit that is one outcome of a class needs none."""
    from scipy.special import ndtri  # slow to import

    keys, params, y = jax.random.split(key, 3), setting.params, np.asarray(setting.asked.observed(rows.obs))
    alone = setting.problem.model.posterior.enumerated and y.size == setting.problem.units.length
    if alone or not setting.reads_z():
        ((_, part),) = setting.parts(rows, "average", keys[0])
        z, weight = _points(part, params)
    else:
        z = take(setting.drawn_for(rows, take(jax.device_get(draw(keys[0])), 0)), (slice(None), None))
        weight = np.ones((len(y), 1))
    below, up_to = jax.device_get(_chances(setting.asked, params, z, weight, rows.obs, keys[1]))
    chance = below + np.asarray(jax.random.uniform(keys[2], y.shape)) * (up_to - below)
    return np.where(np.isnan(y), np.nan, ndtri(np.clip(chance, epsilon(), 1 - epsilon())))


@compiled
def _points(part: Part, params: Any) -> Any:
    return take(part.source(params), part.entry)


@compiled
def _chances(asked: Asked, params: Any, z: Any, weight: Array, obs: Any, key: Array) -> tuple[Array, Array]:
    """Of an outcome below the one seen, and of one up to it."""

    def is_whole(distribution: Any, y: Array) -> Any:
        if hasattr(distribution, "is_discrete"):
            return distribution.is_discrete
        return ~((distribution.sample(key) % 1 > 0) | (y % 1 > 0))

    def chances(distribution: Any, y: Array) -> tuple[Array, Array]:
        y = jnp.nan_to_num(y * 1.0)
        # Even a real outcome may have a step, as at a structural zero.
        step = jnp.where(counts, 1, 8 * epsilon() * jnp.abs(y) + jnp.finfo(y.dtype).tiny ** 0.5)
        below, lowest = (
            chance_up_to(distribution, y - step),
            getattr(getattr(distribution, "support", None), "lower_bound", -np.inf),
        )
        return jnp.where(y <= lowest, 0, below), chance_up_to(distribution, y)

    def unit(z: Any, weight: Array, obs: Any) -> Any:
        each = jax.vmap(lambda z: asked.of_outcome(chances, params, z, obs))(z)
        return [jnp.sum(along_rows(weight, own) * own, 0) for own in each]

    counts = jax.vmap(lambda z, obs: asked.of_outcome(is_whole, params, take(z, 0), obs))(z, obs).all()
    return jax.vmap(unit)(z, weight, obs)
