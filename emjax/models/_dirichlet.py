"""Dirichlet proportions, as independent gamma variables whose total is missing (Lange, 1995).

z holds the logs of those variables. The total is independent of the proportions, so the E-step is one line.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import digamma, gammaln

from emjax import InputError, Model
from emjax.constraints import Positive
from emjax.models._checks import check_shapes, finite, matrix
from emjax.models._parts import by_columns, unchanged
from emjax.models._starts import random_weights
from emjax.posteriors import Expectation
from emjax.validation import require


def Dirichlet() -> Model:
    """The data is `(n, k)` positive proportions that sum to one, within rounding. The parameter is `alpha`."""
    return Model(
        _log_joint,
        Expectation(_expected_logs),
        constraints={"alpha": Positive()},
        log_marginal=_log_marginal,
        init=_start,
        simulate=_simulate,
        prepare=_prepare,
        relabel=unchanged,
        check_data=_check_data,
        names=by_columns(alpha="y"),
    )


def _log_joint(params: Any, z: Array, y: Array) -> Array:
    return jnp.sum((params["alpha"] - 1) * z - gammaln(params["alpha"]))


def _expected_logs(params: Any, y: Array) -> Array:
    check_shapes(params, alpha=y.shape)
    return jnp.log(y) + digamma(params["alpha"].sum())


def _log_marginal(params: Any, y: Array) -> Array:
    return _log_joint(params, jnp.log(y), y) + gammaln(params["alpha"].sum())


def _start(key: Array, y: Array) -> Any:
    weights = random_weights(key, len(y))
    mean = weights @ y
    # The logs of the arithmetic and the geometric means differ by about (k - 1) / (2 × the sum of alpha).
    gap = mean @ (jnp.log(mean) - weights @ jnp.log(y))
    return {"alpha": mean * (len(mean) - 1) / (2 * jnp.maximum(gap, jnp.finfo(y.dtype).eps))}


def _simulate(key: Array, params: Any, y: Array) -> Array:
    return jnp.maximum(jax.random.dirichlet(key, params["alpha"]), jnp.finfo(float).tiny)


def _prepare(data: Any) -> Any:
    y = finite(matrix(data))
    if y.shape[1] < 2:
        raise InputError(
            "The data needs two or more proportions a row. For a single one, p, pass p and 1 - p."
        )
    y = require(y, y > 0, "data", "a proportion must be above zero")
    total = y.sum(1)
    near = abs(total - 1) <= 5e-4 * (y.shape[1] + 1)  # as if each were rounded to three places
    total = require(total, near, "The sum of data", "proportions must sum to one")
    return y / total[:, None]


def _check_data(y: Any) -> None:
    if (y == y[0]).all():
        raise InputError("Every row of the data is the same, so the likelihood is unbounded.")
