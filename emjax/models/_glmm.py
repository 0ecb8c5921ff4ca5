"""Generalised linear mixed models, by adaptive quadrature: the link of y's mean is x coef + z b."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from emjax import Model
from emjax.constraints import PositiveDefinite
from emjax.models import _effects as effects
from emjax.models import _grouped as grouped
from emjax.models._centring import standardize
from emjax.models._families import GENERALISED, read_family
from emjax.models._families.base import Family
from emjax.models._families.distribution import Distribution
from emjax.models._parts import bind, unchanged, with_users_changes
from emjax.posteriors import Quadrature


def GLMM(family: str, *, nodes: int | None = None, structure: Mapping[str, Any] | None = None) -> Model:
    """The data is grouped, as by `emjax.group`: `x` `(groups, rows, p)`, `z` `(groups, rows, q)`, `y` and `mask`.

    An optional `offset` is added to the predictor. The parameters are `coef`, `cov` `(q, q)` and the family's own.
    Covariates `zero` add zero inflation, whose log odds have the coefficients `zero`. For
    several factors, crossed or nested, the data is `emjax.design(frame, y=..., x=..., effects={...})`. Then `cov` is
    a dict by factor, and with more than one, or a `structure`, the likelihood is Laplace's.

    Args:
        family: With the log link: `"poisson"`; or `"negative_binomial"` or `"gamma"`, which have a `dispersion`.
            With the logit link: `"binomial"`, of `trials` that are 1 if left out; `"beta"`, which has a `dispersion`;
            or `"ordinal"`, which has `cuts`.
        nodes: As for `Quadrature`: 1 is Laplace's approximation.
        structure: By factor, a structure of `emjax.effects` for levels that are correlated. Its parameters are
            `params[factor]`, and that factor has no `cov`.
    """
    own = read_family(family, GENERALISED)
    return _by_group(own, nodes).replace(adapt=bind(_adapt, own, nodes, effects.read_structure(structure)))


def _by_group(family: Family, nodes: int | None) -> Model:
    return Model(
        bind(_log_joint, family),
        Quadrature(grouped.effects_shape, nodes=nodes),
        constraints={"cov": PositiveDefinite(), **family.constraints()},
        init=bind(_start, family),
        simulate=bind(_simulate, family),
        outcome=bind(_outcome, family),
        prepare=bind(_prepare, family),
        relabel=unchanged,
        count=grouped.count_rows,
        names=bind(grouped.names, family),
        standardize=standardize,
    )


def _adapt(
    family: Family, nodes: int | None, structures: effects.Structures, model: Model, data: Any, params: Any
) -> Model:
    plain = _by_group(suited := family.suited(data, params), nodes)
    model = with_users_changes(plain, model, _by_group(family, nodes))
    return effects.adapt(suited, False, nodes, structures, plain, model, data, params)


def _outcome(family: Family, params: Any, b: Array, obs: Any) -> Distribution:
    return family.outcome(grouped.predictor(params, b, obs) + obs["offset"], params, obs)


def _log_joint(family: Family, params: Any, b: Array, obs: Any) -> Array:
    prior = grouped.log_effects(params, b, obs)
    rows = _outcome(family, params, b, obs).log_prob(jnp.where(obs["mask"], obs["y"], family.filler))
    return prior + jnp.where(obs["mask"], rows, 0).sum()


def _start(family: Family, key: Array, data: Any) -> Any:
    """A linear model of the link of y, nudged from the ends of its range."""
    link = family.rough_link(data) - data["offset"]
    coef, cov, half = grouped.linear_start(key, data, link, family.usable(data))
    return family.start(coef, half, data) | {"cov": cov * jnp.maximum(1, 0.2 / half)}


def _simulate(family: Family, key: Array, params: Any, obs: Any) -> Any:
    first, second = jax.random.split(key)
    y = _outcome(family, params, grouped.draw_effects(first, params), obs).sample(second)
    return {**obs, "y": jnp.where(obs["mask"], y, 0.0)}


def _prepare(family: Family, data: Any) -> Any:
    return family.checked(grouped.read_groups(data, "trials", "offset", "zero"))
