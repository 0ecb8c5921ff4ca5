"""Regression of a vector with any covariance, and cells missing at random: y ~ N(x coef, cov).

The first example of Meng and Rubin (1993). z holds y's mean and covariance given its seen cells.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax import InputError, Model
from emjax.constraints import PositiveDefinite
from emjax.models import _normal as normal
from emjax.models._checks import as_columns, check_observed, check_shapes, finite, matrix
from emjax.models._families.normal import Normal
from emjax.models._parts import less_offset, unchanged
from emjax.models._starts import least_squares, random_weights, start_cov
from emjax.posteriors import Weighted


def MultivariateRegression() -> Model:
    """The data is `x` `(n, d, p)`, and `y` `(n, d)` with NaN missing. The parameters are `coef` and `cov`.

    An optional `offset`, `(n, d)` or `(n,)`, is added to the mean.
    `emjax.expect` imputes: it gives the completed responses as `"y"`, and their covariances as `"cov"`.
    """
    return Model(
        _log_joint,
        Weighted(_completion),
        constraints={"cov": PositiveDefinite()},
        log_marginal=_log_marginal,
        init=_start,
        simulate=_simulate,
        outcome=_outcome,
        prepare=_prepare,
        relabel=unchanged,
        count=_count,
        check_data=_check_data,
    )


def _mean(params: Any, obs: Any) -> Array:
    d, p = obs["x"].shape
    check_shapes(params, coef=(p,), cov=(d, d))
    return obs["x"] @ params["coef"] + obs.get("offset", 0)


def _log_joint(params: Any, z: Any, obs: Any) -> Array:
    return normal.expected_log_density(z, _mean(params, obs), params["cov"])


def _completion(params: Any, obs: Any) -> Any:
    return normal.completion(obs, _mean(params, obs), params["cov"])


def _log_marginal(params: Any, obs: Any) -> Array:
    return normal.log_density(obs, _mean(params, obs), params["cov"])


def _start(key: Array, data: Any) -> Any:
    x, y = data["x"], less_offset(data)
    weights, seen = random_weights(key, len(y)), ~jnp.isnan(y)

    def refit(_: Array, params: Any) -> Any:
        # Each response counts in inverse proportion to its variance, so that its units do not matter.
        cell_weights = weights[:, None] * seen / jnp.diagonal(params["cov"])
        coef = least_squares(x.reshape(y.size, -1), jnp.where(seen, y, 0).ravel(), cell_weights.ravel())
        return {"coef": coef, "cov": start_cov(y - x @ coef, weights)}

    flat = {"coef": jnp.zeros(x.shape[2]), "cov": start_cov(y - jnp.nanmean(y, 0), weights)}
    return jax.lax.fori_loop(0, 2, refit, flat)


def _outcome(params: Any, z: Any, obs: Any) -> Normal:
    return Normal(_mean(params, obs), jnp.sqrt(jnp.diagonal(params["cov"])))


def _simulate(key: Array, params: Any, obs: Any) -> Any:
    return normal.like(obs, jax.random.multivariate_normal(key, _mean(params, obs), params["cov"]))


def _prepare(data: Any) -> Any:
    data = as_columns(data, ("x", "y"), ("offset",))
    x, y = data["x"], matrix(data["y"], "data['y']")
    if x.ndim != 3 or x.shape[:2] != y.shape:
        raise InputError(
            f"data['x'] must be (n, d, p), a design for each of the responses {y.shape}; got {x.shape}. To give "
            "each response its own coefficients on a common design, use np.kron(np.eye(d), x[:, None])."
        )
    xp = np if isinstance(x, np.ndarray) and isinstance(y, np.ndarray) else jnp
    x = xp.where((x != x) & (y != y).all(1)[:, None, None], 0, x)  # in a blank row, no response needs it
    rows = {"x": finite(x, "data['x']"), "y": finite(y, "data['y']", missing=True)}
    if "offset" not in data:
        return rows
    offset = matrix(data["offset"], "data['offset']")
    if offset.shape[1] not in (1, y.shape[1]):
        raise InputError(f"data['offset'] must be (n,), or {y.shape} as y is; got {offset.shape}.")
    return rows | {"offset": finite(offset, "data['offset']")}


def _count(obs: Any) -> Array:
    return jnp.any(~jnp.isnan(obs["y"]))


def _check_data(data: Any) -> None:
    check_observed(data["y"])
