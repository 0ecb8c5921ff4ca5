"""Starts that do not depend on the data's units. In all of them, NaN is a missing value."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

_MOST_ROWS = 8192
_LLOYD_STEPS = 4


def standardised(x: Array) -> tuple[Array, Array, Array]:
    """Columns with mean 0 and variance 1, and 0 where missing; and the centres and scales that undo it."""
    origin = jnp.nan_to_num(jnp.nanmax(x, 0))  # spares the sums a large offset
    centre = origin + jnp.nan_to_num(jnp.nanmean(x - origin, 0))
    scale = jnp.sqrt(jnp.nanmean((x - centre) ** 2, 0))
    scale = jnp.where(scale > 0, scale, 1)
    return jnp.where(jnp.isnan(x), 0, (x - centre) / scale), centre, scale


def some_rows(key: Array, x: Array, k: int) -> Array:
    """Enough rows to place `k` clusters."""
    most = max(_MOST_ROWS, 128 * k)
    return x if len(x) <= most else x[jax.random.randint(key, (most,), 0, len(x))]


def k_means(key: Array, x: Array, k: int) -> Array:
    """Each row's cluster, as `(rows, k)` indicators: a few of Lloyd's steps from k-means++ seeds.

    Arthur and Vassilvitskii (2007), in the greedy form, where each seed is the best of several draws.
    """

    columns, squares = x.T, jnp.sum(x**2, 1)

    def distances(centres: Array) -> Array:
        return jnp.maximum(squares - 2 * centres @ columns + jnp.sum(centres**2, 1, keepdims=True), 0)

    def seed(nearest: Array, uniform: Array) -> tuple[Array, Array]:
        drawn = x[_rows_at(nearest, uniform)]
        after = jnp.minimum(nearest, distances(drawn))
        best = jnp.argmin(after.sum(1))
        return after[best], drawn[best]

    def members(centres: Array) -> Array:
        return jax.nn.one_hot(jnp.argmin(distances(centres), 0), k, dtype=x.dtype, axis=0)

    def lloyd(_: Array, centres: Array) -> Array:
        member = members(centres)
        size = member.sum(1, keepdims=True)
        return jnp.where(size > 0, member @ x / jnp.maximum(size, 1), centres)

    uniform = jax.random.uniform(key, (k, 4 + 2 * int(math.log(k))), x.dtype)
    first = x[(uniform[0, :1] * len(x)).astype(int)]
    _, others = lax.scan(seed, distances(first)[0], uniform[1:])
    return members(lax.fori_loop(0, _LLOYD_STEPS, lloyd, jnp.concatenate([first, others]))).T


def _rows_at(weights: Array, fractions: Array) -> Array:
    """The rows that lie these fractions of the way through the total weight: a block, then a row in it."""
    side = math.isqrt(len(weights) - 1) + 1
    blocks = jnp.pad(weights, (0, side**2 - len(weights))).reshape(side, side)
    running = jnp.tri(side, dtype=weights.dtype).T  # a CPU's `cumsum` is slow
    ends = blocks.sum(1) @ running
    goal = fractions[:, None] * ends[-1]
    block = jnp.sum(ends[:-1] <= goal, 1)
    within = blocks[block] @ running + jnp.pad(ends, (1, 0))[block, None]
    return jnp.minimum(block * side + jnp.sum(within[:, :-1] <= goal, 1), len(weights) - 1)


def cluster_weights(member: Array) -> Array:
    """The clusters' shares of the rows, none of them zero."""
    return (member.sum(0) + 1) / sum(member.shape)


def cluster_means(member: Array, values: Array) -> Array:
    """Each cluster's mean of a matrix, as if it also held one average row. No rate or share starts at zero."""
    seen = ~jnp.isnan(values)
    totals, sizes = member.T @ jnp.where(seen, values, 0), member.T @ seen
    return (totals + totals.sum(0) / jnp.maximum(sizes.sum(0), 1)) / (sizes + 1)


def normal_clusters(key: Array, x: Array, k: int) -> tuple[Array, Array, Array]:
    """The weights, means and full covariances of `k` clusters. Small ones borrow the pooled covariance."""
    first, second = jax.random.split(key)
    x, centre, scale = standardised(some_rows(first, x, k))
    member = k_means(second, x, k)
    size, borrowed = member.sum(0)[:, None], x.shape[1] + 1
    mean = member.T @ x / jnp.maximum(size, 1)
    residual = x - member @ mean
    scatter = lax.map(lambda own: (residual.T * own) @ residual, member.T)
    pooled = scatter.sum(0) / len(x)
    pooled += jnp.diag(jnp.where(jnp.diagonal(pooled) > 0, 0.1 * jnp.diagonal(pooled), 0.1))
    cov = (scatter + borrowed * pooled) / (size[..., None] + borrowed)
    return cluster_weights(member), centre + scale * mean, cov * scale * scale[:, None]


def start_cov(residual: Array, weights: Array) -> Array:
    """A positive definite covariance, from residuals about zero with NaN where they are missing."""
    filled, share = jnp.nan_to_num(residual), weights @ ~jnp.isnan(residual)
    filled /= jnp.sqrt(jnp.where(share > 0, share, 1))
    cov = (filled.T * weights) @ filled
    return 0.95 * cov + jnp.diag(jnp.where(jnp.diagonal(cov) > 0, 0.05 * jnp.diagonal(cov), 1))


def random_weights(key: Array, count: int) -> Array:
    """Weights that sum to one. An estimate made with them is about one standard error from the usual one."""
    weights = jax.random.exponential(key, (count,))
    return weights / weights.sum()


def least_squares(x: Array, y: Array, weights: Array) -> Array:
    """Weighted regression coefficients, for columns of any scale and a design of any rank."""
    gram = (x.T * weights) @ x
    scale = lax.rsqrt(jnp.where(jnp.diagonal(gram) > 0, jnp.diagonal(gram), 1))
    inverse = jnp.linalg.pinv(gram * scale * scale[:, None], hermitian=True) * scale * scale[:, None]
    coef = inverse @ ((weights * y) @ x)
    return coef + inverse @ ((weights * (y - x @ coef)) @ x)
