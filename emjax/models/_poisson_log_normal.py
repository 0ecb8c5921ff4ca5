"""Correlated counts: Poisson, with normal log rates (Aitchison and Ho, 1989). z is a row's log rates."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import multivariate_normal, poisson

from emjax import InputError, Model
from emjax._composed_models import centre_of, log_normal_counts
from emjax.constraints import PositiveDefinite
from emjax.models import _counts
from emjax.models._checks import as_columns, check_shapes, counts, finite, matrix
from emjax.models._families.poisson import Poisson
from emjax.models._parts import nan_if_marked, unchanged
from emjax.models._starts import least_squares, random_weights, start_cov


def PoissonLogNormal() -> Model:
    """By variational EM, with an independent normal factor for each log rate. A fit gives `lower_bound`.

    The data is `(n, d)` counts, and NaN is missing. The parameters are the log rates' `mean` and `cov`. With the counts
    as `"y"` beside covariates `"x"`, `coef` `(p, d)` stands for `mean`. An optional `"offset"`, `(n,)` or `(n, d)`, is
    added to the log rates.
    """
    return Model(
        _log_joint,
        log_normal_counts(),
        constraints={"cov": PositiveDefinite()},
        init=_start,
        simulate=_simulate,
        outcome=_outcome,
        prepare=_prepare,
        relabel=unchanged,
        count=_count,
        check_data=_check_data,
        names=_names,
    )


def _log_joint(params: Any, z: Array, obs: Any) -> Array:
    y, d = obs["y"], len(obs["y"])
    check_shapes(params, cov=(d, d), **({"coef": (len(obs["x"]), d)} if "x" in obs else {"mean": (d,)}))
    each = poisson.logpmf(jnp.nan_to_num(y), jnp.exp(z + obs.get("offset", 0)))
    prior = multivariate_normal.logpdf(z, centre_of(params, obs), params["cov"])
    return prior + jnp.where(jnp.isnan(y), 0, each).sum() + nan_if_marked(y)


def _start(key: Array, data: Any) -> Any:
    """Least squares on the logarithms of the counts."""
    logs, weights = jnp.log(data["y"] + 0.5) - data.get("offset", 0), random_weights(key, len(data["y"]))
    x = data.get("x", jnp.ones((len(logs), 1)))
    coef = jax.vmap(lambda own: least_squares(x, jnp.nan_to_num(own), weights * ~jnp.isnan(own)), 1, 1)(logs)
    return {"cov": start_cov(logs - x @ coef, weights)} | (
        {"coef": coef} if "x" in data else {"mean": coef[0]}
    )


def _outcome(params: Any, z: Array, obs: Any) -> Poisson:
    return Poisson(z + obs.get("offset", 0))


def _simulate(key: Array, params: Any, obs: Any) -> Any:
    first, second = jax.random.split(key)
    z = jax.random.multivariate_normal(first, centre_of(params, obs), params["cov"], method="eigh")
    y = _counts.poisson(second, jnp.exp(z + obs.get("offset", 0)))
    return {**obs, "y": jnp.where(jnp.isnan(obs["y"]), jnp.nan, y)}


def _prepare(data: Any) -> Any:
    if not (isinstance(data, Mapping) and "y" in data):
        return {"y": counts(matrix(data), missing=True)}
    table = as_columns(data, ("y",), ("x", "offset"))
    rows = {name: matrix(leaf, f"data[{name!r}]") for name, leaf in table.items()}
    if "offset" in rows and rows["offset"].shape[1] not in (1, rows["y"].shape[1]):
        raise InputError(
            f"data['offset'] must be (n,), or {rows['y'].shape} as y is; got {rows['offset'].shape}."
        )
    return {
        name: counts(leaf, "data['y']", missing=True) if name == "y" else finite(leaf, f"data[{name!r}]")
        for name, leaf in rows.items()
    }


def _count(obs: Any) -> Array:
    return jnp.any(~jnp.isnan(obs["y"]))


def _check_data(data: Any) -> None:
    if (empty := np.flatnonzero(~(data["y"] > 0).any(0))).size:
        raise InputError(
            f"Column {empty[0]} has no count above zero, so its rate has no estimate. Leave it out."
        )


def _names(design: Any) -> Any:
    own = design.names["y"]
    return {"mean": own, "cov": (own, own), "coef": (design.names.get("x"), own)}
