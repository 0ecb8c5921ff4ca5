"""Regression with Student's t errors: normal errors, each with its own precision u ~ Gamma(df / 2, df / 2).

Lange, Little and Taylor (1989). z holds u and log u, in which the log-joint is linear.
"""

import math
import numbers
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import digamma, gammaln

from emjax import InputError, Model
from emjax.constraints import Fixed, Interval, Positive
from emjax.models._checks import check_shapes, read_rows
from emjax.models._families.student_t import StudentT
from emjax.models._parts import bind, less_offset, unchanged
from emjax.models._starts import least_squares, random_weights
from emjax.posteriors import Expectation

#: Normal errors would draw `df` to infinity. It stops here instead, and shows as `at_boundary`.
_MOST_DF = 1000.0


def StudentTRegression(*, df: float | None = None) -> Model:
    """The data is `x` `(n, p)` and `y` `(n,)`, with an optional `offset`. The parameters are `coef`, `scale` and `df`.

    Args:
        df: The degrees of freedom. By default they are estimated, up to 1,000.
    """
    if df is not None and not (isinstance(df, numbers.Real) and 0 < df < math.inf):
        raise InputError(f"df must be a positive, finite number, or None to estimate it; got {df!r}.")
    return Model(
        _log_joint,
        Expectation(_expected_precision),
        constraints={"scale": Positive(), "df": Interval(0, _MOST_DF) if df is None else Fixed(df)},
        log_marginal=_log_marginal,
        init=bind(_start, 4.0 if df is None else float(df)),
        simulate=_simulate,
        outcome=_outcome,
        prepare=_prepare,
        relabel=unchanged,
    )


def _squared_residual(params: Any, obs: Any) -> Array:
    check_shapes(params, coef=obs["x"].shape, scale=(), df=())
    return ((less_offset(obs) - obs["x"] @ params["coef"]) / params["scale"]) ** 2


def _log_joint(params: Any, z: Any, obs: Any) -> Array:
    half = params["df"] / 2
    normal = (z["log_u"] - z["u"] * _squared_residual(params, obs) - math.log(2 * math.pi)) / 2
    gamma = half * jnp.log(half) - gammaln(half) + (half - 1) * z["log_u"] - half * z["u"]
    return normal - jnp.log(params["scale"]) + gamma


def _expected_precision(params: Any, obs: Any) -> Any:
    shape, rate = (params["df"] + 1) / 2, (params["df"] + _squared_residual(params, obs)) / 2
    return {"u": shape / rate, "log_u": digamma(shape) - jnp.log(rate)}


def _log_marginal(params: Any, obs: Any) -> Array:
    df = params["df"]
    constant = gammaln((df + 1) / 2) - gammaln(df / 2) - jnp.log(math.pi * df) / 2 - jnp.log(params["scale"])
    return constant - (df + 1) / 2 * jnp.log1p(_squared_residual(params, obs) / df)


def _start(df: float, key: Array, data: Any) -> Any:
    """Least absolute deviations, by reweighting, so that outliers do not choose the mode."""
    x, y = data["x"], less_offset(data)
    weights = random_weights(key, len(y))

    def reweight(state: Any, _: None) -> Any:
        coef = least_squares(x, y, weights / state[2])
        distance = jnp.abs(y - x @ coef)
        scale = jnp.where(jnp.median(distance) > 0, jnp.median(distance), jnp.mean(distance))
        scale = jnp.where(scale > 0, scale, 1)
        return (coef, scale, 0.3 + distance / scale), None

    (coef, scale, _), _ = jax.lax.scan(reweight, (jnp.zeros(x.shape[1]), 1.0, jnp.ones_like(y)), length=8)
    return {"coef": coef, "scale": 1.5 * scale, "df": df}


def _outcome(params: Any, z: Any, obs: Any) -> StudentT:
    """With the row's precision integrated out."""
    return StudentT(obs["x"] @ params["coef"] + obs.get("offset", 0), params["scale"], params["df"])


def _simulate(key: Array, params: Any, obs: Any) -> Any:
    return {**obs, "y": _outcome(params, None, obs).sample(key)}


def _prepare(data: Any) -> Any:
    return read_rows(data, ("x", "y"), ("offset",))
