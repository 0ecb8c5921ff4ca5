"""A hidden Markov model for counts."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.stats import poisson

from emjax import Model
from emjax.constraints import Positive
from emjax.models import _counts
from emjax.models import _poisson_mixture as mixture
from emjax.models._chain import chain_m_step, chain_start, draw_path, hidden_markov, reordered_states
from emjax.models._checks import check_shapes, counts
from emjax.models._families.poisson import Poisson
from emjax.models._parts import bind, ratio
from emjax.models._series import observed, read_series, some_steps, with_gaps
from emjax.validation import whole_number


def PoissonHMM(k: int) -> Model:
    """`k` states, ordered by rate. The parameters are `initial`, `transition` and `rate`.

    The data is one series of counts, a list of series, or `y` and `mask`. NaN is missing.
    """
    k = whole_number("k", k, 1)
    return hidden_markov(
        k,
        bind(_log_emission, k),
        {"rate": Positive()},
        statistics=_statistics,
        m_step=_m_step,
        init=bind(_start, k),
        simulate=_simulate,
        outcome=_outcome,
        moments=_moments,
        prepare=_prepare,
        relabel=_relabel,
        check_data=observed,
    )


def _log_emission(k: int, params: Any, row: Any) -> Array:
    check_shapes(params, rate=(k,))
    return poisson.logpmf(row["y"], params["rate"])


def _statistics(params: Any, state: Array, row: Any) -> Any:
    return 1.0, row["y"]


def _m_step(params: Any, totals: Any) -> Any:
    size, total = totals["emission"]
    return {**chain_m_step(params, totals), "rate": ratio(total, size, params["rate"])}


def _start(k: int, key: Array, data: Any) -> Any:
    first, second = jax.random.split(key)
    clusters = mixture.start(k, first, some_steps(data)[:, 0])
    return {**chain_start(second, clusters["weight"]), "rate": clusters["rate"]}


def _moments(params: Any, row: Any) -> Any:
    return params["rate"], params["rate"]


def _outcome(params: Any, state: Array, row: Any) -> Poisson:
    return Poisson(jnp.log(params["rate"][state]))


def _simulate(key: Array, params: Any, obs: Any) -> Any:
    first, second = jax.random.split(key)
    return with_gaps(obs, _counts.poisson(second, params["rate"][draw_path(first, params, len(obs["y"]))]))


def _prepare(data: Any) -> Any:
    return read_series(data, functools.partial(counts, missing=True), vector=False)


def _relabel(params: Any) -> Any:
    return reordered_states(params, params["rate"])
