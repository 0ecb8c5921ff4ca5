"""A mixture of regressions. z is the class."""

from collections.abc import Mapping
from typing import Any

import jax
from jax import Array

from emjax import Model
from emjax.constraints import Simplex
from emjax.models._checks import check_shapes, read_rows
from emjax.models._families import GENERALISED, NORMAL, read_family
from emjax.models._families.base import Family
from emjax.models._families.distribution import Distribution
from emjax.models._gate import gated, log_shares, reordered_classes, start_shares
from emjax.models._parts import bind, with_users_changes
from emjax.models._regressions import regression_clusters
from emjax.posteriors import Discrete
from emjax.validation import whole_number


def GLMMixture(k: int, family: str = "normal") -> Model:
    """`k` regressions, ordered by their first coefficient. With `k=1` it is a plain regression.

    The data is `y` `(n,)` and `x` `(n, p)`, with an optional `offset`. The parameters are `weight`, `coef` `(k, p)`,
    and the family's own for each class. With covariates `w` on class membership, `gate` `(k - 1, q)` stands for
    `weight`: the log odds of each later class against class 0. Covariates `zero` add zero inflation, whose
    coefficients `zero` all the classes share.

    Args:
        family: `"normal"`, which has an `sd`; or one of `GLMM`'s.
    """
    k, own = whole_number("k", k, 1), read_family(family, (NORMAL, *GENERALISED))
    return _mixture(k, own).replace(adapt=bind(_adapt, k, own))


def _mixture(k: int, family: Family) -> Model:
    return Model(
        bind(_log_joint, k, family),
        Discrete(k),
        constraints={"weight": Simplex(), **family.constraints()},
        init=bind(_start, k, family),
        simulate=bind(_simulate, k, family),
        outcome=bind(_outcome, k, family),
        prepare=bind(_prepare, family),
        relabel=_relabel,
        names=bind(_names, family),
    )


def _adapt(k: int, family: Family, model: Model, data: Any, params: Any) -> Model:
    model = with_users_changes(_mixture(k, family.suited(data, params)), model, _mixture(k, family))
    keys = data if isinstance(data, Mapping) else getattr(data, "columns", None)
    wanted = isinstance(params, Mapping) and "gate" in params if keys is None else "w" in keys
    return gated(model) if wanted else model


def _outcome(k: int, family: Family, params: Any, z: Array, obs: Any) -> Distribution:
    check_shapes(params, coef=(k, len(obs["x"])), **({family.spread: (k,)} if family.spread else {}))
    if "cuts" in params:
        check_shapes(params, cuts=(k, *params["cuts"].shape[-1:]))
    own = {name: params[name][z] for name in (family.spread, "cuts") if name in params}
    return family.outcome(obs["x"] @ params["coef"][z] + obs["offset"], {**params, **own}, obs)


def _log_joint(k: int, family: Family, params: Any, z: Array, obs: Any) -> Array:
    outcome = _outcome(k, family, params, z, obs)
    return log_shares(k, params, obs.get("w"))[z] + outcome.log_prob(obs["y"])


def _start(k: int, family: Family, key: Array, data: Any) -> Any:
    weight, coef, noise = regression_clusters(key, family, data, k)
    return start_shares(weight, data.get("w")) | family.start(coef, noise, data)


def _simulate(k: int, family: Family, key: Array, params: Any, obs: Any) -> Any:
    first, second = jax.random.split(key)
    z = jax.random.categorical(first, log_shares(k, params, obs.get("w")))
    return {**obs, "y": _outcome(k, family, params, z, obs).sample(second)}


def _prepare(family: Family, data: Any) -> Any:
    return family.checked(read_rows(data, ("x", "y"), ("w", "offset", "trials", "zero")))


def _names(family: Family, design: Any) -> Any:
    return {name: own if name == "zero" else (None, own) for name, own in family.names(design).items()}


def _relabel(params: Any) -> Any:
    """An ordinal class's level is set by its cuts, which fall as it rises."""
    by_class = {name: leaf for name, leaf in params.items() if name not in ("zero", "categories")}
    level = -params["cuts"].mean(1) if "cuts" in params else params["coef"][:, 0]
    return {**params, **reordered_classes(by_class, level)}
