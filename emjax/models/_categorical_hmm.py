"""A hidden Markov model for symbols."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from emjax import Model
from emjax.constraints import Simplex
from emjax.models._chain import chain_m_step, chain_start, draw_path, hidden_markov, reordered_states
from emjax.models._checks import check_shapes, codes, warn_if_unseen
from emjax.models._clusters import item_clusters
from emjax.models._families.categorical import Categorical
from emjax.models._parts import bind, draw_class, nan_if_marked, ratio
from emjax.models._series import observed, read_series, some_steps, with_gaps
from emjax.validation import whole_number

#: With more symbols than this, most are too rare to be clustered, and the states start at random.
_MOST_SYMBOLS = 256


def CategoricalHMM(k: int, symbols: int) -> Model:
    """`k` states, ordered by their mean symbol.

    The data is one series of codes from 0 to `symbols - 1`, a list of series, or `y` and `mask`. NaN is
    missing. The parameters are `initial`, `transition` and `prob` `(k, symbols)`.
    """
    k, symbols = whole_number("k", k, 1), whole_number("symbols", symbols, 1)
    return hidden_markov(
        k,
        bind(_log_emission, k, symbols),
        {"prob": Simplex()},
        statistics=bind(_statistics, symbols),
        m_step=_m_step,
        init=bind(_start, k, symbols),
        simulate=_simulate,
        outcome=_outcome,
        moments=_moments,
        prepare=bind(_prepare, symbols),
        relabel=_relabel,
        check_data=bind(_check_data, symbols),
    )


def _log_emission(k: int, symbols: int, params: Any, row: Any) -> Array:
    check_shapes(params, prob=(k, symbols))
    return jnp.log(params["prob"])[:, row["y"].astype(int)] + nan_if_marked(row["y"])


def _statistics(symbols: int, params: Any, state: Array, row: Any) -> Array:
    return jax.nn.one_hot(row["y"].astype(int), symbols)


def _m_step(params: Any, totals: Any) -> Any:
    counts = totals["emission"]
    return {
        **chain_m_step(params, totals),
        "prob": ratio(counts, counts.sum(1, keepdims=True), params["prob"]),
    }


def _start(k: int, symbols: int, key: Array, data: Any) -> Any:
    """Given a step's state, its symbol and those on either side are independent, as the items of a latent class are."""
    first, second = jax.random.split(key)
    if symbols > _MOST_SYMBOLS:
        frequency = jnp.bincount(some_steps(data)[:, 0].astype(int), length=symbols) + 1
        prob = frequency * jnp.exp(jax.random.normal(first, (k, symbols)))
        return {**chain_start(second, jnp.full(k, 1 / k)), "prob": prob / prob.sum(1, keepdims=True)}
    y = jnp.pad(jnp.where(data["mask"], data["y"], jnp.nan), ((0, 0), (1, 1)), constant_values=jnp.nan)
    triples = some_steps({"y": jnp.stack([y[:, :-2], y[:, 1:-1], y[:, 2:]], 2), "mask": data["mask"]})
    weight, prob = item_clusters(first, triples, k, symbols)
    return {**chain_start(second, weight), "prob": prob[:, 1]}


def _moments(params: Any, row: Any) -> Any:
    """Of the symbol's indicator, whose mean is each symbol's probability."""
    prob = params["prob"]
    return prob, prob[:, :, None] * (jnp.eye(prob.shape[1]) - prob[:, None])


def _outcome(params: Any, state: Array, row: Any) -> Categorical:
    return Categorical(params["prob"][state])


def _simulate(key: Array, params: Any, obs: Any) -> Any:
    first, second = jax.random.split(key)
    return with_gaps(obs, draw_class(second, params["prob"][draw_path(first, params, len(obs["y"]))]))


def _prepare(symbols: int, data: Any) -> Any:
    return read_series(
        data, lambda y, name: codes(y, symbols, name, kind="symbol", missing=True), vector=False
    )


def _check_data(symbols: int, data: Any) -> None:
    warn_if_unseen(
        observed(data), symbols, "The data", "Number the symbols that occur from 0, and lower symbols."
    )


def _relabel(params: Any) -> Any:
    return reordered_states(params, params["prob"] @ jnp.arange(params["prob"].shape[1]))
