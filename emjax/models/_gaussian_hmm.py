"""A hidden Markov model with multivariate normal emissions."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from emjax import Model
from emjax.constraints import PositiveDefinite
from emjax.models import _gaussian_mixture as mixture
from emjax.models import _normal as normal
from emjax.models._chain import chain_m_step, chain_start, draw_path, hidden_markov, reordered_states
from emjax.models._checks import check_shapes, finite
from emjax.models._families.normal import Normal
from emjax.models._parts import bind, by_columns
from emjax.models._series import observed, read_series, some_steps, with_gaps
from emjax.validation import holds_nowhere, whole_number


def GaussianHMM(k: int, *, floor: float = 0) -> Model:
    """`k` states, ordered by their first mean.

    The data is one 1-D series, a list of series, each `(time,)` or `(time, d)`, or `y` and `mask`. NaN is
    missing. The parameters are `initial`, `transition`, `mean` `(k, d)` and `cov` `(k, d, d)`.

    Args:
        floor: The least variance, in any direction. It keeps the likelihood bounded.
    """
    k, floor = whole_number("k", k, 1), mixture.read_floor(floor)
    return hidden_markov(
        k,
        bind(_log_emission, k),
        {"cov": PositiveDefinite(floor=floor)},
        statistics=_statistics,
        m_step=bind(_m_step, floor),
        init=bind(_start, k, floor),
        simulate=_simulate,
        outcome=_outcome,
        moments=_moments,
        prepare=_prepare,
        relabel=_relabel,
        check_data=bind(_check_data, floor),
        names=by_columns(mean="-y", cov="-yy"),
    )


def _cells(row: Any) -> Any:
    return {"y": row["y"]} if "partial" in row else row["y"]


def _log_emission(k: int, params: Any, row: Any) -> Array:
    d = len(row["y"])
    check_shapes(params, mean=(k, d), cov=(k, d, d))
    return jax.vmap(normal.log_density, (None, 0, 0))(_cells(row), params["mean"], params["cov"])


def _statistics(params: Any, state: Array, row: Any) -> Any:
    return mixture.statistics("full", params, state, _cells(row))


def _m_step(floor: float, params: Any, totals: Any) -> Any:
    new = mixture.m_step("full", floor, params, totals["emission"])
    return {**chain_m_step(params, totals), "mean": new["mean"], "cov": new["cov"]}


def _start(k: int, floor: float, key: Array, data: Any) -> Any:
    first, second = jax.random.split(key)
    clusters = mixture.start(k, "full", floor, first, some_steps(data))
    return {**chain_start(second, clusters.pop("weight")), **clusters}


def _moments(params: Any, row: Any) -> Any:
    return params["mean"], params["cov"]


def _outcome(params: Any, state: Array, row: Any) -> Normal:
    return Normal(params["mean"][state], jnp.sqrt(jnp.diagonal(params["cov"][state])))


def _simulate(key: Array, params: Any, obs: Any) -> Any:
    first, second = jax.random.split(key)
    path, noise = draw_path(first, params, len(obs["y"])), jax.random.normal(second, obs["y"].shape)
    spread = jnp.einsum("tij,tj->ti", jnp.linalg.cholesky(params["cov"])[path], noise)
    return with_gaps(obs, params["mean"][path] + spread)


def _prepare(data: Any) -> Any:
    """A step with only some cells missing needs its own factorisation, so such data is marked."""
    series = read_series(data, functools.partial(finite, missing=True), vector=True, derived=("partial",))
    partial = series["mask"] & (series["y"] != series["y"]).any(2)
    complete = series["y"].shape[2] == 1 or holds_nowhere(partial)
    return series if complete else {**series, "partial": partial}


def _relabel(params: Any) -> Any:
    return reordered_states(params, params["mean"][:, 0])


def _check_data(floor: float, data: Any) -> None:
    mixture.check_data("full", floor, observed(data))
