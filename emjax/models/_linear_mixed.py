"""The linear mixed model: y = x coef + z b + e (Laird and Ware, 1982)."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from emjax import InputError, Model
from emjax.constraints import Positive, PositiveDefinite
from emjax.models import _effects as effects
from emjax.models import _grouped as grouped
from emjax.models._centring import standardize
from emjax.models._checks import check_shapes
from emjax.models._families import NORMAL
from emjax.models._families.normal import Normal
from emjax.models._parts import bind, less_offset, unchanged
from emjax.posteriors import Gaussian


def LinearMixed(*, reml: bool = False, structure: Mapping[str, Any] | None = None) -> Model:
    """The data is grouped, as by `emjax.group`: `x` `(groups, rows, p)`, `z` `(groups, rows, q)`, `y` and `mask`.

    An optional `offset` is added to the predictor. The parameters are `coef`, the random effects' `cov` `(q, q)`, and
    the variance `noise`. For several factors, crossed or nested, the data is
    `emjax.design(frame, y=..., x=..., effects={...})`, and `cov` is a dict by factor.

    Args:
        reml: Maximise the restricted likelihood, in which `coef` is integrated out.
        structure: By factor, a structure of `emjax.effects` for levels that are correlated. Its parameters are
            `params[factor]`, and that factor has no `cov`.
    """
    if not isinstance(reml, bool):
        raise InputError(f"reml must be True or False; got {reml!r}.")
    model = Model(
        _log_joint,
        Gaussian(grouped.effects_shape),
        constraints={"cov": PositiveDefinite(), "noise": Positive()},
        init=_start,
        simulate=_simulate,
        outcome=_outcome,
        prepare=_prepare,
        relabel=unchanged,
        count=grouped.count_rows,
        names=bind(grouped.names, NORMAL),
        standardize=standardize,
    )
    return model.replace(
        adapt=bind(effects.adapt, NORMAL, reml, None, effects.read_structure(structure), model)
    )


def _log_joint(params: Any, b: Array, obs: Any) -> Array:
    check_shapes(params, noise=())
    prior = grouped.log_effects(params, b, obs)
    squares = jnp.sum(obs["mask"] * grouped.predictor(params, b, obs, less=less_offset(obs)) ** 2)
    return prior - (squares / params["noise"] + obs["mask"].sum() * jnp.log(2 * jnp.pi * params["noise"])) / 2


def _start(key: Array, data: Any) -> Any:
    """Least squares, and then some EM steps for the variances, which need only each group's cross-products."""
    coef, cov, noise = grouped.linear_start(key, data, less_offset(data), 1.0)
    # These steps take the effects in the basis in which they start as independent, with a variance of one.
    basis, eye = jnp.linalg.cholesky(cov), jnp.eye(len(cov))
    z, residual, rows = data["z"] @ basis, less_offset(data) - data["x"] @ coef, data["mask"].sum()
    gram, cross = z.mT @ z, jnp.einsum("grq,gr->gq", z, residual)

    def improve(_: Array, variances: tuple[Array, Array]) -> tuple[Array, Array]:
        cov, noise = variances
        root = jnp.linalg.cholesky(cov)
        spread = root @ jnp.linalg.inv(eye + root.T @ gram @ root / noise) @ root.T
        b = jnp.sum(spread * cross[:, None], -1) / noise
        squares = jnp.sum((residual - jnp.sum(z * b[:, None], -1)) ** 2) + jnp.sum(gram * spread)
        cov = spread.mean(0) + b.T @ b / len(b)
        return cov + 1e-3 * jnp.trace(cov) * eye / len(eye), squares / rows

    cov, noise = jax.lax.fori_loop(0, 4, improve, (eye, noise))
    cov = basis @ cov @ basis.T
    return {"coef": coef, "cov": (cov + cov.T) / 2, "noise": noise}


def _outcome(params: Any, b: Array, obs: Any) -> Normal:
    return Normal(grouped.predictor(params, b, obs) + obs.get("offset", 0), jnp.sqrt(params["noise"]))


def _simulate(key: Array, params: Any, obs: Any) -> Any:
    first, second = jax.random.split(key)
    y = _outcome(params, grouped.draw_effects(first, params), obs).sample(second)
    return {**obs, "y": jnp.where(obs["mask"], y, 0)}


def _prepare(data: Any) -> Any:
    return grouped.read_groups(data, "offset")
