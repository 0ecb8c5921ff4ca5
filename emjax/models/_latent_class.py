"""Latent classes: categorical items that are independent within a class. z is the class."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax import InputError, Model
from emjax.constraints import Simplex
from emjax.models._checks import (
    as_columns,
    check_observed,
    check_shapes,
    codes,
    finite,
    matrix,
    warn_if_unseen,
)
from emjax.models._clusters import item_clusters
from emjax.models._families.categorical import Categorical
from emjax.models._gate import gated, log_shares, reordered_classes, start_shares
from emjax.models._parts import bind, draw_class, nan_if_marked, ratio
from emjax.posteriors import Discrete
from emjax.validation import whole_number

#: A column with a larger code than this is no item, unless `categories` says so.
_MOST_LEVELS = 50

Levels = int | tuple[int, ...]  # of every item, or of each


def LatentClass(k: int, *, categories: int | Sequence[int] = 2) -> Model:
    """`k` classes, ordered by their mean code on the first item.

    The data is `(n, items)` codes from 0, and NaN is missing. The parameters are `weight` and `prob`
    `(k, items, most categories)`. With the items as `"y"` beside covariates `"x"`, `gate` `(k - 1, p)` stands for
    `weight`: the log odds of each later class against class 0.

    From `emjax.design`, items may be text, or be coded from 1. If some item there has more than two levels,
    `categories` may be left out.

    Args:
        categories: The number of levels of every item; or a list, with one for each. The levels that an item
            lacks have probability zero, and are not parameters.
    """
    k, levels = whole_number("k", k, 1), _read_levels(categories)
    return Model(
        bind(_log_joint, k, int(np.max(levels))),
        Discrete(k),
        constraints={"weight": Simplex(), "prob": _table(levels)},
        statistics=_statistics,
        m_step=_m_step,
        init=bind(_start, k, levels),
        simulate=bind(_simulate, k),
        outcome=_outcome,
        prepare=bind(_prepare, levels, None),
        relabel=_relabel,
        check_data=bind(_check_data, levels, None),
        adapt=bind(_adapt, k, levels),
    )


def _table(levels: Levels) -> Simplex:
    return Simplex(None if isinstance(levels, int) else np.arange(max(levels)) < np.c_[list(levels)])


def _adapt(k: int, levels: Levels, model: Model, data: Any, params: Any) -> Model:
    """For a design's own codes, and for covariates. What the user has replaced stays."""
    if getattr(data, "levels", None) and getattr(data, "ranges", None):
        plain = LatentClass(k, categories=levels)
        if (others := sorted(set(data) - {"x", "y"})) and model.prepare == plain.prepare:
            raise InputError(
                f"LatentClass reads the items as y, and covariates as x; but the design also has {others[0]!r}."
            )
        counts, first = _coding(levels, data)
        for name, (low, high), n, own in zip(data.names["y"], data.ranges, counts, first, strict=True):
            if low < own or high >= own + n or low % 1 or high % 1:
                raise InputError(
                    f"The item {name!r} has codes from {low:g} to {high:g}, which are not {n} levels from 0 or "
                    f"from 1. Make a code for no answer NaN; or give categories; or write C({name})."
                )
        labels = tuple(
            tuple(range(low, low + n))
            if own is None
            else (*own, *(f"unseen {i}" for i in range(len(own), n)))
            for own, low, n in zip(data.levels, first, counts, strict=True)
        )
        found = counts[0] if len(set(counts)) == 1 else counts
        prepare = bind(_prepare, found, None if data.is_drawn else first)
        counted = tuple(data.names["y"]) if levels == 2 and max(counts) > 2 else None
        check = bind(_check_data, found, counted)
        new = dataclasses.replace(LatentClass(k, categories=found), prepare=prepare, check_data=check)
        changes = {name: own for name, own in vars(new).items() if vars(model)[name] == vars(plain)[name]}
        changes["names"] = model.names or bind(_names, labels)
        model = dataclasses.replace(model, **changes)
    if _has_covariates(data) or (data is None and isinstance(params, Mapping) and "gate" in params):
        return gated(model, statistics=None, m_step=None)
    return model


def _coding(levels: Levels, design: Any) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """Each item's number of levels, and its first code. Codes from 1 show by not fitting otherwise."""
    if isinstance(levels, tuple) and len(levels) != len(design.levels):
        raise InputError(
            f"categories lists {len(levels)} items, but the data has {len(design.levels)} columns."
        )
    (low, high), numeric = np.array(design.ranges).T, np.array([own is None for own in design.levels])
    counts, lacks_zero = np.broadcast_to(levels, len(low)), numeric & (low >= 1)
    if levels == 2 and np.any(high - lacks_zero > 1) and np.all(high[numeric] < _MOST_LEVELS):
        counts = (high - lacks_zero + 1).astype(int)
    from_one = lacks_zero & (high >= counts)
    if from_one.any() and lacks_zero[numeric].all():  # then so are the items whose top level nobody chose
        from_one = numeric
    return tuple(counts.tolist()), tuple(from_one.astype(int).tolist())


def _has_covariates(data: Any) -> bool:
    """Two plain columns that happen to be called x and y are two items."""
    both = isinstance(data, Mapping) and {"x", "y"} <= set(data)
    return both and max(len(getattr(data[name], "shape", None) or np.shape(data[name])) for name in "xy") > 1


def _names(labels: Any, design: Any) -> Any:
    return {"prob": (None, design.names["y"], [list(own) for own in labels])}


def _parts(obs: Any) -> tuple[Any, Any]:
    """The items, and the covariates if there are any."""
    return (obs["y"], obs["x"]) if isinstance(obs, dict) else (obs, None)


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


def _log_joint(k: int, categories: int, params: Any, z: Array, obs: Any) -> Array:
    y, x = _parts(obs)
    share = log_shares(k, params, x)[z]
    check_shapes(params, prob=(k, len(y), categories))
    prob = params["prob"][z]
    log_prob = jnp.where(prob == 0, -jnp.inf, jnp.log(jnp.where(prob == 0, 1, prob)))
    return share + jnp.where(_chosen(y, categories), log_prob, 0).sum() + nan_if_marked(y)


def _statistics(params: Any, z: Array, y: Array) -> Any:
    return 1.0, _chosen(y, params["prob"].shape[-1])


def _m_step(params: Any, totals: Any) -> Any:
    size, chosen = totals
    return {"weight": size / size.sum(), "prob": ratio(chosen, chosen.sum(-1, keepdims=True), params["prob"])}


def _start(k: int, levels: Levels, key: Array, data: Any) -> Any:
    (y, x), categories = _parts(data), int(np.max(levels))
    weight, prob = item_clusters(key, y, k, categories)
    prob = jnp.where(jnp.arange(categories) < np.asarray(levels)[..., None], prob, 0)
    return {**start_shares(weight, x), "prob": prob / prob.sum(-1, keepdims=True)}


def _outcome(params: Any, z: Array, obs: Any) -> Categorical:
    return Categorical(params["prob"][z])


def _simulate(k: int, key: Array, params: Any, obs: Any) -> Any:
    (first, second), (y, x) = jax.random.split(key), _parts(obs)
    z = jax.random.categorical(first, log_shares(k, params, x))
    y = jnp.where(jnp.isnan(y), y, draw_class(second, params["prob"][z]))
    return y if x is None else {"y": y, "x": x}


def _prepare(levels: Levels, first: tuple[int, ...] | None, data: Any) -> Any:
    """`first` is each item's first code, in a design."""
    if _has_covariates(data):
        table = as_columns(data, ("y", "x"))
        x = finite(matrix(table["x"], "data['x']"), "data['x']")
        return {"y": _prepare(levels, first, table["y"]), "x": x}
    y = matrix(data)
    if isinstance(levels, tuple) and y.shape[1] != len(levels):
        raise InputError(f"categories lists {len(levels)} items, but the data has {y.shape[1]} columns.")
    y = y - np.array(first, y.dtype) if first and any(first) else y
    return codes(y, levels if isinstance(levels, int) else list(levels), missing=True)


def _check_data(levels: Levels, counted: tuple[str, ...] | None, data: Any) -> None:
    """`counted` names the items, if their levels were counted from their codes and not declared."""
    y = _parts(data)[0]
    check_observed(y)
    for item, (column, count) in enumerate(zip(y.T, np.broadcast_to(levels, y.shape[1]), strict=True)):
        if counted and (seen := len(np.unique(column[column == column]))) < count:
            raise InputError(
                f"The codes of the item {counted[item]!r} span {count} levels, but only {seen} occur. Write "
                f"C({counted[item]}) to count those alone; or give categories, if the others could occur too."
            )
        if warn_if_unseen(
            column, count, f"Item {item}", "Give categories a list, with each item's own number."
        ):
            return


def _relabel(params: Any) -> Any:
    return reordered_classes(params, params["prob"][:, 0] @ jnp.arange(params["prob"].shape[-1]))
