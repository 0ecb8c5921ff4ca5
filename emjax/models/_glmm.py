"""Generalised linear mixed models, by adaptive quadrature: the link of y's mean is x coef + z b."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from emjax import InputError, Model
from emjax.constraints import PositiveDefinite
from emjax.models import _grouped as grouped
from emjax.models._checks import counts
from emjax.models._parts import bind, unchanged
from emjax.posteriors import Quadrature
from emjax.validation import require


def GLMM(family: str, *, nodes: int | None = None) -> Model:
    """The data is grouped, as by `emjax.group`: `x` `(groups, rows, p)`, `z` `(groups, rows, q)`, `y` and `mask`.

    An optional `offset` is added to the predictor. The parameters are `coef` and `cov` `(q, q)`.

    Args:
        family: `"binomial"`, with the logit link and `trials`, which is 1 if left out; or `"poisson"`, with the log.
        nodes: As for `Quadrature`.
    """
    if not isinstance(family, str) or family not in ("binomial", "poisson"):
        raise InputError(f"family must be 'binomial' or 'poisson'; got {family!r}.")
    return Model(
        bind(_log_joint, family),
        Quadrature(grouped.effects_shape, nodes=nodes),
        constraints={"cov": PositiveDefinite()},
        init=bind(_start, family),
        simulate=bind(_simulate, family),
        prepare=bind(_prepare, family),
        relabel=unchanged,
        count=grouped.count_rows,
    )


def _log_joint(family: str, params: Any, b: Array, obs: Any) -> Array:
    effects = grouped.log_effects(params, b, obs)
    y, link = obs["y"], grouped.predictor(params, b, obs) + obs["offset"]
    if family == "binomial":
        trials = obs["trials"]
        rest = gammaln(trials + 1) - gammaln(trials - y + 1) - trials * jax.nn.softplus(link)
    else:
        rest = -jnp.exp(link)
    return effects + jnp.where(obs["mask"], y * link - gammaln(y + 1) + rest, 0).sum()


def _start(family: str, key: Array, data: Any) -> Any:
    """A linear model of the link of y, nudged from the ends of its range."""
    successes = data["y"] + 0.5
    failures = data["trials"] - data["y"] + 0.5 if family == "binomial" else 1.0
    precision = data["trials"] > 0 if family == "binomial" else 1.0
    coef, cov, half = grouped.linear_start(
        key, data, jnp.log(successes / failures) - data["offset"], precision
    )
    return {"coef": coef, "cov": cov * jnp.maximum(1, 0.2 / half)}


def _simulate(family: str, key: Array, params: Any, obs: Any) -> Any:
    first, second = jax.random.split(key)
    link = grouped.draw_predictor(first, params, obs) + obs["offset"]
    if family == "binomial":
        return {**obs, "y": jax.random.binomial(second, obs["trials"], jax.nn.sigmoid(link))}
    return {**obs, "y": jnp.where(obs["mask"], jax.random.poisson(second, jnp.exp(link)), 0.0)}


def _prepare(family: str, data: Any) -> Any:
    data = grouped.read_groups(data, "trials", "offset")
    data = {"offset": np.zeros(data["y"].shape), **data, "y": counts(data["y"], "data['y']")}
    if family == "poisson":
        if "trials" in data:
            raise InputError(
                "A Poisson model has no trials. For an exposure, pass its log as data['offset']."
            )
        return data
    trials = counts(data.get("trials", data["mask"] * 1.0), "data['trials']")
    y = require(
        data["y"], data["y"] <= trials, "data['y']", "that is more successes than data['trials'] allows"
    )
    return {**data, "y": y, "trials": trials}
