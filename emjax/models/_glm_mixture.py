"""A mixture of regressions. z is the class."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import norm

from emjax import InputError, Model
from emjax.constraints import Positive, Simplex
from emjax.models import _families as families
from emjax.models._checks import check_shapes, read_rows
from emjax.models._gate import gated, log_shares, reordered_classes, start_shares
from emjax.models._parts import bind
from emjax.models._starts import least_squares
from emjax.posteriors import Discrete
from emjax.validation import whole_number

#: Rounds in which a start's regressions take the rows that suit them.
_ROUNDS = 5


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
    """Regressions of the link of y: set about the pooled one, and then each fitted to the rows nearest it.

    They are set both in random directions and one above another, and the likelier result is kept. With many
    covariates a random direction seldom finds classes that differ only in level, which is the commonest case.
    """
    x, (first, second, third) = data["x"], jax.random.split(key, 3)
    y, usable = (data["y"] - data["offset"], 1.0) if family == "normal" else families.rough_link(family, data)
    ones = jnp.ones(len(y)) * usable
    pooled = least_squares(x, y, ones)
    spread = jnp.sqrt(jnp.average((y - x @ pooled) ** 2, weights=ones))
    spread = jnp.where(spread > 0, spread, 1)
    # A regression of noise moves the fitted values alike in every direction, whatever the covariates' scales.
    noise = jax.vmap(lambda own: least_squares(x, own, ones))(jax.random.normal(first, (k, len(y))))
    scattered = noise / jnp.sqrt(jnp.mean((noise @ x.T) ** 2, 1, keepdims=True))
    heights = norm.ppf((jnp.arange(k) + jax.random.uniform(third, (k,), minval=0.1, maxval=0.9)) / k)
    stacked = jnp.outer(heights, least_squares(x, jnp.ones(len(y)), ones))
    shake = jax.random.gumbel(second, (k, len(y))) / 4

    def improve(state: Any, _: None) -> Any:
        member = ones * (jax.nn.softmax(shake - ((y - state[0] @ x.T) / state[1]) ** 2 / 2, 0) + 1e-3 / k)
        coef = jax.vmap(lambda own: least_squares(x, y, own))(member)
        sd = jnp.sqrt(jnp.sum(member * (y - coef @ x.T) ** 2) / member.sum())
        return (coef, jnp.maximum(sd, spread / 100), member.sum(1)), None

    def settled(moves: Array) -> Any:
        state = pooled + moves * spread, spread / k, jnp.ones(k)
        coef, sd, sizes = state = jax.lax.scan(improve, state, length=_ROUNDS)[0]
        return ones @ jax.nn.logsumexp(norm.logpdf(y, coef @ x.T, sd) + jnp.log(sizes)[:, None], 0), state

    values, states = jax.vmap(settled)(jnp.stack([scattered, stacked]))
    coef, sd, sizes = (leaf[jnp.argmax(jnp.nan_to_num(values, nan=-jnp.inf))] for leaf in states)
    shares = start_shares(0.8 * sizes / sizes.sum() + 0.2 / k, data.get("w"))
    return {**shares, "coef": coef} | ({"sd": jnp.full(k, sd)} if family == "normal" else {})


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
