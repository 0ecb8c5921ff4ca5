"""Starts for mixtures of normals, of Poisson counts and of categorical items. NaN is a missing value.

Each gives `_search.py` its family.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from emjax.models._search import Family, k_means, log_sizes, searched, shaken, shares, some_rows
from emjax.models._starts import standardised
from emjax.models._within import within_whitened

#: With more columns than this, the search leaves out the correlations within a cluster, which would be too many.
_MOST_CORRELATED = 10
#: A cluster's covariance needs the usual number of rows for each so many columns.
_COLUMNS_A_SHARE = 8
#: A split is sought along the columns, the principal axis, and so many random directions.
_DIRECTIONS = 16


def normal_clusters(key: Array, x: Array, k: int, covariance: str) -> tuple[Array, Array, Array]:
    """The weights, means and full covariances of `k` clusters. Small ones borrow the pooled covariance."""
    keys, d = jax.random.split(key, 5), x.shape[1]
    x = lax.stop_gradient(x)[some_rows(keys[0], len(x), k, 1 + d // _COLUMNS_A_SHARE)]
    seen, (x, centre, scale) = (x == x).astype(x.dtype), standardised(x)
    if covariance == "spherical":  # the model itself takes the columns to be in one unit
        x, scale = x * scale / scale.max(), jnp.full(d, scale.max())
    if covariance in ("full", "tied") and 1 < d <= _MOST_CORRELATED:
        pairs = jnp.concatenate([x, seen], 1)
        products = (pairs[:, :, None] * pairs[:, None]).reshape(len(x), -1)
        log_joint, size = functools.partial(_correlated, x, seen, products), (d + 1) * (d + 2) // 2
    else:
        log_joint, size = functools.partial(_independent, x, seen, covariance == "spherical"), 2 * d + 1
    family = Family(log_joint, functools.partial(_sides, x, seen), size)
    views = (
        jnp.stack([x, within_whitened(keys[4], x)])
        if d > 1 and k > 2 and covariance != "spherical"
        else x[None]
    )
    first = jax.vmap(k_means, (None, 0, None))(keys[3], views, k)
    member = shaken(keys[1], searched(keys[2], family, first))

    sizes, mean, borrowed = member.sum(1)[:, None, None], _means(member, x, seen), d + 1

    def scatter_of(own: tuple[Array, Array]) -> Array:
        residual = seen * (x - own[1])
        return (residual.T * own[0]) @ residual

    scatter = lax.map(scatter_of, (member, mean))
    pooled = scatter.sum(0) / len(x)
    pooled += jnp.diag(jnp.where(jnp.diagonal(pooled) > 0, 0.1 * jnp.diagonal(pooled), 0.1))
    cov = (scatter + borrowed * pooled) / (sizes + borrowed)
    return shares(member), centre + scale * mean, cov * scale * scale[:, None]


def poisson_clusters(key: Array, y: Array, k: int) -> tuple[Array, Array]:
    """The weights and the rates."""
    keys = jax.random.split(key, 5)
    y = lax.stop_gradient(y)[some_rows(keys[0], len(y), k)]
    root, ones = (
        jnp.sqrt(y)[:, None],
        jnp.ones((len(y), 1)),
    )  # the root has about the same variance at every rate

    def rates(member: Array) -> Array:
        return (member @ y + 0.1) / (member.sum(1) + 0.1 / (y.mean() + 0.1))

    def log_joint(member: Array) -> Array:
        """Less each row's greatest, so that large counts do not round the differences away."""
        rate = rates(member)[:, None]
        return log_sizes(member) + y * jnp.log(rate / jnp.maximum(y, 1)) + (y - rate)

    family = Family(log_joint, functools.partial(_sides, root, ones), 2)
    member = shaken(keys[1], searched(keys[2], family, k_means(keys[3], root - root.mean(), k)))
    rate = rates(member)
    # Clusters with no rows must differ too.
    return shares(member), rate + 0.2 * jnp.sqrt(rate) * jax.random.uniform(keys[4], (k,))


def item_clusters(key: Array, y: Array, k: int, categories: int) -> tuple[Array, Array]:
    """The weights, and the probabilities on the axes `(k, items, categories)`. None of them is zero."""
    keys = jax.random.split(key, 5)
    y = lax.stop_gradient(y)[some_rows(keys[0], len(y), k, 2)]
    chosen = (y[..., None] == np.arange(categories)).astype(y.dtype)
    overall = (chosen.sum(0) + 1 / categories) / (chosen.sum((0, 2))[:, None] + 1)
    x, seen = (own.reshape(len(y), -1) for own in jnp.broadcast_arrays(chosen, (y == y)[..., None] * 1.0))

    def chances(member: Array, borrowed: float | Array) -> Array:
        counts = (member @ x).reshape(-1, *overall.shape) + borrowed * overall
        return counts / counts.sum(2, keepdims=True)

    def log_joint(member: Array) -> Array:
        return log_sizes(member) + jnp.log(chances(member, 1)).reshape(len(member), -1) @ x.T

    def sides(key: Array, member: Array) -> Array:
        """Within a class the items are independent, so the principal axis shows where they are not."""
        residual = seen * (x - member.T @ _means(member, x, seen))
        return _principal(member, residual, jax.random.normal(key, (len(x),))) > 0

    family = Family(log_joint, sides, y.shape[1] * (categories - 1) // 2 + 1)
    member = shaken(keys[1], searched(keys[2], family, k_means(keys[3], x - seen * overall.ravel(), k)))
    # A fit is slow to bring a probability back from near zero, so the classes are blended with the whole.
    blend = overall * jax.random.uniform(keys[4], (k, *overall.shape), minval=0.05, maxval=0.15)
    prob = chances(member, 1) + blend
    return shares(member), prob / prob.sum(2, keepdims=True)


def _means(member: Array, x: Array, seen: Array) -> Array:
    return member @ x / (member @ seen + 1e-9)


def _rounding(x: Array) -> float:
    """A variance that sums of squares cannot tell from zero, in standardised columns."""
    return 1000 * float(jnp.finfo(x.dtype).eps)


def _independent(x: Array, seen: Array, spherical: bool, member: Array) -> Array:
    """The log-joint of normal clusters with no correlations. Each variance borrows two rows of the pooled one."""
    counts, mean = member @ seen, _means(member, x, seen)
    squares = jnp.abs(member @ x**2 - counts * mean**2)
    if spherical:
        counts, squares = (
            jnp.broadcast_to(own.sum(1, keepdims=True), own.shape) for own in (counts, squares)
        )
    variance = (squares + 2 * squares.sum(0) / (counts.sum(0) + 1)) / (counts + 2) + _rounding(x)
    constant = mean**2 / variance + jnp.log(variance)
    return log_sizes(member) + (mean / variance) @ x.T - (1 / variance @ x.T**2 + constant @ seen.T) / 2


def _correlated(x: Array, seen: Array, products: Array, member: Array) -> Array:
    """The same with any covariance, of which a missing cell is taken to be independent.

    A residual is a linear map of a row and its flags, so their `products` give every cluster's sums at once.
    """
    (k, d), eye = (mean := _means(member, x, seen)).shape, np.eye(x.shape[1])
    maps = np.eye(d, 2 * d) - mean[..., None] * np.eye(d, 2 * d, d)
    scatter = maps @ (member @ products).reshape(k, 2 * d, 2 * d) @ maps.mT
    counts = member @ seen + (d + 1)
    scatter += (d + 1) * scatter.sum(0) / member.sum()
    cov = scatter * lax.rsqrt(counts[..., None] * counts[:, None]) + _rounding(x) * eye
    factor = jnp.linalg.cholesky(cov)
    white = solve_triangular(factor, maps, lower=True)
    squares = (white.mT @ white).reshape(k, -1) @ products.T
    return log_sizes(member) - squares / 2 - jnp.log(jnp.sum(factor * eye, 2)) @ seen.T


def _principal(member: Array, residual: Array, scores: Array) -> Array:
    """Each row's place along its own cluster's principal axis, by the power method from these scores."""

    def improve(_: Array, scores: Array) -> Array:
        axes = (member * scores) @ residual
        return jnp.sum(member.T @ (axes / (jnp.abs(axes).max(1, keepdims=True) + 1e-30)) * residual, 1)

    return lax.fori_loop(0, 6, improve, scores)


def _sides(x: Array, seen: Array, key: Array, member: Array) -> Array:
    """Each cluster is cut along the direction in which it looks most like two points, midway between those.

    That is where (skewness² + 1) / kurtosis is greatest: it is 1 for two points, and 1/3 for a normal.
    """
    places = residual = seen * (x - member.T @ _means(member, x, seen))
    if (d := x.shape[1]) > 1:
        # Directions are drawn among whitened residuals, so that some run across clusters that are long and thin.
        factor = jnp.linalg.cholesky(residual.T @ residual / len(x) + _rounding(x) * np.eye(d))
        turned = solve_triangular(factor, residual.T, lower=True).T @ jax.random.normal(key, (d, _DIRECTIONS))
        places = jnp.concatenate([residual, turned, _principal(member, residual, turned[:, 0])[:, None]], 1)
    average = member / (member.sum(1, keepdims=True) + 1e-9)
    places = places * (member.T @ lax.rsqrt(average @ places**2 + _rounding(x)))
    skewness, kurtosis = average @ (places**2 * places), average @ (places**2) ** 2
    index = (skewness**2 + 1) / jnp.where(kurtosis > 0.5, kurtosis, np.inf)
    best = member.T @ (jnp.argmax(index, 1)[:, None] == np.arange(index.shape[1]))
    return jnp.sum(best * (places - member.T @ skewness / 2), 1) > 0
