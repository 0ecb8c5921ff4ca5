"""Generalised linear mixed models, by adaptive quadrature: the link of y's mean is x coef + z b."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from emjax import InputError, Model
from emjax.constraints import PositiveDefinite
from emjax.models import _effects as effects
from emjax.models import _families as families
from emjax.models import _grouped as grouped
from emjax.models._centring import standardize
from emjax.models._parts import bind, unchanged
from emjax.posteriors import Quadrature


def GLMM(family: str, *, nodes: int | None = None, structure: Mapping[str, Any] | None = None) -> Model:
    """The data is grouped, as by `emjax.group`: `x` `(groups, rows, p)`, `z` `(groups, rows, q)`, `y` and `mask`.

    An optional `offset` is added to the predictor. The parameters are `coef` and `cov` `(q, q)`. For
    several factors, crossed or nested, the data is `emjax.design(frame, y=..., x=..., effects={...})`. Then `cov` is
    a dict by factor, and with more than one, or a `structure`, the likelihood is Laplace's.

    Args:
        family: `"binomial"`, with the logit link and `trials`, which is 1 if left out; or `"poisson"`, with the log.
        nodes: As for `Quadrature`: 1 is Laplace's approximation.
        structure: By factor, a structure of `emjax.effects` for levels that are correlated. Its parameters are
            `params[factor]`, and that factor has no `cov`.
    """
    if not isinstance(family, str) or family not in ("binomial", "poisson"):
        raise InputError(f"family must be 'binomial' or 'poisson'; got {family!r}.")
    model = Model(
        bind(_log_joint, family),
        Quadrature(grouped.effects_shape, nodes=nodes),
        constraints={"cov": PositiveDefinite()},
        init=bind(_start, family),
        simulate=bind(_simulate, family),
        prepare=bind(_prepare, family),
        relabel=unchanged,
        count=grouped.count_rows,
        names=grouped.names,
        standardize=standardize,
    )
    return model.replace(
        adapt=bind(effects.adapt, family, False, nodes, effects.read_structure(structure), model)
    )


def _log_joint(family: str, params: Any, b: Array, obs: Any) -> Array:
    prior = grouped.log_effects(params, b, obs)
    rows = families.log_density(family, grouped.predictor(params, b, obs) + obs["offset"], obs)
    return prior + jnp.where(obs["mask"], rows, 0).sum()


def _start(family: str, key: Array, data: Any) -> Any:
    """A linear model of the link of y, nudged from the ends of its range."""
    coef, cov, half = grouped.linear_start(key, data, *families.rough_link(family, data))
    return {"coef": coef, "cov": cov * jnp.maximum(1, 0.2 / half)}


def _simulate(family: str, key: Array, params: Any, obs: Any) -> Any:
    first, second = jax.random.split(key)
    link = grouped.draw_predictor(first, params, obs) + obs["offset"]
    return {**obs, "y": jnp.where(obs["mask"], families.draw(family, second, link, obs), 0.0)}


def _prepare(family: str, data: Any) -> Any:
    data = grouped.read_groups(data, "trials", "offset")
    return families.checked(family, data, data["mask"] * 1.0)
