"""What mixed models share. A unit is a group of rows, and z is its random effects, which are N(0, cov)."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import multivariate_normal

from emjax import InputError
from emjax.models._checks import as_columns, check_shapes, codes, finite
from emjax.models._families.base import Family
from emjax.models._starts import least_squares, random_weights, whitening

_MATRICES = ("x", "z", "zero")


def read_groups(data: Any, *optional: str) -> dict[str, Any]:
    """`x`, `z`, `y`, `mask` and these optional keys, all finite, with zeros in the padding."""
    data = as_columns(data, ("x", "z", "y"), ("mask", *optional))
    shape = data["y"].shape
    if len(shape) != 2:
        raise InputError(f"data['y'] must be (groups, rows); got {shape}. Gather the rows with emjax.group.")
    mask = data.pop("mask", np.ones(shape))
    data = {
        name: leaf[..., 0] if name not in _MATRICES and name != "y" and leaf.shape[2:] == (1,) else leaf
        for name, leaf in data.items()
    }
    for name, leaf in (*data.items(), ("mask", mask)):
        if leaf.shape[:2] != shape or leaf.ndim > (3 if name in _MATRICES else 2):
            raise InputError(f"data[{name!r}] has the shape {leaf.shape}, which does not suit y's, {shape}.")
    mask = codes(mask, 2, "data['mask']", kind="truth value")
    groups = {"mask": mask != 0}
    for name, leaf in data.items():
        leaf = leaf.reshape(*shape, -1) if name in _MATRICES else leaf
        xp = np if isinstance(leaf, np.ndarray) and isinstance(mask, np.ndarray) else jnp
        groups[name] = finite(xp.where(mask.T != 0, leaf.T * mask.T, 0).T, f"data[{name!r}]")
    return groups


def names(family: Family, design: Any) -> Any:
    return {"coef": design.names["x"], "cov": (design.names["z"],) * 2, **family.names(design)}


def effects_shape(params: Any) -> tuple[int, ...]:
    return params["cov"].shape[-1:]


def predictor(params: Any, b: Array, obs: Any, less: Any = 0) -> Array:
    """Each row's linear predictor. A large `less` cancels against the fixed part before b is added."""
    return (obs["x"] @ params["coef"] - less) + obs["z"] @ b


def log_effects(params: Any, b: Array, obs: Any) -> Array:
    q = obs["z"].shape[1]
    check_shapes(params, coef=obs["x"].shape[1:], cov=(q, q))
    return jnp.asarray(multivariate_normal.logpdf(b, jnp.zeros(q), params["cov"]))


def draw_effects(key: Array, params: Any) -> Array:
    # A covariance on its boundary has no Cholesky factor, so it is nudged inside.
    cov = params["cov"]
    cov += jnp.diag(100 * jnp.finfo(float).eps * jnp.diagonal(cov) + jnp.finfo(float).tiny)
    return jax.random.multivariate_normal(key, jnp.zeros(len(cov)), cov)


def count_rows(obs: Any) -> Array:
    return jnp.sum(obs["mask"])


def linear_start(key: Array, data: Any, y: Array, precision: Any) -> tuple[Array, Array, Array]:
    """`coef` by least squares; then `cov` and the noise, which share the variance of its residuals."""
    x, z, mask = data["x"], data["z"], data["mask"]
    groups, rows = random_weights(key, len(y)), mask * precision
    coef = least_squares(x.reshape(y.size, -1), y.ravel(), (groups[:, None] * rows).ravel())
    residual = jnp.where(mask, y - x @ coef, 0)
    weights = groups[:, None] * rows / (groups @ rows.sum(1))
    variance = jnp.sum(weights * residual**2)
    variance = jnp.where(variance > 0, variance, 1)
    return coef, even_cov(z.reshape(y.size, -1), weights.ravel()) * variance / 2, variance / 2


def even_cov(z: Array, weights: Array) -> Array:
    """Effects that give the rows a variance of one, in equal shares along directions in which z is uncorrelated."""
    basis, spanned = whitening(z, weights)
    # A direction that z lacks gets about as much as it would have if z's columns were uncorrelated.
    sizes = (weights @ z**2 + ~z.any(0)) @ basis**2
    cov = (basis / jnp.where(spanned, 1, sizes)) @ basis.T / len(basis)
    return (cov + cov.T) / 2
