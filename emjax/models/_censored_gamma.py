"""Gamma variables known only to lie in an interval. z holds the variable x and log x.

The incomplete gamma function has no second derivative in its shape, so the interval is integrated
instead, on the scale of log x, where the density is log-concave.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient
from jax.scipy.special import gammaln, logsumexp

from emjax import InputError, Model
from emjax.constraints import Positive
from emjax.models._checks import as_columns, check_shapes, finite, vector
from emjax.models._parts import unchanged
from emjax.models._starts import random_weights
from emjax.posteriors import Expectation
from emjax.validation import require

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(32)
_DEPTH = 36.0  # the fall in log density at which a tail is cut off


def CensoredGamma() -> Model:
    """The data is `low` and `high`: equal for an exact value, with `high` infinite if it is right-censored
    and `low` zero if it is left-censored. The parameters are `shape` and `rate`.
    """
    return Model(
        _log_joint,
        Expectation(_expected),
        constraints={"shape": Positive(), "rate": Positive()},
        log_marginal=_log_marginal,
        init=_start,
        simulate=_simulate,
        prepare=_prepare,
        relabel=unchanged,
        check_data=_check_data,
    )


def _log_joint(params: Any, z: Any, obs: Any) -> Array:
    shape, rate = params["shape"], params["rate"]
    return shape * jnp.log(rate) - gammaln(shape) + (shape - 1) * z["log_x"] - rate * z["x"]


def _rule(params: Any, obs: Any) -> tuple[Any, Array]:
    """Points in the interval, and their log masses. They thin out on each side of its likeliest value."""
    check_shapes(params, shape=(), rate=())
    shape, rate = stop_gradient((params["shape"], params["rate"]))
    exact, low, high = obs["low"] == obs["high"], obs["low"], obs["high"]
    peak = jnp.clip(shape / rate, low, high)
    curvature, slope = rate * stop_gradient(peak), jnp.abs(shape - rate * stop_gradient(peak))

    # How far log x must go, down and up, for the density to fall by _DEPTH; or to reach the limit.
    span = _DEPTH / curvature
    down = (span + jnp.sqrt(span * (span + 8))) / 2
    up = jnp.minimum(jnp.sqrt(2 * span), jnp.maximum(2, jnp.log(2 * span)))
    reach = jnp.minimum(jnp.stack([down, up]), _DEPTH / slope)
    limited, limits = jnp.stack([low > 0, high < jnp.inf]), jnp.stack([low, high])
    room = jnp.log(jnp.where(limited, limits, peak) / peak) * jnp.array([-1, 1])
    reach = jnp.where(limited & (room < reach), room, reach)

    unit = 1 / (1 + slope + jnp.sqrt(curvature))
    length = jnp.log1p(reach / unit)[:, None]
    position = length * (_NODES + 1) / 2
    log_x = (jnp.log(peak) + unit * jnp.expm1(position) * jnp.array([[-1], [1]])).ravel()
    width = (unit * jnp.exp(position) * length * _WEIGHTS / 2).ravel()
    z = {"x": jnp.where(exact, low, jnp.exp(log_x)), "log_x": log_x}
    log_width = jnp.where(width > 0, jnp.log(jnp.where(width > 0, width, 1)) + log_x, -jnp.inf)
    return z, _log_joint(params, z, obs) + jnp.where(exact, -np.log(len(width)), log_width)


def _expected(params: Any, obs: Any) -> Any:
    z, log_mass = _rule(params, obs)
    return {name: jax.nn.softmax(log_mass) @ values for name, values in z.items()}


def _log_marginal(params: Any, obs: Any) -> Array:
    return logsumexp(_rule(params, obs)[1])


def _start(key: Array, data: Any) -> Any:
    """The shape from a typical value in each interval, and the rate as the exponential would have it."""
    weights, ended = random_weights(key, len(data["low"])), data["high"] < jnp.inf
    x = jnp.where(ended, (data["low"] + data["high"]) / 2, data["low"])
    mean = weights @ x
    shape = 1 / jnp.maximum(weights @ (x / mean - 1) ** 2, jnp.finfo(x.dtype).eps ** 0.5)
    events = jnp.maximum(weights @ ended, 1 / len(x))
    return {"shape": shape, "rate": shape / mean * events ** (1 / jnp.maximum(shape, 1))}


def _simulate(key: Array, params: Any, obs: Any) -> Any:
    """A new value, which is exact unless it falls in the interval to which this unit was censored."""
    x = jnp.maximum(jax.random.gamma(key, params["shape"]) / params["rate"], jnp.finfo(float).tiny)
    hidden = (obs["low"] < x) & (x <= obs["high"])
    return {"low": jnp.where(hidden, obs["low"], x), "high": jnp.where(hidden, obs["high"], x)}


def _prepare(data: Any) -> Any:
    data = as_columns(data, ("low", "high"))
    low, high = (
        finite(vector(data["low"], "data['low']"), "data['low']"),
        vector(data["high"], "data['high']"),
    )
    low = require(low, low >= 0, "data['low']", "a gamma variable cannot be negative")
    low = require(low, high == high, "data['low']", "its high is NaN. For a right-censored value, use inf")
    low = require(low, low <= high, "data['low']", "it is above that row's high")
    low = require(low, high > 0, "data['low']", "its high is zero too, and a gamma variable is positive")
    return {"low": low, "high": high}


def _check_data(data: Any) -> None:
    if data["low"].max() <= data["high"].min():
        raise InputError(
            f"The value {data['high'].min():.10g} lies in every row's interval, so the likelihood has no maximum."
        )
