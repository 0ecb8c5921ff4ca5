"""Ordered categories, with proportional odds: the chance of category c or a lower one is sigmoid(cuts[c] − link)."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logit

from emjax import InputError
from emjax.constraints import Fixed, Ordered
from emjax.models._checks import check_shapes
from emjax.models._families.base import Family
from emjax.models._families.categorical import Categorical
from emjax.models._families.distribution import softplus
from emjax.models._parts import nan_if_marked
from emjax.validation import as_array, require

#: An outcome with more values than this is a measurement, and would get as many parameters.
MOST_CATEGORIES = 50
#: Covariates add up to a constant if they miss it by less than this, which rounding does not reach.
_ROUNDING = 1e-8


class Ordinal(Categorical):
    """`categories` are the values of y, in rising order."""

    def __init__(self, link: Array, cuts: Array, categories: np.ndarray) -> None:
        self.link, self.categories, self._cuts = link, categories, cuts

    @property
    def probs(self) -> Array:
        return jnp.diff(jax.nn.sigmoid(self._cuts - self.link[..., None]), prepend=0.0, append=1.0)

    def log_prob(self, y: Array) -> Array:
        """A difference of two sigmoids, as a product in which nothing cancels."""
        code, last = jnp.sum(y[..., None] > self.categories[:-1], -1), len(self.categories) - 1

        def picked(values: Array, before: int, after: int) -> Array:
            padded = jnp.pad(values, [(0, 0)] * (values.ndim - 1) + [(before, after)])
            return jnp.sum(jnp.where(code[..., None] == np.arange(last + 1), padded, 0), -1)

        not_higher = (code < last) * softplus(self.link - picked(self._cuts, 0, 1))
        not_lower = (code > 0) * softplus(picked(self._cuts, 1, 0) - self.link)
        width = picked(jnp.log(-jnp.expm1(-jnp.diff(self._cuts))), 1, 1) if last > 1 else 0
        return width - not_higher - not_lower + nan_if_marked(y)


@dataclass(frozen=True)
class OrdinalFamily(Family):
    name, reads = "ordinal", ("offset",)

    #: The values of y. Until the data is seen they count from 0.
    categories: tuple[float, ...] | None = None
    #: Whether the parameters hold them too, as the fixed `categories`. Later rows that lack some are then read alike.
    recorded: bool = False
    #: If the columns of `x` make up a constant, as an intercept does: the coefficients that give it.
    level: tuple[float, ...] | None = None

    def given(self, link: Array, params: Any, rows: Any) -> Ordinal:
        categories = np.array(self.categories or range(np.size(params.get("cuts", 0)) + 1), float)
        check_shapes(params, cuts=(len(categories) - 1,))
        return Ordinal(link, params["cuts"], categories)

    def suited(self, data: Any, params: Any) -> "OrdinalFamily":
        if unordered := getattr(data, "unordered", ()):
            raise InputError(
                f"The ordinal outcome {unordered[0]!r} is text with no declared order. Make it a "
                "pandas.Categorical(..., categories=[lowest, ..., highest], ordered=True)."
            )
        given: Any = params if isinstance(params, Mapping) else {}
        count = np.shape(given["cuts"])[-1] + 1 if np.ndim(given.get("cuts", 0)) else None
        x, y, kept = _real_rows(data, "x"), _real_rows(data, "y"), given.get("categories")
        if y is None and count is None and data is not None:
            raise InputError(
                "An ordinal model counts its categories in data['y'], which must then be in memory and not traced. "
                "Otherwise code them from 0, and pass a start."
            )
        categories: Any
        if kept is not None and not isinstance(kept, jax.core.Tracer):
            categories = tuple(np.reshape(kept, (-1, np.shape(kept)[-1]))[0].tolist())
        else:
            ends = next(iter(getattr(data, "ranges", ())), None)
            categories = None if y is None else _categories(np.unique(y[np.isfinite(y)]), ends, count)
        recorded = kept is not None if given else bool(categories and not _is_usual(categories))
        return OrdinalFamily(categories, recorded, _level(x, getattr(data, "names", {})))

    def constraints(self) -> dict[str, Any]:
        """The cuts take the intercept's place, so that is held at zero."""
        found: dict[str, Any] = {"cuts": Ordered()}
        if self.level is not None:
            found["coef"] = Fixed(0.0, where=np.arange(len(self.level)) == self._held())
        return found | ({"categories": Fixed(np.array(self.categories))} if self.recorded else {})

    def _held(self) -> int:
        return int(np.flatnonzero(self.level or ())[0])

    def names(self, design: Any) -> dict[str, Any]:
        labels = design.levels[0] or [f"{value:g}" for value in self.categories or ()]
        return {"cuts": [f"{low}|{high}" for low, high in itertools.pairwise(labels)]} if labels else {}

    def checked(self, rows: dict[str, Any]) -> dict[str, Any]:
        y = rows["y"]
        known = (y[..., None] == np.array(self.categories)).any(-1) if self.categories else y >= 0
        reason = "an ordinal outcome must be a whole number, and one of the model's categories"
        ok = (known & (y == y.round())) | self.exempt(rows)
        return {**super().checked(rows), "y": require(y, ok, "data['y']", reason)}

    def _shares(self, rows: Any) -> Array:
        """Of the rows in each category or a lower one. Each category gets half a row more."""
        if self.categories is None:
            raise InputError(
                "An ordinal model needs a start here, since it cannot count the data's categories."
            )
        within = (rows["y"][..., None] == np.array(self.categories)) * jnp.asarray(rows.get("mask", 1))[
            ..., None
        ]
        totals = jnp.cumsum(within.reshape(-1, within.shape[-1]).sum(0) + 0.5)
        return totals / totals[-1]

    def rough_link(self, rows: Any) -> Array:
        """The logistic's quantile at the middle of the row's category."""
        middles = (shares := self._shares(rows)) - jnp.diff(shares, prepend=0.0) / 2
        return (rows["y"][..., None] == np.array(self.categories)) @ logit(middles)

    def own_start(self, coef: Array, noise: Array, rows: Any) -> dict[str, Array]:
        cuts, kept = (
            logit(self._shares(rows)[:-1]),
            {"categories": jnp.array(self.categories)} if self.recorded else {},
        )
        if self.level is None:  # the linear model had no constant, so its slopes are no guide
            offset = jnp.average(rows["offset"], weights=jnp.ones(rows["y"].shape) * rows.get("mask", 1))
            return {
                "coef": 0 * coef,
                "cuts": jnp.broadcast_to(cuts + offset, (*coef.shape[:-1], len(cuts))),
                **kept,
            }
        shift = coef[..., self._held(), None] / self.level[self._held()]
        return {"coef": coef - shift * np.array(self.level), "cuts": cuts - shift, **kept}


def _is_usual(categories: tuple[float, ...]) -> bool:
    """Whether they count from 0 or from 1."""
    return categories[0] in (0, 1) and bool(np.all(np.diff(categories) == 1))


def _real_rows(data: Any, name: str) -> np.ndarray | None:
    """Without any padding. None if their values are not at hand."""
    table = data.get("rows", data) if isinstance(data, Mapping) else data
    if name not in (table if isinstance(table, Mapping) else getattr(table, "columns", ())):
        return None
    mask: Any = table.get("mask") if isinstance(table, Mapping) else None
    if any(isinstance(leaf, jax.core.Tracer) for leaf in (table[name], mask)):
        return None
    values = as_array(table[name], f"data[{name!r}]")
    if not isinstance(values, np.ndarray):
        return None
    if table is not data:  # a multilevel model has simulated it, as one unit
        return values[0]
    return values if np.shape(mask) != values.shape[:2] else values[np.asarray(mask) != 0]


def _categories(seen: np.ndarray, ends: Any, count: int | None) -> tuple[float, ...]:
    """Those that occur. Later data may lack some of a `count` that began at 0 or 1; `ends` are the first data's."""
    if len(seen) > MOST_CATEGORIES:
        raise InputError(
            f"data['y'] has {len(seen):,} different values, above the limit of {MOST_CATEGORIES} for ordinal "
            "categories. Group them, or use another family."
        )
    if count is None and len(seen) < 2:
        raise InputError("An ordinal outcome needs two categories at least, but data['y'] is constant.")
    if count in (None, len(seen)):
        return tuple(seen.tolist())
    low, high = ends or (seen.min(initial=np.inf), seen.max(initial=-np.inf))
    if low == 0 or high == count:
        return tuple((min(low, 1) + np.arange(count)).tolist())
    raise InputError(
        f"The cuts part {count} categories, and data['y'] has the values {seen.tolist()}, so it is not clear which "
        "is which. Code new rows with the first design's like(frame)."
    )


def _level(x: np.ndarray | None, names: Any) -> tuple[float, ...] | None:
    if "Intercept" in names.get("x", ()):
        return tuple(float(name == "Intercept") for name in names["x"])
    if x is None or not np.isfinite(x).all():
        return None
    x = x.reshape(len(x), -1)
    lengths = np.maximum(np.sqrt(np.mean(x**2, 0)), np.finfo(float).tiny)
    shares = np.linalg.lstsq(x / lengths, np.ones(len(x)))[0]
    if np.abs(x / lengths @ shares - 1).max() > _ROUNDING:
        return None
    return tuple((np.where(np.abs(shares) > _ROUNDING, shares, 0) / lengths).tolist())
