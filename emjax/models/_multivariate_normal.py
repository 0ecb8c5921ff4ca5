"""The multivariate normal with cells missing at random. z holds a unit's mean and covariance given its cells."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from emjax import Model
from emjax.constraints import PositiveDefinite
from emjax.models import _normal as normal
from emjax.models._checks import check_shapes, check_varying
from emjax.models._parts import by_columns, unchanged
from emjax.models._starts import random_weights, standardised, start_cov
from emjax.posteriors import Weighted


def MultivariateNormal() -> Model:
    """The data is `(n, d)`, and NaN is missing. The parameters are `mean` and `cov`.

    `emjax.expect` imputes: it gives the completed rows as `"y"`, and their covariances as `"cov"`.
    """
    return Model(
        _log_joint,
        Weighted(_completion),
        constraints={"cov": PositiveDefinite()},
        log_marginal=_log_marginal,
        statistics=_statistics,
        m_step=_m_step,
        init=_start,
        simulate=_simulate,
        prepare=normal.read_cells,
        relabel=unchanged,
        check_data=_check_data,
        names=by_columns(mean="y", cov="yy"),
    )


def _log_joint(params: Any, z: Any, obs: Any) -> Array:
    return normal.expected_log_density(z, params["mean"], params["cov"])


def _completion(params: Any, obs: Any) -> Any:
    d = len(normal.cells(obs))
    check_shapes(params, mean=(d,), cov=(d, d))
    return normal.completion(obs, params["mean"], params["cov"])


def _log_marginal(params: Any, obs: Any) -> Array:
    return normal.log_density(obs, params["mean"], params["cov"])


def _statistics(params: Any, z: Any, obs: Any) -> Any:
    residual = z["y"] - params["mean"]
    return 1.0, residual, jnp.outer(residual, residual) + z["cov"]


def _m_step(params: Any, totals: Any) -> Any:
    size, first, second = totals
    shift = first / size
    return {"mean": params["mean"] + shift, "cov": second / size - jnp.outer(shift, shift)}


def _start(key: Array, data: Any) -> Any:
    y = normal.cells(data)
    weights, (scores, centre, scale) = random_weights(key, len(y)), standardised(y)
    mean = centre + scale * (weights @ scores)
    return {"mean": mean, "cov": start_cov(y - mean, weights)}


def _simulate(key: Array, params: Any, obs: Any) -> Any:
    return normal.like(obs, jax.random.multivariate_normal(key, params["mean"], params["cov"]))


def _check_data(data: Any) -> None:
    check_varying(normal.cells(data))
