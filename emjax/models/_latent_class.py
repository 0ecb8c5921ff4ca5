"""Latent classes: categorical items that are independent within a class. z is the class."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax import InputError, Model
from emjax.constraints import Simplex
from emjax.models._checks import check_observed, check_shapes, codes, matrix, warn_if_unseen
from emjax.models._parts import bind, draw_class, ratio, reordered, spoiled
from emjax.models._starts import cluster_means, cluster_weights, k_means, some_rows
from emjax.posteriors import Discrete
from emjax.validation import whole_number

Levels = int | tuple[int, ...]  # of every item, or of each


def LatentClass(k: int, *, categories: int | Sequence[int] = 2) -> Model:
    """`k` classes, ordered by their mean code on the first item.

    The data is `(n, items)` codes from 0, and NaN is missing. The parameters are `weight` and `prob`
    `(k, items, most categories)`.

    Args:
        categories: The number of levels of every item; or a list, with one for each. The levels that an item
            lacks have probability zero, and are not parameters.
    """
    k, levels = whole_number("k", k, 1), _read_levels(categories)
    most, allowed = (
        int(np.max(levels)),
        None if isinstance(levels, int) else np.arange(max(levels)) < np.c_[list(levels)],
    )
    return Model(
        bind(_log_joint, k, most),
        Discrete(k),
        constraints={"weight": Simplex(), "prob": Simplex(allowed)},
        statistics=_statistics,
        m_step=_m_step,
        init=bind(_start, k, levels),
        simulate=_simulate,
        prepare=bind(_prepare, levels),
        relabel=_relabel,
        check_data=bind(_check_data, levels),
    )


def _read_levels(categories: Any) -> Levels:
    if np.ndim(categories) == 0:
        return whole_number("categories", categories, 2)
    if not len(categories):
        raise InputError(
            "categories must be a whole number, or a list with one for each item; got an empty list."
        )
    return tuple(whole_number("Each entry of categories", count, 1) for count in categories)


def _chosen(y: Array, categories: int) -> Array:
    """One true entry for each item that was answered."""
    return y[..., None] == jnp.arange(categories)


def _log_joint(k: int, categories: int, params: Any, z: Array, y: Array) -> Array:
    check_shapes(params, weight=(k,), prob=(k, len(y), categories))
    prob = params["prob"][z]
    log_prob = jnp.where(prob == 0, -jnp.inf, jnp.log(jnp.where(prob == 0, 1, prob)))
    return jnp.log(params["weight"][z]) + jnp.where(_chosen(y, categories), log_prob, 0).sum() + spoiled(y)


def _statistics(params: Any, z: Array, y: Array) -> Any:
    return 1.0, _chosen(y, params["prob"].shape[-1])


def _m_step(params: Any, totals: Any) -> Any:
    size, chosen = totals
    return {"weight": size / size.sum(), "prob": ratio(chosen, chosen.sum(-1, keepdims=True), params["prob"])}


def _start(k: int, levels: Levels, key: Array, y: Array) -> Any:
    categories = int(np.max(levels))
    first, second, third = jax.random.split(key, 3)
    y = some_rows(first, y, k)
    chosen = jnp.where(jnp.isnan(y)[..., None], jnp.nan, _chosen(y, categories)).reshape(len(y), -1)
    overall = jnp.nan_to_num(jnp.nanmean(chosen, 0))
    member = k_means(second, jnp.nan_to_num(chosen - overall), k)
    # Hard clusters overstate how far the classes differ, so they are blended with the whole and with noise.
    prob = 0.6 * cluster_means(member, chosen) + 0.3 * overall
    prob += 0.2 / categories * jax.random.uniform(third, prob.shape, minval=0.1)
    prob = jnp.where(
        jnp.arange(categories) < np.asarray(levels)[..., None], prob.reshape(k, -1, categories), 0
    )
    return {"weight": cluster_weights(member), "prob": prob / prob.sum(-1, keepdims=True)}


def _simulate(key: Array, params: Any, y: Array) -> Array:
    first, second = jax.random.split(key)
    return jnp.where(jnp.isnan(y), y, draw_class(second, params["prob"][draw_class(first, params["weight"])]))


def _prepare(levels: Levels, data: Any) -> Any:
    y = matrix(data)
    if isinstance(levels, tuple) and y.shape[1] != len(levels):
        raise InputError(f"categories lists {len(levels)} items, but the data has {y.shape[1]} columns.")
    return codes(y, levels if isinstance(levels, int) else list(levels), missing=True)


def _check_data(levels: Levels, y: np.ndarray) -> None:
    check_observed(y)
    for item, (column, count) in enumerate(zip(y.T, np.broadcast_to(levels, y.shape[1]), strict=True)):
        if warn_if_unseen(
            column, count, f"Item {item}", "Give categories a list, with each item's own number."
        ):
            return


def _relabel(params: Any) -> Any:
    return reordered(params, params["prob"][:, 0] @ jnp.arange(params["prob"].shape[-1]))
