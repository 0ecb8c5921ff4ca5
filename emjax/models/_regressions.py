"""The start of a mixture of regressions. Each class is a weighted least-squares fit to the link of y."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logsumexp, ndtri

from emjax.models._families import base
from emjax.models._search import Family, indicators, log_sizes, searched, shaken, shares, some_rows
from emjax.models._starts import whitening

#: A class's regression needs the usual number of rows for each so many covariates.
_COLUMNS_A_SHARE = 8
#: A split is sought along the level, each whitened covariate, and so many random directions.
_DIRECTIONS = 32
#: Lines that cross can be mistaken in pairs, which no single move mends. That befalls up to one search in ten.
_SEARCHES = 5
#: A class with no rows is the pooled regression: every class has this many rows' worth of it.
_BORROWED = 0.01


def regression_clusters(key: Array, family: base.Family, data: Any, k: int) -> tuple[Array, Array, Array]:
    """The weights, the coefficients, and the variances of the residuals."""
    keys, (count, p) = jax.random.split(key, 3), data["x"].shape
    chosen = some_rows(keys[0], count, k, 1 + p // _COLUMNS_A_SHARE)
    rows = {name: lax.stop_gradient(leaf)[chosen] for name, leaf in data.items()}
    n, link, usable = len(rows["y"]), family.rough_link(rows) - rows["offset"], family.usable(rows)
    precision = family.rough_precision(rows) * usable
    precision /= precision.mean()
    basis, spanned = whitening(rows["x"], precision / n)
    x = rows["x"] @ (basis := basis * spanned)
    pooled = (precision * link) @ x / n
    y = link - x @ pooled
    spread = jnp.sqrt(jnp.mean(y**2))
    spread = jnp.where(spread > 0, spread, 1)

    def regressions(member: Array) -> tuple[Array, Array, Array]:
        """Each class's departure from the pooled coefficients, its residuals, and their variance."""
        weight = member * precision
        gram = (x.T * weight[:, None]) @ x + _BORROWED * np.eye(p)
        coef = jnp.linalg.solve(gram, ((weight * y) @ x)[..., None])[..., 0]
        residual = y - coef @ x.T
        squares = jnp.sum(member * usable * residual**2, 1)
        variance = (squares + (p + 1) * squares.sum() / member.sum()) / (member.sum(1) + 1)
        return coef, residual, variance + jnp.finfo(y.dtype).eps * spread**2

    def log_joint(member: Array) -> Array:
        _, residual, variance = regressions(member)
        return log_sizes(member) + usable * family.rough_log_density(residual, variance[:, None], rows)

    def sides(key: Array, member: Array) -> Array:
        """Two regressions that are fitted as one leave residuals of about ± x · δ. This looks for δ."""
        residual = jnp.sum(member * regressions(member)[1], 0)
        gaps = jnp.concatenate([jnp.ones((n, 1)), x, x @ jax.random.normal(key, (p, _DIRECTIONS))], 1)
        weight = member * precision
        likeness = (weight * jnp.abs(residual)) @ jnp.abs(gaps) * lax.rsqrt(weight @ gaps**2 + 1e-9)
        return residual * jnp.sum(member.T @ indicators(likeness.T).T * gaps, 1) > 0

    def search(key: Array) -> tuple[Array, Array]:
        """Memberships, and their log-likelihood."""
        keys = jax.random.split(key, 3)
        # The classes begin both in random directions and one above another. With many covariates a random direction
        # seldom finds classes that differ only in level, which is the commonest case.
        scattered = jax.random.normal(keys[0], (k, p)) @ x.T / np.sqrt(p)
        stacked = ndtri((np.arange(k) + jax.random.uniform(keys[1], (k,), minval=0.1, maxval=0.9)) / k)
        lines = jnp.stack([scattered, jnp.broadcast_to(stacked[:, None], (k, n))])
        first = jax.nn.softmax(-((k * (y / spread - lines)) ** 2) / 2, 1)
        member = searched(keys[2], Family(log_joint, sides, p + 1), first)
        return member, logsumexp(log_joint(member), 0).sum()

    members, heights = lax.map(search, jax.random.split(keys[1], _SEARCHES if k > 2 else 1))
    member = shaken(keys[2], members[jnp.argmax(heights)])
    coef, _, variance = regressions(member)
    return shares(member), (pooled + coef) @ basis.T, variance
