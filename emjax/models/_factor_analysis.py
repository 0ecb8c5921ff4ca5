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
from emjax.models._families.normal import Normal
from emjax.models._parts import bind, by_columns
from emjax.models._starts import standardised
from emjax.posteriors import Gaussian
from emjax.validation import whole_number

#: The runs of a start. With more columns than the second number they are costly, and one column is seldom a factor.
_RUNS, _MOST_COLUMNS = 6, 64
#: The least share of a column's variance that starts as noise.
_LEAST_NOISE = 0.01


def FactorAnalysis(k: int) -> Model:
    """`k` factors. The data is `(n, d)`. The parameters are `mean`, `loading` `(d, k)` and the variances `noise`.

    `loading` is lower triangular with a positive diagonal, which fixes the rotation.
    """
    k = whole_number("k", k, 1)
    return Model(
        _log_joint,
        Gaussian((k,)),
        constraints={"loading": lower_triangular(k), "noise": Positive()},
        init=bind(_start, k),
        simulate=_simulate,
        outcome=_outcome,
        prepare=bind(_prepare, k),
        relabel=_relabel,
        check_data=check_varying,
        names=by_columns(loading="y-", mean="y", noise="y"),
    )


def lower_triangular(k: int) -> Bijection:
    """The constraint on the loadings of `k` factors that fixes their rotation and their signs."""
    return Bijection(bind(_from_triangle, k), _triangle)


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
    """Rounds of the best loadings for the noise, and the noise that they leave: the likeliest of several such runs.

    One begins with what the other columns do not explain of each, and one with equal noise, as principal components
    have. The rest begin at random, where a small draw can make a column of noise look like a factor.
    """
    (scores, mean, scale), d = standardised(y), y.shape[1]
    correlation = scores.T @ scores / len(y)

    def improve(_: Array, state: Any) -> Any:
        root = jnp.sqrt(state[0])
        values, vectors = jnp.linalg.eigh(correlation / root[..., None] / root[:, None])
        top = jnp.maximum(values[:, -k:], 1.01)
        loading = root[..., None] * vectors[..., -k:] * jnp.sqrt(top - 1)[:, None]
        misfit = (
            jnp.log(state[0]).sum(1) + values[:, :-k].sum(1) + jnp.sum(jnp.log(top) + values[:, -k:] / top, 1)
        )
        return jnp.maximum(1 - jnp.sum(loading**2, 2), _LEAST_NOISE), loading, misfit

    runs = _RUNS if d <= _MOST_COLUMNS else 1
    values, vectors = jnp.linalg.eigh(correlation)
    unexplained = 1 / (vectors**2 @ (1 / (jnp.abs(values) + _LEAST_NOISE)))
    draws = jax.random.uniform(key, (runs, d), minval=0.2, maxval=0.8)
    run = np.arange(runs)[:, None]
    first = jnp.where(run > 1, draws, jnp.where(run == 0, unexplained, 0.5) * (0.8 + 0.2 * draws))
    noise, loading, misfit = jax.lax.fori_loop(
        0, 12, improve, (first, jnp.zeros((runs, d, k)), jnp.zeros(runs))
    )
    best = jnp.argmin(misfit)
    loading = scale[:, None] * jnp.linalg.qr(loading[best].T, mode="r").T
    return _relabel(
        {"mean": mean, "loading": loading, "noise": noise[best] * (0.95 + 0.1 * draws[0]) * scale**2}
    )


def _outcome(params: Any, z: Array, y: Array) -> Normal:
    return Normal(params["mean"] + params["loading"] @ z, jnp.sqrt(params["noise"]))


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
