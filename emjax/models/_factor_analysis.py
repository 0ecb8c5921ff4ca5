"""Factor analysis: y = mean + loading z + e, with standard normal factors z and independent errors e."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import norm

from emjax import InputError, Model
from emjax.constraints import Bijection, Positive
from emjax.models._checks import check_shapes, check_varying, finite, matrix
from emjax.models._parts import bind, by_columns
from emjax.models._starts import standardised
from emjax.posteriors import Gaussian
from emjax.validation import whole_number


def FactorAnalysis(k: int) -> Model:
    """`k` factors. The data is `(n, d)`. The parameters are `mean`, `loading` `(d, k)` and the variances `noise`.

    `loading` is lower triangular with a positive diagonal, which fixes the rotation.
    """
    k = whole_number("k", k, 1)
    return Model(
        _log_joint,
        Gaussian((k,)),
        constraints={"loading": Bijection(bind(_from_triangle, k), _triangle), "noise": Positive()},
        init=bind(_start, k),
        simulate=_simulate,
        prepare=bind(_prepare, k),
        relabel=_relabel,
        check_data=check_varying,
        names=by_columns(loading="y-", mean="y", noise="y"),
    )


def _triangle(loading: Array) -> Array:
    return loading[np.tril_indices(len(loading), 0, loading.shape[1])]


def _from_triangle(k: int, free: Array) -> Array:
    # The likelihood is even in each column, so a fit can pass through a zero on the diagonal. A log could not.
    d = (len(free) + math.comb(k, 2)) // k
    return _signed(jnp.zeros((d, k)).at[np.tril_indices(d, 0, k)].set(free))


def _signed(loading: Array) -> Array:
    return loading * jnp.where(jnp.diagonal(loading) < 0, -1, 1) + 0.0


def _log_joint(params: Any, z: Array, y: Array) -> Array:
    check_shapes(params, mean=y.shape, loading=(len(y), len(z)), noise=y.shape)
    errors = norm.logpdf(y - params["mean"], params["loading"] @ z, jnp.sqrt(params["noise"]))
    return errors.sum() + norm.logpdf(z).sum()


def _start(k: int, key: Array, y: Array) -> Any:
    """From random noise, some rounds of the best loadings for the noise, and the noise that they leave."""
    scores, mean, scale = standardised(y)
    correlation = scores.T @ scores / len(y)

    def improve(noise: Array, _: None) -> tuple[Array, Array]:
        root = jnp.sqrt(noise)
        values, vectors = jnp.linalg.eigh(correlation / root / root[:, None])
        loading = root[:, None] * vectors[:, -k:] * jnp.sqrt(jnp.maximum(values[-k:] - 1, 0.01))
        return jnp.maximum(1 - jnp.sum(loading**2, 1), 0.01), loading

    noise, loadings = jax.lax.scan(
        improve, jax.random.uniform(key, mean.shape, minval=0.2, maxval=0.8), length=12
    )
    loading = scale[:, None] * jnp.linalg.qr(loadings[-1].T, mode="r").T
    return _relabel({"mean": mean, "loading": loading, "noise": noise * scale**2})


def _simulate(key: Array, params: Any, y: Array) -> Array:
    z, errors = jnp.split(
        jax.random.normal(key, (sum(params["loading"].shape),)), params["loading"].shape[1:]
    )
    return params["mean"] + params["loading"] @ z + jnp.sqrt(params["noise"]) * errors


def _prepare(k: int, data: Any) -> Any:
    y = matrix(data)
    if y.shape[1] <= k:
        raise InputError(f"{k} factors need more than {k} columns; the data has the shape {y.shape}.")
    return finite(y)


def _relabel(params: Any) -> Any:
    return {**params, "loading": _signed(params["loading"])}
