"""The two-parameter logistic model: the logit of a 1 is intercept + slope z, for a standard normal ability z."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import norm

from emjax import Model
from emjax.models._checks import check_shapes, check_varying, codes, matrix
from emjax.models._parts import bind, by_columns, nan_if_marked
from emjax.models._starts import random_weights, standardised
from emjax.posteriors import Quadrature


def ItemResponse(*, nodes: int | None = None) -> Model:
    """The data is `(n, items)` of 0 and 1, and NaN is missing. The parameters are `intercept` and `slope`.

    The sign of the ability is the one that makes the slopes sum to more than zero.

    Args:
        nodes: As for `Quadrature`. An item with a very steep slope needs more than the default.
    """
    return Model(
        _log_joint,
        Quadrature(nodes=nodes),
        init=_start,
        simulate=_simulate,
        prepare=_prepare,
        relabel=_relabel,
        check_data=_check_data,
        names=by_columns(intercept="y", slope="y"),
        adapt=_adapt,
    )


def _adapt(model: Model, data: Any, params: Any) -> Model:
    """A design's items may be coded 1 and 2."""
    first = tuple(int(own == (1, 2)) for own in getattr(data, "ranges", ()))
    shifted = any(first) and not data.is_drawn and model.prepare is _prepare
    return model.replace(prepare=bind(_from_zero, first)) if shifted else model


def _from_zero(first: tuple[int, ...], data: Any) -> Any:
    return _prepare(matrix(data) - np.array(first))


def _log_joint(params: Any, z: Array, y: Array) -> Array:
    check_shapes(params, intercept=y.shape, slope=y.shape)
    logit = params["intercept"] + params["slope"] * z
    answers = (y == 1) * logit - jnp.where(jnp.isnan(y), 0, jax.nn.softplus(logit))
    return answers.sum() + norm.logpdf(z) + nan_if_marked(y)


def _start(key: Array, y: Array) -> Any:
    """The slopes take their signs, and roughly their sizes, from the first principal component."""
    scores, share, _ = standardised(y)
    values, vectors = jnp.linalg.eigh((scores.T * random_weights(key, len(y))) @ scores)
    loading = jnp.clip(vectors[:, -1] * jnp.sqrt(jnp.maximum(values[-1] - 0.8, 0.1)), -0.7, 0.7)
    slope, share = 2.2 * loading / jnp.sqrt(1 - loading**2), (share * len(y) + 0.5) / (len(y) + 1)
    intercept = jnp.log(share / (1 - share)) * jnp.sqrt(1 + 0.35 * slope**2)
    return _relabel({"intercept": intercept, "slope": slope})


def _simulate(key: Array, params: Any, y: Array) -> Array:
    first, second = jax.random.split(key)
    chance = jax.nn.sigmoid(params["intercept"] + params["slope"] * jax.random.normal(first))
    return jnp.where(jnp.isnan(y), y, jax.random.bernoulli(second, chance))


def _prepare(data: Any) -> Any:
    return codes(matrix(data), 2, kind="answer", missing=True)


def _relabel(params: Any) -> Any:
    return {**params, "slope": params["slope"] * jnp.where(params["slope"].sum() < 0, -1, 1)}


def _check_data(y: Any) -> None:
    check_varying(y, "its intercept would be infinite. Drop it, or add a prior")
