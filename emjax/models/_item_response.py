"""Item response models: the logit of an answer above category c is slope · z - cut[c], for normal abilities z.

That is Samejima's graded response model. With two categories it is the two-parameter logistic model, whose intercept
is minus the one cut.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax import InputError, Model
from emjax.constraints import Fixed, Ordered
from emjax.models._abilities import Abilities
from emjax.models._answers import (
    Codes,
    check_answers,
    check_order_is_declared,
    item_names,
    read_answers,
    two_from_one,
)
from emjax.models._checks import check_shapes, matrix
from emjax.models._families.categorical import Categorical
from emjax.models._parts import bind
from emjax.models._starts import random_weights, standardised

#: No item starts with larger loadings than this: they give a slope of about 2, and steeper ones are slow to move.
_MOST_LOADING = 0.7

Labels = tuple[str, ...] | None  # of a pattern's rows or columns, if it has any


def ItemResponse(factors: int = 1, pattern: Any = None, *, nodes: int | None = None) -> Model:
    """The data is `(n, items)` of whole numbers or ordered categoricals, and NaN is missing.

    The parameters are `slope`, which is `(items,)` or `(items, factors)`; and `intercept` if every item is binary, or
    else `cut`. That is `(items, categories - 1)`, or a tuple of vectors if the items differ in their categories. Where
    codes do not begin at 0, the fixed `lowest` holds each item's first.

    Args:
        factors: With several and no pattern, they are independent, and `slope` is lower triangular with a positive
            diagonal. Otherwise each factor's sign makes its slopes sum to more than zero.
        pattern: An `(items, factors)` mask of the slopes that are free. The factors have the correlations `corr`,
            unless one of them has all the items of another. In a bifactor pattern one has every item, and no item has
            two others: z is then a dict of `"general"` and `"specific"`, and its integral has two dimensions.
        nodes: As for `Quadrature`. An item with a very steep slope needs more than the default.
    """
    abilities = Abilities.read(factors, pattern)
    rows, columns = (_labels(getattr(pattern, axis, None)) for axis in ("index", "columns"))
    return Model(
        bind(_log_joint, abilities),
        abilities.posterior(nodes),
        constraints=abilities.constraints() or None,
        simulate=bind(_simulate, abilities),
        relabel=bind(Abilities.signed, abilities),
        adapt=bind(_adapt, abilities, rows, columns),
        **_for_codes(abilities, columns, Codes(), ()),
    )


def _labels(axis: Any) -> Labels:
    named = np.iterable(axis) and all(isinstance(label, str) for label in axis)
    return tuple(axis) if named else None


def _for_codes(abilities: Abilities, factors: Labels, codes: Codes, items: tuple[str, ...]) -> dict[str, Any]:
    """The parts of the model that depend on the items' codes."""
    return {
        "init": bind(_start, abilities, codes),
        "outcome": bind(_outcome, abilities, codes),
        "prepare": bind(_prepare, abilities, codes),
        "check_data": bind(check_answers, codes, items),
        "names": bind(_names, abilities, factors, codes),
    }


def _adapt(
    abilities: Abilities, rows: Labels, factors: Labels, model: Model, data: Any, params: Any
) -> Model:
    """The parameters tell the items' codes; or else the data does. What the user has replaced stays."""
    plain, items = _for_codes(abilities, factors, Codes(), ()), item_names(data)
    if rows and rows != items and set(rows) == set(items):
        raise InputError(
            f"The rows of pattern are {list(rows)}, but the items are {list(items)}. Put them in one order."
        )
    given, reads = isinstance(params, Mapping), model.prepare == plain["prepare"]
    if reads and hasattr(data, "ranges"):
        check_order_is_declared(data)
    codes = Codes.of_params(params) if given else Codes.of_data(data) if reads else Codes()
    found = _for_codes(abilities, factors, codes, items)
    if codes == Codes() and any(first := two_from_one(data)) and not data.is_drawn:
        found["prepare"] = bind(_from_zero, abilities, first)
    needed: dict[str, Any] = {"cut": Ordered()} if np.max(codes.counts) > 2 else {}
    if "lowest" in params if given else np.any(codes.lowest):
        needed["lowest"] = Fixed(params["lowest"] if codes.lowest is None else np.array(codes.lowest, float))
    changes = {name: part for name, part in found.items() if vars(model)[name] == plain[name]}
    if needed and isinstance(model.constraints, dict | None):
        changes["constraints"] = needed | (model.constraints or {})
    return dataclasses.replace(model, **changes)


def _prepare(abilities: Abilities, codes: Codes, data: Any) -> Any:
    y = read_answers(codes, data)
    if abilities.pattern is not None and len(abilities.pattern) != y.shape[1]:
        raise InputError(f"pattern has {len(abilities.pattern)} rows, but the data has {y.shape[1]} items.")
    if 1 < abilities.k >= y.shape[1]:
        raise InputError(
            f"{abilities.k} factors need more than {abilities.k} items; the data has {y.shape[1]}."
        )
    return y


def _from_zero(abilities: Abilities, first: tuple[int, ...], data: Any) -> Any:
    return _prepare(abilities, Codes(), matrix(data) - np.array(first))


def _names(abilities: Abilities, factors: Labels, codes: Codes, design: Any) -> Any:
    """Cuts that are not one matrix are leaves of their own, `cut.0` and so on."""
    items = design.names.get("y")
    if not items:
        return {}
    names = {"intercept": (items,), "lowest": (items,), "cut": (items, None)}
    if isinstance(codes.counts, tuple):
        for i, (item, count) in enumerate(zip(items, codes.counts, strict=True)):
            names[f"cut.{i}"] = ([f"{item},{c}" for c in range(count - 1)],)
    names["slope"] = (items, factors) if abilities.shape else (items,)
    return names | ({"corr": (factors, factors)} if factors else {})


def _cuts(params: Any, items: int) -> tuple[Array, np.ndarray]:
    """The cuts as an `(items, most categories - 1)` matrix, and which of its entries are more than padding."""
    if "cut" not in params:
        check_shapes(params, intercept=(items,))
        return -params["intercept"][:, None], np.ones((items, 1), bool)
    cut = params["cut"]
    if hasattr(cut, "shape"):
        check_shapes(params, cut=(items, cut.shape[-1]))
        return cut, np.ones(cut.shape, bool)
    sizes = np.array([len(own) for own in cut])
    real = np.arange(sizes.max()) < sizes[:, None]
    return jnp.concatenate(list(cut))[np.cumsum(real).reshape(real.shape) - 1], real


def _cumulative(abilities: Abilities, params: Any, z: Any) -> Array:
    """On the axes `(items, most categories)`: the chance of an answer in that category or a lower one.

    Category c has the code `lowest + c`. From an item's top category on, the chance is one.
    """
    link = abilities.link(params, z)
    cut, real = _cuts(params, len(link))
    return jnp.c_[jnp.where(real, jax.nn.sigmoid(cut - link[:, None]), 1), jnp.ones(len(link))]


def _log_joint(abilities: Abilities, params: Any, z: Any, y: Array) -> Any:
    check_shapes(params, slope=(len(y), *abilities.shape))
    link, (cut, real) = abilities.link(params, z), _cuts(params, len(y))
    category = y - params["lowest"] if "lowest" in params else y
    if real.shape[1] == 1:  # binary items need one softplus each, where others need two
        logit = link - cut[:, 0]
        answers = (category == 1) * logit - jnp.where(jnp.isnan(y), 0, jax.nn.softplus(logit))
    else:
        answers = _graded(link, cut, real, category)
    unknown = (category < 0) | (category > real.sum(1))  # under a transform, `prepare` could not refuse it
    return abilities.log_joint(params, z, answers + jnp.where(unknown, jnp.nan, 0))


def _graded(link: Array, cut: Array, real: np.ndarray, category: Array) -> Array:
    """The log of F(link - low) - F(link - high), for the logistic F and the cuts on each side of the answer.

    It is taken as F(link - low) F(high - link) (1 - exp(low - high)), in which nothing cancels in the tails. An end
    category lacks one cut, and with it two of the three factors. A missing answer lacks all.
    """
    below, above = (real & (category[:, None] == np.arange(real.shape[1]) + step) for step in (1, 0))
    low, high = (jnp.where(side, cut, 0).sum(1) for side in (below, above))
    between = below.any(1) & above.any(1)
    return (
        jnp.where(between, jnp.log(-jnp.expm1(jnp.where(between, low - high, -1))), 0)
        - jnp.where(below.any(1), jax.nn.softplus(low - link), 0)
        - jnp.where(above.any(1), jax.nn.softplus(link - high), 0)
    )


def _start(abilities: Abilities, codes: Codes, key: Array, y: Array) -> Any:
    """The slopes come from loadings that explain the correlations, and the cuts from each category's share."""
    scores, (rows, items) = standardised(y)[0], y.shape
    loading = abilities.loadings((scores.T * random_weights(key, rows)) @ scores)
    loading /= jnp.maximum(jnp.linalg.norm(loading, axis=1, keepdims=True) / _MOST_LOADING, 1)
    # A logistic error has about 1.7 times a normal's scale, and coarse answers understate a loading by a further 1.3.
    slope = 2.2 * loading / jnp.sqrt(1 - jnp.sum(loading**2, 1, keepdims=True))

    lowest = jnp.nanmin(y, 0) if codes.lowest is None else np.broadcast_to(codes.lowest, items)
    counts = np.broadcast_to(codes.counts, items)
    cuts = np.arange(counts.max() - 1)
    # Half an answer in each category keeps the cuts finite and apart.
    under = jnp.sum((y - lowest)[..., None] <= cuts, 0) + 0.5 * (cuts + 1)
    share = under / (jnp.sum(~jnp.isnan(y), 0) + 0.5 * counts)[:, None]
    # The mean of a logistic curve over a normal ability is nearly such a curve, flatter by this factor.
    cut = jnp.log(share / (1 - share)) * jnp.sqrt(1 + 0.35 * jnp.sum(slope**2, 1, keepdims=True))

    params: dict[str, Any] = {"slope": slope.reshape(items, *abilities.shape)}
    if counts.max() == 2:
        params["intercept"] = -cut[:, 0]
    else:
        ragged = counts.min() < counts.max()
        params["cut"] = tuple(cut[i, : count - 1] for i, count in enumerate(counts)) if ragged else cut
    if codes.lowest is None or np.any(lowest):
        params["lowest"] = jnp.asarray(lowest, y.dtype)
    if abilities.correlated:
        params["corr"] = jnp.eye(abilities.k)
    return abilities.signed(params)


def _outcome(abilities: Abilities, codes: Codes, params: Any, z: Any, y: Array) -> Categorical:
    return Categorical(jnp.diff(_cumulative(abilities, params, z), prepend=0.0), codes.lowest)


def _simulate(abilities: Abilities, key: Array, params: Any, y: Array) -> Array:
    first, second = jax.random.split(key)
    chances = _cumulative(abilities, params, abilities.draw(first, params))
    category = jnp.sum(1 - jax.random.uniform(second, (len(y), 1)) > chances, 1)
    return jnp.where(jnp.isnan(y), y, category + params.get("lowest", 0))
