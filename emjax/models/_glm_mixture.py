"""A mixture of regressions. z is the class."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.scipy.stats import norm

from emjax import InputError, Model
from emjax.constraints import Positive, Simplex
from emjax.models import _families as families
from emjax.models._checks import check_shapes, read_rows
from emjax.models._gate import gated, log_shares, reordered_classes, start_shares
from emjax.models._parts import bind
from emjax.models._regressions import regression_clusters
from emjax.posteriors import Discrete
from emjax.validation import whole_number


def GLMMixture(k: int, family: str = "normal") -> Model:
    """`k` regressions, ordered by their first coefficient.

    The data is `y` `(n,)` and `x` `(n, p)`, with an optional `offset`. The parameters are `weight`, `coef` `(k, p)`,
    and for a normal outcome `sd`. With covariates `w` on class membership, `gate` `(k - 1, q)` stands for `weight`:
    the log odds of each later class against class 0.

    Args:
        family: `"normal"`; `"poisson"`, with the log link; or `"binomial"`, with the logit link and `trials`,
            which is 1 if left out.
    """
    k = whole_number("k", k, 1)
    if not isinstance(family, str) or family not in ("normal", "poisson", "binomial"):
        raise InputError(f"family must be 'normal', 'poisson' or 'binomial'; got {family!r}.")
    return Model(
        bind(_log_joint, k, family),
        Discrete(k),
        constraints={"weight": Simplex()} | ({"sd": Positive()} if family == "normal" else {}),
        init=bind(_start, k, family),
        simulate=bind(_simulate, k, family),
        prepare=bind(_prepare, family),
        relabel=_relabel,
        adapt=_adapt,
    )


def _adapt(model: Model, data: Any, params: Any) -> Model:
    keys = data if isinstance(data, Mapping) else getattr(data, "columns", None)
    wanted = isinstance(params, Mapping) and "gate" in params if keys is None else "w" in keys
    return gated(model) if wanted else model


def _log_joint(k: int, family: str, params: Any, z: Array, obs: Any) -> Array:
    check_shapes(params, coef=(k, len(obs["x"])), **({"sd": (k,)} if family == "normal" else {}))
    share, link = log_shares(k, params, obs.get("w"))[z], obs["x"] @ params["coef"][z] + obs["offset"]
    if family == "normal":
        return share + norm.logpdf(obs["y"], link, params["sd"][z])
    return share + families.log_density(family, link, obs)


def _start(k: int, family: str, key: Array, data: Any) -> Any:
    weight, coef, sd = regression_clusters(key, family, data, k)
    return {**start_shares(weight, data.get("w")), "coef": coef} | ({"sd": sd} if family == "normal" else {})


def _simulate(k: int, family: str, key: Array, params: Any, obs: Any) -> Any:
    first, second = jax.random.split(key)
    z = jax.random.categorical(first, log_shares(k, params, obs.get("w")))
    link = obs["x"] @ params["coef"][z] + obs["offset"]
    if family == "normal":
        return {**obs, "y": link + params["sd"][z] * jax.random.normal(second)}
    return {**obs, "y": families.draw(family, second, link, obs)}


def _prepare(family: str, data: Any) -> Any:
    data = read_rows(data, ("x", "y"), ("w", "offset", *(() if family == "normal" else ("trials",))))
    zeros = np.zeros(len(data["y"]))
    return {"offset": zeros, **data} if family == "normal" else families.checked(family, data, zeros + 1)


def _relabel(params: Any) -> Any:
    return reordered_classes(params, params["coef"][:, 0])
