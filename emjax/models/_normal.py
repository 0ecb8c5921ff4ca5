"""The multivariate normal with missing cells, for the models built on it.

Missing cells need a factorisation for each unit, and complete data only one for all. So the data has two
forms: a matrix that is known to be complete, and `{"y": matrix}`, in which NaN is missing.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from emjax.models._checks import finite, matrix
from emjax.validation import holds_nowhere


def read_cells(data: Any) -> Any:
    """A `prepare` for a matrix. Under a transform its values are not known, so some may be missing."""
    y = finite(matrix(data), missing=True)
    return y if holds_nowhere(y != y) else {"y": y}


def cells(data: Any) -> Any:
    """The matrix, or the row, in either form."""
    return data["y"] if isinstance(data, dict) else data


def like(obs: Any, y: Array) -> Any:
    """`y` in the form of a unit, with the same cells missing."""
    return {**obs, "y": jnp.where(jnp.isnan(obs["y"]), jnp.nan, y)} if isinstance(obs, dict) else y


def residuals(obs: Any, mean: Array) -> tuple[Array, Any]:
    """A unit less the mean, with zero where it is missing; and which cells are seen."""
    if not isinstance(obs, dict):
        return obs - mean, np.ones(len(obs), bool)
    seen = ~jnp.isnan(obs["y"])
    return jnp.where(seen, obs["y"] - mean, 0), seen


def log_density(obs: Any, mean: Array, cov: Array) -> Array:
    """The density of the seen cells. `cov` is a matrix, or the variances of independent cells."""
    residual, seen = residuals(obs, mean)
    if cov.ndim < 2:
        return -0.5 * jnp.sum(residual**2 / cov + jnp.where(seen, jnp.log(2 * math.pi * cov), 0))
    factor = _factor(cov, seen)
    white = solve_triangular(factor, residual, lower=True)
    return -0.5 * (white @ white + seen.sum() * math.log(2 * math.pi)) - jnp.log(jnp.diagonal(factor)).sum()


def completed(obs: Any, mean: Array, cov: Array) -> tuple[Array, Array]:
    """The mean and the covariance of a unit's residuals, given its seen cells."""
    residual, seen = residuals(obs, mean)
    if not isinstance(obs, dict):
        return residual, jnp.zeros_like(cov)
    factor = _factor(cov, seen)
    link = solve_triangular(factor, jnp.where(seen[:, None], cov, 0), lower=True)
    guess = solve_triangular(factor, residual, lower=True) @ link
    return jnp.where(seen, residual, guess), jnp.where(seen[:, None] | seen, 0, cov - link.T @ link)


def completion(obs: Any, mean: Array, cov: Array) -> tuple[Any, Array]:
    """An E-step for `Weighted`: one point, which holds the completed unit and its covariance."""
    residual, unknown = completed(obs, mean, cov)
    y = jnp.where(jnp.isnan(cells(obs)), mean + residual, cells(obs))
    return {"y": y[None], "cov": unknown[None]}, jnp.ones(1)


def expected_log_density(z: Any, mean: Array, cov: Array) -> Array:
    """The mean of a complete unit's log density, from the moments that `completion` gives."""
    return log_density(z["y"], mean, cov) - jnp.sum(jnp.linalg.inv(cov) * z["cov"]) / 2


def floored(cov: Array, floor: float) -> Array:
    """The likeliest covariances with no eigenvalue below the floor, given the likeliest of all."""
    if not floor:
        return cov
    values, vectors = jnp.linalg.eigh(cov)
    return cov + (vectors * jnp.maximum(floor - values, 0)[..., None, :]) @ vectors.mT


def _factor(cov: Array, seen: Any) -> Array:
    """The Cholesky factor of the seen block, with ones on the rest of the diagonal."""
    return jnp.linalg.cholesky(jnp.where(seen[:, None] & seen, cov, jnp.eye(len(cov))))
